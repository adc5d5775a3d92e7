"""The picture of a mesh: its leaves, and its walls and regions by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._extras import require
from .. import chebyshev
from .forest import Forest

_REST = "* (no name)"


def resampled(
    values: np.ndarray, ndim: int, unit: np.ndarray, interpolation: Any = chebyshev.interpolation
) -> np.ndarray:
    """`values (..., leaves, p, ...)` at the places `unit` along each axis of the leaves."""
    matrix = interpolation(chebyshev.points(values.shape[-1]), unit)
    for axis in range(-ndim, 0):
        values = chebyshev.along(matrix, values, axis)
    return values


def outlines(sheets: np.ndarray) -> np.ndarray:
    """From `(coordinates, leaves, n, n)` to each leaf's sides `(leaves, 4, n, coordinates)`."""
    ends = [sheets.take(end, axis) for axis in (2, 3) for end in (0, -1)]
    return np.array(ends).transpose(2, 0, 3, 1)


def axis_labels(forest: Forest) -> tuple[str, ...]:
    """The names of the coordinates in a picture."""
    return forest.names if forest.names == ("r", "z") else forest.coordinates.drawn


def aspect(width: float, height: float) -> str:
    """That of the axes for a picture of this size: true, unless it would be a sliver."""
    return "equal" if height <= 8 * width <= 64 * height else "auto"


def draw(forest: Forest, walls: Sequence[str], ax: Any) -> Any:
    """See `Mesh.plot`."""
    is_straight = not forest.patches.bulges.size and forest.coordinates.kind == "cartesian"
    count = 2 if is_straight else 5 + round(60 / len(forest.boxes) ** 0.5) // (forest.ndim - 1 or 1)
    points = resampled(forest.drawn, forest.ndim, np.linspace(-1, 1, count))
    if len(points) == 1:  # a line is drawn as a strip
        points = np.array(np.broadcast_arrays(points[0][..., None], np.linspace(0, 1, count)))
    elif forest.ndim == 1:
        points = points[..., None].repeat(count, -1)
    in_space = len(points) == 3
    if ax is None:
        figure = require("matplotlib.pyplot", "plot").figure(
            figsize=(6.4, 4.4), layout="constrained"
        )
        ax = figure.add_subplot(projection="3d" if in_space else None)
    elif in_space and ax.name != "3d":
        raise ValueError("This mesh lies in space. Make ax with projection='3d'.")
    pen = _Pen(ax, in_space)
    sides = _sides(points, forest.ndim)
    regions = {name: marks[forest.boxes.patch] for name, marks in forest.regions.items()}
    tints = require("matplotlib", "plot").colormaps["Pastel2"].colors
    for number, name in enumerate(sorted(regions, key=lambda name: -regions[name].sum())):
        own = points[:, regions[name]]
        sheets = own if forest.ndim < 3 else np.hstack(_faces(own))
        pen.fill(_rings(outlines(sheets)), tints[number % len(tints)], name)
    pen.lines(sides, "0.55", 0.4)
    keys = forest.walls.keys
    chosen = {name: [n for n, own in enumerate(keys) if name in own] for name in walls}
    nameless = {n for n, own in enumerate(keys) if own == ("*",)}
    chosen[_REST] = list(nameless - forest.walls.collapsed)
    chosen["(the axis)"] = list(nameless & forest.walls.collapsed)
    marks = {name: np.isin(forest.side_walls, numbers) for name, numbers in chosen.items()}
    for number, name in enumerate(sorted(marks, key=lambda name: -marks[name].sum())):
        if marks[name].any():
            lines = sides[:, : 2 * forest.ndim][marks[name]]
            pen.lines(lines, "k" if name == _REST else f"C{number}", 1 if in_space else 2, name)
    pen.frame(points, axis_labels(forest))
    return ax


def _faces(cubes: np.ndarray) -> list[np.ndarray]:
    return [cubes.take(end, axis) for axis in (2, 3, 4) for end in (0, -1)]


def _sides(points: np.ndarray, ndim: int) -> np.ndarray:
    """A line for each side of each leaf. In 3D it goes round the side."""
    if ndim < 3:
        return outlines(points)
    return np.stack([_rings(outlines(face)) for face in _faces(points)], axis=1)


def _rings(sides: np.ndarray) -> np.ndarray:
    return np.hstack([sides[:, 0], sides[:, 3], sides[:, 1, ::-1], sides[:, 2, ::-1]])


class _Pen:
    """Draws in the plane or in space."""

    def __init__(self, ax: Any, in_space: bool) -> None:
        self._ax, self._in_space, self._legend = ax, in_space, list[tuple[Any, str]]()
        flat, solid = (
            require(m, "plot") for m in ("matplotlib.collections", "mpl_toolkits.mplot3d.art3d")
        )
        self._lines = solid.Line3DCollection if in_space else flat.LineCollection
        self._polygons = solid.Poly3DCollection if in_space else flat.PolyCollection

    def _add(self, artist: Any, name: str) -> None:
        (self._ax.add_collection3d if self._in_space else self._ax.add_collection)(artist)
        self._legend += [(artist, name.replace("$", r"\$"))] * bool(name)

    def lines(self, lines: np.ndarray, colour: Any, width: float, name: str = "") -> None:
        self._add(
            self._lines(lines.reshape(-1, *lines.shape[-2:]), colors=colour, linewidths=width), name
        )

    def fill(self, rings: np.ndarray, colour: Any, name: str) -> None:
        alpha = 0.3 if self._in_space else 1
        self._add(self._polygons(rings, facecolors=colour, linewidths=0, alpha=alpha), name)

    def frame(self, points: np.ndarray, labels: Sequence[str]) -> None:
        ax, sizes = self._ax, [np.ptp(values) for values in points]
        for axis, label, values, size in zip("xyz", labels, points, sizes, strict=False):
            margin = 0.03 * (size or max(sizes))
            ax.set(
                **{
                    f"{axis}label": label,
                    f"{axis}lim": (values.min() - margin, values.max() + margin),
                }
            )
        if len(labels) == 1:
            ax.set(yticks=[], ylim=(-4, 5))
        else:
            ax.set_aspect("equal" if self._in_space else aspect(*sizes))
        ax.locator_params(nbins=4 if self._in_space else 6)
        if self._legend:
            handles, names = zip(*self._legend, strict=True)
            ax.legend(
                handles,
                names,
                loc="upper left",
                bbox_to_anchor=(1.02 + 0.1 * self._in_space, 1),
                fontsize="small",
            )
