"""Zarr stores.

Readers go by the consolidated metadata, a single file that is replaced atomically. So writing it
is the commit: until then, new snapshots are invisible, and a crash leaves the store as it was.
Stores are Zarr version 2, where that file is standard.
"""

import asyncio
import json
import math
import uuid
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from ..backend import host
from ..geometry.partition import Shape
from . import meshfile
from .contents import Arrangement, Contents, native
from .files import PAUSES, reading, replacing, require_format, require_replaceable
from .header import MARK, TIME, Header, axis_names, unused
from .lock import Lock
from .series import Series
from .snapshots import IDENTITY, StoredSnapshots

_ENTRIES = {"t", "u", "points", "holes", "member", "component", *meshfile.DIMENSIONS}
_CHUNK_BYTES = 8 << 20
_SERIES_BYTES = 8 << 10  # of a chunk that is written again with each snapshot


def checkpoint_name(axes: Collection[str]) -> str:
    """That of the group in which a streamed store keeps its checkpoint."""
    return unused("checkpoint", axes)


def is_ours(path: Path) -> bool:
    """Whether `path` is one of our stores, and holds nothing else."""
    try:
        attributes = json.loads((path / ".zattrs").read_bytes())
        axes = axis_names(attributes)
        marked, entries = MARK in attributes, {*_ENTRIES, *axes, checkpoint_name(axes)}
        entries |= {
            unused(name, axes) for name in ("regions", "outflow", "wall", "scalars", "scalar")
        }
    except (OSError, ValueError, TypeError, AttributeError):
        return False
    scraps = (".zattrs", ".zgroup", ".zmetadata", ".DS_Store")
    return marked and all(p.name in entries or p.name.startswith(scraps) for p in path.iterdir())


def create(path: Path, header: Header, series: Series) -> Any:
    """A store with these `series` and no snapshots, not yet committed."""
    group = require("zarr", "io").open_group(_patient_store(path), mode="w-", zarr_format=2)
    geometry = header.geometry | header.variables(series)
    names = [name.lower() for name in ("t", "u", *header.coordinates, *geometry)]
    alike = [name for name in header.domain.labels if names.count(name.lower()) > 1]
    if alike and (path / ".ZGROUP").exists():  # zarr has just written .zgroup
        raise ValueError(
            f"This file system ignores case, so in a Zarr store the axis {alike[0]} would share "
            "its folder with another variable. Rename it in coordinates, or save as .nc."
        )
    for name, labels in header.coordinates.items():
        add_array(group, name, labels.shape, labels.dtype, [name])[:] = labels
    for name, (dimensions, values) in geometry.items():
        rows = max(1, _SERIES_BYTES // (values.itemsize * math.prod(values.shape[1:])))
        chunks = (rows, *values.shape[1:]) if dimensions[0] == "t" else None
        array = add_array(group, name, values.shape, values.dtype, list(dimensions), chunks)
        if values.size:
            array[...] = values
    add_array(group, "t", (0,), np.dtype(float), ["t"], chunks=(1024,)).attrs.update(TIME)
    chunks = (1, *chunks_for(header.shape, header.dtype))
    add_array(group, "u", (0, *header.shape), header.dtype, ["t", *header.coordinates], chunks)
    group.attrs.put({MARK: 0, IDENTITY: uuid.uuid4().hex})
    return group


def _patient_store(path: Path) -> Any:
    """A folder for zarr to write to. Not every release of it retries a refused rename."""
    local: Any = require("zarr.storage", "io").LocalStore

    class PatientStore(local):
        async def set(self, key: str, value: Any) -> None:
            write = super().set
            for pause in PAUSES:
                with suppress(PermissionError):
                    return await write(key, value)
                await asyncio.sleep(pause)
            await write(key, value)

    return PatientStore(path)


def add_array(
    group: Any, name: str, shape: Shape, dtype: np.dtype, dimensions: list[str], chunks: Any = None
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


def commit(group: Any, attributes: dict[str, Any]) -> None:
    """Show readers what has been written."""
    group.attrs.put(attributes | {IDENTITY: group.attrs[IDENTITY]})
    require("zarr", "io").consolidate_metadata(group.store, zarr_format=2)


def write(
    path: Path, header: Header, attributes: dict[str, Any], t: np.ndarray, u: Any, series: Series
) -> None:
    """Write a whole solution."""
    if isinstance(u, StoredSnapshots) and u.path.resolve() == path.resolve():
        return  # it is there already, with a checkpoint that a copy would lack
    require_replaceable(path, is_ours)
    with Lock(path) as lock, replacing(path) as draft:
        group = create(draft, header, series)
        times, snapshots = group["t"], group["u"]
        times.append(t)
        snapshots.resize((len(t), *header.shape))
        for i in range(len(t)):
            snapshots[i] = u[i]
        commit(group, attributes)
        lock.require_held()


def open_to_read(path: Path) -> Any:
    """The store as of its last commit."""
    zarr = require("zarr", "io")
    with reading(path):
        committed = (path / ".zmetadata").exists()
        group = zarr.open_group(path, mode="r", use_consolidated=committed)
        require_format(group.attrs, path)
        return group


def read(path: Path) -> Contents:
    """All that a store holds. One that was streamed, or is large, is read lazily."""
    group = open_to_read(path)
    with reading(path):
        array = group["u"]
        others = {n: (_dimensions(a), native(a[...])) for n, a in group.arrays() if n != "u"}
        arrangement = Arrangement(group.attrs, _dimensions(array), others)
        if not np.isfinite(arrangement.t).all():
            raise ValueError("some of its times are missing")
        # xarray leaves out the chunks that are NaN throughout, as those in holes can be.
        whole = [group[name] for name in meshfile.DIMENSIONS if name in others]
        whole += [array] * ("holes" not in others)
        if any(each.nchunks_initialized < each.nchunks for each in whole):
            raise ValueError("some of its chunks are missing")
        if arrangement.is_ours:
            u: Any = StoredSnapshots(path, group)
            is_streamed = checkpoint_name(axis_names(group.attrs)) in group
            if not is_streamed and 4 * u.nbytes < host().free_bytes():
                u = np.asarray(u)
        else:
            host().require_memory(2 * array.nbytes, f"Loading {path}", "Open it with xarray.")
            u = arrangement.arrange(_dimensions(array), native(array[...]))
        contents = arrangement.contents(u)
        if any(np.isnan(each).any() for each in contents.series.values()):
            raise ValueError("some of its outflows or scalars are missing")
        if u.shape != (len(contents.t), *contents.header.shape):
            raise ValueError("its times or coordinates do not match its snapshots")
    return contents


def _dimensions(array: Any) -> tuple[str, ...]:
    """Version 2 of Zarr has them as an attribute, and version 3 among the metadata."""
    names = array.attrs.get("_ARRAY_DIMENSIONS", getattr(array.metadata, "dimension_names", None))
    return tuple(names or ())
