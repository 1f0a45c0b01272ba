"""A NumPyro model with `param` sites, as a `LatentModel`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnc.runtime.programs import Program
from jaxnc.saris.latent import LatentModel
from jaxnc.targets.params import Params

# A term for each row takes an evaluation of the whole for each row.
_MOST_ROWS = 256
LogJoint = Callable[[Array, Array], Array]


def _as_rows(params: Params) -> tuple[LogJoint, Array]:
    """The log density of parameters and latents; and zeros in the shape of those latents.

    Sites that share their first axis lie side by side along it.
    """
    layout = params.model.trace_at(None)[1]
    if not sum(layout.sizes):
        raise ValueError("The model has no continuous latent site. Use jaxnc.maximum_likelihood.")
    lengths = {shape[:1] for shape in layout.shapes}
    count = lengths.pop() if len(lengths) == 1 else ()
    ends = np.cumsum(layout.sizes) // (count[0] if count else 1)

    def log_joint(vector: Array, latents: Array) -> Array:
        pieces = jnp.split(latents, ends[:-1], axis=-1)
        leaves = (x.reshape(shape) for x, shape in zip(pieces, layout.shapes, strict=True))
        model = params.model_with(params.values(vector))
        return jnp.add(*model.forward(layout.structure.unflatten(leaves)).parts)

    return log_joint, jnp.zeros((*count, ends[-1]), layout.dtype)


def _by_row(log_joint: LogJoint, zeros: Array) -> LogJoint:
    """What each row adds by itself. Those add up to the whole if the rows are independent."""

    def terms(vector: Array, latents: Array) -> Array:
        alone = jnp.eye(len(zeros), dtype=zeros.dtype)[:, :, None] * latents
        return jax.vmap(log_joint, (None, 0))(vector, alone) - log_joint(vector, zeros)

    return terms


def _has_independent_rows(log_joint: LogJoint, zeros: Array, start: np.ndarray) -> bool:
    if zeros.ndim != 2 or len(zeros) > _MOST_ROWS:
        return False
    rng = np.random.default_rng(0)
    vector = start + 0.1 * rng.normal(size=start.shape)
    latents = 0.5 * rng.normal(size=zeros.shape)

    def both_ways() -> tuple[Array, Array]:
        inputs = jnp.asarray(vector), jnp.asarray(latents)
        by_row = _by_row(log_joint, zeros)(*inputs).sum() + log_joint(inputs[0], zeros)
        return by_row, log_joint(*inputs)

    by_row, whole = Program.trace(both_ways).with_stand_ins()
    return bool(
        abs(by_row - whole) < 10 * len(zeros) * np.finfo(whole.dtype).eps * (1 + abs(whole))
    )


def latent_models(null: Params, alternative: Params) -> list[LatentModel]:
    """Both models, with a term for each row of their latents if both allow it."""
    both = [(*_as_rows(params), params.start) for params in (null, alternative)]
    if not all(_has_independent_rows(*each) for each in both):
        return [LatentModel(log_joint, start, zeros) for log_joint, zeros, start in both]
    return [
        LatentModel(
            _by_row(log_joint, zeros),
            start,
            zeros,
            log_observed=lambda vector, whole=log_joint, zeros=zeros: whole(vector, zeros),
        )
        for log_joint, zeros, start in both
    ]
