"""The argument `walls`: which edges have which names."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..base import WallNames
from ..regions import Region
from .cells import Cells


def named_edges(
    cells: Cells, walls: Mapping[str, Any], region: Callable[[Any, str], Region]
) -> dict[str, np.ndarray]:
    """The edges of each wall. `region` binds a user's function."""
    outer, found = np.flatnonzero(cells.users == 1), {}
    middles = cells.points[:, cells.edges[:, outer]].mean(axis=1)
    for name, given in walls.items():
        label = f"The wall {name!r}"
        if callable(given):
            found[name] = outer[region(given, label).holds(list(middles))]
        else:
            found[name] = _of_pairs(cells, given, label)
        if not found[name].size:
            raise ValueError(
                f"{label} has no edge. A function picks edges of the boundary by their midpoints, "
                "which lie on the chords of a curved wall: check its units, and leave room for "
                "rounding. For a wall inside, give pairs of point numbers."
            )
    return found


def _of_pairs(cells: Cells, given: Any, label: str) -> np.ndarray:
    try:
        pairs = np.atleast_2d(list(given))
    except (TypeError, ValueError):
        pairs = np.zeros((1, 1))
    if not pairs.size:
        return np.empty(0, np.intp)
    if pairs.dtype.kind not in "iu" or pairs.shape[1:] != (2,):
        raise TypeError(
            f"{label} must be a function of position, or pairs of point numbers, as in "
            f"[(0, 1), (1, 2)]; got {given!r}."
        )
    edges = cells.edge_between(pairs.T.astype(np.int64))
    is_lost = (edges < 0) | ((pairs < 0) | (pairs >= cells.points.shape[1])).any(axis=1)
    if is_lost.any():
        raise ValueError(
            f"{label} has the pair {tuple(pairs[is_lost.argmax()].tolist())}, but no cell has an "
            "edge between those points. List each edge of the wall, by its two ends."
        )
    return np.unique(edges)


def number_walls(
    cells: Cells, named: Mapping[str, np.ndarray], on_axis: np.ndarray
) -> tuple[np.ndarray, WallNames]:
    """The wall of each edge, or -1. Edges with the same names and of one kind make a wall."""
    marks = np.zeros((len(cells.users), len(named) + 2), bool)
    for column, edges in enumerate(named.values()):
        marks[edges, column] = True
    marks[:, -2], marks[:, -1] = on_axis, cells.users == 1
    is_wall, numbers = marks.any(axis=1), np.full(len(marks), -1)
    kinds, kind = np.unique(~marks[is_wall], axis=0, return_inverse=True)
    kinds, numbers[is_wall] = ~kinds, kind.ravel()
    names, labels, keys = list(named), [], []
    for number, row in enumerate(kinds):
        own = sorted(np.flatnonzero(row[:-2]), key=lambda column: kinds[:, column].sum())
        keys.append((*(names[column] for column in own), *"*" * bool(row[-1])))
        example = cells.describe_edge(int((numbers == number).argmax()))
        labels.append(
            f"the wall {names[own[0]]!r}" if own else f"the edges with no name, as {example}"
        )
    collapsed, outer = (frozenset(np.flatnonzero(kinds[:, k]).tolist()) for k in (-2, -1))
    inner = frozenset(range(len(kinds))) - outer
    return numbers, WallNames(
        tuple(labels), tuple(keys), frozenset(), collapsed, inner, outer - collapsed
    )
