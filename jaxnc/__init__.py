"""Normalising constants in JAX: Bayesian evidence, Bayes factors and likelihood ratios."""

from jaxnc import bridge, mcmc, problems, proposals
from jaxnc.auto import Auto
from jaxnc.bridge import (
    AnnealedBridge,
    DirectBridge,
    MixtureBridge,
    StochasticWarpU,
    WarpI,
    WarpII,
    WarpIII,
    WarpU,
)
from jaxnc.core.black_box import black_box
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.methods import EvidenceMethod, RatioMethod, Sampler
from jaxnc.core.results import Evidence, Ratio
from jaxnc.core.samples import Samples
from jaxnc.core.status import Flag, ReliabilityWarning, Status
from jaxnc.core.target import Target
from jaxnc.verbs.compare import Comparison, compare
from jaxnc.verbs.evidence import evidence
from jaxnc.verbs.log_ratio import log_ratio

__version__ = "0.1.0"
from jaxnc import tempering
from jaxnc.tempering import ParallelTempering, SteppingStone, WarpUSampler
from jaxnc.verbs.sample import sample
from jaxnc import multicanonical
from jaxnc.multicanonical import AnnealedImportance, Multicanonical, PriorMonteCarlo
from jaxnc import saris
from jaxnc.saris import RatioImportance, Saris
from jaxnc import tilting
from jaxnc.tilting import Tilt, tilt, tilted_bootstrap
