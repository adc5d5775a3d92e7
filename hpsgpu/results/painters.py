"""Drawing one panel: a line, an image, or a curved sheet in the plane or in space."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..geometry import chebyshev
from ..geometry.base import Geometry
from ..geometry.domain import Domain

Cut = tuple[int, float] | None  # in 3D, the axis that a slice cuts, and where
Style = dict[str, Any]


def painter(domain: Domain, cut: Cut) -> Painter:
    """What suits this grid."""
    if domain.ndim == 1:
        return GridLine(domain, cut)
    if not domain.is_curved:
        return Image(domain, cut)
    sheet = Sheet(domain, cut)
    return sheet if sheet.plane is not None else Surface(domain, cut)


class Painter(ABC):
    """Resamples a field spectrally, so that it shows no trace of the grid, and draws it.

    Attributes:
        interpolation: From a leaf's points to its pixels, as `chebyshev.interpolation`.
    """

    projection: str | None = None
    interpolation: Callable[[np.ndarray, np.ndarray], np.ndarray] = staticmethod(
        chebyshev.interpolation
    )

    @abstractmethod
    def resample(self, values: np.ndarray) -> np.ndarray:
        """A field at the pixels; NaN in holes."""

    @abstractmethod
    def draw(self, ax: Any, values: np.ndarray, limits: Any, style: Style) -> Any:
        """Draw resampled values, and return the artist."""

    @abstractmethod
    def update(self, ax: Any, artist: Any, values: np.ndarray, limits: Any) -> None:
        """Show other values."""

    @abstractmethod
    def outline(self, ax: Any) -> None:
        """Draw the leaves' edges."""


class GridPainter(Painter):
    """One whose pixels are a tensor product along the axes of a grid."""

    def __init__(self, domain: Domain, cut: Cut) -> None:
        self.domain = domain
        self.shown = [axis for axis in range(domain.ndim) if not cut or axis != cut[0]]
        self.targets = [
            self._pixels(a) if a in self.shown or not cut else np.array([cut[1]])
            for a in range(domain.ndim)
        ]

    @abstractmethod
    def _pixels(self, axis: int) -> np.ndarray:
        """Where to sample along an axis."""

    def outline(self, ax: Any) -> None:
        for line, axis in zip((ax.axvline, ax.axhline), self.shown, strict=False):
            for edge in self.domain.breaks[axis][1:-1]:
                line(edge, color="0.5", linewidth=0.5)

    def resample(self, values: np.ndarray) -> np.ndarray:
        domain, present = self.domain, self.domain.present
        values = values if domain.holes is None else np.where(domain.inside, values, 0)
        for axis in np.argsort([len(points) for points in self.targets], kind="stable"):
            points, lines = self.targets[axis], np.moveaxis(values, axis, -1)
            leaf, unit = domain.leaf_at(axis, points)
            index = domain.leaf_points(axis)[leaf]
            weights = self.interpolation(chebyshev.points(domain.p), unit)
            total: Any = sum(lines[..., i] * w for i, w in zip(index.T, weights.T, strict=True))
            values = np.moveaxis(total, -1, axis)
            present = present.take(leaf, axis)
        return np.squeeze(values if present.all() else np.where(present, values, np.nan))

    def _by_leaf(self, axis: int, count: int) -> np.ndarray:
        """The edges of `count` equal pixels in each leaf."""
        edges = self.domain.breaks[axis]
        return np.interp(np.arange(count * (len(edges) - 1) + 1) / count, range(len(edges)), edges)


class Line(Painter):
    """Against the one axis, which has this `label`."""

    label: str
    targets: list[np.ndarray]

    def draw(self, ax: Any, values: np.ndarray, limits: Any, style: Style) -> Any:
        ax.margins(x=0)
        ax.set_xlabel(self.label)
        return ax.plot(self.targets[0], values, **style)[0]

    def update(self, ax: Any, artist: Any, values: np.ndarray, limits: Any) -> None:
        artist.set_ydata(values)
        ax.update_datalim([(0, limits[0]), (0, limits[1])], updatex=False)
        ax.autoscale_view()


class GridLine(Line, GridPainter):
    """The same on a grid."""

    def __init__(self, domain: Domain, cut: Cut) -> None:
        super().__init__(domain, cut)
        self.label = domain.names[0]

    def _pixels(self, axis: int) -> np.ndarray:
        return self._by_leaf(axis, 128)


class Image(GridPainter):
    """A rectangle."""

    def _pixels(self, axis: int) -> np.ndarray:
        edges = self.domain.breaks[axis]
        finest = 2 * self.domain.p * (edges[-1] - edges[0]) / np.diff(edges).min()
        return np.linspace(edges[0], edges[-1], 2 * int(np.clip(finest, 400, 1200)) + 1)[1::2]

    def draw(self, ax: Any, values: np.ndarray, limits: Any, style: Style) -> Any:
        edges = [self.domain.breaks[axis] for axis in self.shown]
        extent = [e[end] for e in edges for end in (0, -1)]
        options = {"origin": "lower", "extent": extent, "aspect": _aspect(*map(np.ptp, edges))}
        image = ax.imshow(values.T, **options | colours(limits, style))
        ax.figure.colorbar(image, ax=ax, shrink=0.9)
        ax.set(xlabel=self.domain.names[self.shown[0]], ylabel=self.domain.names[self.shown[1]])
        return image

    def update(self, ax: Any, artist: Any, values: np.ndarray, limits: Any) -> None:
        artist.set_data(values.T)


