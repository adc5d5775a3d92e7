"""Patches: the images of [0, 1]^d that a mesh is made of, and how they meet."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import chebyshev

_CHUNK = 1 << 21  # numbers in the temporaries of a bulge


@dataclass(frozen=True, eq=False)
class Patches:
    """Each is the multilinear map through its corners, plus a polynomial *bulge* if it is bent.

    Attributes:
        corners: `(coordinates, patches, 2, ...)`, with a 2 for each axis.
        bent: Per patch, the number of its bulge, or -1.
        bulges: Their Chebyshev coefficients, `(coordinates, bulges, q, q)`.
        faces: `(patches, sides)`. Sides that touch have the same number.
        spans: `(patches, sides, 2)`: where each side starts and ends on its face, which runs from 0
            to 2. A third of a triangle has only half of the edge of a quadrilateral.
        walls: `(patches, sides)`, the number of each side's wall, or -1.
        widths: `(patches, axes)`, in the coordinates of the patches. A flux is per unit of those,
            so they must agree along each face.
        is_upright: Whether those are the own coordinates, as for the leaves of a grid.
    """

    corners: np.ndarray
    bent: np.ndarray
    bulges: np.ndarray
    faces: np.ndarray
    spans: np.ndarray
    walls: np.ndarray
    widths: np.ndarray
    is_upright: bool

    def __len__(self) -> int:
        return len(self.bent)

    @property
    def ndim(self) -> int:
        return self.corners.ndim - 2

    @cached_property
    def is_second(self) -> np.ndarray:
        """`(patches, sides)`: false for one of the longest sides of each face."""
        marks, order = np.ones(self.faces.size, bool), np.argsort(-np.ptp(self.spans, axis=2), None)
        marks[order[np.unique(self.faces.ravel()[order], return_index=True)[1]]] = False
        return marks.reshape(self.faces.shape)

    @cached_property
    def _edges(self) -> np.ndarray:
        """Per axis, the edges along it. Those of a parallelogram are made exactly equal."""
        found, rounding = (
            [],
            4 * np.spacing(abs(self.corners).max(axis=tuple(self._axes), keepdims=True)),
        )
        for axis in self._axes:
            edges = np.diff(self.corners, axis=axis)
            mean = edges.mean(axis=tuple(self._axes), keepdims=True)
            edges = np.where(abs(edges - mean) <= rounding, mean, edges)
            found.append(np.where(abs(edges) <= rounding, 0, edges).repeat(2, axis))
        return np.array(found)

    @property
    def _axes(self) -> range:
        return range(2, self.corners.ndim)

    @cached_property
    def are_affine(self) -> bool:
        """Whether each has one Jacobian throughout."""
        spreads = (np.ptp(edges, axis=tuple(self._axes)) for edges in self._edges)
        return not self.bulges.size and not any(map(np.any, spreads))

    def on_cubes(self, patch: np.ndarray, lines: np.ndarray, *, slopes: bool = False) -> np.ndarray:
        """The coordinates at the tensor product of `lines (axes, len(patch), n)` of places.

        The result is `(coordinates, len(patch), n^axes)`. With `slopes`, it is the derivatives
        along each axis, which come first.
        """
        values = (self._edges if slopes else self.corners[None])[:, :, patch]
        for axis, s in enumerate(lines):
            first, last = (
                values[:, :, :, *[slice(None)] * axis, end] for end in (slice(1), slice(1, 2))
            )
            s = s.reshape(len(s), *(s.shape[1] if a == axis else 1 for a in range(self.ndim)))
            values = first + (last - first) * s
            if not slopes:
                np.copyto(values, last, where=s == 1)
        bent = np.flatnonzero(self.bent[patch] >= 0) if self.bulges.size else patch[:0]
        most = 1 + _CHUNK // max(lines.shape[2], self.bulges.shape[2]) ** 2
        for some in (bent[start : start + most] for start in range(0, len(bent), most)):
            values[:, :, some] += self._bulge(self.bent[patch[some]], lines[:, some], slopes=slopes)
        values = values.reshape(*values.shape[:3], lines.shape[2] ** self.ndim)
        return np.asarray(values if slopes else values[0])

    def _bulge(self, numbers: np.ndarray, lines: np.ndarray, *, slopes: bool) -> np.ndarray:
        series, terms = self.bulges[:, numbers], self.bulges.shape[2]
        first, second = basis = np.ascontiguousarray(chebyshev.basis(2 * lines - 1, terms))
        if not slopes:
            return np.asarray(first @ series @ second.mT)
        along, across = 2 * basis @ chebyshev.series_derivative(terms)
        return np.array([along @ series @ second.mT, first @ series @ across.mT])

    def at(self, patch: np.ndarray, places: np.ndarray, *, slopes: bool = False) -> np.ndarray:
        """The same at one place in each `patch`, `(axes, len(patch))`."""
        return self.on_cubes(patch, places[..., None], slopes=slopes)[..., 0]

    @cached_property
    def bounds(self) -> np.ndarray:
        """The least and the greatest coordinates of each, `(2, coordinates, patches)`."""
        corners = self.corners.reshape(*self.corners.shape[:2], -1)
        found, bent = (
            np.array([corners.min(axis=2), corners.max(axis=2)]),
            np.flatnonzero(self.bent >= 0),
        )
        if bent.size:
            samples = self.on_cubes(bent, np.tile(np.linspace(0, 1, 9), (2, bent.size, 1)))
            found[:, :, bent] = samples.min(axis=2), samples.max(axis=2)
        return found


def normals(tangents: np.ndarray) -> np.ndarray:
    """The cross product of two tangents `(2, coordinates, ...)`. In the plane it has one entry."""
    a, b = tangents
    return np.asarray((a[0] * b[1] - a[1] * b[0])[None] if len(a) == 2 else np.cross(a, b, axis=0))
