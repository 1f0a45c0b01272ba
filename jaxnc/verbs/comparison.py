"""Evidences side by side: their Bayes factors and model probabilities."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxnc.core.results import Evidence, Ratio, Result, plain, with_error
from jaxnc.core.status import Flag, Status
from jaxnc.core.types import DrawsLike, Record, Rows
from jaxnc.numerics.arrays import log_sum_exp, namespace
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.tables import format_table
from jaxnc.verbs import write_up
from jaxnc.verbs.average import Average, average_of
from jaxnc.verbs.comparable import compared, unshared_priors


def _parts(stderr: Array, shared: Rows) -> tuple[Array, Array]:
    """The errors that are the models' own, and those that they have in common."""
    xp = namespace(stderr, shared)
    if shared is None:
        return stderr, xp.zeros_like(stderr)
    return xp.sqrt(xp.maximum((stderr - shared) * (stderr + shared), 0)), shared


class Comparison(Result):
    """Models side by side; the last axis of each array follows `names`.

    Attributes:
        names: The models, in the order given.
        log_z: Their log evidences.
        stderr: The standard errors of those.
        log_bayes_factors: Each model against the one with the largest evidence.
        log_bayes_factor_stderr: Their standard errors.
        probabilities: Posterior model probabilities.
        probability_stderr: Their standard errors, by the delta method.
        model_status: The status of each model's own estimate.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    log_z: Float[Array, "*batch models"]
    stderr: Float[Array, "*batch models"]
    log_bayes_factors: Float[Array, "*batch models"]
    log_bayes_factor_stderr: Float[Array, "*batch models"]
    probabilities: Float[Array, "*batch models"]
    probability_stderr: Float[Array, "*batch models"]
    model_status: Status

    _exported: ClassVar[tuple[str, ...]] = (
        "log_z",
        "stderr",
        "log_bayes_factors",
        "log_bayes_factor_stderr",
        "probabilities",
        "probability_stderr",
    )

    @property
    def model_ok(self) -> Bool[Array, "*batch models"]:
        """Whether each model's own estimate can be trusted."""
        return self.model_status.ok

    def log_bayes_factor(self, numerator: str, denominator: str) -> Ratio:
        """The log Bayes factor of one model over another, with the doubts of both."""
        for name in (numerator, denominator):
            if name not in self.names:
                raise ValueError(f"No model is called {name!r}; there are {list(self.names)}.")
        i = self.names.index(numerator)
        j = self.names.index(denominator)
        conditions = [
            [x for x in self.conditions if x.model == y] for y in (numerator, denominator)
        ]
        known = self if is_traced(self) else jax.device_get(self)
        own, common = _parts(known.stderr, known.diagnostics.get("shared_stderr"))
        xp = namespace(own)
        status = known.model_status
        stderr = xp.hypot(xp.hypot(own[..., i], own[..., j]), common[..., i] - common[..., j])
        with np.errstate(invalid="ignore"):
            ratio = Ratio(
                known.log_bayes_factors[..., i] - known.log_bayes_factors[..., j],
                stderr=stderr * (i != j),
                status=compared(status[..., i] | status[..., j], conditions),
                notes=unshared_priors(conditions),
                num_evaluations=known.diagnostics["num_evaluations"][..., [i, j]].sum(axis=-1),
                method_names=(f"{numerator} over {denominator}",),
                method_index=xp.zeros_like(known.status.code),
            )
        return ratio if is_traced(self) else jax.device_put(ratio)

    def average(
        self, key: PRNGKeyArray, draws: Mapping[str, DrawsLike], *, num_draws: int = 4000
    ) -> Average:
        """Draws from the models by their probabilities. A site that a model lacks is NaN there.

        Args:
            key: A JAX random key.
            draws: Each model's own, by its name: a fit, or arrays by site that begin with an
                axis of draws, or with one of chains and one of draws.
            num_draws: How many.
        """
        found = average_of(key, self.names, np.asarray(self.probabilities, float), draws, num_draws)
        return Average(*found, status=self.status)

    def _table(self, against: str | None) -> write_up.Table:
        if self.ok.ndim:
            raise ValueError("This is a batch. Take one: jax.tree.map(lambda x: x[0], results).")
        against = against or self.names[np.argmax(self.log_bayes_factors == 0)]
        rows = []
        for name, *share in zip(
            self.names, self.probabilities, self.probability_stderr, strict=True
        ):
            value, doubts = write_up.cells(self.log_bayes_factor(name, against))
            rows.append([name, value, write_up.probability(*map(float, share)), doubts])
        header = ["model", f"Bayes factor against {against}", "probability", "doubts"]
        return write_up.Table(header, rows)

    def to_markdown(self, against: str | None = None) -> str:
        """A table for a paper, with factors on their natural scale, by default against the best."""
        return self._table(against).markdown()

    def to_latex(self, against: str | None = None) -> str:
        """The same table as a LaTeX `tabular`."""
        return self._table(against).latex()

    def sentence(self, numerator: str, denominator: str, *, latex: bool = False) -> str:
        """A sentence for a paper on one Bayes factor, in Markdown or LaTeX."""
        self._table(denominator)
        ratio = self.log_bayes_factor(numerator, denominator)
        return write_up.sentence(ratio, numerator, denominator, latex)

    def to_dict(self) -> Record:
        return super().to_dict() | {
            "names": list(self.names),
            "model_status": plain(self.model_status.code),
        }

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"model": np.broadcast_to(self.names, self.log_z.shape)}
        columns |= {name: getattr(self, name) for name in Comparison._exported}
        columns |= {"ok": np.asarray(self.model_ok), "status": np.asarray(self.model_status)}
        columns["flags"] = self.model_status._words()
        return {name: np.ravel(values) for name, values in columns.items()}

    def _headline(self) -> str:
        # In a batch each replicate has a best model of its own, so all are set against one.
        factors, log_z, stderr, probabilities, spread, errors = (
            np.reshape(x, (-1, len(self.names)))
            for x in (
                self.log_bayes_factors, self.log_z, self.stderr, self.probabilities,
                self.probability_stderr, self.log_bayes_factor_stderr,
            )
        )  # fmt: skip
        if self.ok.ndim:
            best = np.argmax(np.nan_to_num(factors).mean(axis=0))
            factors = factors - factors[:, [best]]
            errors = np.hypot(stderr, stderr[:, [best]]) * (np.arange(len(self.names)) != best)

        def cell(values: np.ndarray, errors: np.ndarray, index: int) -> str:
            value = np.mean(values[:, index])
            error = np.mean(errors[:, index])
            # The best model's factor against itself is exact, and so is a refuted one's.
            is_exact = value == error == 0 or value == -np.inf
            return f"{value:g}" if is_exact else with_error(value, error)

        rows = [
            [
                name,
                cell(log_z, stderr, index),
                cell(factors, errors, index),
                write_up.probability(probabilities[:, index].mean(), spread[:, index].mean()),
                "yes" if np.all(self.model_ok[..., index]) else "NO",
            ]
            for index, name in enumerate(self.names)
        ]
        table = format_table(["model", "log Z", "log Bayes factor", "probability", "ok"], rows)
        return f"Means over {self.ok.size} comparisons\n{table}" if self.ok.ndim else table


