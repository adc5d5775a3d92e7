"""The mesh that users see."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import instance, real_number, real_numbers, whole_number
from ...backend import Array
from .. import chebyshev
from ..grid import Grid, PointMass, checked_p, domain_of, given_point, given_values
from ..regions import Region
from . import building, calculus, modelling, reading, refining, sketch
from .drawing import Drawing, drawn, named
from .forest import Forest


class Mesh:
    """Triangles and quadrilaterals in the plane or in space. It goes wherever a `Grid` does.

    A quadrilateral is one leaf, and a triangle is cut into three. An array on it is
    `u[..., leaf, i, j]`, so a value may jump between leaves.

    Args:
        points: `(n, 2)`, or `(n, 3)` for a surface.
        cells: Rows of 3 or 4 point numbers, mixed, either way round.
        p: Points per leaf and axis, from 3 to 64.
        walls: By name, a function of position that picks edges of the boundary by their midpoints,
            or pairs of point numbers. Pairs may lie inside, where a condition cuts the domain.
        regions: By name, a function that holds at its cells' centres, or cell numbers.
        curves: By a wall's name, a function of `x, y` that is 0 on the true wall.
        coordinates: `"cylindrical"` takes `x, y` for `r, z`.

    Attributes:
        p: Points per leaf and axis.
        ndim: The number of a leaf's axes.
        shape: `(leaves, p, p)`, with a `p` for each axis.
        walls: The names of its walls.
        regions: The names of its regions.

    Examples:
        >>> hps.Mesh([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)], p=8).shape
        (3, 8, 8)
    """

    def __init__(
        self,
        points: Any,
        cells: Any,
        p: int = 10,
        *,
        walls: Mapping[str, Any] | None = None,
        regions: Mapping[str, Any] | None = None,
        curves: Mapping[str, Callable[..., Any]] | None = None,
        coordinates: str | None = None,
    ) -> None:
        drawing = named(drawn(points, cells), walls, regions)
        self._adopt(building.from_drawing(drawing, checked_p(p), curves, coordinates))

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        p: int = 10,
        *,
        scale: float = 1,
        walls: Mapping[str, Any] | None = None,
        regions: Mapping[str, Any] | None = None,
        curves: Mapping[str, Callable[..., Any]] | None = None,
        coordinates: str | None = None,
    ) -> Mesh:
        """A file that meshio reads, with its names and curved edges; or a part that Gmsh meshes.

        Parts are `.geo`, `.step` and `.brep`. `scale` multiplies lengths, and functions take the
        scaled ones. `walls` and `regions` add to the file's, or replace those of the same name.

        Examples:
            >>> import meshio
            >>> corners = [(0.0, 0, 0), (40, 0, 0), (0, 30, 0)]  # in mm
            >>> meshio.write_points_cells("part.vtu", corners, {"triangle": [(0, 1, 2)]})
            >>> hps.Mesh.read("part.vtu", scale=1e-3)
            Mesh([0, 0.04] x [0, 0.03], 3 leaves, p=10)
        """
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a path, got {path!r}.")
        source, p, scale = Path(path).expanduser(), checked_p(p), real_number(scale, "scale", 0)
        if not source.is_file():
            raise FileNotFoundError(f"There is no file {source.absolute()}.")

        def build(drawing: Drawing) -> Forest:
            drawing.points *= scale
            return building.from_drawing(named(drawing, walls, regions), p, curves, coordinates)

        if source.suffix.lower() in modelling.SUFFIXES:
            return mesh_of(modelling.read(source, build))
        try:
            return mesh_of(build(reading.read(source)))
        except reading.BeyondMeshioError as error:
            try:
                return mesh_of(modelling.read(source, build))
            except ImportError:
                raise error from None

    @classmethod
    def from_gmsh(cls, p: int = 10, *, scale: float = 1, coordinates: str | None = None) -> Mesh:
        """Gmsh's current model, with its names. If it has no mesh yet, one of order 8 is made.

        Examples:
            >>> import gmsh
            >>> gmsh.initialize()
            >>> tag = gmsh.model.occ.addDisk(0, 0, 0, 20, 20)  # in mm
            >>> gmsh.model.occ.synchronize()
            >>> disc = hps.Mesh.from_gmsh(scale=1e-3)
            >>> gmsh.finalize()
        """
        p, scale = checked_p(p), real_number(scale, "scale", 0)

        def build(drawing: Drawing) -> Forest:
            drawing.points *= scale
            return building.from_drawing(drawing, p, None, coordinates)

        return mesh_of(modelling.current(build))

    @classmethod
    def from_grid(cls, grid: Grid) -> Mesh:
        """The leaves of a grid, in C order, with its sides, holes, regions and coordinates.

        Examples:
            >>> hps.Mesh.from_grid(hps.Grid([(0, 1), (0, 1)], 2, p=8)).shape
            (4, 8, 8)
        """
        instance(grid, "grid", Grid)
        return mesh_of(building.from_grid(domain_of(grid)))

    def _adopt(self, forest: Forest) -> None:
        self._forest, self.p, self.ndim, self.shape = forest, forest.p, forest.ndim, forest.shape
        walls = forest.walls
        kept = [keys for number, keys in enumerate(walls.keys) if number not in walls.periodic]
        # On a grid, the name of an axis is only short for its two sides.
        names = (name for keys in kept for name in (keys[:1] if forest.is_upright else keys))
        self.walls = tuple(name for name in dict.fromkeys(names) if name != "*")
        self.regions = tuple(forest.regions)

    def refined(self, where: Callable[..., Any] | None = None, levels: int = 1) -> Mesh:
        """A mesh whose leaves are halved along each axis, `levels` times.

        Args:
            where: A function of position. If given, only leaves in which it holds somewhere.
            levels: How often.

        Examples:
            >>> hps.Mesh.from_grid(grid).refined(lambda x: x < 0.2).shape
            (5, 12)
        """
        region = None if where is None else Region(where, "where", self._forest)
        return mesh_of(refining.halved(self._forest, region, whole_number(levels, "levels", 0)))

    def graded(self, point: Any, levels: int) -> Mesh:
        """A mesh whose leaves at the vertex `point` shrink to a quarter, `levels` times.

        Examples:
            >>> hps.Mesh.from_grid(grid).graded(0, 3).shape
            (7, 12)
        """
        names = self._forest.names
        place = np.ravel(real_numbers(point, "point", f"the coordinates {', '.join(names)}"))
        if len(place) != len(names):
            raise ValueError(f"point must be the coordinates {', '.join(names)}; got {point!r}.")
        return mesh_of(
            refining.graded(self._forest, place.tolist(), whole_number(levels, "levels", 0))
        )

    def points(self) -> tuple[np.ndarray, ...]:
        """The Cartesian coordinates of every point; `r, z` on a cylindrical mesh.

        Examples:
            >>> (x,) = hps.Mesh.from_grid(grid).points()
        """
        return tuple(self._forest.drawn)

    def integrate(self, u: Array, *, conserved: bool = False) -> Any:
        """The integral of `u` over its last axes, with the true volume or area.

        If `conserved`, it is the sum that the scheme conserves, as in `Solution.total`.

        Examples:
            >>> triangle = hps.Mesh([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])
            >>> print(triangle.integrate(np.ones(triangle.shape)).round(12))
            0.5
        """
        unit = chebyshev.weights(self.p, is_inner=conserved)
        return calculus.integrate(self._forest, given_values(u, self._forest), unit)

    def gradient(self, u: Array) -> tuple[np.ndarray, ...]:
        """The physical components of the gradient, as each leaf has them.

        Examples:
            >>> mesh = hps.Mesh.from_grid(grid)
            >>> (ux,) = mesh.gradient(mesh.points()[0] ** 2)
        """
        return calculus.gradient(self._forest, given_values(u, self._forest))

    def interpolate(self, u: Array, x: Any, y: Any = None, z: Any = None) -> Any:
        """The values of `u` at Cartesian points; on a mesh from a grid, in that grid's coordinates.

        The result has the leading axes of `u`, then those of the points. A point in a hole or a
        notch gives NaN, and one beyond the mesh's bounds is an error.

        Examples:
            >>> mesh = hps.Mesh.from_grid(grid)
            >>> mesh.interpolate(mesh.points()[0] ** 2, [0.2, 0.3])
            array([0.04, 0.09])
        """
        values, point = given_values(u, self._forest), given_point(self._forest.names, x, y, z)
        return self._forest.interpolate(values, point)[()]

    def delta(self, x: float, y: float | None = None, z: float | None = None) -> np.ndarray:
        """An array that acts as a unit point mass; see `Grid.delta`.

        Examples:
            >>> spill = 5 * hps.Mesh.from_grid(grid).delta(0.3)
        """
        names = self._forest.names
        point = [real_number(c, n) for n, c in zip(names, given_point(names, x, y, z), strict=True)]
        return calculus.delta(self._forest, point).view(PointMass)

    def plot(self, ax: Any = None) -> Any:
        """Draw the leaves, and the walls and regions by name. Returns the Matplotlib axes.

        Examples:
            >>> ax = hps.Mesh([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]).plot()
        """
        return sketch.draw(self._forest, self.walls, ax)

    def __repr__(self) -> str:
        return str(self._forest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mesh) or self._key() != other._key():
            return False
        ours, theirs = self._forest.drawn, other._forest.drawn
        return bool(np.abs(ours - theirs).max() <= 1e-13 * np.abs(ours).max())

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        forest = self._forest
        tables = *vars(forest.boxes).values(), forest.patches.faces, forest.patches.walls
        regions = tuple((name, marks.tobytes()) for name, marks in forest.regions.items())
        return (
            self.p,
            forest.coordinates,
            forest.walls.keys,
            regions,
            *(t.astype(np.int64).tobytes() for t in tables),
        )


def forest_of(mesh: Mesh) -> Forest:
    """All that the package needs to know of `mesh`."""
    return mesh._forest


def mesh_of(forest: Forest) -> Mesh:
    """The inverse of `forest_of`."""
    mesh = Mesh.__new__(Mesh)
    mesh._adopt(forest)
    return mesh
