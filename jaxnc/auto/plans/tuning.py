"""From the planner's work on some pilots to the lightest recipe that suits them all."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxnc.auto.latents.base import Latents, NoLatents
from jaxnc.auto.latents.conditional import noise_of
from jaxnc.auto.latents.gaussians import Gaussians
from jaxnc.auto.latents.groups import Groups
from jaxnc.auto.latents.laplace import Laplace
from jaxnc.auto.machines import OnHost
from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.search import far_positions
from jaxnc.auto.plans.climbing import Climbers
from jaxnc.auto.plans.designs import WORST_VARIANCE_OF_A_SHIFT, Lattices, RandomPairs
from jaxnc.auto.plans.frames import Frames
from jaxnc.auto.plans.pilots import Pilot
from jaxnc.auto.plans.recipe import Recipe
from jaxnc.auto.plans.symmetries import group_of
from jaxnc.core.types import Rows

# For so rough a value, one ellipse may do for a whole target, although it has latents or a skew.
ROUGH_STDERR = 0.1
# A climber's step takes a gradient for each dimension, or else a value for each pair of them.
_MOST_DIMENSIONS = {True: 200, False: 16}
# The climbers of a trial, with a gradient and without, and the most steps that they take.
_TRIAL_CLIMBERS = {True: 32, False: 8}
_MOST_STEPS = 30
_MOST_CLIMBERS = 256
# So many climbers should reach the best mode. Then fewer than two do once in 300 data sets.
_EXPECTED_ARRIVALS = 8
# That of a mode, beside its distance from zero.
_LEAST_WIDTH = 1e-9
_NUM_PROBES = 10
_RECENTRINGS = 4
_CANDIDATES_FOR_A_START = 16
# Once the ellipses have this many axes in all, a heavier recipe would only fit noise.
_MOST_AXES = 100
_DRAWS_PER_DIM = 32
_TRIAL_DRAWS = 768
# A weight variance beyond the first may hide mass. Up to the second it does not, if it comes from
# the noise of latents or from the many dimensions of a log-concave target.
_WORST_WEIGHT_VARIANCE = 1.5
_WORST_HARMLESS_WEIGHT_VARIANCE = 6.0
# The latents get the fewest of these steps that leave their log weight so small a variance.
_ANNEALING_STEPS = (0, 6, 18, 54)
_LATENT_VARIANCE = 0.25
# By dimension: lattices that also resolve the long shelf which a scale's density may grow with
# other data than the pilots'. Finer ones would cost as much as a mixture that adapts.
_LATTICE_SIZES = {
    1: (5, 8, 13, 21, 34), 2: (34, 55, 89, 144), 3: (55, 89, 139, 223), 4: (79, 127, 199),
    5: (127, 199),
}  # fmt: skip


class _Mixture(NamedTuple):
    """The size of a recipe's mixture, and of its adaptation.

    Attributes:
        size: The draws of a round, beside those for each dimension.
        margin: The weight variance that is allowed for beyond the pilots', as other data may be
            harder.
        ceiling: The weight variance beyond which a replicate is flagged, unless the pilots come
            near it.
    """

    num_components: int
    num_rounds: int
    size: int
    margin: float
    ceiling: float

    @property
    def suitable(self) -> float:
        """The pilots' weight variance up to which no heavier mixture is tried."""
        return 0.6 * self.ceiling


_MIXTURES = (
    _Mixture(1, 0, 256, 0.02, 0.4),
    _Mixture(3, 4, 64, 0.1, 1.5),
    _Mixture(8, 8, 256, 0.3, 2.0),
    _Mixture(16, 14, 768, 0.7, 2.0),
)


class _Shape(NamedTuple):
    """Whether the pilots have `several` modes or copies, and whether they are log-`concave`."""

    several: bool
    concave: bool


def _gaussians(pilot: Pilot, laplace: Laplace) -> Gaussians:
    """The cheapest whose weights are even at the pilot's typical globals."""
    machine = laplace.machine
    parts = laplace.globals_, laplace.places, laplace.latents.arrangement, laplace.start
    latents = Gaussians.of(*parts, machine.dtype, laplace.exact)
    if laplace.exact:
        return latents
    fit = latents.fit(machine, pilot.points, np.tile(laplace.start, (len(pilot.points), 1)))
    for num_steps in _ANNEALING_STEPS:
        latents = dataclasses.replace(latents, num_steps=num_steps)
        if noise_of(functools.partial(latents.draw, machine), [fit]) < _LATENT_VARIANCE:
            break
    return latents


