"""`sample` beside the reference draws of stan-dev/posteriordb.

Run as `python -m benchmarks.reference_draws FOLDER POSTERIOR ...`, with a CmdStan. The folder is
the `posterior_database` of a copy.
"""

import json
import re
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np

import jaxnc
from benchmarks.common import show, timed


def _zipped(path: Path) -> object:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def _summary(values: np.ndarray) -> np.ndarray:
    return np.array([values.mean(), *np.quantile(values, [0.05, 0.5, 0.95])])


def compare(folder: Path, name: str) -> None:
    """The largest gaps over the parameters, in posterior standard deviations."""
    entry = json.loads((folder / f"posteriors/{name}.json").read_text())
    data = _zipped(folder / f"data/data/{entry['data_name']}.json.zip")
    reference = entry["reference_posterior_name"]
    chains = _zipped(folder / f"reference_posteriors/draws/draws/{reference}.json.zip")
    target = jaxnc.Target.from_stan(folder / f"models/stan/{entry['model_name']}.stan", data)
    found, seconds = timed(lambda: jaxnc.sample(jax.random.key(0), target, num_draws=10_000))
    gaps = []
    for column in chains[0]:
        site, *index = re.findall(r"\w+", column)
        if site in found.draws:
            theirs = np.concatenate([chain[column] for chain in chains])
            ours = np.asarray(found.draws[site])[:, *(int(x) - 1 for x in index)]
            gaps.append(abs(_summary(ours) - _summary(theirs)) / theirs.std())
    worst = np.max(gaps, axis=0)
    show(name, bool(found.ok), len(gaps), worst[0], worst[1:].max(), seconds)


if __name__ == "__main__":
    show("posterior", "ok", "parameters", "means", "5%, 50% and 95% quantiles", "s")
    for posterior in sys.argv[2:]:
        compare(Path(sys.argv[1]), posterior)
