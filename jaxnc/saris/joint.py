"""Algorithm 4: fit two nested latent-variable models, and their likelihood ratio on the way."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxnc.core.results import Estimate, plain, warn_if_unreliable
from jaxnc.core.status import Flag, Status, assess_error
from jaxnc.core.types import Diagnostics, Record
from jaxnc.numerics.autocorrelation import variance_of_mean
from jaxnc.numerics.linalg import eigh
from jaxnc.numerics.random import check_key, kernel_key
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.options import check_count
from jaxnc.runtime.settings import lenient
from jaxnc.saris import driver, latent, recursion
from jaxnc.saris.from_targets import latent_models
from jaxnc.saris.latent import Fit, LatentModel
from jaxnc.saris.sources import mixture_draw
from jaxnc.targets.params import Params
from jaxnc.targets.target import Target

# Enough batch means to subtract the gradient's noise from its square.
_SCORE_BATCHES = 50
# The statistic may still gain this much from better parameters without a flag.
_MAX_GAIN = 0.1


class LikelihoodRatioTest(Estimate):
    """The statistic −2·log(L0/L1) at the fitted parameters.

    `stderr` is the Monte Carlo error of the ratio at those parameters.
    `diagnostics["remaining_gain"]` estimates how much better parameters could change it.

    Attributes:
        statistic: The refined statistic, or without refinement the online one's recent mean.
        null_params: The null's parameters, averaged over the last quarter of the fit.
        alternative_params: The same for the alternative.
        traces: For each step, the online "statistic", "null_params" and "alternative_params".
    """

    statistic: Float[Array, "*batch"]
    null_params: PyTree = eqx.field(kw_only=True)
    alternative_params: PyTree = eqx.field(kw_only=True)
    traces: dict[str, PyTree] = eqx.field(kw_only=True)

    _label: ClassVar[str] = "-2 log(L0/L1)"
    _exported: ClassVar[tuple[str, ...]] = (
        "statistic", "stderr", "num_evaluations", "null_params", "alternative_params",
    )  # fmt: skip

    def to_dict(self) -> Record:
        # Stored tests are known by the entries above, and the earliest name no method.
        return super().to_dict() | {"method": plain(self.method)}


def _track(
    models: tuple[LatentModel, LatentModel],
    state: recursion.SarisState,
    params: tuple,
    latents: tuple,
    step_size: optax.ScalarOrSchedule,
) -> tuple[recursion.SarisState, Array]:
    """One online step, and the log likelihood ratio after it."""
    found = latent.differences(models, params, latents)
    # Restart any recursion that the parameters have left far behind, as they do at first.
    low = jnp.min(found, axis=0)
    high = jnp.max(found, axis=0)
    lost = (state.log_ratio < low - 3) | (state.log_ratio > high + 3) | (state.count == 0)
    middle = jnp.nan_to_num((low + high) / 2, posinf=0.0, neginf=0.0)
    state = state._replace(
        log_ratio=jnp.where(lost & jnp.isfinite(low + high), middle, state.log_ratio)
    )
    state = recursion.step(
        state, jnp.mean(mixture_draw(found, state.log_ratio).increment, axis=0), step_size
    )
    return state, jnp.sum(state.log_ratio) + models[0].observed(params[0]) - models[1].observed(
        params[1]
    )


def _first_state(null: LatentModel, alternative: LatentModel) -> recursion.SarisState:
    shapes = [(model.term_shape(), model.latents.shape) for model in (null, alternative)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "Both models need latents of one shape and the same number of terms, but their "
            f"(terms, latents) are {shapes[0]} and {shapes[1]}."
        )
    value = jax.eval_shape(lambda: null.log_joint(null.params, null.latents))
    return recursion.init(jnp.zeros(value.shape, value.dtype))


@compiled
def _track_stored(
    models: tuple[LatentModel, LatentModel], rows: tuple, step_size: optax.ScalarOrSchedule
) -> Float[Array, " steps"]:
    step = lambda state, row: _track(models, state, row[0], row[1], step_size)
    return jax.lax.scan(step, _first_state(*models), rows)[1]


@lenient
def track_log_ratio(
    null: LatentModel,
    alternative: LatentModel,
    params: tuple[PyTree, PyTree],
    latents: tuple[Array, Array],
    *,
    step_size: optax.ScalarOrSchedule = 0.3,
) -> Float[Array, " steps"]:
    """The online log(L0/L1) along fits that were stored earlier (remark 10).

    Args:
        null: The null model.
        alternative: The alternative model.
        params: The null's and the alternative's parameters, with a leading axis of steps.
        latents: The latents that each drew at those steps.
        step_size: The recursion's γ.
    """
    models = latent.as_programs(null), latent.as_programs(alternative)
    return _track_stored(models, (tuple(params), tuple(latents)), step_size)


def _remaining_gain(key: PRNGKeyArray, model: LatentModel, fit: Fit) -> Array:
    """gᵀH⁻¹g from the complete likelihood's mean gradient and curvature, less its noise."""
    flat, unflatten = jax.flatten_util.ravel_pytree(fit.params)
    if flat.size == 0:
        return jnp.zeros(())
    total = lambda theta, z: (
        jnp.sum(model.log_joint(unflatten(theta), z)) + model.observed(unflatten(theta))
    )

    def observe(fit: Fit, key: PRNGKeyArray) -> tuple[Fit, Array]:
        fit = latent.draw_latents(key, model, fit, 0.0)
        return fit, jax.grad(total)(flat, fit.latents)

    fit, gradients = jax.lax.scan(observe, fit, jax.random.split(key, 10 * _SCORE_BATCHES))
    batches = gradients.reshape(_SCORE_BATCHES, -1, flat.size).mean(axis=1)
    values, vectors = eigh(-jax.hessian(total)(flat, fit.latents))
    whitened = (
        batches @ vectors * jnp.where(values > 1e-8 * values[-1], jnp.abs(values) ** -0.5, 0.0)
    )
    return jnp.maximum(
        jnp.sum(whitened.mean(axis=0) ** 2 - 4 * whitened.var(axis=0) / _SCORE_BATCHES), 0.0
    )


