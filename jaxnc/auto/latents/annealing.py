"""Langevin dynamics from the latents' approximation to their density, without rejections.

This is uncorrected Hamiltonian annealing (Geffner and Domke, 2021). The Gaussian part of the motion
is an exact rotation, so the log weight is that at the target's end, less the kinetic energy that
the kicks of the remainder have added.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxnc.core.types import Rows


class Annealed(NamedTuple):
    """Whitened latents on their way, with the `heat` that comes off each row's log weight."""

    noise: Rows
    momentum: Rows
    heat: Rows

    def advanced(
        self, index: Rows, num_steps: int, fresh: Rows, pull: Callable[[Rows], Rows]
    ) -> "Annealed":
        """One step, given `fresh` normal draws and the gradient of the log weight."""
        # The error of the integrator grows as the fourth power of this angle.
        angle = 0.8 * num_steps**-0.2
        cos = math.cos(angle / 2)
        sin = math.sin(angle / 2)
        kept = math.exp(-0.7 * angle)
        renewed = kept * self.momentum + math.sqrt(1 - kept**2) * fresh
        momentum = (index > 0) * renewed + (index == 0) * fresh
        noise = cos * self.noise + sin * momentum
        momentum = cos * momentum - sin * self.noise
        kick = angle * (index + 0.5) / num_steps * pull(noise)
        heat = self.heat + (kick * (momentum + kick / 2)).sum(axis=1)
        momentum = momentum + kick
        return Annealed(cos * noise + sin * momentum, cos * momentum - sin * noise, heat)
