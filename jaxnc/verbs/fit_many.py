"""One model for each of many real data sets."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.batch.runner import NUM_PILOTS, Runner
from jaxnc.auto.method import Auto
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import Evidence, warn_caller
from jaxnc.core.types import Point, TargetLike
from jaxnc.fits.assembly import as_fits, doubt_in_words, failure, joined
from jaxnc.fits.result import Fits
from jaxnc.fits.stacks import Parts, Stack, probed, probed_sites, stacks_of
from jaxnc.fits.store import kept_in
from jaxnc.numerics.random import check_key
from jaxnc.runtime.control import is_traced, outside_transformations, progress_bar
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.options import check_count
from jaxnc.runtime.settings import lenient
from jaxnc.targets.functions import is_numeric
from jaxnc.targets.models import Model
from jaxnc.targets.target import as_target
from jaxnc.verbs.running import check_method
from jaxnc.verbs.sample import evidence_and_draws

# So many members of a stack are checked, retried and stored together.
_CHUNK = 1024


def _plain_name(name: Any) -> Hashable:
    """One that JSON can hold. A grouping by one column may give its value in a tuple."""
    if isinstance(name, tuple):
        return _plain_name(name[0]) if len(name) == 1 else tuple(map(_plain_name, name))
    name = name.item() if isinstance(name, np.generic) else name
    return name if isinstance(name, str | int | float) else str(name)


def _named(datasets: Any) -> list[tuple[Hashable, Any]]:
    if isinstance(datasets, Mapping):
        pairs = list(datasets.items())
    elif "GroupBy" in type(datasets).__name__:
        pairs = list(datasets)
    elif isinstance(datasets, list | tuple) or is_numeric(datasets):
        pairs = list(enumerate(datasets))
    else:
        raise TypeError(
            f"datasets must be a dict by name, a list, or a frame's groupby, not "
            f'{type(datasets).__name__}. For a frame, pass frame.groupby("subject").'
        )
    if not pairs:
        raise ValueError("There are no data sets. Check the filter or the grouping that made them.")
    return [(_plain_name(name), data) for name, data in pairs]


@dataclasses.dataclass
class _Fitter:
    """One call, with the models of the data sets by their places."""

    key: PRNGKeyArray
    models: dict[int, Model]
    parts: dict[int, Parts]
    num_draws: int
    method: EvidenceMethod
    folder: Path | None

    def _kept(self, members: Sequence[int], compute: Callable[[], Fits]) -> Fits:
        if self.folder is None:
            return compute()
        # One point shows a change of the model's code, or of data that it reads.
        first = self.models[members[0]]
        at_a_point = [probed(lambda: first)[0], *probed_sites(first)]
        leaves = (x for index in members for x in self.parts[index].leaves)
        data = [x for x in leaves if is_numeric(x) or isinstance(x, int | float | str)]
        key = np.asarray(jax.random.key_data(self.key))
        return kept_in(
            self.folder, [key, self.num_draws, self.method, members, *at_a_point, *data], compute
        )

    def _alone(self, index: int) -> Fits:
        key = jax.random.fold_in(self.key, index)
        found = evidence_and_draws(key, self.models[index], self.num_draws, self.method)
        result, draws = jax.device_get(found)
        doubt = doubt_in_words(result)
        arrays = (x for x in self.parts[index].leaves if is_numeric(x))
        if doubt and not all(np.isfinite(x).all() for x in arrays):
            doubt = f"Its data hold NaN or infinite values. Drop those rows. {doubt}"
        # The notes on one data set's doubts are not those of all.
        result = dataclasses.replace(result, notes=() if doubt else result.notes)
        result, draws = jax.tree.map(lambda x: np.asarray(x)[None], (result, draws))
        return as_fits(result, draws, [index], [doubt])

    def alone(self, index: int) -> Fits:
        """One data set by the method itself. What is wrong with it stops no other."""
        try:
            return self._kept([index], functools.partial(self._alone, index))
        except OSError:  # The folder's fault is that of all.
            raise
        except Exception as error:
            return failure(index, error)

    def stacked(self, members: list[int]) -> Iterator[Fits]:
        """Those of a stack, a chunk at a time."""
        # The first are the plan's pilots, so they should differ in size.
        order = np.argsort(np.arange(len(members)) * (5**0.5 - 1) / 2 % 1)
        members = [members[x] for x in order]
        stack = Stack([self.parts[x] for x in members])

        def member(key: PRNGKeyArray, index: Array) -> tuple[Evidence, Point]:
            model = stack.model_at(index)
            result, draws = evidence_and_draws(key, model, self.num_draws, self.method)
            if stack.ragged_sites:
                draws = {name: x for name, x in draws.items() if name not in stack.ragged_sites}
            return result, draws

        key = jax.random.fold_in(self.key, len(self.models) + members[0])
        runner = functools.cache(lambda: Runner(key, member, np.arange(len(members))[:NUM_PILOTS]))
        num_chunks = -(-len(members) // _CHUNK)
        # Chunks of one size need one compilation, so the last overlaps its neighbour.
        size = -(-len(members) // num_chunks)
        for start in np.linspace(0, len(members) - size, num_chunks).astype(int).tolist():
            own = members[start : start + size]

            def compute(start: int = start, own: list[int] = own) -> Fits:
                result, draws = runner().run(start + np.arange(size), retry=True).outputs
                return as_fits(result, draws, own, [""] * size)

            # A run-time error for one member ends its batch. The others are then fitted alone.
            with contextlib.suppress(RuntimeError, ValueError):
                yield self._kept(own, compute)


@lenient
def fit_many(
    key: PRNGKeyArray,
    make_target: Callable[[Any], TargetLike],
    datasets: Any,
    *,
    num_draws: int = 200,
    method: EvidenceMethod | None = None,
    folder: str | os.PathLike | None = None,
) -> Fits:
    """The evidence and the posterior of each of many data sets, such as subjects or genes.

    They may differ in their numbers of rows. They are padded, masked and run as one batch if a test
    shows that this leaves the model as it is, and otherwise by size or one by one. A data set that
    fails is flagged, with the cause in `doubts`, and stops no other.

    Args:
        key: A JAX random key.
        make_target: Maps one data set to its `Target`.
        datasets: A dict by name, a list, or a pandas or Polars `groupby`.
        num_draws: The posterior draws to keep for each.
        method: By default `Auto()`.
        folder: Where to keep what is finished. The same call then resumes from there.

    Examples:
        >>> import jaxnc, numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     numpyro.sample("y", dist.Bernoulli(numpyro.sample("rate", dist.Uniform())), obs=y)
        >>> data = {"ann": np.array([1, 1, 0]), "bo": np.array([0])}
        >>> fits = fit_many(jax.random.key(0), lambda y: jaxnc.Target.from_numpyro(model, y), data)
        >>> round(float(fits["bo"].evidence.log_z), 1), fits.draws["rate"].shape
        (-0.7, (2, 200))
    """
    check_key(key)
    check_count("num_draws", num_draws)
    method = Auto() if method is None else method
    check_method(method, EvidenceMethod, "fit_many", "Auto")
    if method.draws == "required":
        raise ValueError(f"{type(method).__name__} needs draws, and there are none. Leave it out.")
    if not callable(make_target):
        raise TypeError("make_target must be a function from one data set to its Target.")
    if is_traced(key) or not outside_transformations():
        raise ValueError("fit_many runs its own batches. Call it outside jit, vmap and replicate.")
    names, data = zip(*_named(datasets), strict=True)
    path = None if folder is None else Path(folder)
    if path:
        path.mkdir(parents=True, exist_ok=True)
    models = {}
    errors = {}
    for index, each in enumerate(data):
        try:
            models[index] = as_target(make_target(each)).model
        except Exception as error:  # The user's own code may raise anything for one data set.
            errors[index] = error
    if not models:
        raise errors[0]
    parts = {index: Parts.of(model) for index, model in models.items()}
    fitter = _Fitter(key, models, parts, num_draws, method, path)
    found = [failure(*pair) for pair in errors.items()]
    left = dict.fromkeys(models)
    # An empty array has no row to pad with.
    stackable = {
        index: x for index, x in parts.items() if all(np.size(y) for y in x.leaves if is_numeric(y))
    }
    with (
        surface_host_errors(),
        jax.set_mesh(None),
        progress_bar(len(models), "data sets") as advance,
    ):
        for members in stacks_of(models, stackable):
            for chunk in fitter.stacked(members):
                found.append(chunk)
                for index in np.array(chunk.names)[chunk.ok].tolist():
                    left.pop(index, None)
                advance(int(chunk.ok.sum()))
        for index in left:
            found.append(fitter.alone(index))
            advance(1)
    fits = joined(found, names)
    if not fits.ok.all():
        warn_caller(
            f"{np.count_nonzero(~fits.ok):,} of {len(fits):,} fits are not reliable.\n{fits}"
        )
    return fits
