"""Local moves, and the annealing that the method families share."""

from jaxnc.mcmc.hmc import HMC
from jaxnc.mcmc.moves import CrankNicolson, Move, MoveInfo, RandomWalk
from jaxnc.mcmc.paths import Path, TemperedPath, Walkers
from jaxnc.mcmc.tuning import Tuning
from jaxnc.mcmc.user_moves import Kernel, Metropolis

__all__ = [
    "HMC",
    "CrankNicolson",
    "Kernel",
    "Metropolis",
    "Move",
    "MoveInfo",
    "Path",
    "RandomWalk",
    "TemperedPath",
    "Tuning",
    "Walkers",
]
