"""How a NetCDF file is laid out, and what VTK makes of it."""

import netCDF4
import numpy as np
import pytest
import xarray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkIONetCDF import vtkNetCDFCFReader

import hpsgpu as hps
from hpsgpu.results.header import Header

BOX = [(0, 1), (0, 2), (0, 3)]


def noise(grid, count=3, dtype=float, components=None, ensemble=None):
    """A solution of random numbers, which takes no solving."""
    header = Header(grid, components, ensemble, np.dtype(dtype), {})
    real, imaginary = np.random.default_rng(0).random((2, count, *header.shape))
    u = (real + 1j * imaginary if header.dtype.kind == "c" else real).astype(dtype)
    return hps.Solution(np.arange(count) / 4, u, header, "finished", {"steps": count})


@pytest.mark.parametrize(
    ("leaves", "count", "options", "chunks"),
    [
        ((25, 25), 3, {}, [1, 101, 101]),
        ((10, 10), 3, {"dtype": complex, "components": ("a", "b")}, [1, 2, 41, 41, 2]),
        ((10, 10), 5, {"dtype": "complex64", "ensemble": 2}, [2, 2, 41, 41, 2]),
        ((300, 250), 1, {}, [1, 601, 1001]),
        ((1,), 2000, {}, [1638, 5]),
        ((1,), 2, {"dtype": "float32"}, [2, 5]),
        ((1,), 0, {"dtype": complex}, [1, 5, 2]),
    ],
)
def test_a_chunk_is_a_snapshot_unless_that_is_tiny_or_huge(
    tmp_path, leaves, count, options, chunks
):
    solution = noise(hps.Grid(BOX[: len(leaves)], leaves, 5), count, **options)
    solution.save(path := tmp_path / "run.nc")
    with netCDF4.Dataset(path) as file:
        assert file["u"].chunking() == chunks
        assert file["u"].filters()["fletcher32"]
        assert file["u"][...].tobytes() == solution.u.tobytes()
    assert np.array_equal(hps.load(path).u, solution.u)


def test_snapshots_in_any_memory_order_are_saved(tmp_path):
    solution = noise(hps.Grid(BOX[:2], 1, 5), dtype=complex)
    solution.u = np.asfortranarray(solution.u)
    solution.save(path := tmp_path / "run.nc")
    assert np.array_equal(hps.load(path).u, solution.u)


@pytest.mark.parametrize(("ndim", "coordinates"), [(1, None), (2, None), (3, None), (2, "polar")])
def test_vtk_finds_the_times_and_the_grid(tmp_path, ndim, coordinates):
    solution = noise(hps.Grid(BOX[:ndim], (1, 2, 3)[:ndim], 5, coordinates=coordinates))
    solution.save(path := tmp_path / "run.nc")
    reader = vtkNetCDFCFReader()
    reader.SetFileName(str(path))
    if coordinates:  # else it takes the grid of the variable points
        reader.UpdateMetaData()
        reader.SetDimensions("(r, theta)")
    reader.UpdateInformation()
    assert reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) == (0, 0.25, 0.5)
    reader.UpdateTimeStep(0.25)
    mesh = reader.GetOutput()
    lines = mesh.GetXCoordinates(), mesh.GetYCoordinates(), mesh.GetZCoordinates()
    for line, axis in zip(lines, solution.grid.axes[::-1], strict=False):  # its X is the last
        assert np.array_equal(vtk_to_numpy(line), axis)
    assert np.array_equal(vtk_to_numpy(mesh.GetPointData().GetArray("u")), solution.u[1].ravel())


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_xarray_keeps_the_times_as_plain_numbers(tmp_path, suffix):
    solution = noise(hps.Grid(BOX[0], 1, 5))
    solution.save(path := tmp_path / f"run{suffix}")
    with xarray.open_dataset(path) as opened:
        assert opened.t.dtype == float
        assert opened.t.attrs == {"axis": "T", "standard_name": "time"}
        xarray.testing.assert_identical(opened.t, solution.to_xarray().t)


def test_a_file_that_cannot_be_created_points_to_locking(tmp_path, monkeypatch):
    def refusing(path, mode):
        raise PermissionError(13, "Permission denied", str(path))

    monkeypatch.setattr(netCDF4, "Dataset", refusing)
    with pytest.raises(PermissionError, match="HDF5_USE_FILE_LOCKING=FALSE"):
        noise(hps.Grid(BOX[0], 1, 5)).save(tmp_path / "run.nc")
