"""A study's folder. Every file appears whole or not at all.

study.json holds the format version, the config and the package versions, and lists any batches that
other versions made. batches/ holds finished replicates as `<cell>-<first replicate>.npz`.
results.csv and summary.csv come last.
"""

import csv
import importlib.metadata
import json
import platform
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np

from jaxnc.core.types import Record
from jaxnc.studies.config import StudyError
from jaxnc.studies.files import atomically, cannot_write
from jaxnc.version import __version__

FORMAT_VERSION = 1
_OUTPUTS = ("results.csv", "summary.csv", "summary.png")
Columns = dict[str, np.ndarray]


def current_versions() -> dict[str, str]:
    """The versions of everything that a study's numbers depend on."""
    packages = ("jax", "jaxlib", "numpyro", "equinox", "optax")
    versions = {name: importlib.metadata.version(name) for name in packages}
    return {"jaxnc": __version__} | versions | {"python": platform.python_version()}


def _as_text(value: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def _numbers_depend_on(config: Record) -> dict[str, str]:
    return {
        key: json.dumps(value, default=str) for key, value in config.items() if key != "batch_size"
    }


class Store:
    """The files of one study."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._manifest = folder / "study.json"
        self._batches = folder / "batches"

    def check(self, config: Record) -> None:
        """Raise if the folder holds anything that a run of `config` would mix with or replace."""
        remedy = "Choose another --output, or pass --overwrite to discard them."
        if not self._manifest.exists():
            if any((self.folder / name).exists() for name in _OUTPUTS) or any(
                self._batches.glob("*.npz")
            ):
                raise StudyError(f"{self.folder} holds results without a study.json. {remedy}")
            return
        try:
            stored = self._read_manifest()
            version = stored["format_version"]
            old = _numbers_depend_on(stored["config"])
        except (ValueError, KeyError, TypeError) as error:
            raise StudyError(
                f"{self._manifest} is damaged, so its results cannot be checked. {remedy}"
            ) from error
        if version != FORMAT_VERSION:
            raise StudyError(
                f"{self.folder} has format version {version}; this jaxnc reads "
                f"{FORMAT_VERSION}. Upgrade jaxnc."
            )
        new = _numbers_depend_on(config)
        changed = sorted(key for key in old | new if old.get(key) != new.get(key))
        if changed:
            raise StudyError(
                f"{self.folder} holds results of a config that differs in "
                f"{', '.join(changed)}. {remedy}"
            )

    def clear(self) -> None:
        """Remove this study's own files, and nothing else in the folder."""
        for path in (
            *(self.folder / name for name in _OUTPUTS),
            *self._batches.glob("*.npz"),
            self._manifest,
        ):
            path.unlink(missing_ok=True)

    def begin(self, config: Record) -> None:
        """Create the folder and its manifest, unless they exist."""
        try:
            self._batches.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(self.folder, error) from error
        if not self._manifest.exists():
            manifest = {"format_version": FORMAT_VERSION, "config": config}
            devices = [device.device_kind for device in jax.devices()]
            self._write_manifest(manifest | {"versions": current_versions(), "devices": devices})

    def _read_manifest(self) -> Record:
        return json.loads(self._manifest.read_text(encoding="utf-8"))

    def _write_manifest(self, manifest: Record) -> None:
        with atomically(self._manifest, text=True) as file:
            json.dump(manifest, file, indent=2, default=str)

    def version_changes(self) -> list[str]:
        """How the packages that made the stored batches differ from those that run now."""
        manifest = self._read_manifest()
        now = current_versions()
        earlier = [run.get("versions", {}) for run in (manifest, *manifest.get("resumed", ()))]
        pairs = dict.fromkeys(pair for versions in earlier for pair in versions.items())
        return [
            f"{name} {old} (now {now.get(name)})" for name, old in pairs if old != now.get(name)
        ]

    def _record_versions(self, batch: str) -> None:
        manifest = self._read_manifest()
        now = current_versions()
        runs = manifest.get("resumed", [])
        if not runs and manifest.get("versions") == now:
            return
        if now not in (run["versions"] for run in runs):
            runs.append({"versions": now, "batches": []})
        for run in runs:
            others = [name for name in run["batches"] if name != batch]
            run["batches"] = others + [batch] * (run["versions"] == now)
        self._write_manifest(manifest | {"resumed": runs})

    def save(self, cell: int, start: int, batches: list[Columns]) -> None:
        """Keep consecutive batches, the first of which begins at replicate `start`."""
        joined: Record = _join(batches)
        self._record_versions(name := f"{cell}-{start}.npz")
        with atomically(self._batches / name) as file:
            np.savez(file, **joined)

    def load(self, cell: int) -> Columns:
        """The replicates of a cell that are finished, from the first without a gap."""
        parts = []
        start = 0
        while (path := self._batches / f"{cell}-{start}.npz").exists():
            try:
                with np.load(path) as file:
                    parts.append(dict(file))
            except Exception as error:
                raise StudyError(
                    f"{path} is damaged. Delete it and run the same command again."
                ) from error
            start += len(parts[-1]["estimate"])
        return _join(parts) if parts else {"estimate": np.zeros(0)}

    def write_csv(self, name: str, header: list[str], rows: Iterable[Record]) -> None:
        """Write a table, unless it is there already."""
        if not (self.folder / name).exists():
            with atomically(self.folder / name, text=True) as file:
                writer = csv.writer(file)
                writer.writerow(map(_as_text, header))
                writer.writerows([_as_text(row.get(name, "")) for name in header] for row in rows)


def _join(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
