"""A problem on this rank's leaves: the terms of its equation, at any time and state."""

from __future__ import annotations

import math

import numpy as np

from ..backend import Array, to_host
from ..direct.walls import Walls, WallValues
from ..model.field import Field, require_finite
from ..model.function import DERIVATIVES
from ..model.precision import Precision
from ..model.problem import Problem
from ..model.sampling import Entry, Sampler, is_complex, sample, store
from ..spectral.layout import Layout
from .linear import LinearPart


class Equation:
    """`u_t = L u + source + nonlinear` at the interior points.

    Attributes:
        shape: That of interior values, `(components, members, leaves, interior_size)`.
        dtype: Settled by `start`.
        window: Times are kept within it, so that data is sampled on one side of a jump.
        derivatives: The axes along which `nonlinear` takes a derivative.
    """

    def __init__(self, problem: Problem, layout: Layout, precision: Precision) -> None:
        self.problem, self.layout, self.backend = problem, layout, layout.backend
        self.real, self._precision = precision.real, precision
        self.shape = (
            problem._count or 1,
            problem.ensemble or 1,
            layout.count,
            layout.interior_size,
        )
        self.window = -math.inf, math.inf
        self.walls = Walls(layout)
        self.linear = LinearPart(problem, self.walls, self.real)
        self.dtype = precision.of(self.linear.is_complex)
        self.boundary, self._rim = (
            WallValues(self.walls, problem._sides, problem._count, self.real, rim)
            for rim in (False, True)
        )
        self.source = self._sampler(problem._source, live=False)
        self.nonlinear = self._sampler(problem._nonlinear, live=True)
        names = self.nonlinear.field.names if self.nonlinear else ()
        self.derivatives = [axis for axis, name in enumerate(DERIVATIVES) if name in names]
        self._slopes: dict[int, Array] = {}
        self._stretch = [self.backend.asarray(scale, self.real) for scale in layout.stretch]

    def _sampler(self, field: Field | None, live: bool) -> Sampler | None:
        if field is None or field.is_zero:
            return None
        # One small array per axis, so that sin(x) is not evaluated once for every y.
        points = tuple(index[None] for index in self.layout.open_interior())
        grid, count = self.layout.grid, self.problem._count
        return Sampler(field, grid, points, self.backend, self.real, count, live=live)

    def start(self, t: float) -> Array:
        """Try every term on the initial data, settle `dtype`, and return that data's block."""
        block = self.block_of(self.problem._initial)
        self._admit([("initial", block), *self.boundary.entries(self.inside(t))], t)
        if self.source:
            self._admit([("source", entry) for entry in self.source(self.inside(t))], t)
        if self.nonlinear:
            interior = self.layout.to_leaves(self.backend.asarray(block, self.dtype))
            state = self._state(interior, self.faces(t, interior) if self.derivatives else None)
            role = "nonlinear, on the initial data,"
            self._admit([(role, entry) for entry in self.nonlinear(self.inside(t), state)], t)
        self.linear.prepare(self.shape[1], self.dtype)
        return self.backend.asarray(block, self.dtype)

    def _admit(self, entries: list[tuple[str, Entry]], t: float) -> None:
        for role, entry in entries:
            require_finite(entry, f"At t = {t:g}, {role}")
        if self.layout.ranks.maximum(any(is_complex(entry) for _, entry in entries)):
            self.dtype = self._precision.of(any_complex=True)
            self._slopes.clear()

    def inside(self, t: float) -> float:
        """`t`, moved into the window."""
        return float(min(max(t, self.window[0]), self.window[1]))

    def write_boundary(self, t: float, out: Array) -> Array:
        """Write the boundary values to `out (components, 1, wall faces, face_size)`."""
        return self.boundary.write(self.inside(t), out)

    def write_source(self, t: float, out: Array, factor: float) -> None:
        """Write `factor * source` to `out`."""
        assert self.source
        for entry, part in zip(self.source(self.inside(t)), self._boxed(out), strict=True):
            store(entry, part, "source", factor)

    def write_nonlinear(
        self, t: float, interior: Array, faces: Array, out: Array, factor: float
    ) -> None:
        """Write `factor * nonlinear` to `out`. The user's function may change `interior`."""
        assert self.nonlinear
        entries = self.nonlinear(self.inside(t), self._state(interior, faces))
        for entry, part in zip(entries, self._boxed(out), strict=True):
            store(entry, part, "nonlinear", factor)

    def _state(self, interior: Array, faces: Array) -> dict[str, Array]:
        state = {"u": interior}
        for axis in self.derivatives:
            # Kept between calls: fresh memory of this size costs more than the product.
            slope = self._slopes.get(axis)
            slope = self.layout.leaf(self.dtype).derivative(interior, faces, (axis,), slope)
            self._slopes[axis] = slope
            slope *= self._stretch[axis]
            state[DERIVATIVES[axis]] = slope
        which = slice(None) if self.problem.components else 0
        return {name: self._boxed(values)[which] for name, values in state.items()}

    def _boxed(self, interior: Array) -> Array:
        return interior.reshape(*self.shape[:2], *self.layout.shape, -1)

    def faces(self, t: float, interior: Array) -> Array:
        """The faces that go with `interior` at time `t`."""
        data = self.write_boundary(t, self.backend.zeros(self.boundary.shape, self.dtype))
        return self.linear.restore(interior, data)

    def largest(self, values: Array) -> Array:
        """The largest modulus on the whole grid, `(components, members, 1, 1)`."""
        xp, ranks = self.backend.xp, self.layout.ranks
        sizes = xp.max(xp.abs(values), axis=(2, 3), keepdims=True)
        return sizes if ranks.size == 1 else self.backend.asarray(ranks.maximum(to_host(sizes)))

    def block_of(self, field: Field) -> Array:
        """A state as users give it, on this rank's block: `(components, members, *block_shape)`."""
        layout, backend = self.layout, self.backend
        if field.array is not None and field.array.shape == self.problem.shape:
            return self.from_public(backend.asarray(field.array[(..., *layout.block)]))
        points = np.ix_(*(np.arange(part.start, part.stop) for part in layout.block))
        entries = sample(field, layout.grid, points, self.problem._count)
        dtype = self._precision.complex if any(map(is_complex, entries)) else self.real
        block = backend.empty((*self.shape[:2], *layout.block_shape), dtype)
        for entry, part in zip(entries, block, strict=True):
            part[...] = backend.asarray(entry, dtype)
        return block

    def on_grid(self, t: float, interior: Array, faces: Array) -> Array:
        """This rank's part of the state that users see."""
        rim = self.layout.rim(interior, faces)
        values = self._rim.write(self.inside(t), self.backend.zeros(self._rim.shape, self.dtype))
        for block in self.linear.blocks:
            if block.diffuses:
                block.system.rim.impose(values[block.part], rim[block.part])
        return self.to_public(self.layout.to_grid(interior, faces, rim))

    def to_public(self, values: Array) -> Array:
        """From `(components, members, ...)` to `([members], [components], ...)`."""
        lead = self.problem.shape[: -self.layout.grid.ndim]
        return self.backend.asarray(values.swapaxes(0, 1)).reshape(*lead, *values.shape[2:])

    def from_public(self, values: Array) -> Array:
        """The inverse of `to_public`."""
        values = values.reshape(*self.shape[1::-1], *values.shape[-self.layout.grid.ndim :])
        return self.backend.asarray(values.swapaxes(0, 1))
