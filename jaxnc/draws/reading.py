"""Reading every accepted form of draws into a PyTree with one leading axis."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxnc.core.samples import leaf_names
from jaxnc.core.types import DrawsLike, LabelsBySite, Point
from jaxnc.draws import axes
from jaxnc.draws.columns import as_matrix, grouped, without_bookkeeping
from jaxnc.draws.containers import Held, unpack
from jaxnc.runtime.options import check_count
from jaxnc.targets.models import Model


class Reading(NamedTuple):
    """Draws with one leading axis. Unless their chains were `labelled`, those may take turns."""

    draws: PyTree
    num_chains: int
    labelled: bool
    weights: Array | None = None
    log_densities: Array | None = None


def _select(names: tuple[str, ...], draws: PyTree) -> dict[str, PyTree]:
    if not isinstance(draws, Mapping):
        raise TypeError(
            f"The draws must be a dict with the sites {list(names)}, not {type(draws).__name__}. "
            "Pass the MCMC object, or mcmc.get_samples()."
        )
    draws = grouped(draws, names)
    missing = [name for name in names if name not in draws]
    if missing:
        raise ValueError(
            f"The draws lack the latent site{'s' * (len(missing) > 1)} "
            f"{', '.join(map(repr, missing))}; they have {list(draws)}. Keep every latent site, "
            "and use the model that was sampled, with the same reparameterisation."
        )
    return {name: draws[name] for name in names}


def _like_a_point(model: Model, held: Held) -> PyTree:
    """The arrays in the structure of the model's points."""
    tree = held.tree
    names = model.site_names
    example = model.example()
    if held.is_table and (labels := model.labels()):
        tree = grouped(tree, tuple(labels), labels)
    tree = model.complete(tree)
    from_container = isinstance(tree, dict) and (held.is_table or held.num_chains is not None)
    if from_container and example is not None:
        flat = tuple(leaf_names(example))
        if set(flat) <= set(found := grouped(tree, flat)):
            return jax.tree.unflatten(jax.tree.structure(example), [found[name] for name in flat])
    if names is not None:
        return _select(names, tree)
    if not from_container:
        return tree
    columns = without_bookkeeping(tree) if held.is_table else tree
    if hasattr(example, "shape"):
        return as_matrix(columns)
    if example is not None or not (held.is_table or len(columns) == 1):
        return columns
    # A bare function is tried on each form that the columns can take.
    for form in (dict, grouped, as_matrix):
        if axes.trace_if_possible(model, axes.point_of(form(columns), 1)) is not None:
            return form(columns)
    return tree


def _first_text(values: np.ndarray) -> tuple[int, str] | None:
    """The row and the content of the first cell that is no number, if text made them all text."""
    for index, cell in np.ndenumerate(values) if values.dtype.kind in "OUS" and values.ndim else ():
        try:
            float(cell)
        except (TypeError, ValueError):
            return index[0], str(cell)
    return None


def _named_arrays(draws: PyTree) -> dict[str, np.ndarray]:
    named = dict(zip(leaf_names(draws), jax.tree.leaves(draws), strict=True))
    if not named:
        raise ValueError("The draws are empty. Pass an array or PyTree with one row for each draw.")
    for name, leaf in named.items():
        if eqx.is_array(leaf) and (text := _first_text(leaf)):
            raise ValueError(
                f"The draws of {name!r} hold the text {text[1]!r} in row {text[0]}. Mend that "
                "cell, or drop the row."
            )
        if not eqx.is_array(leaf) or leaf.ndim == 0 or leaf.dtype.kind not in "biufV":
            raise TypeError(
                f"The draws of {name!r} must be a numeric array with one row for each draw, not "
                f"{type(leaf).__name__} of shape {np.shape(leaf)}. Stack them with jnp.stack."
            )
    return named


def _leading_axes(example: Point, draws: PyTree) -> int:
    if len({jax.tree.structure(example), jax.tree.structure(draws)}) > 1:
        raise ValueError(
            f"The draws have the structure {jax.tree.structure(draws)}, but a point of the "
            f"target has {jax.tree.structure(example)}. Make them match."
        )
    leaves = jax.tree.leaves(draws)
    points = jax.tree.leaves(example)
    leading = 2 if all(x.ndim == p.ndim + 2 for x, p in zip(leaves, points, strict=True)) else 1
    for name, leaf, point in zip(leaf_names(draws), leaves, points, strict=True):
        if leaf.shape[leading:] != point.shape:
            raise ValueError(
                f"The draws of {name!r} have shape {leaf.shape}, but need an axis of draws, or of "
                f"chains and one of draws, before the shape {point.shape}. Check that the target "
                "has the data that were sampled."
            )
    return leading


