"""ParaView time series: an index `name.pvd`, and a rectilinear grid per snapshot beside it."""

from __future__ import annotations

import html
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .._extras import require
from .files import replacing, require_replaceable
from .header import FORMAT, MARK, Header


def write(path: Path, header: Header, t: np.ndarray, u: Any) -> None:
    """Write the snapshots to the folder `name_files`, and then the index."""
    vtk = require("pyevtk.hl", "io")
    folder = path.with_name(f"{path.stem}_files")
    require_replaceable(folder, lambda f: all(p.match("snapshot_*.vtr") for p in f.iterdir()))
    axes = [*map(np.array, header.grid.axes), *[np.zeros(1)] * (3 - header.grid.ndim)]
    index = ElementTree.Element(
        "VTKFile", {"type": "Collection", "version": "0.1", MARK: str(FORMAT)}
    )
    collection = ElementTree.SubElement(index, "Collection")
    with replacing(path) as draft, replacing(folder) as drafts:
        drafts.mkdir()
        for i, time in enumerate(t):
            name = f"snapshot_{i:06d}"
            vtk.gridToVTK(str(drafts / name), *axes, pointData=_fields(header, u[i]))
            entry = {"timestep": repr(float(time)), "file": f"{folder.name}/{name}.vtr"}
            ElementTree.SubElement(collection, "DataSet", entry)
        ElementTree.indent(index)
        ElementTree.ElementTree(index).write(draft, encoding="utf-8", xml_declaration=True)


def _fields(header: Header, state: np.ndarray) -> dict[str, np.ndarray]:
    """One real array for each member, component and part."""
    names = [c if isinstance(c, str) else f"u{c}" for c in header.components or ["u"]]
    members = [f"_member{i}" for i in range(header.ensemble or 0)] or [""]
    arrays = state.reshape(-1, *header.grid.shape, *(1,) * (3 - header.grid.ndim))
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
