"""The components of a proposal. A new kind needs only the methods of `Component`."""

import dataclasses
import math
from typing import Protocol

import numpy as np

from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import log, log_sum_exp, namespace

# Each ellipse gives this share to a Student t, so that few tails outweigh it (Hesterberg, 1995).
_TAIL_SHARE = 0.06
TAIL_DF = 3
AXIAL_TAIL_WIDTH = 3.0


def log_kernel(squares: Rows, dim: int, tail_share: float = _TAIL_SHARE) -> Rows:
    """An ellipse's log density at these squared distances, plus its `log_volume`."""
    xp = namespace(squares)
    df = TAIL_DF
    constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df / 2)
    tail = math.log(tail_share) + constant - (df + dim) / 2 * log(1 + squares / df)
    core = math.log(1 - tail_share) - squares / 2
    return xp.maximum(core, tail) + log(1 + xp.exp(-abs(core - tail)))


def log_axial_tails(squares: Rows, along: Rows, dim: int, axis: int) -> Rows:
    """The same for its `AxialTails`, given also the squared distances `along` each of them."""
    logs = (
        -1.5 * log(2 + along / AXIAL_TAIL_WIDTH**2)
        - namespace(along).maximum(squares - along, 0) / 2
    )
    return log_sum_exp(logs, axis) + math.log(math.sqrt(2 * math.pi) / AXIAL_TAIL_WIDTH / dim)


class Component(Protocol):
    """A proposal for one region of the posterior, or for all of it."""

    def log_prob(self, points: Rows) -> Rows:
        """The log density at each row."""

    def sample_pairs(self, rng: np.random.Generator, count: int) -> Rows:
        """Draws of shape (count, 2, dim). The two of a pair may depend on each other."""


