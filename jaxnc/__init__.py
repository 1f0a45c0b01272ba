"""Normalising constants in JAX: Bayesian evidence, Bayes factors and likelihood ratios."""

from jaxnc import (
    bridge,
    mcmc,
    multicanonical,
    plots,
    problems,
    proposals,
    saris,
    studies,
    tempering,
    tilting,
)
from jaxnc.auto.adaptive import AdaptiveImportance
from jaxnc.auto.method import Auto
from jaxnc.auto.nested import NestedLaplace
from jaxnc.auto.plan import Plan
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
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.methods import EvidenceMethod, RatioMethod, Sampler
from jaxnc.core.results import Evidence, Ratio
from jaxnc.core.samples import Samples
from jaxnc.core.status import Flag, ReliabilityWarning, Status
from jaxnc.fits.maximum import MaximumLikelihood
from jaxnc.fits.population import GroupComparison
from jaxnc.fits.prediction import CrossValidation
from jaxnc.fits.result import Fits
from jaxnc.importance import AnnealedImportance, PriorMonteCarlo
from jaxnc.multicanonical import Multicanonical
from jaxnc.saris import RatioImportance, Saris
from jaxnc.spaces.result import ModelSpace
from jaxnc.targets.black_box import black_box
from jaxnc.targets.target import Target
from jaxnc.tempering import ParallelTempering, SteppingStone, WarpUSampler
from jaxnc.tilting import Tilt, tilt, tilted_bootstrap
from jaxnc.verbs.average import Average
from jaxnc.verbs.calibrate import calibrate
from jaxnc.verbs.calibration import Calibration
from jaxnc.verbs.compare import compare
from jaxnc.verbs.comparison import Comparison
from jaxnc.verbs.cross_validate import cross_validate
from jaxnc.verbs.evidence import evidence
from jaxnc.verbs.fit_many import fit_many
from jaxnc.verbs.from_dict import from_dict
from jaxnc.verbs.hypotheses import hypotheses
from jaxnc.verbs.log_ratio import log_ratio
from jaxnc.verbs.maximum_likelihood import maximum_likelihood
from jaxnc.verbs.model_space import model_space
from jaxnc.verbs.replicate import replicate
from jaxnc.verbs.sample import sample
from jaxnc.verbs.sensitivity import sensitivity
from jaxnc.version import __version__ as __version__

__all__ = [
    "AdaptiveImportance",
    "AnnealedBridge",
    "AnnealedImportance",
    "Auto",
    "Average",
    "Calibration",
    "Chains",
    "Comparison",
    "CrossValidation",
    "Density",
    "DirectBridge",
    "Evidence",
    "EvidenceMethod",
    "Fits",
    "Flag",
    "GroupComparison",
    "MaximumLikelihood",
    "MixtureBridge",
    "ModelSpace",
    "Multicanonical",
    "NestedLaplace",
    "ParallelTempering",
    "Plan",
    "PriorMonteCarlo",
    "Ratio",
    "RatioImportance",
    "RatioMethod",
    "ReliabilityWarning",
    "Sampler",
    "Samples",
    "Saris",
    "Status",
    "SteppingStone",
    "StochasticWarpU",
    "Target",
    "Tilt",
    "WarpI",
    "WarpII",
    "WarpIII",
    "WarpU",
    "WarpUSampler",
    "black_box",
    "bridge",
    "calibrate",
    "compare",
    "cross_validate",
    "evidence",
    "fit_many",
    "from_dict",
    "hypotheses",
    "log_ratio",
    "maximum_likelihood",
    "mcmc",
    "model_space",
    "multicanonical",
    "plots",
    "problems",
    "proposals",
    "replicate",
    "sample",
    "saris",
    "sensitivity",
    "studies",
    "tempering",
    "tilt",
    "tilted_bootstrap",
    "tilting",
]
