"""Files as Gmsh and people save them. `make_files` has written those in files/."""

import codecs
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy.special import jn_zeros

import hpsgpu as hps
from hpsgpu import Mesh, Operator
from tests.support.meshes import CELLS, POINTS, first_rate, harmonic_error, needs_gmsh
from tests.support.problems import coarse, gap

FILES = Path(__file__).parent / "files"
DISC_RATE = -(jn_zeros(0, 1)[0] ** 2)
TEXT = (FILES / "plate-4.1-text.msh").read_bytes(), (FILES / "plate-2.2-text.msh").read_bytes()


@pytest.mark.parametrize(
    ("name", "p", "error"),
    [("10", 13, 1e-10), ("quadrilaterals-8", 18, 1e-9), ("serendipity", 12, 1e-2)],
)
def test_a_disc_of_high_order(name, p, error):
    mesh = Mesh.read(FILES / f"disc-{name}.msh", p)
    assert (mesh.walls, mesh.regions) == (("rim",), ("7",))
    assert first_rate(mesh) == pytest.approx(DISC_RATE, abs=error)


def test_curves_outdo_a_files_edges():
    mesh = Mesh.read(
        FILES / "disc-serendipity.msh", 16, curves={"rim": lambda x, y: np.hypot(x, y) - 1}
    )
    assert first_rate(mesh) == pytest.approx(DISC_RATE, abs=1e-8)


def on_sphere(name, p):
    """The error of a spherical harmonic that diffuses, in the norm of L2."""

    def mode(x, y, z):
        return x * y / (x * x + y * y + z * z)

    mesh = Mesh.read(FILES / f"sphere-{name}.msh", p)
    solution = hps.solve(hps.Problem(mesh, Operator(1), initial=mode), 0.1, 0.01)
    assert solution.total()[1] == pytest.approx(solution.total()[0], abs=1e-13)
    assert solution.at(0.6, 0.8, 0)[-1] == pytest.approx(0.48 * np.exp(-0.6), 0.2)
    return mesh.integrate((solution.u[-1] - np.exp(-0.6) * mode(*mesh.points())) ** 2) ** 0.5


@coarse
@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_sphere_converges_with_the_order_of_its_geometry(order):
    coarser, finer = (on_sphere(f"{order}-{splits}", 9) for splits in (0, 1))
    assert np.log2(coarser / finer) > order + 0.7


@coarse
def test_a_sphere_of_quadrilaterals():
    assert on_sphere("quadrilaterals-5", 12) < 1e-4


def heated(path):
    mesh = Mesh.read(path, 8, scale=1e-3)
    assert set(mesh.walls) == {"entrée d'air", "two ends", "core"}
    assert set(mesh.regions) == {"core", "Große Platte"}
    walls = {"entrée d'air": 350, "two ends": 300, "core": 320}
    boundary = {name: hps.Dirichlet(value) for name, value in walls.items()} | {"*": hps.Flux(0)}
    u = hps.factorize(mesh, Operator(50), boundary).solve(0)
    return mesh.interpolate(u, [0, 0.005, 0.02, 0.035, 0.04], 0.01) / 350


@coarse
@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("kind", ["text", "binary"])
def test_both_formats_give_one_result(version, kind):
    found = heated(FILES / f"plate-{version}-{kind}.msh")
    assert 350 * found[::2] == pytest.approx([350, 320, 300])
    assert gap(found, heated(FILES / "plate-4.1-binary.msh")) < 1e-12


SAVED = {
    "Windows": lambda data: data.replace(b"\n", b"\r\n"),
    "byte-order mark": lambda data: codecs.BOM_UTF8 + data.replace(b"\n", b"\r\n"),
    "code page": lambda data: data.decode().encode("cp1252"),
    "UTF-16": lambda data: data.decode().encode("utf-16"),
    "no last line end": bytes.rstrip,
    "blank lines": lambda data: data + b"\n\n  \n",
}


