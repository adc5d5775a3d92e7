"""The cells that ParaView gets are the right way out."""

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import hpsgpu as hps
from tests.results.test_netcdf import noise

UNIT, HALF, TURN = (0, 1), (0, np.pi), (0, 2 * np.pi)


def mesh_of(folder, bounds, coordinates, **options):
    periodic = [pair == TURN for pair in bounds]
    grid = hps.Grid(bounds, 2, 12, periodic, coordinates=coordinates, **options)
    solution = noise(grid, 1)
    solution.u[0] = grid.points()[0]
    solution.save(folder / "run.pvd")
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(folder / "run_files" / "snapshot_000000.vtu"))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    mesh = sizes.GetOutput()
    points = vtk_to_numpy(mesh.GetPoints().GetData())
    assert np.array_equal(vtk_to_numpy(mesh.GetPointData().GetArray("u")), points[:, 0])
    return mesh, points


@pytest.mark.parametrize(
    ("bounds", "coordinates", "holes", "volume"),
    [
        ([UNIT] * 3, lambda a, b, c: [a, b, 2 * c], None, 2),
        ([UNIT] * 3, lambda a, b, c: [b, a, 2 * c], None, 2),
        ([UNIT] * 3, lambda a, b, c: [a, b, a * a - c], {"half": lambda a: a > 0.5}, 0.5),
        ([UNIT, UNIT, TURN], lambda r, h, a: [r * np.cos(a), r * np.sin(a), h], None, np.pi),
        ([UNIT, TURN, UNIT], "cylindrical", None, np.pi),
        ([UNIT, HALF, TURN], "spherical", None, 4 * np.pi / 3),
    ],
)
def test_volumes_are_positive(tmp_path, bounds, coordinates, holes, volume):
    mesh, _ = mesh_of(tmp_path, bounds, coordinates, holes=holes)
    volumes = vtk_to_numpy(mesh.GetCellData().GetArray("Volume"))
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(volume, rel=0.04)  # the cells' edges are straight


@pytest.mark.parametrize(
    ("bounds", "coordinates", "normal"),
    [
        ([UNIT, UNIT], lambda a, b: [a, b], (0, 0, 1)),
        ([UNIT, UNIT], lambda a, b: [b, a + b * b], (0, 0, 1)),
        ([UNIT, TURN], "polar", (0, 0, 1)),
        ([UNIT, UNIT], "cylindrical", (0, -1, 0)),  # seen with x to the right and z upwards
        ([UNIT, HALF], "spherical", (0, -1, 0)),
        ([UNIT, UNIT], lambda a, b: [b, a, a * b], (0, 0, -1)),  # a surface keeps its own side
    ],
)
def test_plane_cells_run_anticlockwise(tmp_path, bounds, coordinates, normal):
    mesh, points = mesh_of(tmp_path, bounds, coordinates)
    a, b, c, d = points[vtk_to_numpy(mesh.GetCells().GetConnectivityArray()).reshape(-1, 4).T]
    assert (np.cross(c - a, d - b) @ normal).min() > 0
