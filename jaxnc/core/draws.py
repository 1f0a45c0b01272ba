"""Reading every accepted form of draws into a PyTree with one leading axis."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from numpyro.infer import MCMC

from jaxnc.core.models import Model
from jaxnc.core.options import check_count
from jaxnc.core.samples import Samples, leaf_names

MIN_DRAWS = 48
_MIN_CHAIN_LENGTH = 12


def _from_xarray(dataset: Any) -> tuple[dict[str, np.ndarray], int]:
    draws = {}
    for name, variable in dataset.data_vars.items():
        values = np.asarray(variable.transpose("chain", "draw", ...))
        draws[str(name)] = values.reshape(-1, *values.shape[2:])
    return draws, dataset.sizes["chain"]


def _unpack(draws: Any) -> tuple[PyTree, int | None]:
    """The draws that a container holds, with its chain count if it has one."""
    if isinstance(draws, Samples):
        return draws.draws, draws.num_chains
    if isinstance(draws, MCMC):
        if draws.last_state is None:
            raise ValueError("This MCMC has no draws yet. Call mcmc.run(key, ...) first.")
        return draws.get_samples(), draws.num_chains
    if hasattr(draws, "posterior"):
        return _from_xarray(draws.posterior)
    if hasattr(draws, "data_vars"):
        return _from_xarray(draws)
    if hasattr(draws, "columns"):
        return {name: draws[name].to_numpy() for name in draws.columns}, None
    return draws, None


def _select_sites(model: Model, draws: PyTree, from_container: bool) -> PyTree:
    names = model.site_names
    if names is None:
        # Containers name a bare array "x"; a target without site names expects it bare.
        bare = from_container and isinstance(draws, dict) and list(draws) == ["x"]
        return draws["x"] if bare and hasattr(model.example(), "shape") else draws
    if not isinstance(draws, Mapping):
        raise TypeError(
            f"The draws must be a dict with the sites {list(names)}, not {type(draws).__name__}. "
            "Pass the MCMC object, or mcmc.get_samples()."
        )
    missing = [name for name in names if name not in draws]
    if missing:
        raise ValueError(
            f"The draws lack the latent site{'s' * (len(missing) > 1)} "
            f"{', '.join(map(repr, missing))}; they have {list(draws)}. Keep every latent site, "
            "and use the model that was sampled, with the same reparameterisation."
        )
    return {name: draws[name] for name in names}


def _check_shapes(model: Model, draws: PyTree) -> int:
    """Return the number of draws."""
    named = dict(zip(leaf_names(draws), jax.tree.leaves(draws), strict=True))
    if not named:
        raise ValueError("The draws are empty. Pass an array or PyTree with one row for each draw.")
    for name, leaf in named.items():
        if not eqx.is_array(leaf) or leaf.ndim == 0 or leaf.dtype.kind not in "biufV":
            raise TypeError(
                f"The draws of {name!r} must be a numeric array with one row for each draw, not "
                f"{type(leaf).__name__} of shape {np.shape(leaf)}. Stack them with jnp.stack."
            )
    example = model.example()
    if example is not None:
        expected: Any = jax.tree.structure(example)
        if expected != jax.tree.structure(draws):
            raise ValueError(
                f"The draws have the structure {jax.tree.structure(draws)}, but a point of the "
                f"target has {jax.tree.structure(example)}. Make them match."
            )
        for (name, leaf), point in zip(named.items(), jax.tree.leaves(example), strict=True):
            if leaf.shape[1:] != point.shape:
                raise ValueError(
                    f"The draws of {name!r} have shape {leaf.shape}, but need one leading axis "
                    f"before the shape {point.shape}. Put chains end to end and pass num_chains; "
                    "check that the target has the data that were sampled."
                )
    counts = {name: leaf.shape[0] for name, leaf in named.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"Every site needs the same number of draws, but they have {counts}.")
    return next(iter(counts.values()))


def read_draws(model: Model, draws: Any, num_chains: int) -> tuple[PyTree, int]:
    """The latent sites of `draws`, checked for shape, and the number of chains."""
    check_count("num_chains", num_chains)
    tree, own_chains = _unpack(draws)
    if own_chains is not None and num_chains not in (1, own_chains):
        raise ValueError(
            f"num_chains is {num_chains}, but these draws hold {own_chains} chains. Leave it out."
        )
    num_chains = own_chains or num_chains
    tree = _select_sites(model, tree, own_chains is not None)
    total = _check_shapes(model, tree)
    if total % num_chains:
        raise ValueError(
            f"{total} draws do not split into {num_chains} chains of equal length. Correct "
            "num_chains, or trim the chains to one length."
        )
    if total < MIN_DRAWS:
        raise ValueError(
            f"There are {total} draws, but at least {MIN_DRAWS} are needed, and a few thousand "
            "are usual. Run the sampler for longer, or pass no draws."
        )
    # Very short chains cannot be cut into folds. End to end, they keep their correlations.
    return tree, num_chains if total // num_chains >= _MIN_CHAIN_LENGTH else 1
