"""What `fit_many` returns."""

import dataclasses
from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxnc.core.results import Evidence, shared_fields
from jaxnc.core.samples import Samples, entries
from jaxnc.core.types import AnyArray, Record
from jaxnc.verbs.sample import as_samples

_MOST_DOUBTS_SHOWN = 5


class Fits(Evidence):
    """An evidence and a posterior for each data set. The first axis of each array follows `names`.

    `fits[name]` gives the `Samples` of one, with its `evidence`. `compare` takes such results.

    Attributes:
        names: The data sets, in the order given.
        draws: By site, as data sets × draws × its own shape. What a data set lacks is NaN.
        doubts: For each data set, why it is not `ok`; or an empty text.
    """

    names: tuple[Hashable, ...] = eqx.field(static=True)
    draws: dict[str, AnyArray]
    doubts: tuple[str, ...] = eqx.field(static=True)

    _exported: ClassVar[tuple[str, ...]] = (*Evidence._exported, "draws")

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.names)

    def __getitem__(self, name: Hashable) -> Samples:
        if name not in self.names:
            raise KeyError(f"No data set is called {name!r}. The first are {self.names[:5]}.")
        row = self.names.index(name)
        whole = Evidence(self.log_z, **shared_fields(self)), self.draws
        result, draws = jax.tree.map(lambda x: x[row], whole)
        notes = tuple(filter(None, (*result.notes, self.doubts[row])))
        return as_samples(dataclasses.replace(result, notes=notes), draws)

    def to_dict(self) -> Record:
        names = [list(x) if isinstance(x, tuple) else x for x in self.names]
        return super().to_dict() | {"names": names, "doubts": list(self.doubts)}

    def _columns(self) -> dict[str, Any]:
        columns = {"name": list(self.names), "log_z": self.log_z, "stderr": self.stderr}
        columns |= {"ok": self.ok, "doubts": list(self.doubts)}
        for label, values in entries(self.draws, 2):
            low, high = np.quantile(values.astype(float), [0.025, 0.975], axis=1)
            columns[f"{label} mean"] = values.mean(axis=1)
            columns |= {
                f"{label} sd": values.std(axis=1),
                f"{label} 2.5%": low,
                f"{label} 97.5%": high,
            }
        return columns

    def __str__(self) -> str:
        doubted = [f"  {name}: {x}" for name, x in zip(self.names, self.doubts, strict=True) if x]
        lines = [self._headline(), *doubted[:_MOST_DOUBTS_SHOWN]]
        if len(doubted) > _MOST_DOUBTS_SHOWN:
            lines.append(f"  and {len(doubted) - _MOST_DOUBTS_SHOWN:,} more; see doubts")
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])
