"""Taking arrays out of whatever holds them: an MCMC, ArviZ data, a frame, lists."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpyro.infer import MCMC

from jaxnc.core.samples import Samples
from jaxnc.core.types import DrawsLike, LabelsBySite, Rows
from jaxnc.draws.labels import aligned
from jaxnc.readers import Run, run_of

CHAIN_COLUMNS = ("chain", "chain__", ".chain", "walker")


class Held(NamedTuple):
    """Arrays, with the number of chains if the container says so, and whether they were columns.

    If the rows were sorted into chains, `order` says how; and if some were left out too,
    `num_rows` says how many there were. `weights` are those of the rows that remain.
    """

    tree: PyTree
    num_chains: int | None = None
    is_table: bool = False
    order: np.ndarray | None = None
    weights: Rows = None
    num_rows: int | None = None


def _from_xarray(data: Any, known: LabelsBySite) -> Held:
    named = data.data_vars if hasattr(data, "data_vars") else {data.name or "x": data}
    stacked = [dim for dim in data.dims if dim in ("sample", "__sample__")]
    axes = stacked or [dim for dim in ("chain", "draw") if dim in data.dims]
    if not axes:
        raise ValueError(
            f"These data have the dimensions {list(data.dims)}, and none of them is 'draw' or "
            "'sample'. Rename the one that counts the draws."
        )
    tree = {}
    for name, variable in named.items():
        if set(axes) <= set(variable.dims):
            values = np.asarray(variable.transpose(*axes, ...))
            own = [dim for dim in variable.dims if dim not in axes]
            labels = tuple((dim, tuple(map(str, np.asarray(variable[dim])))) for dim in own)
            values = values.reshape(-1, *values.shape[len(axes) :])
            tree[str(name)] = aligned(values, labels, known.get(str(name), ()))
    if stacked and "chain" in data.coords and data["chain"].ndim:
        # A random subset comes shuffled, which would hide its autocorrelation.
        return _by_chain(tree, np.asarray(data["chain"]), np.asarray(data["draw"]))
    return Held(tree, data.sizes.get("chain", 1))


def _by_chain(tree: PyTree, chain: np.ndarray, step: np.ndarray | None = None) -> Held:
    order = np.lexsort((np.arange(len(chain)) if step is None else step, chain))
    lengths = np.unique(chain, return_counts=True)[1]
    num_chains = len(lengths) if np.ptp(lengths) == 0 else 1
    return Held(jax.tree.map(lambda x: x[order], tree), num_chains, order=order)


def are_labels(values: np.ndarray) -> bool:
    """Whether a column holds whole numbers or names, as no continuous parameter does."""
    return values.dtype.kind != "f" or bool(np.all(values % 1 == 0))


def _from_columns(columns: dict[Any, np.ndarray], sites: tuple[str, ...]) -> Held:
    if not any(map(len, columns.values())):
        raise ValueError("The table has no rows. Check that the sampler wrote any to its file.")
    # ArviZ writes a column as (group, name, *labels) or as (name, *labels).
    columns = {
        name[name[0] == "posterior"] if isinstance(name, tuple) else name: values
        for name, values in columns.items()
    }
    for name in CHAIN_COLUMNS:
        if name in columns and name not in sites and are_labels(columns[name]):
            return _by_chain(columns, columns[name])._replace(is_table=True)
    return Held(columns, None, True)


def _is_rows(node: object) -> bool:
    """Whether `node` is a list with an entry for each draw, and not a branch of a point."""
    return isinstance(node, list) and len(node) > 0 and not hasattr(_first(node), "__len__")


def _first(node: object) -> object:
    return _first(node[0]) if isinstance(node, list) and node else node


def _as_array(leaf: Any) -> Any:
    if np.ma.is_masked(leaf):
        return leaf.astype(float).filled(np.nan)
    if isinstance(leaf, jax.Array) or not (isinstance(leaf, list) or hasattr(leaf, "__array__")):
        return leaf
    try:
        values = np.asarray(leaf)
        return np.array(values.tolist()) if values.dtype == object else values
    except ValueError as error:
        raise ValueError("The draws differ in shape. Give every draw the same one.") from error


def _from_run(run: Run) -> Held:
    total = len(jax.tree.leaves(run.draws)[0])
    rows = np.arange(total) if run.kept is None else run.kept
    # Not `jax.tree.map`, which would sort the columns by name.
    is_named = isinstance(run.draws, dict)
    tree = {name: x[rows] for name, x in run.draws.items()} if is_named else run.draws[rows]
    weights = None if run.weights is None else run.weights[rows]
    return Held(tree, run.num_chains, is_named, rows, weights, total)


def unpack(draws: DrawsLike, sites: tuple[str, ...], known: LabelsBySite) -> Held:
    """The arrays in `draws`. A column that is named like one of the `sites` is no chain label."""
    if isinstance(draws, Samples):
        return Held(draws.draws, draws.num_chains)
    run = run_of(draws)
    if run:
        return _from_run(run)
    if isinstance(draws, MCMC):
        if draws.last_state is None:
            raise ValueError("This MCMC has no draws yet. Call mcmc.run(key, ...) first.")
        return Held(draws.get_samples(), draws.num_chains)
    if hasattr(draws, "position") and hasattr(draws, "logdensity"):  # BlackJAX's states
        return unpack(draws.position, sites, known)
    if hasattr(draws, "posterior") and not hasattr(draws, "columns"):
        return _from_xarray(draws.posterior, known)
    if hasattr(draws, "dims") and hasattr(draws, "coords"):
        return _from_xarray(draws, known)
    if hasattr(draws, "columns"):
        if "chain" in getattr(getattr(draws, "index", None), "names", ()):
            draws = draws.reset_index()
        return _from_columns({name: _as_array(draws[name]) for name in draws.columns}, sites)
    fields = getattr(getattr(draws, "dtype", None), "names", None)
    if fields:
        return _from_columns({name: np.asarray(draws[name]) for name in fields}, sites)
    if isinstance(draws, Mapping) and jax.tree_util.all_leaves([draws]):
        draws = dict(draws)
    return Held(jax.tree.map(_as_array, draws, is_leaf=_is_rows))
