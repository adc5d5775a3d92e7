"""Drawing one panel on a mesh. Each leaf is resampled by itself, since values may jump."""

from typing import Any

import numpy as np

from ..geometry import chebyshev
from ..geometry.meshes.forest import Forest
from ..geometry.meshes.sketch import aspect, outlines, resampled
from .painters import Cut, Line, Painter, Style, colours, draw_tiles, plane_of


def painter(forest: Forest, cut: Cut) -> Painter:
    """What suits this mesh."""
    if forest.ndim == 1:
        return MeshLine(forest)
    sheets = Sheets(forest, cut, 40_000)
    return sheets if sheets.plane else Tiles(forest, cut, 14_000)


class MeshLine(Line):
    """Against the one axis."""

    def __init__(self, forest: Forest) -> None:
        self._forest, self._unit = forest, np.linspace(-1, 1, 64)
        self._order = forest.bounds[0, 0].argsort()
        self.label, self.targets = forest.names[0], [self.resample(forest.nodes[0])]

    def resample(self, values: np.ndarray) -> np.ndarray:
        return resampled(values[self._order], 1, self._unit, self.interpolation).ravel()

    def outline(self, ax: Any) -> None:
        for edge in self._forest.bounds[0, 0, self._order[1:]]:
            ax.axvline(edge, color="0.5", linewidth=0.5)


class Sheets(Painter):
    """Small triangles in their true places, from `about` so many points in all.

    Attributes:
        corners: The Cartesian coordinates of those points, `(coordinates, leaves, n, n)`.
        plane: If they lie in a plane, their coordinates there, with their names.
    """

    def __init__(self, forest: Forest, cut: Cut, about: int) -> None:
        self._leaves: Any = slice(None)
        self._cut = cut
        if cut:
            self._leaves, self._weights = _slice(forest, *cut)
        count = len(forest.boxes[self._leaves])
        least = forest.p if count * forest.p**2 < 10 * about else 3
        self._unit = np.linspace(-1, 1, max(least, round((about / count) ** 0.5)))
        self.corners = self._sheets(forest.drawn)
        self.plane = plane_of(forest, self.corners, cut)

    def _sheets(self, values: np.ndarray) -> np.ndarray:
        if self._cut:
            lines = np.moveaxis(values[..., self._leaves, :, :, :], self._cut[0] - 3, -1)
            values = (lines * self._weights[:, None, None]).sum(axis=-1)
        return resampled(values, 2, self._unit, self.interpolation)

    def resample(self, values: np.ndarray) -> np.ndarray:
        return self._sheets(values).ravel()

    def draw(self, ax: Any, values: np.ndarray, limits: Any, style: Style) -> Any:
        assert self.plane
        (first, x), (second, y) = self.plane.items()
        around = _quadrilaterals(np.arange(x.size).reshape(x.shape))
        triangles = np.vstack([around[:, :3], around[:, [0, 2, 3]]])
        options = {"shading": "gouraud", "rasterized": True} | colours(limits, style)
        artist = ax.tripcolor(x.ravel(), y.ravel(), values, triangles=triangles, **options)
        ax.figure.colorbar(artist, ax=ax, shrink=0.9)
        ax.margins(0)
        ax.grid(False)
        ax.set(xlabel=first, ylabel=second, aspect=aspect(np.ptp(x), np.ptp(y)))
        return artist

    def update(self, ax: Any, artist: Any, values: np.ndarray, limits: Any) -> None:
        artist.set_array(values)

    def outline(self, ax: Any) -> None:
        sides = outlines(np.array(list(self.plane.values())) if self.plane else self.corners)
        apart = np.pad(sides, [(0, 0), (0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        ax.plot(*apart.reshape(-1, sides.shape[-1]).T, color="0.5", linewidth=0.4)


class Tiles(Sheets):
    """The same in space, as quadrilaterals of one colour each."""

    projection = "3d"

    def resample(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(_quadrilaterals(self._sheets(values)).mean(axis=1))

    def draw(self, ax: Any, values: np.ndarray, limits: Any, style: Style) -> Any:
        tiles = np.stack(list(map(_quadrilaterals, self.corners)), axis=-1)
        return draw_tiles(ax, tiles, values, colours(limits, style))


def _quadrilaterals(c: np.ndarray) -> np.ndarray:
    """From `(leaves, n, n)` to the values round each small quadrilateral."""
    return np.stack([c[:, :-1, :-1], c[:, 1:, :-1], c[:, 1:, 1:], c[:, :-1, 1:]], -1).reshape(-1, 4)


def _slice(forest: Forest, axis: int, place: float) -> tuple[np.ndarray, np.ndarray]:
    """The leaves that a plane cuts, and the weights of their points along `axis`."""
    low, high = forest.bounds[:, axis]
    is_cut = (low <= place) & (place < high)
    leaves = np.flatnonzero(is_cut if is_cut.any() else high == place)
    if not leaves.size:
        raise ValueError(
            f"{forest.names[axis]} = {place:g} is outside the mesh, "
            f"[{low.min():g}, {high.max():g}]."
        )
    unit = 2 * (place - low[leaves]) / (high - low)[leaves] - 1
    return leaves, chebyshev.interpolation(chebyshev.points(forest.p), unit)
