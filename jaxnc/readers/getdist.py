"""`MCSamples`, in which GetDist holds the chains of Cobaya, MontePython, CosmoMC and PolyChord."""

from typing import Any

import numpy as np

from jaxnc.readers.run import Run, after_burn_in, is_from, shuffled

_QUESTION = (
    "Its loglikes may be minus the log likelihood or minus the log posterior. Pass log_densities, "
    "the log prior plus log likelihood of each row: for MontePython's flat priors, that is "
    "-samples.loglikes less the logarithm of the prior's volume."
)


def recognises(source: object) -> bool:
    return is_from(source, "getdist") and hasattr(source, "paramNames")


def read(source: Any) -> Run:
    columns = source.paramNames.names
    count = len(source.samples)
    draws = {x.name: source.samples[:, i] for i, x in enumerate(columns) if not x.isDerived}
    values = np.zeros(count) if source.loglikes is None else -source.loglikes
    kept = shuffled(count)
    starts = [] if source.chain_offsets is None else source.chain_offsets[1:-1]
    if source.sampler == "mcmc":
        kept = after_burn_in(np.split(np.arange(count), starts), values, source.ignore_rows > 0)
    # Cobaya alone has this column, and it stores minus the log posterior with its constants.
    # If the column is constant, GetDist keeps only its range.
    names = {x.name for x in columns} | set(source.ranges.names)
    is_settled = source.loglikes is not None and "minuslogprior" in names
    # A tempered chain follows the posterior to the power 1/T, and stores the logarithm of that.
    properties = source.properties
    temperature = properties.float("temperature", 1.0) if properties else 1.0
    weights = source.weights * np.exp((temperature - 1) * (values - values.max()))
    ends = np.array(
        [(source.ranges.getLower(x), source.ranges.getUpper(x)) for x in draws], float
    ).T
    return Run(
        "GetDist", draws, weights=weights, kept=kept,
        log_densities=temperature * values if is_settled else None, question=_QUESTION,
        bounds=tuple(np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)),
    )  # fmt: skip
