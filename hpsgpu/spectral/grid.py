"""The tensor grid that users see, and calculus on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import real_numbers, whole_number
from ..backend import Array, host, to_host
from . import chebyshev

AXES = "xyz"
SMALLEST_P, LARGEST_P = 3, 64


class Grid:
    """A box in 1 to 3 dimensions, cut into leaves that each carry `p` Chebyshev points per axis.

    Args:
        bounds: `(a, b)`, or one such pair per axis.
        leaves: The number of equal leaves: one value, or one per axis.
        p: Points per leaf and axis, from 3 to 64.
        periodic: One value, or one per axis.

    Attributes:
        ndim: The number of axes.
        shape: The number of points along each axis, `leaves * (p - 1) + 1`.
        axes: The coordinates along each axis, with both ends even where periodic.
        breaks: The leaf edges along each axis.
        leaves: The number of leaves along each axis.
        p: Points per leaf and axis.
        periodic: Whether each axis is periodic.
    """

    def __init__(
        self,
        bounds: Any,
        leaves: int | Sequence[int],
        p: int = 16,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        expected = "(a, b) or one such pair for each of 1 to 3 axes"
        pairs = np.atleast_2d(real_numbers(bounds, "bounds", expected))
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not 1 <= len(pairs) <= 3:
            raise ValueError(f"bounds must be {expected}, got {bounds!r}.")
        if (pairs[:, 0] >= pairs[:, 1]).any():
            raise ValueError(f"bounds must be increasing, (a, b) with a < b; got {bounds!r}.")
        counts = [whole_number(n, "leaves") for n in _per_axis(leaves, "leaves", len(pairs))]
        needed = 24 * sum(counts) * _checked_p(p)
        if needed > 1e8:
            host().require_memory(needed, f"A grid of {counts} leaves", "Use fewer leaves.")
        breaks = [np.linspace(a, b, n + 1) for (a, b), n in zip(pairs, counts, strict=True)]
        self._set(breaks, p, periodic)

    @classmethod
    def from_breaks(cls, breaks: Any, p: int = 16, periodic: bool | Sequence[bool] = False) -> Grid:
        """A grid of unequal leaves, from one increasing sequence of leaf edges per axis."""
        expected = "one increasing sequence of at least 2 leaf edges for each of 1 to 3 axes"
        if not np.iterable(breaks):
            raise TypeError(f"breaks must be {expected}, got {breaks!r}.")
        rows = list(breaks)
        rows = rows if any(map(np.iterable, rows)) else [rows]
        edges = [real_numbers(row, "breaks", expected) for row in rows]
        if len(edges) > 3 or any(e.ndim != 1 or e.size < 2 or min(np.diff(e)) <= 0 for e in edges):
            raise ValueError(f"breaks must be {expected}, got {breaks!r}.")
        grid = cls.__new__(cls)
        grid._set(edges, p, periodic)
        return grid

    def _set(self, breaks: list[np.ndarray], p: int, periodic: Any) -> None:
        self.p = _checked_p(p)
        self.ndim = len(breaks)
        flags = _per_axis(periodic, "periodic", self.ndim)
        if any(flag not in (True, False) for flag in flags):
            raise TypeError(f"periodic must be True, False or one per axis, got {periodic!r}.")
        self.periodic = tuple(map(bool, flags))
        self.breaks = tuple(breaks)
        self.leaves = tuple(len(edges) - 1 for edges in breaks)
        unit = (chebyshev.points(self.p)[:-1] + 1) / 2
        self.axes = tuple(
            np.append(edges[:-1, None] + np.diff(edges)[:, None] * unit, edges[-1])
            for edges in breaks
        )
        self.shape = tuple(map(len, self.axes))
        for name, axis, edges in zip(AXES, self.axes, breaks, strict=False):
            if np.diff(axis).min() < 1e3 * np.spacing(np.abs(edges).max()):
                raise ValueError(
                    f"The leaves along {name} are too narrow for float64 to tell their points "
                    "apart. Use wider leaves, or move the bounds nearer to 0."
                )
            axis.flags.writeable = edges.flags.writeable = False

    def __repr__(self) -> str:
        box = " x ".join(f"[{edges[0]:g}, {edges[-1]:g}]" for edges in self.breaks)
        wrapped = "".join(name for name, flag in zip(AXES, self.periodic, strict=False) if flag)
        tail = f", periodic in {', '.join(wrapped)}" if wrapped else ""
        return f"Grid({box}, {'x'.join(map(str, self.leaves))} leaves, p={self.p}{tail})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        return self.p, self.periodic, tuple(tuple(edges) for edges in self.breaks)

    def mesh(self) -> tuple[np.ndarray, ...]:
        """One dense coordinate array per axis, indexed `[ix, iy, iz]`."""
        needed = 8 * self.ndim * math.prod(self.shape)
        host().require_memory(needed, f"The mesh of {self}", "Use `axes`, or fewer leaves.")
        return tuple(np.meshgrid(*self.axes, indexing="ij"))

    def integrate(self, u: Array) -> Any:
        """The integral of `u` over its last `ndim` axes."""
        values = self._on_grid(u)
        for axis in reversed(range(self.ndim)):
            weights = np.diff(self.breaks[axis])[:, None] / 2 * chebyshev.quadrature(self.p)
            values = values @ np.bincount(leaf_points(self, axis).ravel(), weights.ravel())
        return values

    def gradient(self, u: Array) -> tuple[np.ndarray, ...]:
        """The derivative of `u` along each axis; on a leaf edge, the mean of both sides."""
        values = self._on_grid(u)
        return tuple(self._derivative(values, axis) for axis in range(self.ndim))

    def _derivative(self, values: np.ndarray, axis: int) -> np.ndarray:
        lines = np.moveaxis(values, axis - self.ndim, -1)
        matrix = chebyshev.differentiation(chebyshev.points(self.p))
        slopes = lines[..., leaf_points(self, axis)] @ matrix.T
        slopes *= 2 / np.diff(self.breaks[axis])[:, None]
        first, last = slopes[..., 0], slopes[..., -1]
        first[..., 1:] = (first[..., 1:] + last[..., :-1]) / 2
        if self.periodic[axis]:
            first[..., 0] = last[..., -1] = (first[..., 0] + last[..., -1]) / 2
        inner = slopes[..., :-1].reshape(*lines.shape[:-1], self.shape[axis] - 1)
        return np.moveaxis(np.concatenate([inner, last[..., -1:]], axis=-1), -1, axis - self.ndim)

    def interpolate(self, u: Array, x: Any, y: Any = None, z: Any = None) -> Any:
        """The values of `u` at points whose coordinates broadcast against one another.

        The result has the leading axes of `u`, then those of the points. Points outside the grid
        are an error, except along a periodic axis.
        """
        values = self._on_grid(u)
        if [c is not None for c in (x, y, z)] != [axis < self.ndim for axis in range(3)]:
            names = ", ".join(AXES[: self.ndim])
            raise TypeError(f"Points on a {self.ndim}D grid take the coordinates {names}.")
        given = zip(AXES, (x, y, z)[: self.ndim], strict=False)
        targets = np.broadcast_arrays(*(real_numbers(c, name, "real numbers") for name, c in given))
        lead, count = values.shape[: -self.ndim], targets[0].size
        result = np.empty((*lead, count), np.result_type(values, np.float32))
        block = max(1, 2**21 // max(1, math.prod(lead) * self.p**self.ndim))
        for start in range(0, count, block):
            part = slice(start, start + block)
            stencils = [stencil(self, axis, c.flat[part]) for axis, c in enumerate(targets)]
            index: list[Any] = [
                np.expand_dims(where, tuple(1 + b for b in range(self.ndim) if b != axis))
                for axis, (where, _) in enumerate(stencils)
            ]
            near = values[(..., *index)]
            for axis in reversed(range(self.ndim)):
                near = (near * np.expand_dims(stencils[axis][1], tuple(range(1, axis + 1)))).sum(-1)
            result[..., part] = near
        return result.reshape((*lead, *targets[0].shape))[()]

    def _on_grid(self, u: Array) -> np.ndarray:
        values = to_host(u)
        if values.shape[-self.ndim :] != self.shape:
            raise ValueError(
                f"u has shape {values.shape}, but its last axes must be the grid's, {self.shape}."
            )
        return values


def leaf_points(grid: Grid, axis: int) -> np.ndarray:
    """The index along `axis` of each leaf's points, `(leaves, p)`."""
    return np.arange(grid.leaves[axis])[:, None] * (grid.p - 1) + np.arange(grid.p)


