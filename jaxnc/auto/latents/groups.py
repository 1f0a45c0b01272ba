"""Independent groups for the planner: finding them, checking them, and sizing their quadrature."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from jaxnc.auto.latents.conditional import Conditional, Unsuitable, noise_of
from jaxnc.auto.latents.quadrature import LARGEST_BLOCK, Fit, Peaks, Quadrature
from jaxnc.auto.machines import OnHost
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite


@dataclasses.dataclass(frozen=True)
class _Tuning:
    """How groups are chosen and integrated.

    Attributes:
        most_globals: Globals have no gradient once the latents are gone. More than these are
            cheaper as the border of a Gaussian approximation.
        settled_gain: A Newton step that gains less ends within a width of the mode.
        settled_width: It must also change the logarithm of each width by less than this.
        variance: That of the log weight, beside which the globals' own is large.
        inwards: Concavity is tested between a far point and one that is this share nearer.
        relative_slack: Such a test may be off by a nat, and by this share of its terms.
        heaviest_node: A mode where one node would outweigh the integral so far is not resolved.
        most_unresolved: The share of the mass that all such modes together may hold.
    """

    most_globals: int = 10
    fewest_groups: int = 4
    most_steps: int = 12
    settled_gain: float = 0.5
    settled_width: float = 0.4
    finenesses: tuple[float, ...] = 1, 1.4, 2.2, 3.8, 7, 13
    variance: float = 0.02
    num_trials: int = 32
    inwards: float = 0.1
    relative_slack: float = 0.01
    most_faults: int = 8
    num_climbs: int = 96
    heaviest_node: float = 3.0
    most_unresolved: float = 2e-3


_TUNING = _Tuning()


def find_blocks(graph: sparse.csr_array, is_global: Rows) -> Rows | None:
    """The places of the latents with a column for each group, once the hubs are globals too."""
    is_latent = ~is_global
    while np.sum(~is_latent) <= min(_TUNING.most_globals, len(is_latent) // 2):
        places = np.flatnonzero(is_latent)
        inner = graph[places][:, places]
        labels = csgraph.connected_components(inner, directed=False)[1]
        sizes = np.bincount(labels)[labels]
        size = sizes.max()
        if size <= LARGEST_BLOCK and not is_latent.all():
            # A group without data may fall apart. Lone latents can share a block at no harm.
            ordered = places[np.lexsort((labels, -sizes))]
            count = len(ordered) // size
            is_regular = np.isin(sizes, (1, size)).all() and count >= _TUNING.fewest_groups
            return ordered[: count * size].reshape(count, size).T if is_regular else None
        is_latent[places[np.diff(inner.indptr).argmax()]] = False
    return None


class Groups(Conditional):
    """A `Quadrature` of log-concave groups, with as many Newton steps as each row needs."""

    name = "grouped"
    exact = True
    least_fineness = 1.0

    def __init__(self, machine: OnHost, quadrature: Quadrature, start: Rows) -> None:
        entries = quadrature.num_nodes * machine.model.dim
        super().__init__(machine, quadrature.globals_, quadrature.places, entries)
        self.latents = quadrature
        self.start = start[self.places]
        # Heights must be free of noise. With shifts that differ, the groups' errors still cancel.
        self._fixed_uniforms = machine.uniform(quadrature.uniforms_shape(1))

    @classmethod
    def of(
        cls, machine: OnHost, blocks: Rows, start: Rows, widths: Rows, elsewhere: Rows
    ) -> Self | None:
        """None unless the density's terms keep the groups apart, and they pass a first `check`."""
        globals_ = np.setdiff1d(np.arange(machine.model.dim), blocks)
        widths = np.median(widths[blocks], axis=1)
        quadrature = Quadrature(globals_, blocks.ravel(), widths, cls.least_fineness)
        groups = cls(machine, quadrature.for_the_data(machine, start), start)
        try:
            groups._test_separation(start[None, globals_])
            groups.check(start[globals_], elsewhere)
        except Unsuitable:
            return None
        return groups

    def _test_separation(self, globals_: Rows) -> None:
        """Moving half of the groups changes their own terms alone, and no group lacks any."""
        quadrature = self.latents
        here = quadrature.by_block(self.start[None])
        there = here + quadrature.widths[:, None, None] * self.machine.normal(here.shape)
        is_moved = self.machine.rng.permutation(here.shape[2]) % 2 == 0
        latents = np.stack([here, there, np.where(is_moved, there, here)])
        before, after, mixed = quadrature.log_densities(self.machine, globals_, latents)[0]
        totals = self.model.values(quadrature.positions(self.machine, globals_, latents))
        are_apart = np.allclose(mixed, np.where(is_moved, after, before), 1e-4, 1e-4)
        are_whole = np.isclose(totals[1] - totals[0], np.sum(after - before), 1e-3, 0.1)
        if not (are_apart and are_whole and np.all(after != before)):
            raise Unsuitable("Some term of the density reads several groups.")

    @property
    def costs(self) -> tuple[float, float]:
        count = self.latents.num_nodes
        return count + 1, 20 * count * len(self.places)

    def fit(self, globals_: Rows) -> Fit:
        return self._climbed(globals_, np.tile(self.start, (len(globals_), 1)))

    def _climbed(self, globals_: Rows, starts: Rows) -> Fit:
        quadrature = self.latents
        peaks = quadrature.start(self.machine, starts)
        *by_group, rest = map(np.array, peaks)
        rows = np.arange(len(globals_))
        for _ in range(_TUNING.most_steps):
            old = Peaks._make([*(x[..., rows, :] for x in by_group), rest[rows]])
            new = quadrature.climbed(self.machine, globals_[rows], old)
            for whole, part in zip(by_group, new[:-1], strict=True):
                whole[..., rows, :] = part
            rest[rows] = new.rest
            # Differences over quite another width than a group's own say little of its shape.
            changes = abs(np.log(np.divide(new.widths, old.widths))).max(axis=0)
            is_unsure = (new.gains > _TUNING.settled_gain) | (changes > _TUNING.settled_width)
            rows = rows[is_unsure.any(axis=1) & np.isfinite(new.rest)]
            if not len(rows):
                break
        return Fit(globals_, Peaks._make([*by_group, rest]))

    def log_masses(self, fit: Fit) -> Rows:
        return self.latents.weighed(self.machine, *fit, self._fixed_uniforms)[0]

    def begin_from(self, fit: Fit, row: int) -> None:
        self.start = fit.modes[row]
        widths = np.median(np.stack(fit.peaks.widths)[:, row], axis=1)
        self.latents = dataclasses.replace(self.latents, widths=widths)

    def draw(self, fit: Fit) -> tuple[Rows, Rows]:
        return self.latents.draw(self.machine, fit)

    def log_conditionals(self, positions: Rows) -> Rows:
        """For each position, the log density of each group's latents given its globals."""
        quadrature = self.latents
        found = []
        for rows in np.array_split(positions, -(-len(positions) // self._batch)):
            fit = self.fit(rows[:, self.globals_])
            uniforms = self.machine.uniform(quadrature.uniforms_shape(len(rows)))
            own = quadrature.by_block(rows[:, self.places])[None]
            heights = quadrature.log_densities(self.machine, fit.globals_, own)[0][0]
            found.append(heights - quadrature.integrated(self.machine, *fit, uniforms)[0])
        return np.vstack(found)

    def _test_towards(self, fit: Fit, positions: Rows, shares: Rows | float) -> None:
        """A log-concave density falls ever faster on the way from its mode to these positions."""
        quadrature = self.latents
        globals_ = np.broadcast_to(fit.globals_, (len(positions), len(self.globals_)))
        modes = fit.peaks.centres
        offsets = shares * (quadrature.by_block(positions[:, self.places]) - modes)
        latents = modes + np.multiply.outer([1, 1 - _TUNING.inwards], offsets)
        far, nearer = quadrature.log_densities(self.machine, globals_, latents)[0]
        drops = fit.peaks.heights - far
        rises = (nearer - far) / _TUNING.inwards
        # Where some point is higher than the mode, the drop itself is at fault.
        faults = np.maximum(drops - rises, -drops - fit.peaks.gains)
        faults = finite(faults / (1 + _TUNING.relative_slack * (abs(drops) + abs(rises))))
        rows = np.flatnonzero(faults.max(axis=1) > 1)[: _TUNING.most_faults]
        if len(rows):
            found = quadrature.positions(self.machine, globals_, latents[0])[rows]
            raise Unsuitable("The density of some group is not log-concave.", found)

    def probe(self, globals_: Rows, afar: Rows) -> None:
        fit = self.fit(globals_[None])
        shares = np.geomspace(0.1, 10, len(afar)).clip(max=1)[:, None]
        for start in range(0, len(afar), self._batch):
            rows = slice(start, start + self._batch)
            self._test_towards(fit, afar[rows], shares[rows])

    def check(self, globals_: Rows, elsewhere: Rows) -> None:
        self.probe(globals_, np.vstack([elsewhere, elsewhere]))

    def explain(self, positions: Rows) -> None:
        self._test_towards(self.fit(positions[:, self.globals_]), positions, 1.0)

    def _finer(self) -> Iterator[Quadrature]:
        """The present quadrature, and then ever finer ones, each of which takes its place."""
        for fineness in _TUNING.finenesses:
            if fineness >= self.latents.fineness:
                self.latents = dataclasses.replace(self.latents, fineness=fineness)
                yield self.latents

    def refine(self, typical: Rows) -> None:
        """Take the coarsest lattice that leaves little noise at these rows of globals."""
        fits = list(self._in_batches(self.fit, typical, priced=False))
        for _ in self._finer():
            self.noise = noise_of(self.draw, fits)
            if self.noise < _TUNING.variance:
                return
        raise Unsuitable("The groups are too irregular for a lattice.")

    def tune(self, globals_: Rows, offsets: Rows) -> Rows:
        noise = self.machine.normal((_TUNING.num_trials, len(globals_)))
        self.refine(globals_ + noise.clip(-2, 2) @ offsets.T)
        return globals_


class IrregularGroups(Groups):
    """Groups of any shape, as long as climbs from far points find no mode that the lattice misses.

    That is known only of the data set in hand, so no plan uses them.
    """

    least_fineness = _TUNING.finenesses[2]
    _afar: Rows = ()

    def _test_towards(self, fit: Fit, positions: Rows, shares: Rows | float) -> None:
        quadrature = self.latents
        machine = self.machine
        globals_ = np.broadcast_to(fit.globals_, (len(positions), len(self.globals_)))
        modes = fit.modes
        others = self._climbed(globals_, modes + shares * (positions[:, self.places] - modes)).peaks
        log_masses = quadrature.log_masses_by_group(machine, others)
        for finer in self._finer():
            whole = finer.integrated(machine, *fit, self._fixed_uniforms)[0]
            weights = others.heights + finer.log_node_volumes(machine, fit.peaks, others.places)
            is_unresolved = weights - whole > np.log(_TUNING.heaviest_node)
            masses = np.where(is_unresolved, finite(special.expit(log_masses - whole)), 0)
            if masses.max(axis=0).sum() < _TUNING.most_unresolved:
                return
        raise Unsuitable("Some group has a mode that no lattice resolves.")

    def probe(self, globals_: Rows, afar: Rows) -> None:
        starts = afar[: _TUNING.num_climbs]
        self._afar = max(self._afar, starts, key=len)
        super().probe(globals_, starts)

    def tune(self, globals_: Rows, offsets: Rows) -> Rows:
        """A second mode may appear only at other globals, so the climbs are made there too."""
        super().tune(globals_, offsets)
        typical = globals_ + self.machine.normal((len(self._afar), len(globals_))) @ offsets.T
        self._test_towards(self.fit(typical), self._afar, 1.0)
        return globals_
