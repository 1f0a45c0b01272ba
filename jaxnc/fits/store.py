"""The finished parts of a `fit_many`, in a folder from which it resumes.

Each file is the `to_dict()` of some data sets' results as JSON, with its format version. Its name
is a digest of all that those depend on, so a change of the model or the data leaves it unused.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from jaxnc.fits.result import Fits
from jaxnc.verbs.from_dict import from_dict


def kept_in(folder: Path, inputs: Iterable[object], compute: Callable[[], Fits]) -> Fits:
    """What `compute` gave for these inputs, now or before."""
    digest = hashlib.sha256()
    for each in inputs:
        digest.update(each.tobytes() if isinstance(each, np.ndarray) else repr(each).encode())
    path = folder / f"fits-{digest.hexdigest()[:32]}.json"
    if path.exists():
        try:
            return from_dict(json.loads(path.read_bytes()))
        except json.JSONDecodeError as error:
            raise ValueError(f"{path} is damaged. Delete it, and call again.") from error
    result = compute()
    # A run that is killed must leave no half of a file.
    unfinished = path.with_suffix(f".{os.getpid()}.tmp")
    unfinished.write_text(json.dumps(result.to_dict()), "utf-8")
    unfinished.replace(path)
    return result
