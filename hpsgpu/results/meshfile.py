"""How format 3 spells a mesh: as plain arrays, and one attribute of JSON for its names."""

import json
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from ..geometry.base import WallNames
from ..geometry.coordinates import Coordinates
from ..geometry.meshes.boxes import ONE, Boxes
from ..geometry.meshes.forest import Forest
from ..geometry.meshes.patches import Patches

ATTRIBUTE = "mesh"
# The dimensions of each variable. Those that would be empty are left out.
DIMENSIONS = {
    "leaf_patch": ("leaf",),
    "leaf_low": ("leaf", "axis"),
    "leaf_high": ("leaf", "axis"),
    "patch_corners": ("coordinate", "patch", "corner"),
    "patch_faces": ("patch", "side"),
    "patch_spans": ("patch", "side", "end"),
    "patch_walls": ("patch", "side"),
    "patch_bulge": ("patch",),
    "patch_widths": ("patch", "axis"),
    "patch_regions": ("region", "patch"),
    "bulges": ("coordinate", "bulge", "degree_i", "degree_j"),
}


def variables(forest: Forest) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Its tables, each with its dimensions."""
    patches, boxes = forest.patches, forest.boxes
    tables = {
        "leaf_patch": boxes.patch,
        "leaf_low": boxes.low,
        "leaf_high": boxes.high,
        "patch_corners": patches.corners.reshape(*patches.corners.shape[:2], -1),
        "patch_faces": patches.faces,
        "patch_spans": patches.spans.astype(np.int8),
        "patch_walls": patches.walls,
        "patch_bulge": patches.bent,
        "patch_widths": patches.widths,
        "patch_regions": np.array(list(forest.regions.values()), np.int8),
        "bulges": patches.bulges,
    }
    return {name: (DIMENSIONS[name], table) for name, table in tables.items() if table.size}


def description(forest: Forest) -> str:
    """All else."""
    said = {
        "coordinates": asdict(forest.coordinates),
        "walls": asdict(forest.walls),
        "regions": list(forest.regions),
        "periodic": forest.periodic,
        "is_upright": forest.is_upright,
    }
    return json.dumps(said, default=sorted)


def forest_from(
    text: str, p: int, table: Callable[[str], np.ndarray], points: Callable[[], np.ndarray]
) -> Forest:
    """The inverse of both. `table` reads a variable, and `points` the Cartesian positions."""
    said = json.loads(text)
    system, walls = said["coordinates"], said["walls"]
    axes = (tuple(system[name]) for name in ("names", "directions"))
    coordinates = Coordinates(system["kind"], next(axes), next(axes), system["is_plane"])
    sets = (frozenset(walls[name]) for name in ("periodic", "collapsed", "inner", "open"))
    names = WallNames(tuple(walls["labels"]), tuple(map(tuple, walls["keys"])), *sets)
    boxes = Boxes(*(table(f"leaf_{name}").astype(np.int64) for name in ("patch", "low", "high")))
    corners, bent = table("patch_corners"), table("patch_bulge").astype(np.int64)
    patches = Patches(
        corners.reshape(*corners.shape[:2], *(2,) * boxes.low.shape[1]),
        bent,
        table("bulges") if bent.max() >= 0 else np.zeros((len(corners), 0, 2, 2)),
        table("patch_faces").astype(np.int64),
        table("patch_spans").astype(np.int64),
        table("patch_walls").astype(np.int64),
        table("patch_widths"),
        said["is_upright"],
    )
    marks = table("patch_regions") > 0 if said["regions"] else ()
    regions = dict(zip(said["regions"], marks, strict=True))
    positions = points() if coordinates.kind == "mapped" else None
    return Forest(
        p, coordinates, patches, boxes, names, regions, tuple(said["periodic"]), positions
    )


def is_whole(forest: Forest) -> bool:
    """Whether its leaves fill its patches."""
    shares = (forest.boxes.widths / ONE).prod(axis=1)
    filled = np.bincount(forest.boxes.patch, shares, len(forest.patches))
    return len(filled) == len(forest.patches) and bool(abs(filled - 1).max() < 1e-13)
