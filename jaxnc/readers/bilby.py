"""A `Result`, from `run_sampler` or `read_in_result`."""

from typing import Any

import numpy as np

from jaxnc.readers.run import Run, is_from, shuffled


def recognises(source: object) -> bool:
    return is_from(source, "bilby") and hasattr(source, "search_parameter_keys")


def read(source: Any) -> Run:
    table = source.posterior
    names = source.search_parameter_keys
    values = None
    if {"log_likelihood", "log_prior"} <= set(table.columns):
        # Its samplers may work with the ratio to the likelihood of pure noise.
        noise = source.log_noise_evidence if source.use_ratio else 0.0
        values = np.asarray(table["log_likelihood"] + table["log_prior"], float) + noise
    bounds = np.array([(source.priors[x].minimum, source.priors[x].maximum) for x in names], float)
    return Run(
        "bilby", {name: np.asarray(table[name], float) for name in names},
        kept=shuffled(len(table)), log_densities=values, bounds=tuple(bounds.T),
        question="Pass log_densities, the log prior plus log likelihood of each of its rows.",
        log_z=(source.log_evidence, source.log_evidence_err),
    )  # fmt: skip
