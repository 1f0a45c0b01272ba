"""Regression with missing covariates: section 5.2 of Guédon, Baey and Kuhn."""

import dataclasses

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jax.tree_util import Partial
from jaxtyping import Array, PyTree, Scalar
from scipy import optimize

from jaxnc.saris import LatentModel

_NOISE = 2**0.5


def _intercept(params: dict[str, Array]) -> Array | float:
    return params.get("intercept", 0.0)


def _complete(params: dict[str, Array], y: Array, first: Array, second: Array) -> Array:
    mean = _intercept(params) + params["slopes"][0] * first + params["slopes"][1] * second
    covariates = norm.logpdf(
        jnp.stack([first, second], axis=1), params["means"], jnp.exp(params["log_scales"])
    )
    return norm.logpdf(y, mean, _NOISE) + jnp.sum(covariates, axis=1)


def _log_joint(y: Array, first: Array, params: dict[str, Array], second: Array) -> Array:
    return _complete(params, y, first, second)


def _log_observed(y: Array, first: Array, second: Array, params: dict[str, Array]) -> Scalar:
    return jnp.sum(_complete(params, y, first, second))


@dataclasses.dataclass(frozen=True, eq=False)
class MissingCovariates:
    """A test of a zero intercept, whose marginal likelihood is also known in closed form.

    Attributes:
        null: The model without an intercept.
        alternative: The model with one.
        incomplete: y and x1 for the rows whose x2 is missing.
    """

    null: LatentModel
    alternative: LatentModel
    incomplete: tuple[Array, Array]

    def log_likelihood(self, params: PyTree) -> Scalar:
        """The exact marginal log likelihood of either model's parameters."""
        y, first = self.incomplete
        slopes = params["slopes"]
        scales = jnp.exp(params["log_scales"])
        mean = _intercept(params) + slopes[0] * first + slopes[1] * params["means"][1]
        terms = norm.logpdf(y, mean, jnp.hypot(_NOISE, slopes[1] * scales[1]))
        terms += norm.logpdf(first, params["means"][0], scales[0])
        return jnp.sum(terms) + self.null.observed(params)

    def exact_statistic(self) -> float:
        """−2·log(L0/L1) at the exact maxima."""

        def least_loss(model: LatentModel) -> float:
            start, unflatten = jax.flatten_util.ravel_pytree(model.params)
            loss = jax.jit(jax.value_and_grad(lambda flat: -self.log_likelihood(unflatten(flat))))
            on_host = lambda flat: [
                np.asarray(x, float) for x in loss(jnp.asarray(flat, start.dtype))
            ]
            return float(optimize.minimize(on_host, np.asarray(start, float), jac=True).fun)

        return 2 * (least_loss(self.null) - least_loss(self.alternative))


def missing_covariates(
    missing: float = 0.1, *, num_rows: int = 200, seed: int = 0
) -> MissingCovariates:
    """y = 0.1 + x1 + x2 + noise of variance 2, with x2 absent from a share `missing` of rows."""
    rng = np.random.default_rng(seed)
    lost = round(missing * num_rows)
    first, second = rng.normal(1, 1, (2, num_rows))
    y, first, second = map(
        jnp.asarray, (0.1 + first + second + rng.normal(0, _NOISE, num_rows), first, second)
    )

    def model(params: dict[str, Array]) -> LatentModel:
        observed = Partial(_log_observed, y[lost:], first[lost:], second[lost:])
        return LatentModel(
            Partial(_log_joint, y[:lost], first[:lost]),
            params,
            jnp.zeros(lost),
            log_observed=observed,
        )

    shared = {name: jnp.zeros(2) for name in ("slopes", "means", "log_scales")}
    return MissingCovariates(
        model(shared), model(shared | {"intercept": jnp.zeros(())}), (y[:lost], first[:lost])
    )
