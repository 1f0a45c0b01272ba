"""Reference problems with exact answers."""

from jaxnc.problems.base import Problem, RatioProblem
from jaxnc.problems.data_models import beta_binomial, eight_schools, sleep
from jaxnc.problems.mixtures import mixture_50d, skew_t_mixture, three_modes, twenty_modes
from jaxnc.problems.shapes import (
    banana,
    cauchy_pairs,
    correlated,
    eggbox,
    funnel,
    gaussian_pair,
    ring,
)

__all__ = [
    "Problem",
    "RatioProblem",
    "banana",
    "beta_binomial",
    "cauchy_pairs",
    "correlated",
    "eggbox",
    "eight_schools",
    "funnel",
    "gaussian_pair",
    "mixture_50d",
    "ring",
    "skew_t_mixture",
    "sleep",
    "three_modes",
    "twenty_modes",
]
