"""ParaView time series: an index `name.pvd`, and a grid per snapshot beside it."""

import html
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .._extras import require
from ..geometry.domain import Domain
from ..geometry.meshes.forest import Forest
from .files import replacing, require_replaceable
from .header import MARK, Header


def write(path: Path, header: Header, t: np.ndarray, u: Any) -> None:
    """Write the snapshots to the folder `name_files`, and then the index."""
    vtk = require("pyevtk.hl", "io")
    folder = path.with_name(f"{path.stem}_files")
    require_replaceable(folder, lambda f: all(p.match("snapshot_*.vt[ru]") for p in f.iterdir()))
    domain = header.domain
    is_box = isinstance(domain, Domain) and domain.is_box
    save = (_rectilinear if is_box else _unstructured)(vtk, header)
    attributes = {"type": "Collection", "version": "0.1", MARK: str(header.format)}
    index = ElementTree.Element("VTKFile", attributes)
    collection = ElementTree.SubElement(index, "Collection")
    with replacing(path) as draft, replacing(folder) as drafts:
        drafts.mkdir()
        for i, time in enumerate(t):
            file = Path(save(str(drafts / f"snapshot_{i:06d}"), _fields(header, u[i])))
            entry = {"timestep": repr(float(time)), "file": f"{folder.name}/{file.name}"}
            ElementTree.SubElement(collection, "DataSet", entry)
        ElementTree.indent(index)
        ElementTree.ElementTree(index).write(draft, encoding="utf-8", xml_declaration=True)


Save = Callable[[str, dict[str, np.ndarray]], str]  # from a stem and fields to the file's name

# By dimension: VTK's number for a line, a quadrilateral or a hexahedron, and its corners in order.
_CELLS = {
    1: (3, ["0", "1"]),
    2: (9, ["00", "10", "11", "01"]),
    3: (12, ["000", "100", "110", "010", "001", "101", "111", "011"]),
}


def _rectilinear(vtk: Any, header: Header) -> Save:
    axes = [*map(np.array, header.domain.labels.values()), *[np.zeros(1)] * (3 - header.grid.ndim)]
    return lambda stem, fields: vtk.gridToVTK(stem, *axes, pointData=fields)


def _unstructured(vtk: Any, header: Header) -> Save:
    """The true shape: the cells between neighbouring points, less those in holes."""
    domain = header.domain
    inside = np.ones(domain.shape, bool) if domain.outside is None else ~domain.outside
    number, (kind, corners) = np.cumsum(inside).reshape(domain.shape) - 1, _CELLS[domain.ndim]
    first, lead = np.argwhere(_kept_cells(domain)), [0] * (domain.rank - domain.ndim)
    vertices = [number[tuple(np.add(first, [*lead, *map(int, corner)]).T)] for corner in corners]
    cells = np.stack(vertices, axis=1)
    drawn = np.array([values[inside] for values in header.grid.points()])
    mirrored = [corners.index(f"{1 - int(c[0])}{c[1:]}") for c in corners]
    cells = np.where(_are_left_handed(drawn, cells, corners)[:, None], cells[:, mirrored], cells)
    named = dict(zip(domain.coordinates.drawn, drawn, strict=True))
    points = [named.get(name, np.zeros(drawn.shape[1])) for name in "xyz"]
    ends, kinds = len(corners) * np.arange(1, len(cells) + 1), np.full(len(cells), kind, np.uint8)

    def save(stem: str, fields: dict[str, np.ndarray]) -> str:
        values = {name: f.reshape(domain.shape)[inside] for name, f in fields.items()}
        mesh = *points, cells.ravel(), ends, kinds
        return str(vtk.unstructuredGridToVTK(stem, *mesh, pointData=values))

    return save


def _kept_cells(domain: Domain | Forest) -> np.ndarray:
    """For the first point of each cell, whether that is in a leaf."""
    if isinstance(domain, Forest):
        return np.ones((domain.shape[0], *(domain.p - 1,) * domain.ndim), bool)
    kept = domain.present
    for axis in range(domain.ndim):
        kept = kept.repeat(domain.p - 1, axis)
    return kept


def _are_left_handed(points: np.ndarray, cells: np.ndarray, corners: list[str]) -> np.ndarray:
    """Whether each cell's signed volume is negative. That of a surface in space has no sign."""
    signs = np.array([[2 * int(digit) - 1 for digit in corner] for corner in corners])
    if len(points) != signs.shape[1]:
        return np.zeros(len(cells), bool)
    return np.asarray(np.linalg.det(points[:, cells].swapaxes(0, 1) @ signs) < 0)


def _fields(header: Header, state: np.ndarray) -> dict[str, np.ndarray]:
    """One real array for each member, component and part."""
    names = [c if isinstance(c, str) else f"u{c}" for c in header.components or ["u"]]
    members = [f"_member{i}" for i in range(header.ensemble or 0)] or [""]
    arrays = state.reshape(-1, *header.grid.shape, *(1,) * (3 - header.domain.rank))
    fields = {}
    for label, values in zip((n + m for m in members for n in names), arrays, strict=True):
        parts = {"": values}
        if np.iscomplexobj(values):
            parts = {"_real": values.real, "_imag": values.imag, "_abs": np.abs(values)}
        for suffix, part in parts.items():
            # pyevtk copies a name into the XML as it stands.
            safe = html.escape(label + suffix).encode("ascii", "xmlcharrefreplace").decode()
            fields[safe] = np.asfortranarray(part)
    return fields
