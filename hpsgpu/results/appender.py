"""Adding to one of our own stores, without zarr's cost of milliseconds for each access.

In version 2 of Zarr, an uncompressed chunk is a file of raw values, and all metadata is JSON.
"""

import itertools
import json
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .files import move


class Appender:
    """Writes to a committed store. Readers see nothing of it before the next `commit`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._consolidated = json.loads((path / ".zmetadata").read_bytes())
        self._metadata: dict[str, Any] = self._consolidated["metadata"]
        self._changed: dict[str, None] = {}
        states = [key for key in self._metadata if key.endswith("/state/.zarray")]
        for key in ("t/.zarray", "u/.zarray", *states):
            described = self._metadata[key]
            if described["compressor"] or described["filters"] or described["order"] != "C":
                raise ValueError(
                    f"{path} has been written anew by another program, and cannot go on."
                )

    def write(self, name: str, index: Sequence[np.ndarray], values: np.ndarray) -> None:
        """Write `values` to the outer product of `index`, which has an array for each axis."""
        described = self._metadata[f"{name}/.zarray"]
        chunks, dtype = described["chunks"], np.dtype(described["dtype"])
        values = values.reshape([len(i) for i in index])
        touched = [np.unique(i // n) for i, n in zip(index, chunks, strict=True)]
        for numbers in itertools.product(*touched):
            rows = zip(index, chunks, numbers, strict=True)
            here = [np.flatnonzero(i // n == k) for i, n, k in rows]
            file = self._path / name / ".".join(map(str, numbers))
            part = values[_outer(here)]
            if list(part.shape) != chunks:
                old = np.fromfile(file, dtype) if file.exists() else np.full(chunks, np.nan, dtype)
                whole = old.reshape(chunks)
                inside = [i[h] % n for i, h, n in zip(index, here, chunks, strict=True)]
                whole[_outer(inside)] = part
                part = whole
            _replace(file, np.ascontiguousarray(part, dtype).data)

    def resize(self, name: str, length: int) -> None:
        """Change the length of an array."""
        described = self._metadata[f"{name}/.zarray"]
        self._set(f"{name}/.zarray", described | {"shape": [length, *described["shape"][1:]]})

    def attributes(self, group: str = "") -> dict[str, Any]:
        return dict(self._metadata[f"{group}/.zattrs".lstrip("/")])

    def set_attributes(self, attributes: dict[str, Any], group: str = "") -> None:
        self._set(f"{group}/.zattrs".lstrip("/"), attributes)

    def _set(self, key: str, value: dict[str, Any]) -> None:
        self._metadata[key], self._changed[key] = value, None

    def commit(self) -> None:
        """Show readers what has been written."""
        for key in self._changed:
            _replace(self._path / key, json.dumps(self._metadata[key]).encode())
        _replace(self._path / ".zmetadata", json.dumps(self._consolidated).encode())
        self._changed.clear()


def _outer(index: Sequence[np.ndarray]) -> Any:
    if all((np.diff(i) == 1).all() for i in index):
        return tuple(slice(i[0], i[-1] + 1) for i in index)
    return np.ix_(*index)


def _replace(file: Path, data: Any) -> None:
    draft = file.with_name(f"{file.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        draft.write_bytes(data)
        move(draft, file)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
