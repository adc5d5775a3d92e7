"""Saved files: whole on the way back, and readable by other tools."""

import shutil
import sys
import warnings
from pathlib import Path
from xml.etree import ElementTree

import netCDF4
import numpy as np
import pytest
import xarray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLRectilinearGridReader

import hpsgpu as hps
from tests.support.problems import busy, coarse, gap, growth

pytestmark = coarse
KEPT = Path(__file__).parent / "format-1"


def rich():
    """Complex, with named components and members, on a graded and periodic grid."""
    grid = hps.Grid.from_breaks([[0, 0.3, 1], [0, 0.5, 0.6, 1]], 5, periodic=(False, True))
    x, y = grid.mesh()
    initial = np.multiply.outer([[1, 2j], [3, 4], [5j, 6]], x * np.cos(2 * np.pi * y)) / 6
    problem = busy(grid, initial=initial, ensemble=3, components=["densité", "v<1>"])
    return hps.solve(problem, 0.1, 0.02, t_eval=[0, 0.03, 0.1])


SOLUTIONS = {
    "rich": rich,
    "1D": lambda: hps.solve(growth(), 1, dtype="float32", rtol=1e-3, stop_when=lambda t: t > 0.5),
    "3D": lambda: hps.solve(busy(hps.Grid([(0, 1)] * 3, (1, 2, 3), 4), components=2), 0.1, 0.1),
}


@pytest.fixture(params=SOLUTIONS, scope="module")
def solution(request):
    with warnings.catch_warnings(action="ignore", category=hps.ResolutionWarning):
        return SOLUTIONS[request.param]()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "résultats d'été"


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_everything_survives_saving_twice_and_loading(solution, folder, suffix):
    path = folder / f"mon modèle{suffix}"
    solution.save(path)
    solution.save(str(path))
    loaded = hps.load(path)
    assert [entry.name for entry in folder.iterdir()] == [path.name]
    assert loaded.u.dtype == solution.u.dtype
    for name in ("grid", "components", "ensemble", "status", "stats"):
        assert getattr(loaded, name) == getattr(solution, name)
    xarray.testing.assert_identical(loaded.to_xarray(), solution.to_xarray())


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_plain_xarray_reads_the_same(solution, folder, suffix):
    solution.save(path := folder / f"é{suffix}")
    with xarray.open_dataset(path) as opened:
        u = opened.u
        if "complex" in u.dims:
            u = u.isel(complex=0) + 1j * u.isel(complex=1)
        xarray.testing.assert_equal(u, solution.to_xarray().u)
        assert (opened.method, opened.hpsgpu_format) == ("ARK4(3)6L[2]SA", 1)


def test_dimensions_and_coordinates_are_named():
    solution = rich()
    data = solution.to_xarray()
    assert data.u.dims == ("t", "member", "component", "x", "y")
    picked = data.u.sel(t=0, member=2, component="v<1>", x=0.3, y=0.5)
    assert complex(picked) == pytest.approx(-0.3)
    assert (data.dt, data.formulation, data.periodic) == (0.02, "corrected", "y")


