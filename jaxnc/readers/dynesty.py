"""The `Results` of a static or a dynamic run, or the sampler that holds them."""

import copy
from typing import Any

from jaxnc.readers.run import Run, from_unit_cube, is_from


def recognises(source: object) -> bool:
    return is_from(source, "dynesty")


def read(source: Any) -> Run:
    if getattr(source, "added_live", True) is False:
        # A run that was stopped, as for a checkpoint, holds its peak in the live points alone.
        source = copy.copy(source)
        source.saved_run = copy.deepcopy(source.saved_run)
        source.add_final_live(print_progress=False)
    run = getattr(source, "results", source)
    if "nlive" in run.keys() and len(run["logl"]) <= run["niter"]:  # noqa: SIM118
        raise ValueError(
            "These dynesty results lack their last live points, which hold the peak. Pass the "
            "sampler itself, or call its add_final_live() first."
        )
    log_z = run["logz"][-1], run["logzerr"][-1]
    return from_unit_cube(
        "dynesty", run["samples"], run.importance_weights(), run["samples_u"], run["logl"], log_z
    )