def _latents(pilot: Pilot, pilots: Sequence[Pilot]) -> Latents:
    """This pilot's, for any data set of its form. Groups get the finest lattice that any needed."""
    own = pilot.conditional
    if own is None:
        return NoLatents.of(pilot.model.dim)
    if isinstance(own, Laplace):
        return _gaussians(pilot, own)
    others = (x.conditional for x in pilots)
    fineness = max(x.latents.fineness for x in others if isinstance(x, Groups))
    return dataclasses.replace(own.latents, fineness=fineness, owners=None)


def _outline(pilots: Sequence[Pilot]) -> Recipe | None:
    """What is integrated, its symmetries, and a mode of a pilot."""
    pilot = next((x for x in pilots if x.conditional), pilots[0])
    model = pilot.model
    loop = pilot.attempt.loop
    latents = _latents(pilot, pilots)
    dim = len(latents.globals_)
    if dim > _MOST_DIMENSIONS[model.smooth]:
        return None
    positions = loop.integrand.lift(pilot.points)
    around = loop.proposal.heaviest
    if loop.integrand.dim != dim:  # The planner integrated out latents that no plan can.
        around = Ellipse.of(positions[0], positions.std(axis=0))
    return Recipe(
        latents,
        by_gradients=model.smooth and dim == model.dim,
        starts=around.centre[None],
        frame=Frames.like(around.matrix),
        anchor=pilot.conditional.start if pilot.conditional else np.zeros(0),
        symmetries=group_of(model, positions, latents.globals_),
        num_steps=_MOST_STEPS,
        design=RandomPairs(dim, 1, _TRIAL_DRAWS // 2),
    )


def _candidates(pilot: Pilot, centre: Rows, count: int, rng: np.random.Generator) -> Rows:
    """Far points in so many groups, each a slice along one coordinate, so that they stay apart.

    Some lie beyond the prior's usual range, where data that are unlike it can put a mode.
    """
    points = far_positions(pilot.model, centre, count * _CANDIDATES_FOR_A_START, rng)
    middle = np.median(points, axis=0)
    points[2::3] = middle + 2.5 * (points[2::3] - middle)
    return points[np.argsort(points[:, 0])].reshape(count, -1, len(centre))


def _rests_elsewhere(ends: Climbers, best: int) -> bool:
    """Whether a climber came to rest at another mode, and not at a mere step of rounding."""
    widths = np.diagonal(ends.frames.axes, axis1=1, axis2=2)
    is_resolved = np.all(widths > _LEAST_WIDTH * abs(ends.centres), axis=1)
    offsets = ends.centres[is_resolved & (ends.gains < 0.01)] - ends.centres[best]
    return bool(np.any(abs(offsets @ ends.frames.inverse[best].T) > 2))


def _with_climbers(
    recipe: Recipe, pilots: Sequence[Pilot], rng: np.random.Generator
) -> tuple[Recipe, _Shape]:
    """Starts and steps that reach each pilot's best mode.

    Another data set's mode lies about as far from a pilot's as a draw from the prior does.
    """
    latents = recipe.latents
    home = recipe.starts
    centre = latents.join(OnHost(pilots[0].model, rng), home, recipe.anchor[None])[0]
    count = _TRIAL_CLIMBERS[recipe.by_gradients]
    several = any(x.num_modes > 1 for x in pilots)
    each = [far_positions(x.model, centre, _MOST_CLIMBERS, rng) for x in pilots]
    afar = np.stack(each, axis=1).reshape(-1, len(centre))[2:, latents.globals_]
    steps = 0
    share = 1.0
    concave = recipe.by_gradients
    recipe = dataclasses.replace(recipe, probes=afar[-_NUM_PROBES:] if concave else None)
    for pilot in pilots:
        trial = dataclasses.replace(recipe, starts=np.vstack([home, afar[: count * (1 + several)]]))
        machine = OnHost(pilot.model, rng)
        ends, heights = trial.for_the_data(machine).climb(machine)
        arrived = ends.heights > ends.heights.max() - 0.5
        steps = max(
            steps, np.quantile(np.argmax(heights > ends.heights - 0.3, axis=0)[arrived], 0.9)
        )
        best = ends.heights.argmax()
        several |= _rests_elsewhere(ends, best)
        share = min(share, arrived[1:].mean())
        concave = concave and bool(ends.concave.all())
        concave = concave and bool(trial.is_concave(machine, ends, best))
    if concave and not several:  # It has one mode, which is its own image.
        recipe = dataclasses.replace(recipe, symmetries=None)
        size = 1
    else:
        recipe = dataclasses.replace(recipe, probes=None)
        several |= recipe.symmetries is not None
        wanted = _EXPECTED_ARRIVALS / (share + 1e-9)
        size = int(np.clip(wanted, 16, _MOST_CLIMBERS)) if several else max(4, count // 4)
    starts = np.vstack([home, afar[: size - 1]])
    if size > 1 and not len(recipe.anchor):
        recipe = dataclasses.replace(
            recipe, candidates=_candidates(pilots[0], centre, size - 1, rng)
        )
    recipe = dataclasses.replace(recipe, starts=starts, num_steps=math.ceil(steps) + 3)
    return recipe, _Shape(several, concave)


def _rehearse(recipe: Recipe, pilots: Sequence[Pilot], rng: np.random.Generator) -> np.ndarray:
    """The pilots' weight variances; infinite if an estimate is doubted or not the planner's."""
    recipe = dataclasses.replace(recipe, num_blocks=-(-_TRIAL_DRAWS // recipe.design.size))
    variances = np.full(len(pilots), np.inf)
    for index, pilot in enumerate(pilots):
        found = recipe.follow(OnHost(pilot.model, rng))
        wrong = pilot.estimate.exceeds(found.estimate) or found.estimate.exceeds(pilot.estimate)
        wrong = wrong or not pilot.is_covered_by(found.sample.positions)
        if wrong or found.contradicted or found.num_modes > recipe.design.num_ellipses:
            break
        variances[index] = found.estimate.weight_variance
    return variances


def _with_mixture(recipe: Recipe, mixture: _Mixture) -> Recipe:
    dim = recipe.design.dim
    size = mixture.size + _DRAWS_PER_DIM * dim * bool(mixture.num_rounds)
    design = RandomPairs(dim, mixture.num_components, size // 2)
    return dataclasses.replace(recipe, design=design, num_rounds=mixture.num_rounds)


def _usual_variance(
    recipe: Recipe,
    mixture: _Mixture,
    pilots: Sequence[Pilot],
    rng: np.random.Generator,
    num_ignored: int,
) -> float:
    """That of the hardest pilot, once so many harder ones are ignored.

    One heavy draw must not burden a batch with a heavier mixture, so a rough rehearsal is repeated.
    """
    rehearse = functools.partial(_rehearse, _with_mixture(recipe, mixture), pilots, rng)
    rehearsals = [rehearse()]
    usual = lambda: np.sort(np.median(rehearsals, axis=0))[-1 - num_ignored]
    if mixture.suitable < usual() and np.isfinite(rehearsals).all():
        rehearsals += [rehearse(), rehearse()]
    return usual() if np.isfinite(rehearsals).all() else np.inf


def _sized(recipe: Recipe, mixture: _Mixture, weight_variance: float, stderr: float) -> Recipe:
    needed = (1.5 * weight_variance + mixture.margin) / stderr**2
    count = max(needed, _MIXTURES[0].size * (1 + weight_variance))
    recipe = _with_mixture(recipe, mixture)
    is_one_block = not mixture.num_rounds and count < 8 * mixture.size
    size = 32 * math.ceil(count / 32) if is_one_block else recipe.design.size
    ceiling = max(mixture.ceiling, 2.5 * weight_variance)
    design = RandomPairs(recipe.design.dim, mixture.num_components, size // 2, ceiling)
    return dataclasses.replace(recipe, design=design, num_blocks=math.ceil(count / size))


def _on_lattices(
    recipe: Recipe, shape: _Shape, pilots: Sequence[Pilot], stderr: float, rng: np.random.Generator
) -> Recipe | None:
    """With the coarsest lattices that bring the typical pilot well within this error, if any do."""
    dim = recipe.design.dim
    for num_nodes in () if shape.several else _LATTICE_SIZES.get(dim, ()):
        design = Lattices(dim, 1, num_nodes)
        variances = _rehearse(dataclasses.replace(recipe, design=design), pilots, rng)
        if variances.max() == np.inf:
            return None
        # A small lattice errs most for a few of its shifts, so it needs more of them to show that.
        num_blocks = math.ceil(_MIXTURES[0].size / design.size)
        variance = max(2 * np.median(variances), variances.max() / 2)
        is_resolved = variances.max() < design.num_nodes * WORST_VARIANCE_OF_A_SHIFT / 2
        if is_resolved and variance < num_blocks * design.size * stderr**2:
            return dataclasses.replace(recipe, design=design, num_blocks=num_blocks)
    return None


def _at_random(
    recipe: Recipe,
    shape: _Shape,
    pilots: Sequence[Pilot],
    stderr: float,
    rng: np.random.Generator,
    num_ignored: int,
) -> Recipe | None:
    """With the lightest mixture whose random draws have even weights, if any has."""
    is_marginal = len(recipe.anchor) > 0
    tried = []
    # Whatever a pilot shows, a scale's density changes shape with the data, and modes merge.
    for mixture in _MIXTURES[2 if shape.several else int(is_marginal or not shape.concave) :]:
        weight_variance = _usual_variance(recipe, mixture, pilots, rng, num_ignored)
        tried.append((weight_variance, mixture))
        num_axes = mixture.num_components * recipe.design.dim
        if weight_variance < mixture.suitable or num_axes > _MOST_AXES:
            break
    weight_variance, mixture = min(tried, key=lambda x: x[0] + x[1].margin)
    is_harmless = is_marginal or shape.concave
    worst = _WORST_HARMLESS_WEIGHT_VARIANCE if is_harmless else _WORST_WEIGHT_VARIANCE
    return None if weight_variance > worst else _sized(recipe, mixture, weight_variance, stderr)


def _one_ellipse(pilots: Sequence[Pilot], rng: np.random.Generator) -> Recipe | None:
    """The lightest recipe, if it suits the pilots: one ellipse for the whole target.

    Like any other, it flags a target that fails its test of log-concavity or shows a second mode.
    """
    model = pilots[0].model
    several = any(x.num_modes > 1 or x.attempt.loop.integrand.folding for x in pilots)
    if several or not model.smooth or model.dim > _MOST_DIMENSIONS[True]:
        return None
    samples = [x.attempt.loop.integrand.lift(x.points) for x in pilots]
    home = samples[0].mean(axis=0)
    widths = np.max([x.std(axis=0) for x in samples], axis=0)
    if not np.all(widths > 0):
        return None
    recipe = Recipe(
        NoLatents.of(model.dim), True, home[None], Frames.like(np.diag(widths)), np.zeros(0),
        None, _MOST_STEPS, RandomPairs(model.dim, 1, _TRIAL_DRAWS // 3),
        num_recentrings=_RECENTRINGS,
    )  # fmt: skip
    recipe, shape = _with_climbers(recipe, pilots, rng)
    if shape.several:
        return None
    weight_variance = _rehearse(recipe, pilots, rng).max()
    if weight_variance > _WORST_WEIGHT_VARIANCE:
        return None
    num_pairs = 32 * math.ceil(_MIXTURES[0].size * (1 + weight_variance) / 64)
    design = RandomPairs(model.dim, 1, num_pairs, max(1.0, 3 * weight_variance))
    return dataclasses.replace(recipe, design=design)


def tune(
    pilots: Sequence[Pilot], stderr: float, rng: np.random.Generator, is_retried: bool
) -> Recipe | None:
    """A recipe that should reach this error, or None if none suits the pilots.

    If a member that it does not suit `is_retried`, a lighter one will do.
    """
    lightest = _one_ellipse(pilots, rng) if is_retried and stderr >= ROUGH_STDERR else None
    if lightest is not None:
        return lightest
    outline = _outline(pilots)
    if outline is None:
        return None
    recipe, shape = _with_climbers(outline, pilots, rng)
    inputs = recipe, shape, pilots, stderr, rng
    on_lattices = _on_lattices(*inputs)
    if on_lattices is not None and not shape.concave:
        return on_lattices
    # For a rough value of a nearly Gaussian target, a few random draws are enough.
    found = filter(None, [on_lattices, _at_random(*inputs, len(pilots) // 4 * is_retried)])
    return min(found, key=lambda x: (x.num_rounds + x.num_blocks) * x.design.size, default=None)
