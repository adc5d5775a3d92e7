"""Patches: the images of [0, 1]^d that a mesh is made of, and how they meet."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebvander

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
    def _edges(self) -> list[np.ndarray]:
        """Per axis, the edges along it. Those of a parallelogram are made exactly equal."""
        found, rounding = (
            [],
            4 * np.spacing(abs(self.corners).max(axis=tuple(self._axes), keepdims=True)),
        )
        for axis in self._axes:
            edges = np.diff(self.corners, axis=axis)
            mean = edges.mean(axis=tuple(self._axes), keepdims=True)
            edges = np.where(abs(edges - mean) <= rounding, mean, edges)
            found.append(np.where(abs(edges) <= rounding, 0, edges))
        return found

    @property
    def _axes(self) -> range:
        return range(2, self.corners.ndim)

    @cached_property
    def are_affine(self) -> bool:
        """Whether each has one Jacobian throughout."""
        spreads = (np.ptp(edges, axis=tuple(self._axes)) for edges in self._edges)
        return not self.bulges.size and not any(map(np.any, spreads))

    def at(self, patch: np.ndarray, places: np.ndarray, along: int | None = None) -> np.ndarray:
        """The coordinates at `places (axes, len(patch), count)`, or their derivative `along` one.

        The result is `(coordinates, len(patch), count)`.
        """
        values = (self.corners if along is None else self._edges[along])[:, patch, ..., None]
        for s in places[::-1]:
            first, last = values[..., 0, :], values[..., -1, :]
            s = s[:, *[None] * (first.ndim - 3)]
            values = np.where(s == 1, last, first + (last - first) * s)
        bent = np.flatnonzero(self.bent[patch] >= 0)
        if bent.size:
            chunks = 1 + bent.size * places.shape[2] * self.bulges.shape[2] // _CHUNK
            for some in np.array_split(bent, min(chunks, bent.size)):
                values[:, some] += self._bulge(self.bent[patch[some]], places[:, some], along)
        return np.asarray(values)

    def _bulge(self, numbers: np.ndarray, places: np.ndarray, along: int | None) -> np.ndarray:
        series = self.bulges[:, numbers]
        series = series if along is None else 2 * chebder(series, axis=2 + along)
        first, second = (
            chebvander(2 * s - 1, n - 1) for s, n in zip(places, series.shape[2:], strict=True)
        )
        return np.asarray(np.einsum("cpkj,pkj->cpk", first @ series, second))

    def tangents(self, patch: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The derivatives along all axes, `(axes, coordinates, len(patch), count)`."""
        return np.array([self.at(patch, places, axis) for axis in range(self.ndim)])

    @cached_property
    def bounds(self) -> np.ndarray:
        """The least and the greatest coordinates of each, `(2, coordinates, patches)`."""
        corners = self.corners.reshape(*self.corners.shape[:2], -1)
        found, bent = (
            np.array([corners.min(axis=2), corners.max(axis=2)]),
            np.flatnonzero(self.bent >= 0),
        )
        if bent.size:
            lattice = np.indices((7, 7)).reshape(2, 1, -1).repeat(bent.size, 1) / 6
            samples = self.at(bent, lattice)
            found[:, :, bent] = samples.min(axis=2), samples.max(axis=2)
        return found


def normals(tangents: np.ndarray) -> np.ndarray:
    """The cross product of two tangents `(2, coordinates, ...)`. In the plane it has one entry."""
    a, b = tangents
    return np.asarray((a[0] * b[1] - a[1] * b[0])[None] if len(a) == 2 else np.cross(a, b, axis=0))
