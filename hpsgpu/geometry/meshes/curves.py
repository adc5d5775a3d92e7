"""Bent edges: from the nodes that a file has on them, or from the equation of a wall.

An edge from `a` to `b` is `a + s (b - a) + s (1 - s) g(s)`, for `s` in [0, 1]. Its *bend* `g` is a
Chebyshev series. All edges' bends are one array `(coordinates, edges, terms)`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebint

from .. import chebyshev
from ..regions import OfPosition
from .cells import Cells

_STRAIGHT = 1e-10  # of its length: Gmsh places the nodes of a straight edge no better
_NODES = 33  # on an edge that follows an equation
_MOST_MISFIT = 1e-9  # of its length
_MOST_SHIFT = 0.25  # of a point onto its wall, as a share of its shortest edge

_Equation = Callable[[list[np.ndarray]], np.ndarray]


def through_nodes(ends: np.ndarray, nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Those of edges with `ends (coordinates, edges, 2)`, and `nodes` at these inner `places`."""
    start, way = ends[..., :1], np.diff(ends, axis=2)
    offsets, squared = nodes - start - places * way, (way**2).sum(axis=0)
    across = offsets - way * (way * offsets).sum(axis=0) / squared
    slack = _STRAIGHT * np.sqrt(squared) + 8 * np.spacing(abs(ends).max(initial=0))
    is_bent = (np.linalg.norm(across, axis=0) > slack).any(axis=1, keepdims=True)
    to_series = chebyshev.to_coefficients(2 * places - 1).T
    return np.asarray((offsets * is_bent / (places * (1 - places))) @ to_series)


def bend_at(bends: np.ndarray, s: np.ndarray) -> np.ndarray:
    """`g(s)` for `bends (coordinates, edges, terms)` and `s (edges, count)`."""
    return np.asarray(np.einsum("cek,enk->cen", bends, chebyshev.basis(2 * s - 1, bends.shape[2])))


def onto_curves(
    cells: Cells,
    bends: np.ndarray,
    curves: Mapping[str, tuple[OfPosition, np.ndarray]],
    walls: np.ndarray,
) -> tuple[Cells, np.ndarray]:
    """Move the points and bend the edges of each wall, which has a function and these edges.

    A point that also has a straight one of the edges `walls` slides along that.
    """
    straight = np.setdiff1d(walls, np.concatenate([edges for _, edges in curves.values()]))
    ways, ends = np.zeros_like(cells.points), cells.edges[:, straight]
    ways[:, ends] = np.diff(cells.points[:, ends], axis=1) / cells.lengths[straight]
    points, shortest = cells.points.copy(), np.full(cells.points.shape[1], np.inf)
    np.minimum.at(shortest, cells.edges.ravel(), np.tile(cells.lengths, 2))
    own = {name: np.unique(cells.edges[:, edges]) for name, (_, edges) in curves.items()}
    is_shared = np.bincount(np.concatenate(list(own.values()))).max() > 1
    rounds = 50 if is_shared else 1  # in turns, a point on two walls gets to where they cross
    for _ in range(rounds):
        before = points.copy()
        for name, numbers in own.items():
            points[:, numbers] = _projected(
                curves[name][0], points[:, numbers], shortest[numbers], ways[:, numbers]
            )
        if not (abs(points - before) > 1e-14 * shortest).any():
            break
    for name, numbers in own.items():
        shifts = np.linalg.norm(points - cells.points, axis=0)[numbers] / shortest[numbers]
        if (is_far := ~(shifts < _MOST_SHIFT)).any():
            raise ValueError(
                f"curves[{name!r}] is not 0 near {cells.place(cells.points.T[numbers[is_far][0]])}"
                ", a point of that wall. Check its formula and units, and the wall's edges."
            )
    bends = np.pad(bends, [(0, 0), (0, 0), (0, _NODES - 2 - bends.shape[2])])
    functions, groups = zip(*curves.values(), strict=True)
    counts, edges = list(map(len, groups)), np.concatenate(groups)
    ends = points[:, cells.edges[:, edges].T]
    bends[:, edges], misfit = _along_curve(_joined(functions, counts), ends, cells.lengths[edges])
    if (is_off := ~(misfit < _MOST_MISFIT)).any():
        name = list(curves)[np.cumsum(counts).searchsorted(is_off.argmax(), "right")]
        raise ValueError(
            f"curves[{name!r}] has a kink, or turns too far, along "
            f"{cells.describe_edge(edges[is_off][0])}. Give the wall more points, and one at "
            "each kink."
        )
    is_needed = (abs(bends) > 1e-14 * cells.lengths[:, None]).any(axis=(0, 1))
    return replace(cells, points=points), bends[..., : 1 + np.flatnonzero(is_needed).max(initial=0)]


