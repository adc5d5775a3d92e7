"""Snapshots that stay in their store until they are needed."""

import math
from collections.abc import Iterator
from pathlib import Path
from types import EllipsisType
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..backend import host
from .contents import native
from .files import UnreadableError, reading

IDENTITY = "hpsgpu_store"


class StoredSnapshots(NDArrayOperatorsMixin):
    """Snapshots in a store. Indexing reads only what it selects; anything else reads them all."""

    def __init__(self, path: Path, group: Any) -> None:
        self.path, self._array, self._identity = path, group["u"], group.attrs.get(IDENTITY)
        self._outside = group["holes"][...] > 0 if "holes" in group else False
        self.shape, self.dtype = self._array.shape, np.dtype(self._array.dtype.type)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return int(self.shape[0])

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key,)
        if key and isinstance(key[0], int | np.integer):
            return self._read(range(len(self))[key[0]])[key[1:]]
        simple = all(isinstance(k, int | np.integer | slice | EllipsisType | None) for k in key[1:])
        if not (key and simple and key[0] is not None and np.ndim(key[0]) <= 1):
            return np.asarray(self)[key]
        if key[0] is ...:
            if sum(k is not None for k in key) > self.ndim:  # it stands for no axis at all
                return self[key[1:]]
            key = (slice(None), *key)
        times = np.arange(len(self))[key[0]]
        shape = (len(times), *np.broadcast_to(0, self.shape[1:])[key[1:]].shape)
        needed = math.prod(shape) * self.dtype.itemsize
        host().require_memory(needed, f"Reading snapshots of {self.path}", "Take one at a time.")
        result = np.empty(shape, self.dtype)
        for i, time in enumerate(times):
            result[i] = self._read(int(time))[key[1:]]
        return result

    def _read(self, i: int) -> np.ndarray:
        with reading(self.path):
            if self._identity and self._identity not in (self.path / ".zattrs").read_text():
                raise UnreadableError(f"{self.path} now holds another run. Load it again.")
            snapshot = native(self._array[i])
            if not (np.isfinite(snapshot) | self._outside).all():  # we write only finite ones
                raise ValueError(f"part of snapshot {i} is missing")
        return snapshot

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, StoredSnapshots) for out in options.get("out", ())):
            raise ValueError(
                "Stored snapshots are read-only. Work on a copy: np.array(solution.u)."
            )
        arrays = (np.asarray(x) if isinstance(x, StoredSnapshots) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __repr__(self) -> str:
        return f"<{self.dtype} snapshots of shape {self.shape} in {self.path}>"
