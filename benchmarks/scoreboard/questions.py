"""Generated nulls, regions and model spaces, whose exact Bayes factors do not use jaxnc."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import jaxnc
from benchmarks.scoreboard.parts import Dice, single
from benchmarks.scoreboard.quadrature import integrate
from benchmarks.scoreboard.trial import Record, judge, observe, precision


class Question(NamedTuple):
    """A call that gives a log Bayes factor, and a function that works out its value."""

    ask: Callable[[jax.Array], jaxnc.Ratio]
    exact: Callable[[], float]
    description: str


def _against_the_whole(model: Callable[[], None], hypothesis: Any) -> Callable:
    def ask(key: jax.Array) -> jaxnc.Ratio:
        asked = {"claim": hypothesis, "whole": None}
        found = jaxnc.hypotheses(key, jaxnc.Target.from_numpyro(model), asked)
        return found.log_bayes_factor("claim", "whole")

    return ask


@dataclasses.dataclass
class _Regression:
    """The variance is inverse gamma, and scales the coefficients' normal prior."""

    x: np.ndarray
    y: np.ndarray
    width: float
    shape: float
    rate: float
    is_centred: bool

    @classmethod
    def of(cls, dice: Dice, columns: int) -> "_Regression":
        rows = dice.size(8, 2000)
        shared = dice.pick(0.0, 0.5, 2.0) * dice.rng.normal(size=(rows, 1))
        x = single(dice.rng.normal(size=(rows, columns)) + shared)
        truth = dice.rng.normal(size=columns) * dice.rng.choice([0, 2 / rows**0.5, 0.5], columns)
        unit = dice.extreme(0.3, 0.01, 100.0)
        y = single(unit * (x @ truth + dice.rng.normal(size=rows)))
        prior = dice.between(0.3, 10), dice.between(1, 5), float(single(unit**2))
        return cls(x, y, *prior, dice.chance(0.6))

    def model(self, included: Any = 1.0) -> None:
        scale = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(self.shape, self.rate)))
        width = self.width * scale
        with numpyro.plate("columns", self.x.shape[1]):
            if self.is_centred:
                beta = numpyro.sample("beta", dist.Normal(0.0, width))
            else:
                beta = numpyro.deterministic("beta", width * numpyro.sample("raw", dist.Normal()))
        numpyro.sample("y", dist.Normal(self.x @ (included * beta), scale), obs=self.y)

    def solved(self, kept: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
        """With these columns: log Z, and the coefficients' centre, scale matrix and freedom."""
        x = self.x[:, kept]
        information = x.T @ x + np.eye(x.shape[1]) / self.width**2
        centre = np.linalg.solve(information, x.T @ self.y)
        shape = self.shape + len(x) / 2
        rate = self.rate + self.y @ (self.y - x @ centre) / 2
        log_z = special.gammaln(shape) - special.gammaln(self.shape) - shape * np.log(rate)
        log_z += self.shape * np.log(self.rate) - len(x) / 2 * np.log(2 * np.pi)
        log_z -= np.linalg.slogdet(self.width**2 * information)[1] / 2
        return log_z, centre, rate / shape * np.linalg.inv(information), 2 * shape

    def __str__(self) -> str:
        return f"{self.x.shape[0]} × {self.x.shape[1]}, {'not ' * (not self.is_centred)}centred"


def coefficients_are_zero(dice: Dice) -> Question:
    regression = _Regression.of(dice, dice.size(2, 30))
    count = regression.x.shape[1]
    held = dice.rng.choice(count, dice.rng.integers(1, min(count, 4) + 1), replace=False)
    site = "beta" if regression.is_centred else "raw"
    kept = ~np.isin(np.arange(count), held)
    exact = lambda: regression.solved(kept)[0] - regression.solved(kept | True)[0]
    ask = _against_the_whole(regression.model, {f"{site}[{x}]": 0.0 for x in held})
    return Question(ask, exact, f"{len(held)} of {regression}")


def _log_between(law: Any, low: float, high: float) -> float:
    """Taken from the nearer tail, where it does not cancel."""
    if low > law.median():
        near, far = law.logsf(low), law.logsf(high)
    else:
        near, far = law.logcdf(high), law.logcdf(low)
    return float(near + np.log1p(-np.exp(far - near)))


def contrast_in_a_range(dice: Dice) -> Question:
    regression = _Regression.of(dice, dice.size(2, 30))
    weights = np.zeros(regression.x.shape[1])
    weights[:2] = 1, dice.pick(0, -1)
    _, centre, spread, freedom = regression.solved(weights == weights)
    posterior = stats.t(freedom, weights @ centre, np.sqrt(weights @ spread @ weights))
    width = regression.width * np.sqrt(regression.rate / regression.shape * (weights @ weights))
    prior = stats.t(2 * regression.shape, 0, width)
    near = dice.between(0.01, 0.3) * regression.rate**0.5
    low, high = single(dice.pick((0, np.inf), (-np.inf, 0), (-near, near), (near, np.inf)))

    def region(sites: dict) -> jax.Array:
        contrast = sites["beta"] @ weights
        is_above = True if low == -np.inf else contrast > low
        return is_above & (True if high == np.inf else contrast < high)

    exact = lambda: _log_between(posterior, low, high) - _log_between(prior, low, high)
    ask = _against_the_whole(regression.model, region)
    return Question(ask, exact, f"{low:.2g} to {high:.2g} in {regression}")


def _log_ordered(shapes: np.ndarray, rates: np.ndarray) -> float:
    """That independent gamma variables rise, by sums over the cells of a fine grid."""
    top = np.log(stats.gamma.isf(1e-30, shapes, scale=1 / rates).max())
    # Vague priors leave mass over thousands of orders of magnitude.
    edges = top - np.sinh(np.linspace(np.arcsinh(60 / shapes.min() + 60), 0, 400_001))
    logs = (edges[1:] + edges[:-1]) / 2
    log_below = np.zeros(len(logs))
    for shape, rate in zip(shapes, rates, strict=True):
        log_cells = shape * (logs + np.log(rate)) - rate * np.exp(logs) - special.gammaln(shape)
        log_cells += np.log(np.diff(edges)) + log_below
        sums = np.logaddexp.accumulate(log_cells)
        log_below = np.logaddexp(sums, np.r_[-np.inf, sums[:-1]]) - np.log(2)
    return float(sums[-1])


def rates_in_order(dice: Dice) -> Question:
    count = dice.size(2, 6)
    shape = dice.extreme(0.3, 0.001, 0.1, usual=dice.between(0.5, 4))
    exposures = single(dice.between(1, 100) * dice.rng.uniform(0.5, 2, count))
    trend = dice.pick(-1, 0, 1, 2) * np.arange(count) / np.sqrt(exposures.mean())
    counts = dice.rng.poisson(exposures * np.exp(trend))

    def model() -> None:
        with numpyro.plate("groups", count):
            rates = numpyro.sample("rates", dist.Gamma(shape, shape))
            numpyro.sample("counts", dist.Poisson(exposures * rates), obs=counts)

    exact = lambda: _log_ordered(shape + counts, shape + exposures) + special.gammaln(count + 1)
    ask = _against_the_whole(model, lambda x: jnp.all(jnp.diff(x["rates"]) > 0))
    return Question(ask, exact, f"counts {counts}, shape {shape:.2g}")


def share_has_a_value(dice: Dice) -> Question:
    count = dice.size(3, 12)
    concentrations = single(dice.between(0.5, 5) * dice.rng.uniform(0.7, 1.5, count))
    counts = dice.rng.multinomial(dice.size(5, 20_000), dice.rng.dirichlet(np.full(count, 20.0)))
    entry = dice.rng.integers(count)
    value = float(single(1 / count))

    def model() -> None:
        shares = numpyro.sample("shares", dist.Dirichlet(concentrations))
        numpyro.sample("counts", dist.Multinomial(int(counts.sum()), shares), obs=counts)

    margin = lambda x: stats.beta.logpdf(value, x[entry], x.sum() - x[entry])
    exact = lambda: margin(concentrations + counts) - margin(concentrations)
    ask = _against_the_whole(model, {f"shares[{entry}]": value})
    return Question(ask, exact, f"entry {entry} of {counts}")


def groups_are_alike(dice: Dice) -> Question:
    count = dice.size(3, 300)
    errors = single(dice.rng.uniform(0.5, 2, count))
    y = single(1 + np.hypot(dice.pick(0, 0.3, 1.5), errors) * dice.rng.normal(size=count))
    width = dice.between(0.3, 10)

    def model() -> None:
        mean = numpyro.sample("mean", dist.Normal(0.0, 5.0))
        scale = numpyro.sample("scale", dist.HalfCauchy(width))
        with numpyro.plate("groups", count):
            effects = scale * numpyro.sample("effects", dist.Normal())
            numpyro.sample("y", dist.Normal(mean + effects, errors), obs=y)

    def log_likelihood(scale: np.ndarray) -> np.ndarray:
        variances = scale[..., None] ** 2 + errors**2
        information = np.sum(1 / variances, axis=-1) + 1 / 25
        squares = np.sum(y**2 / variances, -1) - np.sum(y / variances, -1) ** 2 / information
        return -(squares + np.log(variances).sum(axis=-1) + np.log(information)) / 2

    joint = lambda t: log_likelihood(np.exp(t)) + stats.halfcauchy.logpdf(np.exp(t), 0, width) + t
    exact = lambda: log_likelihood(np.zeros(())) - integrate(joint, [(-45, 15)])
    return Question(_against_the_whole(model, {"scale": 0.0}), exact, f"{count} groups")


def correlation_has_a_value(dice: Dice) -> Question:
    rows = dice.size(5, 3000)
    truth = dice.pick(0.0, 0.2, 0.8)
    y = single(dice.rng.multivariate_normal([0, 0], [[1, truth], [truth, 1]], rows))
    concentration = dice.between(0.7, 4)
    value = float(single(dice.pick(0.0, 0.0, 0.25)))

    def model() -> None:
        factor = numpyro.sample("factor", dist.LKJCholesky(2, concentration))
        numpyro.sample("y", dist.MultivariateNormal(0.0, scale_tril=factor), obs=y)

    def log_likelihood(r: np.ndarray) -> np.ndarray:
        squares = np.sum(y**2) - 2 * r * (y[:, 0] @ y[:, 1])
        return -(squares / (1 - r**2) + rows * np.log1p(-(r**2))) / 2

    def joint(t: np.ndarray) -> np.ndarray:
        r = np.tanh(t)
        log_prior = stats.beta.logpdf(r, concentration, concentration, -1, 2)
        return log_likelihood(r) + log_prior + np.log1p(-(r**2))

    exact = lambda: log_likelihood(np.array(value)) - integrate(joint, [(-12, 12)])
    ask = _against_the_whole(model, {"factor[1, 0]": value})
    return Question(ask, exact, f"{value} in {rows} rows")


def change_comes_early(dice: Dice) -> Question:
    length = dice.size(6, 150)
    times = np.arange(length)
    counts = dice.rng.poisson(np.where(times < length * 0.4, 3, 3 * dice.pick(1, 1.5, 3)))
    last = int(dice.rng.integers(1, length - 1))
    is_a_value = dice.chance(0.4)

    def model() -> None:
        change = numpyro.sample("change", dist.DiscreteUniform(0, length - 1))
        rates = numpyro.sample("rates", dist.Gamma(2.0, 0.5).expand([2]))
        numpyro.sample("y", dist.Poisson(jnp.where(times < change, *rates)), obs=counts)

    def exact() -> float:
        side = lambda x: special.gammaln(2 + x.sum()) - (2 + x.sum()) * np.log(0.5 + len(x))
        each = np.array([side(counts[:x]) + side(counts[x:]) for x in times])
        chosen = times == last if is_a_value else times <= last
        mean = lambda x: special.logsumexp(x) - np.log(len(x))
        return mean(each[chosen]) - mean(each)

    hypothesis = {"change": last} if is_a_value else lambda x: x["change"] <= last
    ask = _against_the_whole(model, hypothesis)
    return Question(ask, exact, f"{'at' if is_a_value else 'by'} {last} of {length}")


def _inclusion(model: Callable, count: int, log_z: Callable, dice: Dice, about: str) -> Question:
    terms = [f"x{index}" for index in range(count)]
    term = dice.rng.integers(count)
    chance = dice.pick(0.5, 0.2)

    def ask(key: jax.Array) -> jaxnc.Ratio:
        as_vector = lambda included: jnp.stack([included[x] for x in terms])
        make = lambda included: jaxnc.Target.from_numpyro(lambda: model(as_vector(included)))
        return jaxnc.model_space(key, make, terms, prior=chance).inclusion(terms[term])

    def exact() -> float:
        masks = np.array(list(itertools.product([False, True], repeat=count)))
        logs = [log_z(x) + special.logit(chance) * x.sum() for x in masks]
        sums = [special.logsumexp(logs, b=masks[:, term] == x) for x in (True, False)]
        return sums[0] - sums[1] - special.logit(chance)

    return Question(ask, exact, f"term {term} of {about}")


def column_is_included(dice: Dice) -> Question:
    regression = _Regression.of(dice, int(dice.rng.integers(2, 9)))
    log_z = lambda kept: regression.solved(kept)[0]
    return _inclusion(regression.model, regression.x.shape[1], log_z, dice, str(regression))


def term_beside_two_modes(dice: Dice) -> Question:
    """The models without the first term have a second mode, which the largest model lacks."""
    count = int(dice.rng.integers(2, 7))
    x = single(dice.rng.normal(size=(dice.size(10, 60), count)))
    truth = dice.rng.normal(size=count) * dice.rng.choice([0, 0.5], count)
    level = dice.pick(-1, 1) * dice.between(1, 3)
    y = single(level + x @ truth + dice.rng.normal(size=len(x)))
    square = float(single(level**2))
    centre = dice.between(0.2, 2)

    def model(included: jax.Array) -> None:
        level = numpyro.sample("level", dist.Normal(centre, 2.0))
        beta = numpyro.sample("beta", dist.Normal().expand([count]))
        numpyro.sample("square", dist.Normal(level**2, 0.3), obs=square)
        # Without the first term, the level is seen through its square alone.
        numpyro.sample("y", dist.Normal(included[0] * level + x @ (included * beta)), obs=y)

    def log_z(kept: np.ndarray) -> float:
        law = stats.multivariate_normal(cov=np.eye(len(y)) + x[:, kept] @ x[:, kept].T)
        levels, step = np.linspace(-8, 8, 3201, retstep=True)
        logs = stats.norm.logpdf(levels, centre, 2) + stats.norm.logpdf(square, levels**2, 0.3)
        return special.logsumexp(logs + law.logpdf(y - kept[0] * levels[:, None]), b=step)

    return _inclusion(model, count, log_z, dice, f"{len(x)} × {count}")


FAMILIES = {
    "nulls": (coefficients_are_zero, share_has_a_value, groups_are_alike, correlation_has_a_value),
    "regions": (contrast_in_a_range, contrast_in_a_range, rates_in_order, change_comes_early),
    "spaces": (column_is_included, term_beside_two_modes),
}


@functools.lru_cache(1)
def generate(seed: int) -> tuple[Question, Record]:
    """The question of this seed, and the record that describes it."""
    dice = Dice(seed)
    family = dice.pick("nulls", "nulls", "regions", "regions", "spaces")
    dtype = dice.pick("float32", "float64")
    make = dice.pick(*FAMILIES[family])
    question = make(dice)
    about = {"family": family, "way": make.__name__, "dtype": dtype, "model": question.description}
    return question, about


class Questions:
    """The questions of the generator, each named by its seed."""

    def describe(self, name: str) -> Record:
        return generate(int(name))[1]

    def command(self, name: str) -> str:
        return f"python -m benchmarks.scoreboard --questions --case {name}"

    def prepare(self, name: str) -> Record:
        return {"log_z": float(generate(int(name))[0].exact())}

    def score(self, name: str, prepared: Record) -> Record:
        question, about = generate(int(name))
        with precision(about["dtype"]):
            result, record = observe(lambda: question.ask(jax.random.key(int(name))))
        return record | judge(result, prepared["log_z"])
