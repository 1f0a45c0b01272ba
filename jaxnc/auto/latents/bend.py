"""A rising map of each whitened latent, which corrects its mean, width, skew and tails."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxnc.core.types import Rows

# k: within this many widths the map is close to a cubic.
_REACH = 4.0
# In widths of the globals. Beyond this, the bend stays as it is.
_FARTHEST = 3.0


class Bend(NamedTuple):
    """u = shift + stretch·h(z), with h the sinh–arcsinh map of Jones and Pewsey (2009).

    h(z) = k·[sinh(tail·asinh(z/k) + skew) − sinh(skew)] / (tail·cosh(skew)), so h′(0) = 1.
    """

    shift: Float[Rows, " latents"]
    stretch: Float[Rows, " latents"]
    skew: Float[Rows, " latents"]
    tail: Float[Rows, " latents"]

    def __call__(self, noise: Rows) -> tuple[Rows, Rows, Rows]:
        """u, and its first two derivatives."""
        root = np.sqrt(_REACH**2 + noise**2)
        lean = np.exp(self.skew)
        grown = lean * np.exp(self.tail * np.log((noise + root) / _REACH))
        sinh = grown - 1 / grown
        cosh = grown + 1 / grown
        scale = _REACH * self.stretch / (lean + 1 / lean)
        return (
            self.shift + scale * (sinh - lean + 1 / lean) / self.tail,
            scale * cosh / root,
            scale * (self.tail * sinh - cosh * noise / root) / root**2,
        )

    def improved(self, terms: Rows) -> "Bend":
        """The map after a step that removes these `hermite_terms`."""
        c1, c2, c3, c4 = terms
        # h(z) is z + a·z² + b·z³ near zero, with a = tail·tanh(skew)/2k and b = (tail² − 1)/6k².
        a = self.tail * np.tanh(self.skew) / (2 * _REACH)
        b = (self.tail**2 - 1) / (6 * _REACH**2)
        constant = np.clip(c1 - c3, -1, 1)
        linear = c2 - 3 * c4
        b, a = b + c4 + 2 * a * c3, a + c3 + a * linear + 3 * b * constant
        tail = np.sqrt(np.maximum(1 + 6 * _REACH**2 * b, 0.5))
        tail = np.clip(tail, self.tail - 0.3, np.minimum(self.tail + 0.3, 2.5))
        new = (
            self.shift + self.stretch * constant,
            self.stretch * np.exp(np.clip(linear + 2 * a * constant, -0.7, 0.7)),
            np.arctanh(np.clip(2 * _REACH * a / tail, -0.95, 0.95)),
            tail,
        )
        return Bend(*new)


def hermite_terms(noise: Rows, residuals: Rows) -> Float[Rows, "4 n latents"]:
    """Each draw's estimate of c_j, where a log weight is Σ c_j·He_j(z) with these gradients.

    Moving z by Σ c_j·He_(j−1)(z) removes those terms, and is a natural-gradient step.
    """
    residuals = np.clip(np.nan_to_num(residuals), -30, 30)
    squares = noise**2
    terms = 1.0, noise / 2, (squares - 1) / 6, noise * (squares - 3) / 24
    return np.stack([residuals * x for x in terms])


class Bends(NamedTuple):
    """A bend at a mode of the globals, whose shift and skew are linear in them.

    Attributes:
        slopes: Those of the shift and the skew, along each of the mode's axes.
    """

    central: Bend
    slopes: Float[Rows, "2 globals latents"]
    centre: Float[Rows, " globals"]
    inverse_axes: Float[Rows, "globals globals"]

    @classmethod
    def none(cls, centre: Rows, inverse_axes: Rows, size: int) -> "Bends":
        """The identity, for `size` latents."""
        zeros = np.zeros(size)
        ones = np.ones(size)
        return cls(
            Bend(zeros, ones, zeros, ones), np.zeros((2, len(centre), size)), centre, inverse_axes
        )

    def at(self, globals_: Rows) -> Bend:
        """The bend at each row."""
        offsets = np.clip((globals_ - self.centre) @ self.inverse_axes.T, -_FARTHEST, _FARTHEST)
        shift, skew = offsets @ self.slopes
        return self.central._replace(
            shift=self.central.shift + shift, skew=self.central.skew + skew
        )

    def around(self, centre: Rows) -> "Bends":
        """The same bends, about another centre."""
        return self._replace(central=self.at(centre), centre=centre)

    def improved(self, offsets: Rows, terms: Rows, gain: float) -> "Bends":
        """A step from the mean `hermite_terms` at each of these `offsets`, which sum to zero."""
        # Where the target is much narrower than the fit, a full step would overshoot.
        terms = terms * (gain / np.maximum(1, 1 - 4 * terms[1].mean(axis=0)))
        changes = np.stack([self.central.stretch * (terms[0] - terms[2]), 2 * _REACH * terms[2]])
        steps = (weights := np.linalg.pinv(offsets)) @ changes
        # Over thousands of latents the noise in these would add up, so they shrink (James–Stein).
        noise = changes.var(axis=1).mean(axis=1)[:, None] * np.sum(weights**2, axis=1)
        kept = np.maximum(1 - noise / (np.mean(steps**2, axis=2) + 1e-300), 0)
        slopes = self.slopes + np.clip(kept[..., None] * steps, -0.2, 0.2)
        return self._replace(central=self.central.improved(terms.mean(axis=1)), slopes=slopes)