@compiled
def _test(
    key: PRNGKeyArray,
    models: tuple[LatentModel, LatentModel],
    optimizer: optax.GradientTransformation | None,
    num_steps: int,
    num_refine: int,
    step_size: optax.ScalarOrSchedule,
) -> LikelihoodRatioTest:
    fit_key, refine_key, gain_key = jax.random.split(kernel_key(key), 3)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.1, num_steps, alpha=0.02))

    def iterate(carry: tuple[list[Fit], recursion.SarisState], index: Array) -> tuple:
        keys = jax.random.split(jax.random.fold_in(fit_key, index))
        fits = [
            latent.draw_latents(k, m, f, 0.05)
            for k, m, f in zip(keys, models, carry[0], strict=True)
        ]
        params = tuple(fit.params for fit in fits)
        state, log_ratio = _track(
            models, carry[1], params, tuple(fit.latents for fit in fits), step_size
        )
        fits = [latent.improve(m, f, optimizer, index) for m, f in zip(models, fits, strict=True)]
        return (fits, state), (-2 * log_ratio, *params)

    start = [Fit.begin(model, optimizer) for model in models], _first_state(*models)
    online: Array
    traces: list[PyTree]
    (fits, state), (online, *traces) = jax.lax.scan(iterate, start, jnp.arange(num_steps))
    recent = lambda trace: jax.tree.map(lambda x: jnp.mean(x[3 * num_steps // 4 :], axis=0), trace)
    fits = [fit._replace(params=recent(trace)) for fit, trace in zip(fits, traces, strict=True)]
    cost: Any = num_steps * (6 + sum(map(latent.draw_cost, models)))
    statistic = recent(online)
    error = jnp.sqrt(variance_of_mean(online[None, 3 * num_steps // 4 :]))
    stderr, status = assess_error(statistic / 2, error / 2)
    diagnostics: Diagnostics = {"online_statistic": statistic}
    if num_refine:
        plan = driver.Plan(num_refine, num_refine // 10)
        refined = driver.run(
            refine_key,
            latent.LatentSource(models),
            tuple(fits),
            driver.Opening(state.log_ratio),
            plan,
            "",
        )
        statistic = -2 * (
            refined.log_ratio
            + models[0].observed(fits[0].params)
            - models[1].observed(fits[1].params)
        )
        stderr = refined.stderr
        status = refined.status
        cost = cost + refined.num_evaluations
        diagnostics |= {"slope": refined.diagnostics["slope"]}
    gain = sum(map(_remaining_gain, jax.random.split(gain_key), models, fits))
    return LikelihoodRatioTest(
        statistic,
        stderr=2 * stderr,
        num_evaluations=cost + 10 * _SCORE_BATCHES * (2 + sum(map(latent.draw_cost, models))),
        status=status
        | Status.of({Flag.FIT_UNFINISHED: ~(gain <= jnp.maximum(_MAX_GAIN, 2 * stderr))}),
        diagnostics=diagnostics | {"remaining_gain": gain},
        method_names=("joint SARIS, refined" if num_refine else "joint SARIS",),
        null_params=fits[0].params,
        alternative_params=fits[1].params,
        traces={"statistic": online, "null_params": traces[0], "alternative_params": traces[1]},
    )


@lenient
def likelihood_ratio_test(
    key: PRNGKeyArray,
    null: LatentModel | Target,
    alternative: LatentModel | Target,
    *,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 4000,
    num_refine: int = 10_000,
    step_size: optax.ScalarOrSchedule = 0.3,
) -> LikelihoodRatioTest:
    """Fit both models by maximum marginal likelihood, and estimate −2·log(L0/L1) as they go.

    Args:
        key: A JAX random key.
        null: The null model: a `LatentModel`, or a NumPyro target whose parameters are `param`
            sites. The optimiser moves those in unconstrained space.
        alternative: The alternative, with the same latent variables.
        optimizer: Minimises the negative complete log likelihood of each model without an
            `update`. By default Adam, with a rate that falls from 0.1.
        num_steps: Steps of fitting.
        num_refine: Further steps with the parameters fixed, which give the final statistic; or 0.
        step_size: The online recursion's γ. Smaller is smoother, and lags more.
    """
    check_key(key)
    check_count("num_steps", num_steps, 20)
    check_count("num_refine", num_refine, 100 if num_refine else 0)
    params = [Params(x) for x in (null, alternative) if isinstance(x, Target)]
    if len(params) == 2:
        null, alternative = latent_models(*params)
    if not isinstance(null, LatentModel) or not isinstance(alternative, LatentModel):
        raise TypeError(
            "null and alternative must both be a jaxnc.saris.LatentModel, or both a Target."
        )
    if optimizer is not None and null.update is not None and alternative.update is not None:
        raise ValueError(
            "Both models have their own update, so optimizer is ignored. Leave it out."
        )
    models = latent.as_programs(null), latent.as_programs(alternative)
    result = _test(key, models, optimizer, num_steps, num_refine, step_size)
    if params:
        named = dict(zip(("null_params", "alternative_params"), params, strict=True))
        traces = {name: jax.vmap(x.values)(result.traces[name]) for name, x in named.items()}
        values = {name: x.values(getattr(result, name)) for name, x in named.items()}
        result = dataclasses.replace(result, traces=result.traces | traces, **values)
    warn_if_unreliable(result)
    return result