@coarse
@pytest.mark.parametrize("data", TEXT, ids=["4.1", "2.2"])
@pytest.mark.parametrize("way", SAVED)
def test_so_do_files_as_people_save_them(data, way, tmp_path, capsys):
    (path := tmp_path / "pièce n° 1.MSH").write_bytes(SAVED[way](data))
    assert gap(heated(path), heated(FILES / "plate-4.1-binary.msh")) < 1e-12
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["2.2-text", "4.1-text", "2.2-binary", "4.1-binary"])
@pytest.mark.parametrize("kept", [0, 0.003, 0.3, 0.7, 0.97, 0.9993])
def test_a_truncated_file_is_refused(name, kept, tmp_path):
    data = (FILES / f"plate-{name}.msh").read_bytes()
    (path := tmp_path / "cut.msh").write_bytes(data[: int(kept * len(data))])
    with pytest.raises(ValueError, match=r"cut\.msh cannot be read as a mesh: it is truncated"):
        Mesh.read(path)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".mesh", ".inp", ".obj", ".stl"])
def test_other_formats(suffix, tmp_path):
    points, cells = np.pad(POINTS, [(0, 0), (0, 1)]), {"triangle": CELLS["triangles"]}
    meshio.write_points_cells(path := tmp_path / f"square{suffix}", points, cells)
    mesh = Mesh.read(path, walls={"left": lambda x: x < 1e-6})
    assert mesh.walls == ("left",)
    assert harmonic_error(mesh) < 1e-8