def test_vtk_reads_the_right_values_at_the_right_places(solution, folder):
    solution.save(path := folder / "série 1.pvd")
    entries = ElementTree.parse(path).findall("Collection/DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == solution.t.tolist()
    reader = vtkXMLRectilinearGridReader()
    reader.SetFileName(str(folder / entries[-1].get("file")))
    reader.Update()
    mesh, d = reader.GetOutput(), solution.grid.ndim
    points = np.array([mesh.GetPoint(i) for i in range(mesh.GetNumberOfPoints())]).T[:d]
    expected = solution.at(*points)[-1]
    name, expected = {
        1: lambda: ("u", expected),
        2: lambda: ("densité_member2_imag", expected[2, 0].imag),
        3: lambda: ("u1", expected[1]),
    }[d]()
    assert gap(vtk_to_numpy(mesh.GetPointData().GetArray(name)), expected) < 1e-13


@pytest.mark.parametrize("name", ["saved.nc", "saved.zarr", "streamed.zarr"])
def test_files_of_format_1_still_open(name):
    """They hold `u = exp(i t) x` and `v = 2 u`, and three times that in a second member."""
    loaded = hps.load(KEPT / name)
    assert loaded.grid == hps.Grid.from_breaks([[0, 0.25, 1], [0, 1]], 4, periodic=(False, True))
    assert (loaded.components, loaded.ensemble, loaded.stats["steps"]) == (("u", "v"), 2, 50)
    assert loaded.t.tolist() == [0, 0.5]
    assert (
        gap(loaded.u, np.multiply.outer(np.exp(1j * loaded.t), turning_state(loaded.grid))) < 1e-9
    )


def turning_state(grid):
    return np.multiply.outer([[1, 2], [3, 6]], grid.mesh()[0])


def turning(grid):
    return hps.Problem(
        grid,
        hps.Operator(1, reaction=1j),
        initial=turning_state(grid),
        boundary={"x-": hps.Dirichlet(0), "x+": hps.Robin(1, -1, 0)},
        components=["u", "v"],
        ensemble=2,
    )


def test_a_store_of_format_1_still_resumes(tmp_path):
    path = shutil.copytree(KEPT / "streamed.zarr", tmp_path / "run.zarr")
    grid = hps.load(path).grid
    solution = hps.solve(turning(grid), 1, 0.01, t_eval=[0, 0.5, 1], output=path, resume=True)
    assert solution.stats["steps"] == 100
    assert gap(solution.u[-1], np.exp(1j) * turning_state(grid)) < 1e-9


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def from_the_future(path):
    if path.suffix == ".nc":
        with netCDF4.Dataset(path, "a") as file:
            file.hpsgpu_format = 5
        return
    for file in (path / ".zmetadata", path / ".zattrs"):
        file.write_text(file.read_text().replace('"hpsgpu_format": 1', '"hpsgpu_format": 5'))


def foreign(path):
    data = xarray.Dataset({"u": ("x", [1.0])})
    data.to_netcdf(path) if path.suffix == ".nc" else data.to_zarr(path, mode="w", zarr_format=2)


@pytest.mark.parametrize(
    ("suffix", "damage", "message"),
    [
        (".nc", truncate, "truncated"),
        (".nc", lambda path: path.write_text("x,y"), "not a file of hpsgpu's"),
        (".nc", foreign, "not written by hpsgpu"),
        (".nc", from_the_future, "version 5, newer .* Upgrade"),
        (".zarr", lambda path: truncate(path / "u" / "1.0"), "truncated"),
        (".zarr", lambda path: truncate(path / ".zmetadata"), "truncated"),
        (".zarr", lambda path: (path / "u" / "1.0").unlink(), "missing"),
        (".zarr", lambda path: (path / "x" / "0").unlink(), "damaged"),
        (".zarr", foreign, "not written by hpsgpu"),
        (".zarr", from_the_future, "version 5, newer .* Upgrade"),
    ],
)
def test_a_bad_file_gets_a_clear_error(tmp_path, suffix, damage, message):
    hps.solve(growth(), 1, 0.5).save(path := tmp_path / f"run{suffix}")
    damage(path)
    with pytest.raises(ValueError, match=message):
        hps.load(path)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".pvd"])
def test_a_failed_save_leaves_the_old_file(tmp_path, suffix):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    solution = hps.solve(growth(), 1, 0.5)
    solution.save(path := tmp_path / f"run{suffix}")
    before, solution.u = contents(), 2 * solution.u[:1]
    with pytest.raises(IndexError):
        solution.save(path)
    assert contents() == before


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(ImportError, match=r"hpsgpu\[io\]"):
        hps.solve(growth(), 1, 0.5).save(tmp_path / "run.nc")
