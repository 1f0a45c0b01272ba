"""A user's latent-variable model, and one step of fitting it."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxnc.numerics import random
from jaxnc.runtime.programs import Program
from jaxnc.saris.sources import Draw, Source, mixture_draw
from jaxnc.targets.functions import Function, with_usable_arguments

# Parameters move slowly, so a few sweeps keep the latents near equilibrium.
_SWEEPS = 3
# Between the best rates of a random walk in one dimension and in many.
_TARGET_ACCEPTANCE = 0.35


def _function(function: Callable[..., PyTree] | None) -> Function | None:
    return None if function is None else Function(function)


def _floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(float, x)), tree)


class LatentModel(eqx.Module):
    """One hypothesis about data with latent variables.

    Args:
        log_joint: `log_joint(params, latents)` is the complete log likelihood. If the rows of
            `latents` are independent given the data, return one term for each row: a recursion
            for each then has far better overlap than one for all.
        params: Starting parameters, as a PyTree that an optimiser may move freely.
        latents: A starting array of latent variables, of one shape under both hypotheses.
        log_observed: `log_observed(params)`: any further terms, which involve no latents.
        sample: `sample(key, params, latents)` draws latents given the data, exactly or by a Markov
            step. By default, an adaptive random walk for each row.
        update: `update(params, state, latents, step)` returns `(params, state)`: an SAEM step, in
            place of the optimiser.
        update_state: The first `state` of `update`, such as sufficient statistics.
    """

    log_joint: Callable[..., PyTree] = eqx.field(converter=Function)
    params: PyTree = eqx.field(converter=_floats)
    latents: Array = eqx.field(converter=jnp.asarray)
    log_observed: Callable[..., PyTree] | None = eqx.field(
        default=None, kw_only=True, converter=_function
    )
    sample: Callable[..., PyTree] | None = eqx.field(
        default=None, kw_only=True, converter=_function
    )
    update: Callable[..., PyTree] | None = eqx.field(
        default=None, kw_only=True, converter=_function
    )
    update_state: PyTree = eqx.field(default=None, kw_only=True, converter=_floats)

    def observed(self, params: PyTree) -> ArrayLike:
        """The terms without latents."""
        return 0.0 if self.log_observed is None else jnp.sum(self.log_observed(params))

    def term_shape(self) -> tuple[int, ...]:
        """The shape of `log_joint`, checked."""
        shape = jax.eval_shape(lambda: self.log_joint(self.params, self.latents)).shape
        if shape not in ((), self.latents.shape[:1]):
            raise ValueError(
                f"log_joint must return one number, or one for each of the {len(self.latents)} "
                f"rows of latents, not shape {shape}. Put other terms in log_observed."
            )
        if self.sample is None and not jnp.issubdtype(self.latents.dtype, jnp.floating):
            raise ValueError("Integer latents need your own sample function. Or pass floats.")
        return shape


def as_programs(model: LatentModel) -> LatentModel:
    """The model with the data that its functions read now."""
    params = model.params
    latents = model.latents
    examples = {
        "log_joint": (params, latents),
        "log_observed": (params,),
        "sample": (random.key_shape(), params, latents),
        "update": (params, model.update_state, latents, 0),
    }
    given = {name: f for name in examples if (f := getattr(model, name)) is not None}
    trace = lambda name: with_usable_arguments(
        lambda function: Program.trace(function, *examples[name]), given[name]
    )
    programs: dict[str, PyTree] = {name: trace(name) for name in given}
    return dataclasses.replace(model, **programs)


class Fit(NamedTuple):
    """The state of one model's fit."""

    params: PyTree
    latents: Array
    log_step_sizes: Array
    optimiser_state: PyTree

    @classmethod
    def begin(cls, model: LatentModel, optimizer: optax.GradientTransformation) -> "Fit":
        """The state before the first step."""
        state = optimizer.init(model.params) if model.update is None else model.update_state
        steps = jnp.zeros(model.term_shape(), jnp.result_type(float, model.latents))
        return cls(model.params, model.latents, steps, state)


def draw_latents(key: PRNGKeyArray, model: LatentModel, fit: Fit, gain: ArrayLike) -> Fit:
    """Move the latents under the present parameters; the default move adapts with `gain`."""
    if model.sample is not None:
        latents = model.sample(random.user_key(key), fit.params, fit.latents)
        return fit._replace(latents=latents.astype(fit.latents.dtype))
    by_row = lambda x: x.reshape(*x.shape, *[1] * (fit.latents.ndim - x.ndim))

    def sweep(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        latents, values, log_steps = carry
        noise_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        proposed = latents + by_row(jnp.exp(log_steps)) * random.normal(
            noise_key, latents.shape, latents.dtype
        )
        new_values = model.log_joint(fit.params, proposed)
        accepted = (
            jnp.log(random.uniform(accept_key, values.shape, values.dtype)) < new_values - values
        )
        log_steps += jnp.asarray(gain * (accepted - _TARGET_ACCEPTANCE), log_steps.dtype)
        return (
            jnp.where(by_row(accepted), proposed, latents),
            jnp.where(accepted, new_values, values),
            log_steps,
        )

    start = fit.latents, model.log_joint(fit.params, fit.latents), fit.log_step_sizes
    latents, _, log_step_sizes = jax.lax.fori_loop(0, _SWEEPS, sweep, start)
    return fit._replace(latents=latents, log_step_sizes=log_step_sizes)


def draw_cost(model: LatentModel) -> int:
    """Evaluations of `log_joint` in one call of `draw_latents`."""
    return _SWEEPS + 1 if model.sample is None else 0


def improve(
    model: LatentModel, fit: Fit, optimizer: optax.GradientTransformation, step: Array
) -> Fit:
    """One step up the complete log likelihood, whose gradient estimates the marginal one's."""
    if model.update is not None:
        params, state = model.update(fit.params, fit.optimiser_state, fit.latents, step)
    else:
        loss = lambda params: (
            -jnp.sum(model.log_joint(params, fit.latents)) - model.observed(params)
        )
        updates, state = optimizer.update(
            jax.grad(loss)(fit.params), fit.optimiser_state, fit.params
        )
        params = optax.apply_updates(fit.params, updates)
    return fit._replace(params=params, optimiser_state=state)


def differences(models: tuple[LatentModel, LatentModel], params: tuple, latents: tuple) -> Array:
    """log f0 − log f1 at the null's latents and at the alternative's, along a leading axis."""
    at = lambda z: models[0].log_joint(params[0], z) - models[1].log_joint(params[1], z)
    return jax.vmap(at)(jnp.stack(latents))


class LatentSource(Source):
    """Latents from both models, with their parameters held fixed."""

    models: tuple[LatentModel, LatentModel]

    needs_overlap: ClassVar[bool] = True

    def draw(
        self, key: PRNGKeyArray, state: tuple[Fit, ...], log_ratio: Array, index: Array
    ) -> tuple[PyTree, Draw]:
        fits = tuple(
            draw_latents(k, m, f, 0.0)
            for k, m, f in zip(jax.random.split(key), self.models, state, strict=True)
        )
        found = differences(
            self.models, tuple(f.params for f in fits), tuple(f.latents for f in fits)
        )
        return fits, mixture_draw(found, log_ratio, 4 + sum(map(draw_cost, self.models)))
