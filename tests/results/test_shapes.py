"""Files and pictures of grids that are no plain box."""

import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import hpsgpu as hps
from tests.support import shapes
from tests.support.problems import coarse, gap

pytestmark = coarse
KEPT = Path(__file__).parent / "format-2"
GRIDS = {
    "disc": lambda: shapes.disc(1, 4, 9),
    "hole": lambda: shapes.square_hole(6),
    "mapped": lambda: shapes.round_hole(8),
    "surface": lambda: shapes.torus(7),
    "ball": lambda: hps.Grid((0, 1), 2, 8, coordinates="spherical"),
    "cylinder": lambda: hps.Grid(
        [(0, 1), (0, shapes.TURN), (0, 1)],
        (1, 3, 1),
        7,
        (False, True, False),
        coordinates="cylindrical",
    ),
    "hollow": lambda: hps.Grid(
        [(0, 1)] * 3, 2, 5, holes={"bite": lambda x, y, z: (x > 0.5) & (y > 0.5) & (z > 0.5)}
    ),
}


def warming(grid):
    initial = 1 + grid.points()[0] / 4
    return hps.Problem(
        grid, hps.Operator(1), initial=initial, source=1, boundary={"*": hps.Flux(0)}
    )


@pytest.fixture(params=GRIDS)
def solution(request):
    yield hps.solve(warming(GRIDS[request.param]()), 0.1, 0.05)
    plt.close("all")


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_loaded_solution_needs_no_mapping(solution, tmp_path, suffix):
    solution.save(path := tmp_path / f"run{suffix}")
    loaded, grid = hps.load(path), solution.grid
    assert loaded.grid == grid
    assert np.array_equal(loaded.u, solution.u, equal_nan=True)
    assert gap(loaded.grid.integrate(loaded.u), grid.integrate(solution.u)) < 1e-13
    index = (2,) * grid.ndim
    where = loaded.grid.locate(*(c[index] for c in grid.points()))
    assert loaded.at(*where)[-1] == pytest.approx(solution.u[-1][index], abs=1e-10)
    assert np.ravel(loaded.plot())[0].has_data()
    with xarray.open_dataset(path) as opened:
        assert opened.hpsgpu_format == 2
        if "points" in opened:
            assert gap(opened.points.values, np.array(grid.points())) == 0


def test_a_stream_resumes(solution, tmp_path):
    problem, options = warming(solution.grid), {"output": tmp_path / "run.zarr", "resume": True}
    hps.solve(problem, 0.05, 0.05, **options)
    resumed = hps.solve(problem, 0.1, 0.05, **options)
    assert np.array_equal(resumed.u[-1], solution.u[-1], equal_nan=True)


def test_paraview_gets_the_true_points_and_no_cell_in_a_hole(solution, tmp_path):
    solution.save(tmp_path / "run.pvd")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(min((tmp_path / "run_files").iterdir())))
    reader.Update()
    mesh = reader.GetOutput()
    used = vtk_to_numpy(mesh.GetCells().GetConnectivityArray())
    x, u = vtk_to_numpy(mesh.GetPoints().GetData())[:, 0], mesh.GetPointData().GetArray("u")
    assert gap(vtk_to_numpy(u)[used], 1 + x[used] / 4) < 1e-12
    assert len(np.unique(used)) == np.isfinite(solution.u[0]).sum()


def test_a_film(solution, tmp_path):
    solution.animate(tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as film:
        assert film.n_frames == 2


@pytest.mark.parametrize("name", ["hole", "mapped"])
def test_a_picture_leaves_a_hole_open(name):
    ax = hps.solve(warming(GRIDS[name]()), 0.1, 0.05).plot()
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    places = ax.transData.transform([(0, 0), (0.3, 0.3), (0.8, 0.8)]).astype(int)
    assert [bool((pixels[j, i] == 255).all()) for i, j in places] == [True, True, False]
    plt.close("all")


def bent():
    """`u = t + x^2 / 2` on a curved grid with a hole."""
    grid = hps.Grid(
        [(0, 1), (0, 1)],
        2,
        6,
        coordinates=lambda a, b: [a, b + a * a / 4],
        holes={"notch": lambda a, b: (a > 0.5) & (b > 0.5)},
    )
    wall = hps.Dirichlet(lambda t, x: t + x * x / 2)
    return hps.Problem(grid, hps.Operator(1), initial=lambda x: x * x / 2, boundary=wall)


@pytest.mark.parametrize("name", ["saved.nc", "saved.zarr", "streamed.zarr"])
def test_files_of_format_2_still_open(name):
    loaded = hps.load(KEPT / name)
    assert loaded.grid == bent().grid
    assert loaded.at(*loaded.grid.locate(0.8, 0.3)) == pytest.approx([0.32, 0.82], abs=1e-11)
    assert np.isnan(loaded.at(0.8, 0.8)).all()


def test_a_store_of_format_2_still_resumes(tmp_path):
    path = shutil.copytree(KEPT / "streamed.zarr", tmp_path / "run.zarr")
    solution = hps.solve(bent(), 1, 0.25, output=path, resume=True)
    assert solution.stats["steps"] == 4
    assert solution.at(0.8, 0.1) == pytest.approx([0.32, 0.82, 1.32], abs=1e-11)
