"""The two ways to place draws around a mixture's ellipses, each with its own error bar."""

import abc
import dataclasses
import math

import numpy as np
from scipy import special

from jaxnc.auto.machines import Machine
from jaxnc.auto.planner.components import AXIAL_TAIL_WIDTH, TAIL_DF, log_axial_tails, log_kernel
from jaxnc.auto.planner.estimate import Estimate, heaviest_excess
from jaxnc.auto.planner.pool import shares_of
from jaxnc.auto.plans.mixtures import Mixture, Seen
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp, namespace
from jaxnc.numerics.lattices import Lattice

# No walkers check the tails here, so they get more of the draws than in the planner.
# One ellipse alone has round tails. Several have fewer of those, and axial tails.
_LONE_TAIL_SHARE = 0.25
_TAIL_SHARE = 0.1
_AXIAL_TAILS_SHARE = 0.2
# This much of the draws is shared out evenly, so that no ellipse starves.
_EVEN_SHARE = 0.15
# A target's own tails may fill a lone ellipse's, so only this much of their variance is certain.
_KNOWN_SHARE = 0.55
# The spread of fewer shifts is too often far below the true error.
_NUM_SHIFTS = 16
# The error is widened so that a Gaussian 95% interval is one of this level for Student's t.
_LEVEL = 0.96
# No shift may reach the farthest tails, which hold about this share of the mass.
_UNSEEN = 1e-4
# Shifts whose estimates have a larger relative variance have not resolved the target.
WORST_VARIANCE_OF_A_SHIFT = 0.04


@dataclasses.dataclass(frozen=True)
class Design(abc.ABC):
    """A block of draws from so many ellipses."""

    dim: int
    num_ellipses: int

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The draws of a block."""

    @property
    @abc.abstractmethod
    def effective_size(self) -> float:
        """About the independent draws of a Gaussian posterior that a block is worth."""

    @abc.abstractmethod
    def sample(self, machine: Machine, mixture: Mixture) -> Rows:
        """One block."""

    @abc.abstractmethod
    def _log_kernels(self, mixture: Mixture, whitened: Rows) -> Rows:
        """Each ellipse's share of the draws, times their density in its own whitened space."""

    @abc.abstractmethod
    def estimate(self, log_weights: Rows, lost: Rows) -> tuple[Estimate, Rows]:
        """From whole blocks, end to end; and whether they vary too much to be believed."""

    def seen(self, mixture: Mixture, images: Rows, log_dets: Rows) -> Seen:
        """The mixture at some points, given their copies and what each adds to a log density."""
        whitened = mixture.whiten(images.reshape(-1, self.dim))
        logs = self._log_kernels(mixture, whitened) - mixture.frames.log_det[:, None]
        terms = finite(logs + log_dets.ravel(), -np.inf)
        return Seen(images, whitened, terms, log_sum_exp(terms.reshape(-1, images.shape[1])))


def _shares(mixture: Mixture) -> Rows:
    counts = mixture.counts
    return (1 - _EVEN_SHARE) * counts / counts.sum() + _EVEN_SHARE / len(counts)


def _axial_tails(mixture: Mixture) -> Rows:
    """The coordinates' unit vectors in each whitened space, as columns."""
    inverse = mixture.frames.inverse
    return inverse / (inverse**2).sum(axis=1, keepdims=True) ** 0.5