@dataclasses.dataclass(frozen=True, eq=False)
class Ellipse:
    """A Gaussian with heavy tails. Its `axes` are columns, or a vector if they are not turned."""

    centre: Rows
    axes: Rows
    inverse: Rows
    log_det: float

    @classmethod
    def of(cls, centre: Rows, axes: Rows) -> "Ellipse":
        """The ellipse whose covariance is axes·axesᵀ."""
        if axes.ndim == 1:
            return cls(centre, axes, 1 / axes, np.log(axes).sum())
        widths = np.linalg.norm(axes, axis=1)
        unit = axes / widths[:, None]
        if (log_det := np.linalg.slogdet(unit)[1]) == -np.inf:  # Rounding has flattened it.
            unit = unit + 1e-8 * np.eye(len(unit))
            axes = unit * widths[:, None]
            log_det = np.linalg.slogdet(unit)[1]
        return cls(centre, axes, np.linalg.inv(unit) / widths, log_det + np.log(widths).sum())

    @property
    def matrix(self) -> Rows:
        """The axes as columns."""
        return np.diag(self.axes) if self.axes.ndim == 1 else self.axes

    @property
    def widths(self) -> Rows:
        """The standard deviation of each coordinate."""
        return self.axes if self.axes.ndim == 1 else np.linalg.norm(self.axes, axis=1)

    @property
    def log_volume(self) -> float:
        """The log mass of the Gaussian, if its height is one."""
        return self.log_det + len(self.centre) / 2 * math.log(2 * math.pi)

    def whiten(self, points: Rows) -> Rows:
        """Offsets from the centre, along the axes."""
        offsets = points - self.centre
        return offsets * self.inverse if self.axes.ndim == 1 else offsets @ self.inverse.T

    def colour(self, noise: Rows) -> Rows:
        """The inverse of `whiten`."""
        return self.centre + (noise * self.axes if self.axes.ndim == 1 else noise @ self.axes.T)

    def along_axes(self, gradients: Rows) -> Rows:
        """Gradients in the whitened coordinates."""
        return gradients * self.axes if self.axes.ndim == 1 else gradients @ self.axes

    def squared_distances(self, points: Rows) -> Rows:
        """From the centre, in widths."""
        noise = self.whiten(points)
        return np.einsum("...i,...i", noise, noise)

    def log_core(self, points: Rows) -> Rows:
        """The log density of the Gaussian alone."""
        return -self.squared_distances(points) / 2 - self.log_volume

    def log_prob(self, points: Rows) -> Rows:
        return log_kernel(self.squared_distances(points), len(self.centre)) - self.log_volume

    def sample_pairs(self, rng: np.random.Generator, count: int) -> Rows:
        """Mirror images, as in Warp-III, so that the skew of a target cancels in their weights."""
        noise = rng.standard_normal((count, len(self.centre)))
        in_tail = rng.random(count) < _TAIL_SHARE
        noise[in_tail] /= np.sqrt(rng.chisquare(TAIL_DF, (in_tail.sum(), 1)) / TAIL_DF)
        return np.stack([self.colour(noise), self.colour(-noise)], axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class AxialTails:
    """A Gaussian, but for one coordinate at a time, which is spread as a Student t with 2 df.

    The tails of a posterior most often run along a coordinate, as that of a log scale does, and
    in more than a few dimensions no round tail reaches them.
    """

    ellipse: Ellipse

    def _directions(self) -> Rows:
        """The coordinates' unit vectors in the whitened space, as columns."""
        return self.ellipse.inverse / np.linalg.norm(self.ellipse.inverse, axis=0)

    def log_prob(self, points: Rows) -> Rows:
        noise = self.ellipse.whiten(points)
        along = np.square(noise if self.ellipse.axes.ndim == 1 else noise @ self._directions())
        squares = np.einsum("ij,ij->i", noise, noise)[:, None]
        return log_axial_tails(squares, along, points.shape[1], axis=1) - self.ellipse.log_volume

    def sample_pairs(self, rng: np.random.Generator, count: int) -> Rows:
        noise = rng.standard_normal((count, len(self.ellipse.centre)))
        dim = len(self.ellipse.centre)
        chosen = rng.integers(dim, size=count)
        straight = self.ellipse.axes.ndim == 1
        lines = chosen[:, None] == np.arange(dim) if straight else self._directions().T[chosen]
        along = AXIAL_TAIL_WIDTH * rng.standard_t(2, count) - np.sum(noise * lines, axis=1)
        noise += along[:, None] * lines
        return np.stack([self.ellipse.colour(noise), self.ellipse.colour(-noise)], axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class Product:
    """Independent coordinates in a `frame`, each a mixture of normals and, last, of one Cauchy.

    It holds as many modes as the product of those of its margins. Its arrays have a row for each
    component and a column for each coordinate.
    """

    frame: Ellipse
    weights: Rows
    centres: Rows
    widths: Rows

    def log_terms(self, values: Rows) -> Rows:
        """The weighted log density of each component, of shape (components, n, dim)."""
        squares = np.square((values - self.centres[:, None]) / self.widths[:, None])
        squares[-1] = 2 * np.log(1 + squares[-1]) + math.log(math.pi / 2)
        heights = np.log(self.weights / self.widths) - math.log(2 * math.pi) / 2
        return heights[:, None] - squares / 2

    def log_prob(self, points: Rows) -> Rows:
        pieces = np.array_split(self.frame.whiten(points), 1 + points.size // 2**13)
        logs = [log_sum_exp(self.log_terms(x)).sum(axis=1) for x in pieces]
        return np.concatenate(logs) - self.frame.log_det

    def sample_pairs(self, rng: np.random.Generator, count: int) -> Rows:
        shape = (count, self.weights.shape[1])
        columns = np.arange(self.weights.shape[1])
        labels = np.sum(rng.random(shape) > np.cumsum(self.weights, axis=0)[:-1, None], axis=0)
        noise = rng.standard_normal(shape)
        in_tail = labels == len(self.weights) - 1
        noise[in_tail] = rng.standard_cauchy(in_tail.sum())
        centres = self.centres[labels, columns]
        offsets = self.widths[labels, columns] * noise
        return np.stack([self.frame.colour(centres + x) for x in (offsets, -offsets)], axis=1)
