"""Reference problems with exact answers."""

from jaxnc.problems.base import Problem, RatioProblem
from jaxnc.problems.data_models import beta_binomial, eight_schools, sleep
from jaxnc.problems.elliptic import elliptic_pde, solve_elliptic
from jaxnc.problems.mixtures import mixture_50d, skew_t_mixture, three_modes, twenty_modes
from jaxnc.problems.physics import chi_square, ising
from jaxnc.problems.regression import MissingCovariates, missing_covariates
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
    "MissingCovariates",
    "Problem",
    "RatioProblem",
    "banana",
    "beta_binomial",
    "cauchy_pairs",
    "chi_square",
    "correlated",
    "eggbox",
    "eight_schools",
    "elliptic_pde",
    "funnel",
    "gaussian_pair",
    "ising",
    "missing_covariates",
    "mixture_50d",
    "ring",
    "skew_t_mixture",
    "sleep",
    "solve_elliptic",
    "three_modes",
    "twenty_modes",
]
