"""The models that the default was developed on, with plain Warp-III on the same draws."""

import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxnc
from benchmarks import fits
from benchmarks.scoreboard.trial import Record, judge, observe, precision

_MODELS = {make.__name__: make for make in (*fits.WELL_BEHAVED, *fits.TROUBLESOME)}


@functools.lru_cache(1)
def _fit(model: str) -> fits.Fit:
    return _MODELS[model]()


@functools.lru_cache(1)
def _sampler(model: str, num_chains: int) -> Callable[[jax.Array], dict]:
    """Default NUTS with 4,000 draws in all, compiled once for every seed."""

    @jax.jit
    def run(key: jax.Array) -> dict:
        mcmc = MCMC(
            NUTS(_fit(model).model), num_warmup=1000, num_samples=4000 // num_chains,
            num_chains=num_chains, chain_method="vectorized", progress_bar=False,
        )  # fmt: skip
        mcmc.run(key)
        return mcmc.get_samples()

    return run


def _parts(name: str) -> tuple[str, int, jax.Array]:
    model, num_chains, seed = name.split("-")
    return model, int(num_chains), jax.random.split(jax.random.key(int(seed)))


class RealFits:
    """Cases named by a model, a number of chains and a seed. Their times are not first calls'."""

    def names(self) -> list[str]:
        return ["-".join(x) for x in itertools.product(_MODELS, "14", "01234")]

    def describe(self, name: str) -> Record:
        model, num_chains, _ = name.split("-")
        way = "one chain" if num_chains == "1" else "four chains"
        return {"family": model, "way": way, "dtype": "float64", "model": model}

    def command(self, name: str) -> str:
        return f"python -m benchmarks.scoreboard --real-fits --case {name}"

    def prepare(self, name: str) -> Record:
        with precision("float64"):
            model, num_chains, keys = _parts(name)
            draws = jax.device_get(_sampler(model, num_chains)(keys[0]))
            return {"draws": draws, "log_z": float(_fit(model).log_z)}

    def score(self, name: str, prepared: Record) -> Record:
        with precision("float64"):
            (model, num_chains, keys), exact = _parts(name), prepared["log_z"]
            arguments = keys[1], jaxnc.Target.from_numpyro(_fit(model).model), prepared["draws"]
            estimate = functools.partial(jaxnc.evidence, *arguments, num_chains=num_chains)
            result, record = observe(estimate)
            plain = judge(observe(lambda: estimate(method=jaxnc.WarpIII()))[0], exact)
        return record | judge(result, exact) | {"plain": plain}


def draw_figure(records: Sequence[Record], path: Path) -> None:
    """The errors of these runs, as the README shows them. It needs the extra `plots`."""
    import matplotlib.pyplot as plt

    styles = {
        "right": {"label": "right", "color": "#0072B2", "marker": "o"},
        "flagged": {"label": "flagged", "color": "#888888", "marker": "|"},
        "wrong": {"label": "wrong, and trusted", "color": "#D55E00", "marker": "X"},
    }
    names = list(_MODELS)
    page, panels = plt.subplots(
        1, 2, figsize=(8, 4.5), sharex=True, sharey=True, layout="constrained"
    )
    shown = {
        "Bridge sampling alone (Warp-III)": [x | x["plain"] for x in records],
        "jaxnc's default": records,
    }
    for panel, (title, runs) in zip(panels, shown.items(), strict=True):
        panel.axvline(0, color="#cccccc", zorder=0)
        for kind, style in styles.items():
            points = [(x["error"], names.index(x["model"])) for x in runs if x["verdict"] == kind]
            panel.scatter(*np.reshape(points, (-1, 2)).T, s=24, alpha=0.7, **style)
        panel.set_xscale("symlog", linthresh=0.1)
        panel.xaxis.set_major_formatter(lambda x, _: f"{x:g}".replace("-", "\N{MINUS SIGN}"))
        panel.set(title=title, xlabel="Error of log Z (logarithmic beyond ±0.1)")
    panels[0].set_yticks(range(len(names)), [name.replace("_", " ") for name in names])
    panels[0].invert_yaxis()
    page.legend(handles=panel.collections, loc="outside lower right", ncols=3, frameon=False)
    page.savefig(path, dpi=110)
