"""Files that meshio reads, as a `Drawing`."""

import codecs
import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._extras import require
from .drawing import Block, Drawing, refuse_solids
from .elements import order_of

# The start of meshio's name for a kind of cell, and its corners.
_KINDS = {"line": 2, "triangle": 3, "quad": 4, "VTK_LAGRANGE_CURVE": 2, "VTK_LAGRANGE_TRIANGLE": 3}
# Where formats keep the number of each cell's group, the most telling first.
_TAGS = ("gmsh:physical", "medit:ref", "nastran:ref", "netgen:index", "su2:tag", "ugrid:ref",
         "avsucd:material", "cell_tags", "CellEntityIds", "gmsh:geometrical")  # fmt: skip
# scikit-fem marks a wall by one bit for each of these edges of a cell.
_SKFEM_EDGES = {3: [(0, 1), (1, 2), (0, 2)], 4: [(0, 1), (1, 2), (2, 3), (0, 3)]}

_AGAIN = "\u200b"  # marks the name of a surface, which a line may have too


class BeyondMeshioError(ValueError):
    """A whole file in Gmsh's format has something that meshio does not know."""


def read(path: Path) -> Drawing:
    """The cells in a file, with their names."""
    mesh = _by_meshio(path)
    drawing = Drawing(np.array(mesh.points, float))
    tagged = (key for key in _TAGS if any(map(np.any, mesh.cell_data.get(key, ()))))
    tags = mesh.cell_data.get(next(tagged, ""))
    for number, block in enumerate(mesh.cells):
        if block.dim == 3:
            kind = "tetrahedra" if "tetra" in block.type.lower() else f"solids ({block.type})"
            raise refuse_solids(f"{path} has {kind}")
        corners = next((n for kind, n in _KINDS.items() if block.type.startswith(kind)), None)
        if block.type == "polygon" and block.data.shape[1] <= 4:
            corners = block.data.shape[1]
        if corners is None and block.dim:
            raise ValueError(
                f"{path} has cells of the kind {block.type}. Save it with triangles and "
                "quadrilaterals alone, in one of Gmsh's formats if they are of high order."
            )
        if corners:
            nodes = np.asarray(block.data, np.int64)
            if not ((nodes >= 0) & (nodes < len(mesh.points))).all():
                raise _unreadable(path, "a cell has a point that the file lacks")
            drawing.add(
                Block(corners, order_of(corners, nodes.shape[1]), nodes),
                _groups(mesh, number, tags),
            )
            for name, pairs in _marked_edges(mesh, number, corners):
                drawing.add(Block(2, 1, pairs), {name: np.arange(len(pairs))})
    if not drawing.blocks:
        raise ValueError(
            f"{path} has no triangles or quadrilaterals. Gmsh saves only what is in a physical "
            "group, once there is one: add a Physical Surface, and mesh in 2D."
        )
    return drawing


def _groups(mesh: Any, block: int, tags: Any) -> dict[str, np.ndarray]:
    """By name, the rows of a block that are in each group."""
    sets = {name: rows[block] for name, rows in mesh.cell_sets.items() if name[:5] != "gmsh:"}
    found = {name: np.asarray(rows, np.intp) for name, rows in sets.items() if rows is not None}
    if tags is not None:
        numbered = {name: np.ravel(each).tolist() for name, each in mesh.field_data.items()}
        own = abs(np.ravel(tags[block])).astype(np.int64)  # a sign only turns an entity round
        for tag in np.unique(own[own > 0]).tolist():
            names = (n for n, each in numbered.items() if each == [tag, mesh.cells[block].dim])
            name = next(names, str(tag))
            found[name] = np.union1d(found.get(name, own[:0]), np.flatnonzero(own == tag))
    for key, values in mesh.cell_data.items():
        if key.startswith("skfem:s:"):
            found[key[8:]] = np.flatnonzero(values[block])
    return {name.removesuffix(_AGAIN): rows for name, rows in found.items() if len(rows)}


def _marked_edges(mesh: Any, block: int, corners: int) -> Iterator[tuple[str, np.ndarray]]:
    for key, values in mesh.cell_data.items():
        for bit, edge in enumerate(_SKFEM_EDGES.get(corners, ()) if key[:8] == "skfem:b:" else ()):
            is_marked = np.ravel(values[block]).astype(int) >> bit & 1 > 0
            yield key[8:], np.asarray(mesh.cells[block].data, np.int64)[is_marked][:, edge]


def _by_meshio(path: Path) -> Any:
    meshio, data = require("meshio", "mesh"), path.read_bytes()
    tidy, said = _tidied(data), io.StringIO()
    is_gmsh = tidy.lstrip().startswith((b"$MeshFormat", b"$Comments"))
    if not tidy.strip() or (is_gmsh and not _is_whole(tidy)):
        raise _unreadable(path, "it ends early")
    with tempfile.TemporaryDirectory() as folder:
        source = path
        if tidy != data:
            (source := Path(folder, path.name)).write_bytes(tidy)
        try:  # meshio prints what is wrong, and may then exit
            with (
                contextlib.redirect_stdout(said),
                contextlib.redirect_stderr(said),
                np.errstate(all="ignore"),
            ):
                return meshio.gmsh.read(source) if is_gmsh else meshio.read(source)
        except (ImportError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            cause = " ".join((said.getvalue() or f"{type(error).__name__}: {error}").split())
            if is_gmsh:
                raise BeyondMeshioError(
                    f"{path} cannot be read as a mesh by meshio ({cause}). Unless it is truncated "
                    "or damaged, save it in Gmsh's format 2.2, with no partitions, no incomplete "
                    "elements and no Mesh.SaveAll."
                ) from None
            raise _unreadable(path, cause) from None


def _is_whole(data: bytes) -> bool:
    """Whether a file of Gmsh's ends with the end of a section, and has its cells."""
    last = data[-100:].split()[-1]
    return (
        last[:4] == b"$End"
        and b"$EndElements" in data
        and bool(re.search(rb"\$" + re.escape(last[4:]) + rb"\r?\n", data))
    )


def _tidied(data: bytes) -> bytes:
    """Without a byte-order mark, and with Gmsh's names in UTF-8 and distinct, as meshio needs."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        with contextlib.suppress(UnicodeDecodeError):
            data = data.decode("utf-16").encode()

    def tidy(section: re.Match[bytes]) -> bytes:
        try:
            text = section[0].decode()
        except UnicodeDecodeError:
            text = section[0].decode("cp1252", "replace")
        return re.sub(r'(?m)^(\s*2\s+\d+\s+".*)"', rf'\1{_AGAIN}"', text).encode()

    names = re.compile(rb"\$PhysicalNames.*?\$EndPhysicalNames", re.DOTALL)
    return names.sub(tidy, data.removeprefix(codecs.BOM_UTF8), count=1)


def _unreadable(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"{path} cannot be read as a mesh: it is truncated, damaged or of a kind that meshio does "
        f"not know ({cause}). Save it again, best in one of Gmsh's formats."
    )
