"""Gmsh's models, as a `Drawing`."""

import codecs
import re
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._extras import require
from .drawing import Block, Drawing, refuse_solids
from .forest import Forest
from .shaping import FoldedError

SUFFIXES = (".geo", ".step", ".stp", ".brep", ".iges", ".igs")
_ORDER = 8  # of the edges in a mesh that is made here
_PER_TURN = 24, 48, 96, 192  # edges round a circle, one after another while bent cells fold
_CHANGED = "Mesh.SecondOrderIncomplete", "Mesh.SecondOrderLinear", "Mesh.MeshSizeFromCurvature"

Build = Callable[[Drawing], Forest]


def _gmsh() -> Any:
    try:
        return require("gmsh", "mesh")
    except OSError as error:
        raise ImportError(
            f"Gmsh is installed, but cannot be loaded ({error}). It needs the system's OpenGL "
            "libraries; on Debian, install libglu1-mesa, libxcursor1, libxft2 and libxinerama1."
        ) from error


def current(build: Build) -> Forest:
    """The current model. A mesh that is made for it is removed again, or it would grow stale."""
    gmsh, label = _gmsh(), "Gmsh's model"
    if not gmsh.isInitialized():
        raise ValueError(
            "Gmsh has no model. Call gmsh.initialize() and draw one, or use Mesh.read."
        )
    if _is_meshed(gmsh.model, label):
        return build(_drawing(gmsh.model))
    with ExitStack() as restore:
        _keep_options(gmsh, _CHANGED, restore)
        restore.callback(gmsh.model.mesh.clear)
        return _meshed(gmsh, label, build)


def read(path: Path, build: Build) -> Forest:
    """A drawn part, or a mesh in Gmsh's own format. The user's open model stays as it is."""
    gmsh, data = _gmsh(), path.read_bytes()
    with ExitStack() as restore:
        if gmsh.isInitialized():
            restore.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
            restore.callback(gmsh.model.remove)
            named = map(bytes.decode, re.findall(rb"\b((?:Mesh|Geometry)\.\w+)\s*=", data))
            _keep_options(gmsh, [*_CHANGED, *named], restore)
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            restore.callback(gmsh.finalize)
            gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.add("hpsgpu")
        source = path
        if data.startswith(codecs.BOM_UTF8):
            source = Path(restore.enter_context(tempfile.TemporaryDirectory()), path.name)
            source.write_bytes(data.removeprefix(codecs.BOM_UTF8))
        try:
            gmsh.merge(str(source))
        except Exception as error:  # Gmsh raises no other kind
            raise ValueError(
                f"Gmsh cannot read {path}: it is truncated, or has a mistake ({error})."
            ) from None
        if path.suffix.lower() in SUFFIXES:
            return _meshed(gmsh, str(path), build)
        _is_meshed(gmsh.model, str(path))
        return build(_drawing(gmsh.model))


def _keep_options(gmsh: Any, names: Iterable[str], restore: ExitStack) -> None:
    for name in names:
        with suppress(Exception):  # it is no number
            restore.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))


def _is_meshed(model: Any, label: str) -> bool:
    """Whether all its surfaces are. A model that cannot give a `Mesh` is refused."""
    if model.getEntities(3):
        raise refuse_solids(f"{label} has a volume, which would take tetrahedra")
    if not (surfaces := model.getEntities(2)):
        raise ValueError(f"{label} has no surface. Draw one, and synchronize the model.")
    return all(len(model.mesh.getElementTypes(*surface)) for surface in surfaces)


def _meshed(gmsh: Any, label: str, build: Build) -> Forest:
    """With bent edges; and with more of them, where a thin part would fold its cells."""
    model, finer = gmsh.model, list(_PER_TURN)
    for name in _CHANGED[:2]:
        gmsh.option.setNumber(name, 0)
    while True:
        is_meshed = _is_meshed(model, label)
        try:
            if not is_meshed:
                model.mesh.generate(2)
            model.mesh.setOrder(1)
            model.mesh.setOrder(max(_ORDER, int(gmsh.option.getNumber("Mesh.ElementOrder"))))
        except Exception as error:
            raise ValueError(f"Gmsh cannot mesh {label}: {error}") from None
        if not _is_meshed(model, label):
            raise ValueError(
                f"Gmsh has left a surface of {label} without cells. Check its outline."
            )
        try:
            return build(_drawing(model))
        except FoldedError as error:
            if not finer:
                error.add_note("In Gmsh, set a smaller Mesh.MeshSizeMax.")
                raise
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", finer.pop(0))
        model.mesh.clear()


def _drawing(model: Any) -> Drawing:
    tags, coordinates, _ = model.mesh.getNodes()
    drawing, ascending = Drawing(np.array(coordinates).reshape(-1, 3)), tags.argsort()
    has_groups = bool(model.getPhysicalGroups(1) or model.getPhysicalGroups(2))
    for dim, entity in (*model.getEntities(1), *model.getEntities(2)):
        groups = [abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dim, entity)]
        names = [model.getPhysicalName(dim, tag) or str(tag) for tag in groups]
        for kind, cells, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            _, _, order, _, _, corners = model.mesh.getElementProperties(kind)
            rows = ascending[tags.searchsorted(nodes, sorter=ascending)].reshape(len(cells), -1)
            every = dict.fromkeys(names if has_groups else [str(entity)], np.arange(len(rows)))
            drawing.add(Block(corners, order, rows), every)
    return drawing
