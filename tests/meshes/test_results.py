"""Files and pictures of solutions on meshes. format-3/ is what `write_kept` wrote at first."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from matplotlib import pyplot
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import hpsgpu as hps
from hpsgpu import Grid, Mesh, Operator
from tests.meshes.test_accuracy import GRIDS
from tests.meshes.test_reading import FILES
from tests.support.meshes import ball, square
from tests.support.problems import coarse, gap

pytestmark = coarse
KEPT = Path(__file__).parent / "format-3"
MESHES = {
    "hanging": lambda: square("hanging", 6, regions={"côté gauche": lambda x: x < 0.5}),
    "ball": lambda: ball(5).graded((0, 1), 1),
    "sphere": lambda: Mesh.read(FILES / "sphere-2-0.msh", 4),
    **{
        str(grid): lambda grid=grid: Mesh.from_grid(grid).refined(lambda x: x > 0.8)
        for grid in GRIDS
    },
}
WITH_REGIONS = Grid([(0, 1), (0, 1)], 2, 5, regions={"left": lambda x: x < 0.5})


def warming(space, **more):
    boundary = {"*": hps.Robin(1, 1, 2)} | (
        {"inside": hps.Flux(0)} if "inside" in getattr(space, "walls", ()) else {}
    )
    return hps.Problem(
        space, Operator(1), initial=1 + space.points()[0] / 4, boundary=boundary, **more
    )


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_file_holds_the_mesh_and_can_start_another_run(name, suffix, tmp_path):
    solution = hps.solve(warming(MESHES[name]()), 0.1, 0.05)
    for _ in range(2):  # the second replaces the first
        solution.save(path := tmp_path / f"run{suffix}")
    loaded = hps.load(path)
    assert loaded.grid == solution.grid
    assert (loaded.grid.walls, loaded.grid.regions) == (solution.grid.walls, solution.grid.regions)
    assert gap(loaded.u, solution.u) == 0
    assert gap(hps.solve(warming(loaded.grid), 0.1, 0.05).u, solution.u) < 1e-13
    assert loaded.grid.refined().shape[0] >= 2**loaded.grid.ndim * loaded.grid.shape[0]


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_so_it_does_the_regions_of_a_grid_and_a_refined_run(suffix, tmp_path):
    for options in ({}, {"refine": 1e-2}):
        solution = hps.solve(warming(WITH_REGIONS), 0.1, 0.05, **options)
        solution.save(path := tmp_path / f"run{suffix}")
        assert hps.load(path).grid == solution.grid
        assert hps.load(path).grid.regions == ("left",)


def test_xarray_may_turn_a_file_but_not_drop_leaves(tmp_path):
    solution = hps.solve(warming(MESHES["ball"]()), 0.1, 0.05)
    data = solution.to_xarray()
    assert data.u.dims == ("t", "leaf", "i", "j")
    assert (
        gap(
            hps.solve(warming(solution.grid), 0.1, 0.05).grid.integrate(data.u.T),
            solution.grid.integrate(solution.u),
        )
        == 0
    )
    data.transpose(*list(data.dims)[::-1]).isel(leaf=slice(None, None, -1)).to_netcdf(
        tmp_path / "turned.nc"
    )
    assert gap(hps.load(tmp_path / "turned.nc").at(0.3, 0.2), solution.at(0.3, 0.2)) == 0
    for cut in ({"leaf": slice(3)}, {"i": slice(3)}):
        data.isel(cut).to_netcdf(tmp_path / "cut.nc")
        with pytest.raises(
            ValueError, match="some of its leaves, or of their points, were dropped"
        ):
            hps.load(tmp_path / "cut.nc")


def test_a_store_that_lacks_a_table_is_refused(tmp_path):
    hps.solve(warming(MESHES["hanging"]()), 0.1, 0.05).save(path := tmp_path / "run.zarr")
    (path / "patch_walls" / "0.0").unlink()
    with pytest.raises(ValueError, match="missing"):
        hps.load(path)


@pytest.mark.parametrize("more", [{}, {"implicit": lambda u: -(u**2)}], ids=["linear", "iterated"])
def test_a_stream_resumes_on_its_own_mesh_alone(more, tmp_path):
    problem, path = warming(MESHES["hanging"](), **more), tmp_path / "run.zarr"
    hps.solve(problem, 0.1, 0.05, output=path)
    resumed = hps.solve(problem, 0.2, 0.05, output=path, resume=True)
    assert gap(resumed.u[-1], hps.solve(problem, 0.2, 0.05).u[-1]) < 1e-8
    with pytest.raises(ValueError, match="a different grid"):
        hps.solve(warming(square("hanging", 6)), 0.3, 0.05, output=path, resume=True)


def kept_problem():
    return warming(ball(4).graded((0, 1), 1))


def write_kept():
    hps.solve(kept_problem(), 0.1, 0.05).save(KEPT / "saved.nc")
    hps.solve(warming(WITH_REGIONS), 0.1, 0.05).save(KEPT / "regions.nc")
    hps.solve(kept_problem(), 0.1, 0.05, output=KEPT / "streamed.zarr")


def test_files_of_format_3_open_and_resume(tmp_path):
    expected = hps.solve(kept_problem(), 0.2, 0.05, t_eval=[0, 0.1, 0.2])
    for name in ("saved.nc", "streamed.zarr"):
        assert gap(hps.load(KEPT / name).at(0.3, 0.2), expected.at(0.3, 0.2)[:2]) < 1e-12
    assert hps.load(KEPT / "regions.nc").grid == WITH_REGIONS
    with xarray.open_dataset(KEPT / "saved.nc") as data:
        assert data.hpsgpu_format == 3
    path = shutil.copytree(KEPT / "streamed.zarr", tmp_path / "run.zarr")
    assert gap(hps.solve(kept_problem(), 0.2, 0.05, output=path, resume=True).u, expected.u) < 1e-12


@pytest.mark.parametrize("name", MESHES)
def test_paraview_gets_the_true_shape(name, tmp_path):
    solution = hps.solve(warming(mesh := MESHES[name]()), 0.1, 0.05)
    solution.save(tmp_path / "run.pvd")
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(tmp_path / "run_files" / "snapshot_000001.vtu"))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    data = sizes.GetOutput()
    assert gap(vtk_to_numpy(data.GetPointData().GetArray("u")), solution.u[1].ravel()) == 0
    measures = vtk_to_numpy(
        data.GetCellData().GetArray(["Length", "Area", "Volume"][mesh.ndim - 1])
    )
    assert measures.min() > 0
    if name != "ball":
        assert measures.sum() == pytest.approx(mesh.integrate(np.ones(mesh.shape)), 0.05)


@pytest.mark.parametrize("name", MESHES)
def test_pictures_show_the_values_and_the_names(name):
    solution = hps.solve(warming(mesh := MESHES[name]()), 0.1, 0.05)
    ax = np.ravel(solution.plot(t=0, leaves=True))[-1]
    shown = ax.lines[0].get_ydata() if mesh.ndim == 1 else ax.collections[0].get_array()
    assert np.ptp(shown) == pytest.approx(np.ptp(solution.u[0]), 0.03)
    legend = mesh.plot().get_legend()
    assert {text.get_text() for text in legend.get_texts()} >= {*mesh.walls, *mesh.regions}


def test_a_film_has_a_frame_for_each_snapshot(tmp_path):
    hps.solve(warming(MESHES["ball"]()), 0.1, 0.05, t_eval=[0, 0.05, 0.1]).animate(
        tmp_path / "a.gif"
    )
    with Image.open(tmp_path / "a.gif") as film:
        assert film.n_frames == 3