def _held(draws: DrawsLike, sites: tuple[str, ...], num_chains: int, labels: LabelsBySite) -> Held:
    check_count("num_chains", num_chains)
    held = unpack(draws, sites, labels)
    if held.num_chains is not None and num_chains not in (1, held.num_chains):
        raise ValueError(
            f"num_chains is {num_chains}, but these draws hold {held.num_chains} chains. Leave it "
            "out."
        )
    return held


def _beside(
    name: str, values: ArrayLike | None, shape: tuple[int, ...], held: Held
) -> Array | None:
    """One number for each draw, in the layout of the draws."""
    if values is None:
        return None
    values = values if isinstance(values, jax.Array) else np.asarray(values, float)
    shape = shape if held.num_rows is None else (held.num_rows,)
    if values.size != math.prod(shape) or (
        len(shape) == 2 == values.ndim and values.shape != shape
    ):
        raise ValueError(
            f"{name} has the shape {values.shape}, but the draws have the leading shape {shape}. "
            "Give one number for each draw, in the same order."
        )
    return values.reshape(shape) if held.order is None else values.ravel()[held.order]  # type: ignore[return-value]


def read_bare_draws(
    draws: DrawsLike, num_chains: int, weights: ArrayLike | None, log_densities: ArrayLike
) -> Reading:
    """All of `draws`, whose leading axes are those of `log_densities`."""
    held = _held(draws, (), num_chains, {})
    tree = without_bookkeeping(held.tree) if held.is_table else held.tree
    shape = np.shape(log_densities)
    first = next(iter(_named_arrays(tree).values())).shape
    stacked = (
        first[:2] == shape
        if len(shape) == 2
        else first[:1] != shape and (math.prod(first[:2]),) == shape
    )
    return _flatten(
        held,
        tree,
        2 if stacked and held.num_chains is None else 1,
        num_chains,
        weights,
        log_densities,
    )


def read_draws(
    model: Model,
    draws: DrawsLike,
    num_chains: int,
    weights: ArrayLike | None = None,
    log_densities: ArrayLike | None = None,
) -> Reading:
    """The latent sites of `draws`, checked for shape."""
    held = _held(draws, model.site_names or (), num_chains, model.labels())
    tree = _like_a_point(model, held)
    example = model.example()
    _named_arrays(tree)
    labelled = held.num_chains is not None
    if example is not None:
        leading = _leading_axes(example, tree)
    else:
        leading = (
            1 if labelled or held.is_table else axes.count_leading_axes(model, tree, num_chains)
        )
    return _flatten(held, tree, leading, num_chains, weights, log_densities)


def _flatten(
    held: Held,
    tree: PyTree,
    leading: int,
    num_chains: int,
    weights: ArrayLike | None,
    log_densities: ArrayLike | None,
) -> Reading:
    named = _named_arrays(tree)
    labelled = held.num_chains is not None
    counts = {
        name: leaf.shape[0] if leading == 1 else leaf.shape[:2] for name, leaf in named.items()
    }
    if len(set(counts.values())) > 1:
        raise ValueError(f"Every site needs the same number of draws, but they have {counts}.")
    shape = jax.tree.leaves(tree)[0].shape[:leading]
    if weights is not None and held.weights is not None:
        raise ValueError("These draws hold their own weights. Leave weights out.")
    beside = (
        held.weights if weights is None else _beside("weights", weights, shape, held),
        _beside("log_densities", log_densities, shape, held),
    )
    if leading == 2:
        # An ensemble sampler in NumPyro keeps its walkers on a second axis.
        (tree, beside), num_chains = axes.chains_end_to_end(
            (tree, beside), 1 if labelled else num_chains
        )
    else:
        num_chains = held.num_chains or num_chains
    total = len(jax.tree.leaves(tree)[0])
    if total % num_chains:
        raise ValueError(
            f"{total} draws do not split into {num_chains} chains of equal length. Correct "
            "num_chains, or trim the chains to one length."
        )
    if total < axes.MIN_DRAWS:
        raise ValueError(
            f"There are {total} draws, but at least {axes.MIN_DRAWS} are needed, and a few "
            "thousand are usual. Run the sampler for longer, or pass no draws."
        )
    # Very short chains go end to end, where they keep their correlations.
    num_chains = num_chains if total // num_chains >= axes.MIN_CHAIN_LENGTH else 1
    return Reading(tree, num_chains, labelled or leading == 2, *beside)
