"""Zarr stores.

Readers go by the consolidated metadata, a single file that is replaced atomically. So writing it
is the commit: until then, new snapshots are invisible, and a crash leaves the store as it was.
Stores are Zarr version 2, where that file is standard.
"""

from __future__ import annotations

import json
import math
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._extras import require
from ..backend import host
from .files import UnreadableError, reading, replacing, require_format, require_replaceable
from .header import MARK, Header, read_header

IDENTITY = "hpsgpu_store"
_ENTRIES = {"t", "u", "x", "y", "z", "member", "component", "checkpoint"}
_CHUNK_BYTES = 8 << 20


def is_ours(path: Path) -> bool:
    """Whether `path` is one of our stores, and holds nothing else."""
    try:
        marked = MARK in json.loads((path / ".zattrs").read_bytes())
    except (OSError, ValueError, TypeError):
        return False
    scraps = (".zattrs", ".zgroup", ".zmetadata", ".DS_Store")
    return marked and all(p.name in _ENTRIES or p.name.startswith(scraps) for p in path.iterdir())


def create(path: Path, header: Header) -> Any:
    """A store with no snapshots, not yet committed."""
    group = require("zarr", "io").open_group(path, mode="w-", zarr_format=2)
    for name, labels in header.coordinates.items():
        add_array(group, name, labels.shape, labels.dtype, [name])[:] = labels
    add_array(group, "t", (0,), np.dtype(float), ["t"], chunks=(1024,))
    chunks = (1, *chunks_for(header.shape, header.dtype))
    add_array(group, "u", (0, *header.shape), header.dtype, ["t", *header.coordinates], chunks)
    group.attrs.put({MARK: 0, IDENTITY: uuid.uuid4().hex})
    return group


def add_array(
    group: Any,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    dimensions: list[str],
    chunks: Any = None,
) -> Any:
    """An array in which a lost chunk reads as NaN. Spectral data does not compress."""
    return group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=chunks or shape,
        fill_value=np.nan if dtype.kind in "fc" else None,
        compressors=None,
        attributes={"_ARRAY_DIMENSIONS": dimensions},
        config={"write_empty_chunks": True},
    )


def chunks_for(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    """`shape`, with its longest axis halved until a chunk is small."""
    chunks = list(shape)
    while math.prod(chunks) * dtype.itemsize > _CHUNK_BYTES:
        longest = chunks.index(max(chunks))
        chunks[longest] = -(-chunks[longest] // 2)
    return tuple(chunks)


def grow(array: Any, count: int) -> Any:
    """`array`, with the length `count`."""
    if array.shape[0] != count:
        array.resize((count, *array.shape[1:]))
    return array


def open_to_write(path: Path) -> Any:
    """The store as it is on disk, uncommitted parts included."""
    return require("zarr", "io").open_group(path, mode="r+", zarr_format=2, use_consolidated=False)


def commit(group: Any, attributes: dict[str, Any]) -> None:
    """Show readers what has been written."""
    group.attrs.put(attributes | {IDENTITY: group.attrs[IDENTITY]})
    require("zarr", "io").consolidate_metadata(group.store, zarr_format=2)


def write(path: Path, header: Header, attributes: dict[str, Any], t: np.ndarray, u: Any) -> None:
    """Write a whole solution."""
    if isinstance(u, StoredSnapshots) and u.path.resolve() == path.resolve():
        return  # it is there already, with a checkpoint that a copy would lack
    require_replaceable(path, is_ours)
    with replacing(path) as draft:
        group = create(draft, header)
        times, snapshots = group["t"], group["u"]
        times.append(t)
        snapshots.resize((len(t), *header.shape))
        for i in range(len(t)):
            snapshots[i] = u[i]
        commit(group, attributes)


def open_to_read(path: Path) -> Any:
    """The store as of its last commit."""
    zarr = require("zarr", "io")
    with reading(path):
        committed = (path / ".zmetadata").exists()
        group = zarr.open_group(path, mode="r", use_consolidated=committed)
        require_format(group.attrs, path)
        return group


def read(path: Path) -> tuple[np.ndarray, Any, Header, str, dict[str, Any]]:
    """The arguments of a `Solution`. A store that was streamed, or is large, is read lazily."""
    group = open_to_read(path)
    with reading(path):
        array = group["u"]
        coordinates = {name: group[name][:] for name in array.attrs["_ARRAY_DIMENSIONS"]}
        header, status, stats = read_header(group.attrs, coordinates, array.dtype)
        t = coordinates["t"]
        if array.shape != (len(t), *header.shape) or not np.isfinite(t).all():
            raise ValueError("its times or coordinates do not match its snapshots")
        if array.nchunks_initialized < array.nchunks:
            raise ValueError("some of its chunks are missing")
        u: Any = StoredSnapshots(path, group)
        if "checkpoint" not in group and 4 * u.nbytes < host().free_bytes():
            u = np.asarray(u)
    return t, u, header, status, stats


class StoredSnapshots(NDArrayOperatorsMixin):
    """Snapshots in a store. Indexing reads only what it selects; anything else reads them all."""

    def __init__(self, path: Path, group: Any) -> None:
        self.path, self._array, self._identity = path, group["u"], group.attrs.get(IDENTITY)
        self.shape, self.dtype = self._array.shape, self._array.dtype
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
        simple = all(
            k is None or k is ... or isinstance(k, int | np.integer | slice) for k in key[1:]
        )
        if not (key and simple and key[0] is not None and np.ndim(key[0]) <= 1):
            return np.asarray(self)[key]
        if key[0] is ...:
            if sum(k is not None for k in key) > self.ndim:  # it stands for no axis at all
                return self[key[1:]]
            key = (slice(None), *key)
        times = np.arange(len(self))[key[0]]
        shape = (len(times), *np.broadcast_to(0, self.shape[1:])[key[1:]].shape)
        needed = math.prod(shape) * self.dtype.itemsize
        host().require_memory(
            needed, f"Reading these snapshots of {self.path}", "Take one at a time."
        )
        result = np.empty(shape, self.dtype)
        for i, time in enumerate(times):
            result[i] = self._read(int(time))[key[1:]]
        return result

    def _read(self, i: int) -> np.ndarray:
        with reading(self.path):
            if self._identity and self._identity not in (self.path / ".zattrs").read_text():
                raise UnreadableError(f"{self.path} now holds another run. Load it again.")
            snapshot = np.asarray(self._array[i])
            if not np.isfinite(snapshot).all():  # only finite snapshots are ever written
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