@dataclasses.dataclass(frozen=True)
class RandomPairs(Design):
    """Independent pairs of mirror images, from Gaussians with heavy tails.

    Attributes:
        largest_weight_variance: Weights that vary more show a shape that the mixture cannot take,
            such as a bent ridge. Their own error bar would not show what they miss.
    """

    num_pairs: int
    largest_weight_variance: float = 2.0

    @property
    def size(self) -> int:
        return 2 * self.num_pairs

    @property
    def effective_size(self) -> float:
        return self.size

    @property
    def _tail_share(self) -> float:
        return _TAIL_SHARE if self.num_ellipses > 1 else _LONE_TAIL_SHARE

    def _log_kernels(self, mixture: Mixture, whitened: Rows) -> Rows:
        xp = namespace(whitened)
        squares = (whitened**2).sum(axis=1)
        logs = log_kernel(squares, self.dim, self._tail_share)
        if self.num_ellipses > 1:
            along = (_axial_tails(mixture).mT @ whitened) ** 2
            axial = log_axial_tails(squares[:, None], along, self.dim, axis=1)
            both = logs + math.log(1 - _AXIAL_TAILS_SHARE), axial + math.log(_AXIAL_TAILS_SHARE)
            logs = log_sum_exp(xp.stack(both))
        return logs + xp.log(_shares(mixture))[:, None] - self.dim / 2 * math.log(2 * math.pi)

    def sample(self, machine: Machine, mixture: Mixture) -> Rows:
        xp = machine.xp
        count = self.num_ellipses
        dim = self.dim
        rows = machine.normal((dim + TAIL_DF + (6 if count > 1 else 1), self.num_pairs))
        noise, for_radii, extra = xp.split(rows, [dim, dim + TAIL_DF])
        below = lambda normal, share: normal < float(special.ndtri(share))
        in_tail = below(extra[0], self._tail_share)
        whitened = (noise * xp.where(in_tail, (for_radii**2).mean(axis=0) ** -0.5, 1.0))[None]
        chosen = np.ones((1, 1, 1), bool)
        if count > 1:
            edges = machine.array(special.ndtri(np.arange(1, dim) / dim))[:, None]
            is_axis = (extra[1] > edges).sum(axis=0) == np.arange(dim)[:, None]
            lines = _axial_tails(mixture) @ machine.array(is_axis)
            along = AXIAL_TAIL_WIDTH * extra[2] * (for_radii[:2] ** 2).mean(axis=0) ** -0.5
            axial = noise + lines * (along - (lines * noise).sum(axis=1, keepdims=True))
            whitened = xp.where(below(extra[3], _AXIAL_TAILS_SHARE), axial, whitened)
            uniform = xp.exp(-(extra[4] ** 2 + extra[5] ** 2) / 2)
            labels = (uniform > xp.cumsum(_shares(mixture))[:-1, None]).sum(axis=0)
            chosen = (labels == np.arange(count)[:, None])[:, None]
        centres = xp.where(chosen, mixture.centres[..., None], 0).sum(axis=0).T
        offsets = xp.where(chosen, mixture.frames.axes @ whitened, 0).sum(axis=0).T
        return xp.stack([centres + offsets, centres - offsets], axis=1).reshape(self.size, dim)

    @property
    def _least_weight_variance(self) -> float:
        """A share of that which a lone ellipse's tails give the weights of its own Gaussian."""
        squares = special.chdtri(self.dim, (np.arange(200) + 0.5) / 200)
        weights = np.exp(-squares / 2 - log_kernel(squares, self.dim, _LONE_TAIL_SHARE))
        return _KNOWN_SHARE * 2 * float(weights.mean() - 1) * (self.num_ellipses == 1)

    def estimate(self, log_weights: Rows, lost: Rows) -> tuple[Estimate, Rows]:
        """A short run may miss the lightest weights or the heaviest, and would then be too sure.

        So its variance is at least that which is known, and allows for one more of its heaviest
        pair.
        """
        xp = namespace(log_weights)
        found = Estimate.of(log_weights, None, lost)
        stderr = xp.maximum(found.stderr, math.sqrt(self._least_weight_variance / len(log_weights)))
        is_uneven = ~found.steady | (found.weight_variance > self.largest_weight_variance)
        return found._replace(stderr=xp.hypot(stderr, heaviest_excess(log_weights))), is_uneven


@dataclasses.dataclass(frozen=True)
class Lattices(Design):
    """Randomised quasi-Monte Carlo: a few shifts of a lattice around a lone ellipse."""

    num_nodes: int

    @property
    def _lattice(self) -> Lattice:
        return Lattice(self.num_nodes, self.dim)

    @property
    def size(self) -> int:
        return _NUM_SHIFTS * self.num_nodes

    @property
    def effective_size(self) -> float:
        return self.size * (math.sqrt(math.pi) / (self._lattice.scale + 0.3)) ** self.dim

    def _log_kernels(self, mixture: Mixture, whitened: Rows) -> Rows:
        return self._lattice.log_density(whitened)

    def sample(self, machine: Machine, mixture: Mixture) -> Rows:
        whitened = self._lattice.nodes(machine.uniform((self.dim, _NUM_SHIFTS)))[0]
        rows = whitened.transpose(2, 0, 1).reshape(self.size, self.dim)
        return mixture.centres[0] + rows @ mixture.frames.axes[0].T

    def estimate(self, log_weights: Rows, lost: Rows) -> tuple[Estimate, Rows]:
        """The error comes from the spread of the shifts, and is widened as Student's t demands."""
        xp = namespace(log_weights)
        found = Estimate.of(log_weights, None, lost)
        shares = shares_of(log_weights).reshape(-1, self.num_nodes).sum(axis=1)
        count = len(shares)
        variance = xp.where(found.ess > 0, xp.var(count * shares, ddof=1), np.inf)
        widening = float(special.stdtrit(count - 1, (1 + _LEVEL) / 2) / special.ndtri(0.975))
        stderr = xp.sqrt(widening**2 * variance / count + lost**2 + _UNSEEN**2)
        found = found._replace(stderr=stderr, weight_variance=variance * len(log_weights) / count)
        return found, variance > WORST_VARIANCE_OF_A_SHIFT
