"""Normalised densities fitted to draws. All work in flat, unconstrained space."""

from jaxnc.proposals.base import Proposal
from jaxnc.proposals.em import EM, MixtureFit
from jaxnc.proposals.gaussian import Gaussian, Whitened
from jaxnc.proposals.gaussian_fit import fit_gaussian
from jaxnc.proposals.mixture import Mixture
from jaxnc.proposals.product import Product, fit_product
from jaxnc.proposals.selection import select_gaussian, select_mixture

__all__ = [
    "EM",
    "Gaussian",
    "Mixture",
    "MixtureFit",
    "Product",
    "Proposal",
    "Whitened",
    "fit_gaussian",
    "fit_product",
    "select_gaussian",
    "select_mixture",
]
