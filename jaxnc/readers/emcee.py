"""An `EnsembleSampler`, or one of its backends."""

from typing import Any

import numpy as np

from jaxnc.draws.transients import length_of_warm_up
from jaxnc.readers.run import Run, is_from

# Walkers often start in a small ball, which takes several autocorrelation times to spread.
_BURN_IN_TIMES = 8


def recognises(source: object) -> bool:
    return is_from(source, "emcee") and hasattr(source, "get_chain")


def read(source: Any) -> Run:
    if not source.iteration:
        raise ValueError("This emcee sampler has no draws yet. Call run_mcmc first.")
    chain = source.get_chain()
    values = source.get_log_prob()
    steps, walkers, dim = chain.shape
    time = np.nan_to_num(source.get_autocorr_time(discard=steps // 2, tol=0), nan=steps).max()
    cut = min(max(int(_BURN_IN_TIMES * time), length_of_warm_up(values.T)), steps // 2)
    rows = chain.reshape(-1, dim)
    names = getattr(source, "parameter_names", None)
    return Run(
        "emcee", {name: rows[:, at] for name, at in names.items()} if names else rows, walkers,
        kept=np.arange(len(rows)).reshape(steps, walkers)[cut:].T.ravel(),
        log_densities=values.ravel(),
    )  # fmt: skip
