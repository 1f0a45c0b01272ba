"""Ratios by stochastic approximation (Guédon, Baey and Kuhn), and ratio importance sampling."""

from jaxnc.saris.joint import LikelihoodRatioTest, likelihood_ratio_test, track_log_ratio
from jaxnc.saris.latent import LatentModel
from jaxnc.saris.methods import RatioImportance, Saris
from jaxnc.saris.recursion import SarisState, init, paper_schedule, step
from jaxnc.saris.umbrellas import increment, q_path

__all__ = [
    "LatentModel",
    "LikelihoodRatioTest",
    "RatioImportance",
    "Saris",
    "SarisState",
    "increment",
    "init",
    "likelihood_ratio_test",
    "paper_schedule",
    "q_path",
    "step",
    "track_log_ratio",
]
