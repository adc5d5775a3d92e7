"""A leaf as finite volumes: each interior point has a cell, as wide as its quadrature weight.

An *edge* joins two neighbours on a grid line, the *lower* and the *upper* one. The first and the
last edge of a line end on a face. Matrices act on row vectors, of a state's points or of edges.
"""

from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from . import chebyshev, traces

_AT_FACES = 0.5  # of `steepest` along the edge itself; more would drive a face past a bound


class Stencils:
    """The tables for one reference leaf.

    Attributes:
        axis: That of each edge.
        lengths: Those of the edges.
        ends: For each face point, the edge that ends there.
        beside: For each face point, the interior point at the other end of that edge.
        gap: The length of that edge.
        nodes: The number of each point among all `p^d`.
    """

    def __init__(self, p: int, ndim: int) -> None:
        self._p, self._ndim, self._line = p, ndim, chebyshev.points(p)
        self._places = places = np.hstack(traces.sort_points(p, ndim)[:2])
        self._interior, self.size = (p - 2) ** ndim, places.shape[1]
        self._numbers = np.full((p + 2,) * ndim, -1)  # with room for a step off the leaf
        self._numbers[tuple(places)] = np.arange(self.size)
        above = np.array([self._neighbours(np.arange(self.size), a, 1) for a in range(ndim)])
        is_inner = np.minimum(above, np.arange(self.size)) < self._interior
        self.axis, self.lower = np.nonzero((above >= 0) & is_inner)
        self.upper = above[self.axis, self.lower]
        self.lengths = np.diff(self._line)[places[self.axis, self.lower]]
        self.ends = np.argsort(np.maximum(self.lower, self.upper))[self._interior - self.size :]
        self.beside = np.minimum(self.lower, self.upper)[self.ends]
        self.gap, self.nodes = self.lengths[self.ends], traces.node_numbers(p, ndim)

    def _neighbours(self, points: np.ndarray, axis: np.ndarray | int, step: int) -> np.ndarray:
        """Their numbers; -1 for a corner, or beyond the leaf."""
        moves = np.arange(self._ndim)[:, None] == axis
        return np.asarray(self._numbers[tuple(self._places[:, points] + step * moves)])

    def _pairs(self, lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
        """`(points, edges)`, with these weights for the two points of each edge."""
        matrix, edges = np.zeros((self.size, len(self.axis))), np.arange(len(self.axis))
        matrix[self.lower, edges], matrix[self.upper, edges] = lower, upper
        return matrix

    def _from_nodes(self, matrix: np.ndarray) -> np.ndarray:
        whole = np.zeros((self._p**self._ndim, matrix.shape[1]))
        whole[self.nodes] = matrix
        return whole

    @cached_property
    def difference(self) -> np.ndarray:
        """The upper value less the lower one."""
        return self._pairs(-1, 1)

    @cached_property
    def mean(self) -> np.ndarray:
        return self._pairs(0.5, 0.5)

    @cached_property
    def mean_of_nodes(self) -> np.ndarray:
        return self._from_nodes(self.mean)

    @cached_property
    def geometric_of_nodes(self) -> np.ndarray:
        """The same, but an edge at a face takes the value there. So nothing crosses an axis."""
        lower, upper = (0.5 * (each >= self._interior) for each in (self.lower, self.upper))
        return self._from_nodes(self._pairs(0.5 + lower - upper, 0.5 + upper - lower))

    def _to_points(self, of_upper: float, on_faces: tuple[float, float]) -> np.ndarray:
        widths = np.pad(chebyshev.inner_weights(self._p), 1, constant_values=1)
        lower, upper = (
            np.where(point < self._interior, inside / widths[self._places[self.axis, point]], face)
            for point, inside, face in zip(
                (self.lower, self.upper), (1, of_upper), on_faces, strict=True
            )
        )
        return np.ascontiguousarray(self._pairs(lower, upper).T)

    @cached_property
    def divergence(self) -> np.ndarray:
        """From a flux to its divergence in the cells, and to its value on the faces."""
        return self._to_points(-1, (1, 1))

    @cached_property
    def halves(self) -> np.ndarray:
        """The same for a flux that is `g / 2` as the lower point sees it, and `-g / 2` above."""
        return self._to_points(1, (1, -1)) / 2

    @cached_property
    def near(self) -> np.ndarray:
        """`(2 ndim, points)`: the points below and above on each axis; itself, where no edge is."""
        found = np.tile(np.arange(self.size), (self._ndim, 2, 1))
        found[self.axis, 0, self.upper], found[self.axis, 1, self.lower] = self.lower, self.upper
        return found.reshape(-1, self.size)

    @cached_property
    def back(self) -> np.ndarray:
        """For each entry of `near`, the flat number of the one that leads back."""
        ways = np.arange(2 * self._ndim)[:, None]
        return np.asarray((ways ^ (self.near != np.arange(self.size))) * self.size + self.near)

    @cached_property
    def conductances(self) -> np.ndarray:
        """For each entry of `near`, what a point loses that way for a difference of 1."""
        return np.take_along_axis(
            abs(self.difference / self.lengths @ self.divergence), self.near, 0
        )

    @cached_property
    def across(self) -> np.ndarray:
        """`(4, ndim - 1, points, edges)`: the one-sided slopes at both points of each edge.

        They go along the other axes, in their order. An edge at a face takes only interior points,
        so that the face's equation has one solution. Beside a corner, one slope stands for two.
        """
        found, edges = np.zeros((2, 2, self._ndim - 1, *self.mean.shape)), np.arange(len(self.axis))
        inner, is_end = np.minimum(self.lower, self.upper), np.isin(edges, self.ends)
        for end, way, j in product(range(2), range(2), range(self._ndim - 1)):
            points, axis = (
                np.where(is_end, inner, (self.lower, self.upper)[end]),
                j + (j >= self.axis),
            )
            near, other = (self._neighbours(points, axis, s) for s in (2 * way - 1, 1 - 2 * way))
            near = np.where(is_end & (near >= self._interior), other, near)
            gaps = self._line[self._places[axis, near]] - self._line[self._places[axis, points]]
            weights = (gaps != 0) / np.where(gaps, gaps, 1)
            found[end, way, j, near, edges], found[end, way, j, points, edges] = weights, -weights
        return found.reshape(4, *found.shape[2:])

    @cached_property
    def steepest(self) -> np.ndarray:
        """`(ndim - 1, edges)`: the most that their harmonic mean may be, for a difference of 1."""
        found = 2 * abs(self.across).sum(axis=2).max(axis=0) + 1e-300
        found[:, self.ends] = _AT_FACES / self.gap
        return np.asarray(found)

    @cached_property
    def bends(self) -> np.ndarray:
        """`(points, axes * interior)`: the jump in the slope, times half of the longest edge."""
        slopes, signs = self.difference / self.lengths, -self.difference[: self._interior].T
        by_axis = [slopes * (self.axis == axis) @ signs for axis in range(self._ndim)]
        return np.asarray(np.hstack(by_axis) * self.lengths.max() / 2)

    @cached_property
    def at_corners(self) -> np.ndarray:
        """For each corner point, the nearest of the others."""
        corners = np.ravel_multi_index(
            traces.sort_points(self._p, self._ndim)[2], (self._p,) * self._ndim
        )
        return np.asarray(traces.nearest_points(self._p, self._ndim)[corners])

    @cached_property
    def tails(self) -> np.ndarray:
        """From points to the last two Chebyshev coefficients of each grid line."""
        return self._tails(self._line, slice(None))

    @cached_property
    def inner_tails(self) -> np.ndarray:
        """The same from the interior alone."""
        return self._tails(self._line[1:-1], slice(1, -1))[: self._interior]

    def _tails(self, line: np.ndarray, along: slice) -> np.ndarray:
        last, n = chebyshev.last_coefficients(line)[2:], self._p - 2
        found = np.zeros((self.size, self._ndim, n ** (self._ndim - 1), 2))
        for axis in range(self._ndim):
            numbers = np.moveaxis(self._numbers[(slice(self._p),) * self._ndim], axis, -1)
            lines = numbers[(slice(1, -1),) * (self._ndim - 1)][..., along].reshape(-1, len(line))
            found[lines, axis, np.arange(len(lines))[:, None]] = last.T
        return found.reshape(self.size, -1)

    def colouring(self, *, has_diagonals: bool) -> tuple[np.ndarray, np.ndarray]:
        """A colour for each point, such that no row takes two points of one colour.

        With it come all pairs `(point, row)` of neighbours, each point being its own.
        """
        gaps = abs(self._places[:, :, None] - self._places[:, None])
        axes = np.arange(self._ndim)
        if has_diagonals:
            return 3**axes @ (self._places % 3), np.argwhere(gaps.max(axis=0) < 2).T
        colours = (axes + 1) @ self._places % (2 * self._ndim + 1)
        return colours, np.argwhere(gaps.sum(axis=0) < 2).T


@lru_cache(maxsize=8)
def stencils(p: int, ndim: int) -> Stencils:
    """Those of a leaf with `p` points along each axis."""
    return Stencils(p, ndim)


def table(p: int, ndim: int, name: str) -> np.ndarray:
    """One of them by name, for `Leaf.table`."""
    return np.asarray(getattr(stencils(p, ndim), name))