def _joined(functions: Sequence[_Equation], counts: list[int]) -> _Equation:
    """One for the edges of several walls, which has each function for so many in turn."""
    ends = np.cumsum([0, *counts])

    def function(point: list[np.ndarray]) -> np.ndarray:
        parts = zip(functions, ends, ends[1:], strict=False)
        return np.concatenate([f([c[:, a:b] for c in point]) for f, a, b in parts], axis=1)

    return function


def _projected(
    function: _Equation, points: np.ndarray, sizes: np.ndarray, ways: Any = 0
) -> np.ndarray:
    """Newton's method along the unit `ways`; where those are 0 or graze the curve, along the
    gradient. It gives NaN where there is none.
    """
    steps = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]).reshape(2, 5, *(1,) * (points.ndim - 1))
    with np.errstate(all="ignore"):
        for _ in range(30):
            values = function(list(points[:, None] + 1e-5 * sizes * steps)).astype(float)
            slope = (values[1::2] - values[2::2]) / (2e-5 * sizes)
            way = np.where(
                (ways * slope).sum(axis=0) ** 2 > 0.01 * (slope**2).sum(axis=0), ways, slope
            )
            move = np.where(values[0] == 0, 0, values[0] * way / (way * slope).sum(axis=0))
            points = points - move
            if not (abs(move) > 1e-10 * sizes).any():
                break
    return points


@cache
def _matrices() -> tuple[np.ndarray, np.ndarray]:
    """From the nodes to their series, and to its integral from the first node to each."""
    line = chebyshev.points(_NODES)
    to_series = chebyshev.to_coefficients(line)
    return to_series, chebyshev.basis(line, _NODES + 1) @ chebint(to_series, lbnd=-1)


def _along_curve(
    function: _Equation, ends: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bends, and their relative misfit.

    Nodes spaced by arc length suit a circle, and nodes over the chord a wave. The smoother wins.
    """
    line, sizes, chord = chebyshev.points(_NODES), lengths[:, None], np.diff(ends, axis=2)
    places, (to_series, to_integral) = (line + 1) / 2, _matrices()
    nodes = ends[..., :1] + places * chord
    across = np.array([-chord[1], chord[0]]) / np.linalg.norm(chord, axis=0)
    nodes[..., 1:-1] = _projected(function, nodes[..., 1:-1], sizes, across)
    over_chord = nodes.copy()
    with np.errstate(all="ignore"):
        for _ in range(3):
            speed = np.linalg.norm(nodes @ chebyshev.derivatives(_NODES)[0].T, axis=0)
            arc, series = speed @ to_integral.T, (nodes - nodes[..., :1]) @ to_series.T
            moved = (line - (arc - places * arc[:, -1:]) / speed).clip(-1, 1)[:, 1:-1]
            nodes[..., 1:-1] = _projected(
                function, nodes[..., :1] + bend_at(series, (moved + 1) / 2), sizes
            )
    both = (np.array([over_chord, nodes]) - ends[..., :1]) @ to_series.T
    roughness = (abs(both[..., 12:]) * np.arange(12, _NODES) ** 4).sum(axis=(1, 3))
    is_arc = (roughness[1] < roughness[0])[:, None]
    nodes, series = np.where(is_arc, nodes, over_chord), np.where(is_arc, both[1], both[0])
    rounding = 64 * np.spacing(abs(ends).max())
    misfit = (abs(series[..., -4:]).max(axis=(0, 2)) - rounding) / lengths
    # Rounding in the last terms would be amplified in the Jacobian.
    last = _NODES - (abs(series).max(axis=0) > rounding / 16)[:, ::-1].argmax(axis=1)
    bends = through_nodes(ends, nodes[..., 1:-1], places[1:-1])
    return bends * (np.arange(_NODES - 2) < last[:, None] - 2), misfit
