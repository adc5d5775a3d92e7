"""A loaded file saves in every format, whatever its byte order."""

import netCDF4
import numpy as np
import pytest
import xarray
import zarr
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import hpsgpu as hps
from tests.results.test_netcdf import noise


def write_netcdf(data, path, order):
    endian = {"<": "little", ">": "big"}[order]
    if data.u.dtype.kind == "c":
        data["u"] = xarray.concat([data.u.real, data.u.imag], "complex")
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(data.attrs)
        for name, size in data.sizes.items():
            file.createDimension(name, size)
        for name, v in data.variables.items():
            file.createVariable(name, v.dtype.newbyteorder(order), v.dims, endian=endian)[:] = v


def write_zarr(data, path, order):
    group = zarr.open_group(path, mode="w", zarr_format=2, attributes=data.attrs)
    for name, v in data.variables.items():
        values = v.values.astype(v.dtype.newbyteorder(order))
        array = group.create_array(name, data=values, config={"write_empty_chunks": True})
        array.attrs["_ARRAY_DIMENSIONS"] = v.dims
    zarr.consolidate_metadata(path)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("write", "name", "dtype", "turn"),
    [
        (write_netcdf, "old.nc", "complex128", False),
        (write_zarr, "old.zarr", "float32", False),
        (write_zarr, "old.zarr", "complex128", True),
    ],
)
def test_a_loaded_file_saves_anew(tmp_path, order, write, name, dtype, turn):
    shape = {"coordinates": lambda a, b: [a, b + a / 4], "holes": {"gap": lambda a: a > 0.5}}
    solution = noise(hps.Grid([(0, 1), (0, 1)], 2, 5, **shape), 1, dtype, components=(0, 1))
    data = solution.to_xarray()
    write(data.transpose() if turn else data.copy(), tmp_path / name, order)
    loaded = hps.load(tmp_path / name)
    assert loaded.u.dtype == dtype
    for suffix in (".nc", ".zarr"):
        loaded.save(path := tmp_path / f"new{suffix}")
        xarray.testing.assert_identical(hps.load(path).to_xarray(), data)
    loaded.save(tmp_path / "new.pvd")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "new_files" / "snapshot_000000.vtu"))
    reader.Update()
    drawn = reader.GetOutput().GetPointData().GetArray("u1" if dtype == "float32" else "u1_real")
    assert np.array_equal(vtk_to_numpy(drawn), solution.u[0, 1, :5].real.ravel())