class Sheet(GridPainter):
    """Small quadrilaterals in their true places.

    Attributes:
        corners: Their Cartesian coordinates.
        plane: If the sheet is flat, its coordinates in its plane, with their names.
    """

    across = 320  # pixels along an axis

    def __init__(self, domain: Domain, cut: Cut) -> None:
        super().__init__(domain, cut)
        lines = [self._edges(a) if a in self.shown else t for a, t in enumerate(self.targets)]
        self.corners = np.squeeze(np.broadcast_arrays(*domain.cartesian(np.ix_(*lines))))
        self.plane = plane_of(domain, self.corners, cut)

    def _count(self, axis: int) -> int:
        return max(4, -(-self.across // self.domain.leaves[axis]))

    def _edges(self, axis: int) -> np.ndarray:
        return self._by_leaf(axis, self._count(axis))

    def _pixels(self, axis: int) -> np.ndarray:
        edges = self._edges(axis)
        return np.asarray((edges[1:] + edges[:-1]) / 2)

    def draw(self, ax: Any, values: np.ndarray, limits: Any, style: Style) -> Any:
        assert self.plane
        (first, x), (second, y) = self.plane.items()
        mesh = ax.pcolormesh(x, y, values, **{"rasterized": True} | colours(limits, style))
        ax.figure.colorbar(mesh, ax=ax, shrink=0.9)
        ax.set(xlabel=first, ylabel=second, aspect=_aspect(np.ptp(x), np.ptp(y)))
        return mesh

    def update(self, ax: Any, artist: Any, values: np.ndarray, limits: Any) -> None:
        artist.set_array(values)

    def outline(self, ax: Any) -> None:
        places = np.array(list(self.plane.values())) if self.plane else self.corners
        for lines, axis in zip((places, places.swapaxes(1, 2)), self.shown, strict=True):
            for line in lines[:, :: self._count(axis)].swapaxes(0, 1):
                ax.plot(*line, color="0.5", linewidth=0.5)


class Surface(Sheet):
    """The same in space."""

    projection = "3d"
    across = 120

    def draw(self, ax: Any, values: np.ndarray, limits: Any, style: Style) -> Any:
        c = np.moveaxis(self.corners, 0, -1)
        quadrilaterals = np.stack([c[:-1, :-1], c[1:, :-1], c[1:, 1:], c[:-1, 1:]], axis=2)
        kept = ~np.isnan(values)
        return draw_tiles(ax, quadrilaterals[kept], values[kept], colours(limits, style))

    def update(self, ax: Any, artist: Any, values: np.ndarray, limits: Any) -> None:
        artist.set_array(values[~np.isnan(values)])


def plane_of(domain: Geometry, corners: np.ndarray, cut: Cut) -> dict[str, np.ndarray] | None:
    """If Cartesian `corners` lie in a plane, their coordinates there, with their names."""
    if cut and cut[0] == domain.coordinates.turning:  # a half plane through the axis
        return {"distance from the axis": np.hypot(*corners[:2]), "z": corners[2]}
    if len(corners) == 2:
        names = domain.names if domain.names == ("r", "z") else domain.coordinates.drawn
        return dict(zip(names, corners, strict=True))
    named, size = zip(domain.coordinates.drawn, corners, strict=True), max(map(np.ptp, corners))
    varying = {name: c for name, c in named if np.ptp(c) > 1e-9 * size}
    return varying if len(varying) == 2 else None


def draw_tiles(ax: Any, quadrilaterals: np.ndarray, values: np.ndarray, options: Style) -> Any:
    """Draw `quadrilaterals (count, 4, 3)` in space, and return the artist."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    if ax.name != "3d":
        raise ValueError("This is a surface in space. Make ax with projection='3d'.")
    options = {"antialiased": False, "linewidth": 0} | options
    ends = options.pop("vmin", None), options.pop("vmax", None)
    tiles = Poly3DCollection(quadrilaterals, array=values, **options)
    tiles.set_clim(*ends)
    ax.add_collection3d(tiles)
    for name, places in zip("xyz", quadrilaterals.T, strict=True):
        ax.set(**{f"{name}label": name, f"{name}lim": (places.min(), places.max())})
    ax.set_aspect("equal")
    ax.locator_params(nbins=4)
    ax.figure.colorbar(tiles, ax=ax, shrink=0.7, pad=0.12)
    return tiles


def _aspect(width: float, height: float) -> str:
    return "equal" if 1 / 4 <= width / height <= 4 else "auto"


def colours(limits: Any, style: Style) -> Style:
    """A diverging map about 0 where both signs matter, and then the user's style."""
    low, high = limits
    signed = min(-low, high) > 0.2 * max(-low, high)
    options: Style = {"cmap": "RdBu_r" if signed else "viridis"}
    if "norm" not in style:
        options["vmin"], options["vmax"] = (min(low, -high), max(high, -low)) if signed else limits
    return options | style
