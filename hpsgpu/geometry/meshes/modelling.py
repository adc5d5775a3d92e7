"""Gmsh's models, as a `Drawing`."""

import codecs
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._extras import require
from .drawing import Drawing, refuse_solids

SUFFIXES = (".geo", ".step", ".stp", ".brep", ".iges", ".igs")
_ORDER = 8  # of the edges in a mesh that is made here


def _gmsh() -> Any:
    try:
        return require("gmsh", "mesh")
    except OSError as error:
        raise ImportError(
            f"Gmsh is installed, but cannot be loaded ({error}). It needs the system's OpenGL "
            "libraries; on Debian, install libglu1-mesa, libxcursor1, libxft2 and libxinerama1."
        ) from error


def current() -> Drawing:
    """The current model, which is meshed if it is not yet."""
    gmsh = _gmsh()
    if not gmsh.isInitialized():
        raise ValueError(
            "Gmsh has no model. Call gmsh.initialize() and draw one, or use Mesh.read."
        )
    return _drawing(gmsh, "Gmsh's model")


def read(path: Path) -> Drawing:
    """The mesh of a drawn part. A model that the user has open stays as it is."""
    gmsh, data = _gmsh(), path.read_bytes()
    with _own_model(gmsh), tempfile.TemporaryDirectory() as folder:
        source = path
        if data.startswith(codecs.BOM_UTF8):
            (source := Path(folder, path.name)).write_bytes(data.removeprefix(codecs.BOM_UTF8))
        try:
            gmsh.merge(str(source))
        except Exception as error:  # Gmsh raises no other kind
            raise ValueError(
                f"Gmsh cannot read {path}: it is truncated, or has a mistake ({error})."
            ) from None
        return _drawing(gmsh, str(path))


@contextmanager
def _own_model(gmsh: Any) -> Iterator[None]:
    with ExitStack() as restore:
        if gmsh.isInitialized():
            restore.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
            restore.callback(gmsh.model.remove)
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            restore.callback(gmsh.finalize)
            gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.add("hpsgpu")
        yield


def _drawing(gmsh: Any, label: str) -> Drawing:
    model = gmsh.model
    if model.getEntities(3):
        raise refuse_solids(f"{label} has a volume, which would take tetrahedra")
    if not model.getEntities(2):
        raise ValueError(f"{label} has no surface. Draw one, and synchronize the model.")
    if not len(model.mesh.getElementTypes(2)):
        try:
            model.mesh.generate(2)
            if gmsh.option.getNumber("Mesh.ElementOrder") == 1:
                model.mesh.setOrder(_ORDER)
        except Exception as error:
            raise ValueError(f"Gmsh cannot mesh {label}: {error}") from None
    tags, coordinates, _ = model.mesh.getNodes()
    drawing, order = Drawing(coordinates.reshape(-1, 3)), tags.argsort()
    has_groups = bool(model.getPhysicalGroups(1) or model.getPhysicalGroups(2))
    for dim, entity in (*model.getEntities(1), *model.getEntities(2)):
        groups = [abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dim, entity)]
        names = [model.getPhysicalName(dim, tag) or str(tag) for tag in groups]
        for kind, cells, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            corners = model.mesh.getElementProperties(kind)[5]
            rows = order[tags.searchsorted(nodes, sorter=order)].reshape(len(cells), -1)
            every = dict.fromkeys(names if has_groups else [str(entity)], np.arange(len(rows)))
            drawing.add(corners, rows, every)
    if not drawing.blocks:
        raise ValueError(f"Gmsh has made no cell of {label}. Check that its outline is closed.")
    return drawing
