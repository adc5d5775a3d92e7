"""A problem on this rank's leaves: its data at any time, and the way to and from the grid."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ..backend import Array, to_host
from ..geometry.block import Block
from ..geometry.layout import Layout
from ..geometry.walls import Walls
from ..model.entries import Entry, is_complex
from ..model.field import Field, require_finite
from ..model.precision import Precision
from ..model.sampling import call, sample
from ..model.statement import Statement
from .closure import whole_dirichlet
from .conditions import DirichletRim, WallValues, patches
from .edges import warn_of_dropped_values
from .survey import Survey
from .terms import Term


class Equation:
    """What every way of solving a problem needs of it.

    Attributes:
        shape: That of interior values, `(components, members, leaves, interior_size)`.
        patches: Per equation, where each of its conditions holds.
        dtype: Real, until `admit` meets something complex.
        window: Times are kept within it, so that data is sampled on one side of a jump.
    """

    def __init__(self, statement: Statement, layout: Layout, precision: Precision) -> None:
        self.statement, self.layout, self.backend = statement, layout, layout.backend
        self.precision, self.real, self.dtype = precision, precision.real, precision.of(False)
        count = statement.count
        self.shape = count or 1, statement.ensemble or 1, layout.count, layout.interior_size
        self.window = -math.inf, math.inf
        self.block, self.walls = Block(layout), Walls(layout)
        self.patches = [patches(self.walls, sides) for sides in statement.sides]
        self.boundary = WallValues(self.walls, self.patches, count, self.real)
        on_rim = WallValues(self.walls, self.patches, count, self.real, rim=True)
        self._rim = DirichletRim(self.walls, on_rim, self.real)
        self.survey = Survey.of_leaves(layout, self.real)
        self.source = self._term(statement.source, self.survey)
        self.implicit, self.nonlinear = map(self._term, (statement.implicit, statement.nonlinear))
        if statement.source:
            self.warn_of_dropped_values(statement.source)

    def _term(self, field: Field | None, survey: Survey | None = None) -> Term | None:
        if field is None:
            return None
        return Term(field, self.layout, self.real, self.statement.count, survey)

    def warn_of_dropped_values(self, field: Field) -> None:
        """Of those on leaf edges, in a state or source. A Dirichlet wall overrules its own."""
        each = [whole_dirichlet([sides], self.layout.sides) for sides in self.statement.sides]
        warn_of_dropped_values(field, self.layout, np.any(each, axis=0).tolist())

    def admit(self, entries: list[tuple[str, Entry]], t: float) -> None:
        """Refuse values that are not finite, and turn `dtype` complex if one is."""
        for role, entry in entries:
            require_finite(entry, f"At t = {t:g}, {role}")
        if self.layout.ranks.maximum(any(is_complex(entry) for _, entry in entries)):
            self.dtype = self.precision.of(any_complex=True)

    def start(self, t: float) -> Array:
        """Try the data at time `t`, and return the initial state's block."""
        initial = self.statement.initial
        block = self.block_of(initial)
        self.warn_of_dropped_values(initial)
        for part in initial.parts or [initial]:
            if part.function:
                # It has served on the grid, and may be made for that shape alone.
                with contextlib.suppress(ValueError, TypeError, IndexError):
                    self.survey.sample(part, None if initial.parts else self.statement.count, False)
        self.admit([("initial", block), *self.boundary.entries(self.inside(t))], t)
        if self.source:
            self.admit([("source", entry) for entry in self.source.sampler(self.inside(t))], t)
            self.source.sampler.try_out(self.inside(t))
        return block

    def try_out(self, t: float, interior: Array, faces: Array) -> None:
        """Try the functions of `u` on the initial data."""
        for term in filter(None, (self.implicit, self.nonlinear)):
            entries = term.sampler(self.inside(t), term.state(interior.copy(), faces))
            self.admit([(f"{term.field.role}, on the initial data,", e) for e in entries], t)
            term.sampler.try_out(self.inside(t), term.state(interior, faces))
            self.check_function(self.survey, term.field, t, interior)

    def check_function(
        self, survey: Survey | None, field: Field, t: float, interior: Array
    ) -> None:
        """Warn if the points miss part of a function of both position and the state."""
        if survey and not field.names.isdisjoint(self.layout.domain.coordinates.offered):
            sizes = to_host(self.backend.largest(interior, (1, 2, 3)))
            typical = 0.6 * np.where(sizes > 0, sizes, 1).astype(interior.dtype)
            survey.check_function(field, self.statement.count, self.inside(t), typical)

    def inside(self, t: float) -> float:
        """`t`, moved into the window."""
        start, end = self.window
        return start if t < start else end if t > end else t

    def write_boundary(self, t: float, out: Array) -> Array:
        """Write the boundary values to `out (components, 1, wall faces, face_size)`."""
        return self.boundary.write(self.inside(t), out)

    def boundary_at(self, t: float) -> Array:
        """The same, as a new array."""
        return self.write_boundary(t, self.backend.zeros(self.boundary.shape, self.dtype))

    def write_source(self, t: float, out: Array, factor: float = 1.0) -> None:
        """Write `factor * source` to `out`."""
        assert self.source
        self.source.write(self.source.sampler(self.inside(t)), out, factor)

    def write_term(
        self, term: Term, t: float, interior: Array, faces: Array, out: Array, factor: float = 1.0
    ) -> None:
        """Write `factor * term` to `out`. The user's function may change `interior`."""
        term.write(term.sampler(self.inside(t), term.state(interior, faces)), out, factor)

    def largest(self, values: Array) -> Array:
        """The largest modulus on the whole grid, `(components, members, 1, 1)`."""
        return largest(self.layout, values)

    def block_of(self, field: Field) -> Array:
        """A state as users give it, on this rank's block: `(components, members, *block.shape)`."""
        backend, domain, count = self.backend, self.layout.domain, self.statement.count
        if field.array is not None and field.array.shape == self.statement.shape:
            return self.from_public(backend.asarray(field.array[(..., *self.block.slices)]))
        if domain.holes is None:
            entries = sample(field, self.block.sites, count)
        else:
            entries = self._outside_holes(field, count)
        dtype = self.precision.complex if any(map(is_complex, entries)) else self.real
        block = backend.empty((*self.shape[:2], *self.block.shape), dtype)
        for entry, part in zip(entries, block, strict=True):
            part[...] = backend.asarray(entry, dtype)
        return block

    def _outside_holes(self, field: Field, count: int | None) -> list[Entry]:
        if field.parts:
            return [self._outside_holes(part, None)[0] for part in field.parts]
        if field.function is None:
            return sample(field, self.block.sites, count)
        inside = self.layout.domain.inside[self.block.slices]
        return [np.where(inside, e, 0) for e in call(field.function, self.block.sites, count)]

    def on_grid(self, t: float, interior: Array, faces: Array, walls: bool = True) -> Array:
        """This rank's part of the state that users see. `walls`: with their values on the rim."""
        rim = self.layout.leaf(interior.dtype).rim(interior, faces)
        if walls and self.layout.ndim > 1:
            self._rim.impose(self._rim.values(self.inside(t), self.dtype), rim)
        return self.to_public(self.block.to_grid(interior, faces, rim))

    def to_public(self, values: Array) -> Array:
        """From `(components, members, ...)` to `([members], [components], ...)`."""
        lead = self.statement.shape[: -self.layout.ndim]
        return self.backend.asarray(values.swapaxes(0, 1)).reshape(*lead, *values.shape[2:])

    def from_public(self, values: Array) -> Array:
        """The inverse of `to_public`."""
        values = values.reshape(*self.shape[1::-1], *values.shape[-self.layout.ndim :])
        return self.backend.asarray(values.swapaxes(0, 1))


def largest(layout: Layout, values: Array) -> Array:
    """The largest modulus over all ranks' leaves, from `(..., leaves, points)` to `(..., 1, 1)`."""
    sizes = layout.backend.largest(values, (-2, -1))[..., None, None]
    if layout.ranks.size == 1:
        return sizes
    return layout.backend.asarray(layout.ranks.maximum(to_host(sizes)))
