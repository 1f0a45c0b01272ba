"""A `Result`, from `run_sampler` or `read_in_result`."""

from typing import Any

import numpy as np

from jaxnc.readers.run import Run, is_from, shuffled


def recognises(source: object) -> bool:
    return is_from(source, "bilby") and hasattr(source, "search_parameter_keys")


def _bounds(source: Any) -> tuple[np.ndarray, np.ndarray]:
    """Those of each entry of each row. A conditional prior's depend on the other parameters."""
    table = source.posterior
    ends = []
    for name in source.search_parameter_keys:
        prior = source.priors[name]
        own = {"minimum": prior.minimum, "maximum": prior.maximum}
        if hasattr(prior, "condition_func"):
            given = {x: np.asarray(table[x], float) for x in prior.required_variables}
            moved = prior.condition_func(dict(prior.reference_params), **given)
            own = {end: moved.get(end, value) for end, value in own.items()}
        ends.append([np.broadcast_to(x, len(table)) for x in own.values()])
    low, high = np.array(ends, float).transpose(1, 2, 0)
    return low, high


def read(source: Any) -> Run:
    table = source.posterior
    names = source.search_parameter_keys
    values = None
    if {"log_likelihood", "log_prior"} <= set(table.columns):
        # Its samplers may work with the ratio to the likelihood of pure noise.
        noise = source.log_noise_evidence if source.use_ratio else 0.0
        values = np.asarray(table["log_likelihood"] + table["log_prior"], float) + noise
    kept = shuffled(len(table))
    num_chains = 1
    if source.sampler == "emcee":
        # It lists the samples walker by walker, but their values step by step.
        num_chains = len(source.walkers)
        values = None if values is None else values.reshape(-1, num_chains).T.ravel()
        kept = None
    return Run(
        "bilby", {name: np.asarray(table[name], float) for name in names}, num_chains,
        kept=kept, log_densities=values, bounds=_bounds(source),
        question="Pass log_densities, the log prior plus log likelihood of each of its rows.",
        log_z=(source.log_evidence, source.log_evidence_err),
    )  # fmt: skip
