"""NetCDF files. Complex values get a last dimension `complex`: the real and imaginary part."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from ..backend import host
from .contents import Arrangement, Contents, native
from .files import reading, replacing, require_format
from .header import TIME, Header, Variable
from .series import Series
from .store import chunks_for

_SMALL_CHUNK_BYTES = 64 << 10


def _create(path: Path) -> Any:
    try:
        return require("netCDF4", "io").Dataset(path, "w")
    except PermissionError as error:  # which is also what it calls a lock that fails
        error.add_note(
            "If this file system has no locks, as on some clusters, save as .zarr, or set "
            "HDF5_USE_FILE_LOCKING=FALSE before Python starts."
        )
        raise


def write(
    path: Path, header: Header, attributes: dict[str, Any], t: np.ndarray, u: Any, series: Series
) -> None:
    """Write a few snapshots at a time, since all may not fit in memory."""
    real = np.finfo(header.dtype).dtype
    coordinates = {"t": t, **header.coordinates}
    with replacing(path) as draft, _create(draft) as file:
        file.setncatts(attributes)
        for name, labels in coordinates.items():
            file.createDimension(name, len(labels))
            kind = str if labels.dtype.kind == "U" else labels.dtype
            file.createVariable(name, kind, (name,))[:] = labels
        file["t"].setncatts(TIME)
        for name, (dimensions, values) in (header.geometry | header.variables(series)).items():
            if values.dtype.kind == "c":
                dimensions, values = (
                    (*dimensions, "complex"),
                    np.stack([values.real, values.imag], -1),
                )
            for dimension, length in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            kind = str if values.dtype.kind == "U" else values.dtype
            file.createVariable(name, kind, dimensions)[:] = values
        parts = () if header.dtype == real else ("complex",)
        if parts and "complex" not in file.dimensions:
            file.createDimension("complex", 2)
        # A chunk that is written in parts is read and written again for each. So a chunk is one
        # write: a piece of a large snapshot, or enough small ones to outweigh its bookkeeping.
        size = math.prod(header.shape) * header.dtype.itemsize
        count = max(1, min(len(t), _SMALL_CHUNK_BYTES // size))
        chunks = count, *chunks_for(header.shape, header.dtype), *(2 for _ in parts)
        variable = file.createVariable(
            "u", real, (*coordinates, *parts), fletcher32=True, chunksizes=chunks
        )
        for start in range(0, len(t), count):
            block = np.array([u[i] for i in range(len(t))[start : start + count]], header.dtype)
            variable[start : start + count] = block.view(real).reshape(-1, *variable.shape[1:])


def read(path: Path) -> Contents:
    """All that the file holds."""
    netcdf = require("netCDF4", "io")
    with reading(path), netcdf.Dataset(path) as file:
        file.set_auto_mask(False)
        attributes = {name: file.getncattr(name) for name in file.ncattrs()}
        require_format(attributes, path)
        variable = file["u"]
        needed = math.prod(variable.shape) * variable.dtype.itemsize
        host().require_memory(needed, f"Loading {path}", "Open it with xarray, which reads lazily.")
        others = {name: _read(each) for name, each in file.variables.items()}
        dimensions, u = others.pop("u")
        arrangement = Arrangement(attributes, dimensions, others)
        return arrangement.contents(arrangement.arrange(dimensions, u))


def _read(variable: Any) -> Variable:
    values, dimensions = native(variable[...]), variable.dimensions
    if "complex" not in dimensions or variable.name == "complex":
        return dimensions, values
    parts = np.ascontiguousarray(np.moveaxis(values, dimensions.index("complex"), -1))
    joined = parts.view(np.result_type(values.dtype, 1j))[..., 0]
    return tuple(name for name in dimensions if name != "complex"), joined