def prior_weights(
    prior: Mapping[str, float] | Sequence[float] | None, names: tuple[str, ...]
) -> Rows:
    """Prior model probabilities in the order of the names, up to a factor."""
    if prior is None:
        return np.ones(len(names))
    if isinstance(prior, Mapping):
        if set(prior) != set(names):
            raise ValueError(
                f"prior names {list(prior)}, but the models are {list(names)}. Use the same names."
            )
        prior = [prior[name] for name in names]
    weights = (jnp if is_traced(prior) else np).asarray(prior, float)
    if weights.shape != (len(names),):
        raise ValueError(f"prior needs one probability for each of {list(names)}.")
    if not is_traced(weights) and not (np.all(weights >= 0) and 0 < np.sum(weights) < np.inf):
        raise ValueError(f"prior must be non-negative with a positive sum, not {prior}.")
    return weights


def side_by_side(
    results: Mapping[str, Evidence],
    prior: Mapping[str, float] | Sequence[float] | None,
    shared: np.ndarray | None = None,
) -> Comparison:
    """`compare`, for estimates of whose errors these parts are one and the same."""
    names = tuple(map(str, results))
    weights = prior_weights(prior, tuple(results))
    xp = jnp if is_traced(results, weights) else np
    each = lambda read: [xp.asarray(read(r)) for r in results.values()]
    stacked = lambda read: xp.stack(xp.broadcast_arrays(*each(read)), axis=-1)
    # Stored results may have more digits than JAX now works with, so they are centred first.
    stored = (r.log_z for r in results.values() if isinstance(r.log_z, np.ndarray))
    origin = np.nan_to_num(next(stored, 0.0), posinf=0.0, neginf=0.0).tolist()
    log_z, stderr = stacked(lambda r: r.log_z), stacked(lambda r: r.stderr)
    codes = stacked(lambda r: r.status.code)
    conditions = [r.conditions for r in results.values()]
    centred = lambda x: xp.asarray(x) if xp is np else x
    with np.errstate(all="ignore"):
        relative = stacked(
            lambda r: centred(r.log_z) - (np.array(origin) if np.ndim(origin) else origin)
        )
        best = xp.argmax(xp.where(xp.isnan(relative), -np.inf, relative), axis=-1, keepdims=True)
        of_best = lambda values: xp.take_along_axis(values, best, axis=-1)
        logs = relative - of_best(relative) + xp.log(weights).astype(relative.dtype)
        probabilities = xp.exp(logs - log_sum_exp(logs, axis=-1)[..., None])
        slopes = xp.eye(len(names), dtype=logs.dtype) - probabilities[..., None, :]
        own, common = _parts(stderr, shared)
        errors = xp.hypot(xp.hypot(own, of_best(own)), common - of_best(common))
        spread = xp.linalg.norm(slopes * own[..., None, :], axis=-1)
        spread = xp.hypot(spread, xp.sum(slopes * common[..., None, :], axis=-1))
        comparison = Comparison(
            names, log_z, stderr, relative - of_best(relative),
            xp.where(xp.arange(len(names)) == best, 0, errors),
            probabilities, probabilities * spread, Status(codes),
            status=compared(Status(xp.bitwise_or.reduce(codes, axis=-1)), conditions)
            | Status.of({Flag.INVALID_INPUT: ~xp.all(weights >= 0)}),
            diagnostics={"num_evaluations": stacked(lambda r: r.num_evaluations)}
            | ({} if shared is None else {"shared_stderr": shared}),
            notes=(
                *(f"{name}: {x}" for name, r in results.items() for x in r.notes),
                *unshared_priors(conditions),
            ),
            conditions=tuple(
                dataclasses.replace(x, model=name)
                for name, own in zip(names, conditions, strict=True) for x in own
            ),
        )  # fmt: skip
    return comparison if xp is jnp else jax.device_put(comparison)