def stencil(grid: Grid, axis: int, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices and weights, each `(targets, p)`, that interpolate along one axis."""
    edges = grid.breaks[axis]
    low, high = edges[0], edges[-1]
    outside = np.maximum(low - targets, targets - high) > 1e-12 * (high - low)
    if grid.periodic[axis]:
        targets = np.where(outside, low + (targets - low) % (high - low), targets)
    elif outside.any():
        raise ValueError(
            f"{AXES[axis]} = {targets[outside][0]:g} is outside the grid, [{low:g}, {high:g}]."
        )
    leaf = np.clip(np.searchsorted(edges, targets, "right") - 1, 0, len(edges) - 2)
    unit = 2 * (targets - edges[leaf]) / (edges[leaf + 1] - edges[leaf]) - 1
    return leaf_points(grid, axis)[leaf], chebyshev.interpolation(chebyshev.points(grid.p), unit)


def _per_axis(value: Any, name: str, ndim: int) -> list[Any]:
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value] * ndim
    if len(values) != ndim:
        raise ValueError(f"{name} must be one value or {ndim}, one per axis; got {value!r}.")
    return values


def _checked_p(p: int) -> int:
    if whole_number(p, "p", SMALLEST_P) > LARGEST_P:
        raise ValueError(
            f"p must be at most {LARGEST_P}, got {p}: rounding error grows with p and nothing is "
            "gained. Use more leaves instead."
        )
    return int(p)
