"""`MCMCSamples` and `NestedSamples`, as `read_chains` gives them."""

import re
from typing import Any

import numpy as np

from jaxnc.readers.run import Run, after_burn_in, is_from, shuffled

_BOOKKEEPING = re.compile(r"logL|logL_birth|nlive|logP|chain|(chi2|minuslogprior)(__.*)?|.*\*")
_QUESTION = (
    "It does not mark derived parameters, and its logL may lack the prior. Keep the free columns, "
    'as samples[["a", "b"]] does, and pass log_densities, the log prior plus log likelihood of '
    "each row: logP from Cobaya, or logL plus the log prior from a nested sampler."
)


def recognises(source: object) -> bool:
    return is_from(source, "anesthetic") and hasattr(source, "columns")


def read(source: Any) -> Run:
    names = source.columns.get_level_values(0)
    columns = dict(zip(names, np.asarray(source, float).T, strict=True))
    draws = {name: x for name, x in columns.items() if not _BOOKKEEPING.fullmatch(str(name))}
    weights = np.asarray(source.get_weights(), float)
    kept = shuffled(len(source))
    log_z = None
    if "nlive" in columns and hasattr(source, "logZ"):
        # Its own error bar would take NumPy's global random numbers.
        log_z = float(source.logZ()), float(np.sqrt(source.D_KL() / columns["nlive"].max()))
    elif type(source).__name__ == "MCMCSamples" or np.all(weights == weights.round()):
        labels, values = (columns.get(x, np.zeros(len(weights))) for x in ("chain", "logL"))
        chains = [np.flatnonzero(labels == x) for x in np.unique(labels)]
        kept = after_burn_in(chains, values, False)
    return Run("anesthetic", draws, 1, weights, kept, question=_QUESTION, log_z=log_z)
