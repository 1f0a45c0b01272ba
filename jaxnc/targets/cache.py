"""A file of finished evaluations, which a killed run leaves readable.

Format version 1: one line of JSON, and then records. Each is a byte that says whether it has a
gradient, the bytes of the point, the value and any gradient as float64, and a CRC-32 of all that.
"""

import json
import os
import zlib
from pathlib import Path

import numpy as np

FORMAT = "jaxnc evaluations"
FORMAT_VERSION = 1


class Cache:
    """Results by the bytes of their point, kept in step with a file."""

    def __init__(self, path: Path, leaves: list[tuple[str, tuple[int, ...]]]) -> None:
        self.path = path
        self.results = dict[bytes, np.ndarray]()
        self._header = {"format": FORMAT, "format_version": FORMAT_VERSION, "leaves": leaves}
        self._size = sum(int(np.prod(shape)) for _, shape in leaves)
        self._point_bytes = sum(np.dtype(x).itemsize * int(np.prod(shape)) for x, shape in leaves)
        if not path.exists() or not path.stat().st_size:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f"{path.name}.{os.getpid()}.new")
            draft.write_text(json.dumps(self._header) + "\n", "utf-8")
            draft.replace(path)
        self._read()

    def _check(self, line: bytes) -> None:
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(f"{self.path} is not a cache of evaluations. Choose another file.")
        if header.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"The cache {self.path} has format version {header.get('format_version')}, and "
                f"this jaxnc reads version {FORMAT_VERSION}. Upgrade jaxnc, or choose another file."
            )
        if header.get("leaves") != json.loads(json.dumps(self._header["leaves"])):
            raise ValueError(
                f"The cache {self.path} holds points of types and shapes {header.get('leaves')}, "
                f"but these are {self._header['leaves']}. Choose another file for this function."
            )

    def _read(self) -> None:
        line, _, body = self.path.read_bytes().partition(b"\n")
        self._check(line)
        start = 0
        while start < len(body):
            middle = start + 1 + self._point_bytes
            end = middle + 8 * (1 + self._size * (body[start] == 1))
            if body[end : end + 4] != zlib.crc32(body[start:end]).to_bytes(4, "little"):
                # A write was cut short here. Later runs went on from the end of the file.
                start += 1
                continue
            self.results[body[start + 1 : middle]] = np.frombuffer(body[middle:end], "<f8")
            start = end + 4

    def add(self, finished: dict[bytes, np.ndarray]) -> None:
        """Store results, each a value that its gradient may follow."""
        records = [
            bytes([len(x) > 1]) + point + x.astype("<f8").tobytes() for point, x in finished.items()
        ]
        with self.path.open("ab") as file:
            file.write(b"".join(x + zlib.crc32(x).to_bytes(4, "little") for x in records))
        self.results |= finished