def test_the_names_that_scikit_fem_writes(tmp_path):
    data = {"skfem:b:base": [[1.0, 0]], "skfem:b:left": [[0, 4.0]], "skfem:s:upper": [[0, 1.0]]}
    points, cells = [(0.0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], [(0, 1, 2), (0, 2, 3)]
    meshio.write_points_cells(
        path := tmp_path / "a.vtu", points, {"triangle": cells}, cell_data=data
    )
    mesh = Mesh.read(path)
    assert mesh.regions == ("upper",)
    boundary = {
        "base": hps.Flux(-1),
        "left": hps.Flux(-2),
        "*": hps.Dirichlet(lambda x, y: 2 * x + y),
    }
    x, y = mesh.points()
    assert gap(hps.factorize(mesh, Operator(1), boundary).solve(0), 2 * x + y) < 1e-12


@pytest.mark.parametrize(
    ("cells", "message"),
    [({"tetra": [(0, 1, 2, 3)]}, "has tetrahedra"), ({"line": [(0, 1)]}, "add a Physical Surface")],
)
def test_a_file_of_other_cells_is_refused_for_what_it_is(cells, message, tmp_path):
    meshio.write_points_cells(path := tmp_path / "a.vtu", np.eye(4, 3), cells)
    with pytest.raises(ValueError, match=message):
        Mesh.read(path)


def test_what_is_no_mesh_at_all(tmp_path):
    for name in ("notes.msh", "notes.txt", "notes.vtu"):
        (tmp_path / name).write_text("Dear all,\n")
        with pytest.raises(ValueError, match="cannot be read as a mesh"):
            Mesh.read(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="There is no file"):
        Mesh.read(tmp_path / "none.msh")


@pytest.mark.parametrize(("module", "name"), [("meshio", "a.msh"), ("gmsh", "a.geo")])
def test_the_extra_is_named(module, name, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_text("")
    with pytest.raises(ImportError, match=r"hpsgpu\[mesh\]"):
        Mesh.read(tmp_path / name)


DRAWN = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 20}; Mesh.MeshSizeMin = 12;
Physical Curve("bord arrondi") = {1}; Physical Surface("disc") = {1};
"""


@needs_gmsh
@pytest.mark.parametrize("way", ["Windows", "byte-order mark"])
def test_a_drawn_part_is_meshed_on_its_true_shape(way, tmp_path):
    (path := tmp_path / "disc.geo").write_bytes(SAVED[way](DRAWN.encode()))
    mesh = Mesh.read(path, 12, scale=1e-3)
    assert (mesh.walls, mesh.regions) == (("bord arrondi",), ("disc",))
    assert first_rate(mesh) * 0.02**2 == pytest.approx(DISC_RATE, abs=1e-9)


@needs_gmsh
def test_gmshs_model_and_its_exports(tmp_path):
    import gmsh

    with pytest.raises(ValueError, match=r"gmsh\.initialize"):
        Mesh.from_gmsh()
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        for suffix in (".step", ".brep"):
            gmsh.write(str(path := tmp_path / f"disc{suffix}"))
            mesh = Mesh.read(path, 8)
            assert mesh.integrate(np.ones(mesh.shape)) == pytest.approx(np.pi, 1e-10)
        mesh = Mesh.from_gmsh(8, scale=2)
        assert mesh.integrate(np.ones(mesh.shape)) == pytest.approx(4 * np.pi, 1e-10)
        gmsh.model.occ.addBox(2, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        with pytest.raises(ValueError, match="tetrahedra"):
            Mesh.from_gmsh()
    finally:
        gmsh.finalize()
    (path := tmp_path / "cut.geo").write_text(DRAWN[:45])
    with pytest.raises(ValueError, match=r"cut\.geo"):
        Mesh.read(path)


@needs_gmsh
@pytest.mark.parametrize(
    ("more", "area"),
    [
        ("Mesh 2;", 2500),
        ("Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;", 2500),
        (
            "Disk(2) = {0, 0, 0, 49}; "
            "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }",
            99,
        ),
    ],
)
def test_a_drawn_part_keeps_its_shape_whatever_it_says_of_meshing(more, area, tmp_path):
    (path := tmp_path / "a.geo").write_text(
        f'SetFactory("OpenCASCADE"); Disk(1) = {{0, 0, 0, 50}}; {more}\n'
    )
    mesh = Mesh.read(path)
    assert mesh.integrate(np.ones(mesh.shape)) == pytest.approx(np.pi * area, 1e-9)


@needs_gmsh
def test_a_users_gmsh_is_left_as_it_was_and_reads_what_meshio_cannot(tmp_path):
    import gmsh

    def area(mesh):
        return mesh.integrate(np.ones(mesh.shape)) / np.pi

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for count in (1, 2):
            gmsh.model.occ.addDisk(3 * count, 0, 0, 1, 1)
            gmsh.model.occ.synchronize()
            assert area(Mesh.from_gmsh(6)) == pytest.approx(count)
        (tmp_path / "a.geo").write_text(DRAWN)
        Mesh.read(tmp_path / "a.geo")
        assert gmsh.option.getNumber("Mesh.MeshSizeMin") == 0
        gmsh.model.addPhysicalGroup(1, [1], name="rim")
        for name in ("SaveAll", "SecondOrderIncomplete"):
            gmsh.option.setNumber(f"Mesh.{name}", 1)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(5)
        gmsh.write(str(tmp_path / "all.msh"))
    finally:
        gmsh.finalize()
    mesh = Mesh.read(tmp_path / "all.msh", 6)
    assert (mesh.walls, area(mesh)) == (("rim",), pytest.approx(2))


def test_a_line_of_a_wall_that_is_no_edge_draws_a_warning(tmp_path):
    cells = [("line", [(0, 1), (0, 8)]), ("triangle", CELLS["triangles"])]
    tags = {"medit:ref": [[3, 3], [0] * 8]}
    meshio.write_points_cells(path := tmp_path / "a.mesh", POINTS, cells, cell_data=tags)
    with pytest.warns(RuntimeWarning, match=r"'3' has a line from \(0, 0\) that is no edge"):
        assert Mesh.read(path).walls == ("3",)
