"""The discrete equations of any problem, evaluated without matrices.

A state `x` is `(components, members, leaves, interior + faces)`. Its residual has the same shape:

    at the interior points   F(t, x) = J (L u + source + implicit),   from `fluxform`;
    on the faces             the outward flux, or a wall's condition,   from `rows`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend import Array
from ..model.entries import Entry, is_number, require_storable
from ..model.sampling import Sampler
from .coefficients import Coefficients, Values, interior_of, upload
from .degenerate import check_regular_sides, closed_by_themselves, dealiased_sides, require_a_flux
from .equation import Equation
from .fluxform import Dealiased, Derivatives, Factors, evaluate, outward
from .guards import Guard
from .probes import Probes
from .rows import FaceRows, Row
from .terms import Term

_DENSE = 400  # unknowns


@dataclass(frozen=True)
class Stage:
    """The equation `capacity * (x - base) = step * F(t, x)`, with the conditions on the faces.

    Attributes:
        data: The boundary values.
        lag: Added to the rows without a time derivative, or `None`.
    """

    t: float
    step: float
    base: Array
    data: Array
    lag: Array = None


@dataclass(frozen=True)
class Evaluation:
    """`F` at the interior points followed by the faces' residuals; and each equation's capacity."""

    rows: Array
    capacity: list[Entry]


class Residual:
    """Evaluates stages. Call `start` first."""

    def __init__(self, equation: Equation) -> None:
        layout, statement = equation.layout, equation.statement
        self.equation, self._layout, self._backend = equation, layout, equation.backend
        self.coefficients = Coefficients(statement, layout, equation.real)
        self.guard, self.face_rows = Guard(equation, self.coefficients), FaceRows(equation)
        self.dealiased: Dealiased = {}
        self._m = layout.interior_size
        self._capacity: list[Entry] = []
        self._source: tuple[float, Array] = math.nan, None
        self._matrix: Array = None
        self._keeps_totals = False
        unknowns = equation.shape[0] * layout.count * (self._m + layout.faces_size)
        is_dynamic = self.coefficients.dynamic or any(wall.is_dynamic for wall in statement.walls())
        is_local = layout.ranks.size == 1 and not self._backend.is_device
        self._is_small = unknowns <= _DENSE and is_local and not is_dynamic

    def start(self, t: float = 0, x: Array = None) -> None:
        """Check the coefficients on the initial state `x`. A linear problem needs none."""
        equation, statement, u = self.equation, self.equation.statement, None
        if x is not None:
            self._try_out(t, x)
            x = self._backend.asarray(x, equation.dtype)
            u = self._layout.leaf(x.dtype).nodes(x)
        self.guard.require(t, x, is_guess=bool(statement.constraints))
        if not self._conditions():
            return
        walls, factors = equation.walls, self._host_factors(t, u)
        uniform = factors
        if u is not None and any("u" in given.names for given in self.coefficients.dynamic):
            # A diffusion may vanish with `u` for a while. On a uniform state, only position counts.
            uniform = self._host_factors(t, 0 * u + u.mean(axis=(-2, -1), keepdims=True))
        if not statement.is_coupled:  # otherwise another component may carry the flux
            forms = [own[i] for i, own in enumerate(statement.operators) if own]
            if not any(given.is_dynamic for form in forms for given in form.drift.values()):
                closed = closed_by_themselves(walls, self._conditions(), uniform)
                self.face_rows.make_regular(closed)
            require_a_flux(walls, self._conditions(), uniform, statement)
        check_regular_sides(walls, self._conditions(), factors)
        self.dealiased = dealiased_sides(walls, self._conditions(), factors, statement)

    def samplers(self) -> list[Sampler]:
        """All that may take `u`."""
        walls = [row.value for row in self.face_rows.rows if row.value]
        terms = [term.sampler for term in self.equation.terms]
        return [*self.coefficients.dynamic.values(), *walls, *terms]

    def keep_totals(self) -> None:
        """Have rounding cancel in the totals, where a very long step would amplify it."""
        self._is_small, self._keeps_totals = False, True

    def _level(self, x: Array) -> Array:
        return x[..., :1] if self._keeps_totals else None

    def _conditions(self) -> list[Row]:
        """The user's conditions, other than Dirichlet's."""
        return [row for row in self.face_rows.rows if row.patch and set(row.coefficients) != {"u"}]

    def _host_factors(self, t: float, u: Array) -> Factors:
        """The factors of `L` for the first member of `u`, which is given at the nodes."""
        coefficients = self.coefficients
        values = {} if u is None else coefficients.values(self.equation.inside(t), u)
        first = {given: each[0] for given, each in coefficients.host_values(values).items()}
        return coefficients.host_factors(first)

    def _try_out(self, t: float, x: Array) -> None:
        """Try every function on the initial data, which may turn the equation's `dtype` complex."""
        equation, coefficients, time = self.equation, self.coefficients, self.equation.inside(t)
        interior, faces = self._layout.split(x)
        equation.try_out(t, interior, faces)
        u, on_walls = self._layout.leaf(x.dtype).nodes(x), equation.walls.take(faces)
        found = [(given.role, values) for given, values in coefficients.steady.items()]
        for given, sampler in coefficients.dynamic.items():
            state = coefficients.state(u) if "u" in given.names else None
            found.append((f"{given.role}, on the initial data,", sampler(time, state)[0]))
            sampler.try_out(time, coefficients.state(u) if state else None)
        for row in self.face_rows.rows:
            found += [(c.field.role, c(time)[0]) for c in row.coefficients.values() if c]
            if row.value:
                probes = Probes.of_walls(equation.walls, row.faces, equation.real)
                equation.check_function(probes, row.value.field, t, interior)
                value = self.face_rows.value_of(row, time, on_walls)
                row.value.try_out(time, self.face_rows.state(row, on_walls), on_walls=True)
                found.append((f"{row.value.field.role}, on the initial data,", value))
        equation.admit(found, t)

    @cached_property
    def _volume(self) -> Entry:
        layout = self._layout
        return interior_of(layout, upload(layout, layout.volume, self.equation.real))

    @cached_property
    def _uploaded(self) -> tuple[Array, Dealiased]:
        """What `_operator` needs: the factor `outward`, and `dealiased`."""
        backend, real = self._backend, self.equation.real
        dealiased = {key: backend.asarray(each, real) for key, each in self.dealiased.items()}
        return backend.asarray(outward(self._layout), real), dealiased

    def at_nodes(self, x: Array, faces: Array) -> tuple[Array, Derivatives]:
        """A state as the coefficients take it, and its derivatives."""
        leaf = self._layout.leaf(x.dtype)
        u = leaf.nodes(x)
        smooth = leaf.nodes_with_corners(x, faces) if self.coefficients.needs_corners else u
        return u, Derivatives(leaf, smooth, self._level(x))

    def evaluate(self, t: float, x: Array, data: Array) -> Evaluation:
        """`F(t, x)` and the faces' residuals, under the boundary values `data`."""
        interior, faces = self._layout.split(x)
        if self._is_small and x.shape[1] == 1:
            rows, capacity = self._by_matrix(x, data), self.capacity_at(t, x)
        else:
            rows, values = self._operator(self.equation.inside(t), x, interior, faces, data)
            capacity = self._capacities(values)
        self._add_terms(t, interior, faces, rows[..., : self._m])
        return Evaluation(rows, capacity)

    def _by_matrix(self, x: Array, data: Array) -> Array:
        """`_operator` where it is linear, and so small that one product beats its many calls."""
        if self._matrix is None:
            unit = np.eye(x.size + data.size, dtype=x.dtype)
            states, walls = (
                part.reshape(len(unit), len(like), *like.shape[2:]).swapaxes(0, 1).copy()
                for part, like in zip(np.hsplit(unit, [x.size]), (x, data), strict=True)
            )
            rows = self._operator(0, states, *self._layout.split(states), walls)[0]
            self._matrix = rows.swapaxes(0, 1).reshape(len(unit), -1)
        return np.concatenate([x.ravel(), data.ravel()]).dot(self._matrix).reshape(x.shape)

    def _operator(
        self, time: float, x: Array, interior: Array, faces: Array, data: Array
    ) -> tuple[Array, Values]:
        """The rows of `L` and of the faces, and the dynamic coefficients in them."""
        backend, size = self._backend, 2 * self._layout.face_size
        signs, dealiased = self._uploaded
        u, derivatives = self.at_nodes(x, faces)
        values = self.coefficients.floored(self.coefficients.values(time, u))
        for given, entry in values.items():
            require_storable(entry, x.dtype, given.role)
        factors, leaf = self.coefficients.factors(values), derivatives.leaf

        rows, outflow = backend.empty(x.shape, x.dtype), backend.zeros(faces.shape, x.dtype)
        for i in range(len(x)):
            rate, flux = evaluate(factors, i, derivatives, dealiased)
            rows[i, ..., : self._m] = 0 if rate is None else leaf.interior(rate)
            for axis, each in flux.items():
                outflow[i, ..., axis * size : (axis + 1) * size] = leaf.ends(each, axis)
        outflow *= signs
        self.face_rows.residual(time, interior, faces, data, outflow, self._level(x))
        rows[..., self._m :] = outflow
        return rows, values

    def _capacities(self, values: Values) -> list[Entry]:
        """`J * capacity` of each equation at the interior points, from the dynamic coefficients."""
        fields = self.equation.statement.capacity
        if not self._capacity or any(given.is_dynamic for given in fields):
            each = [values[f] if f.is_dynamic else self.coefficients.uploaded(f) for f in fields]
            self._capacity = [
                0 if given.is_zero else interior_of(self._layout, entry) * self._volume
                for given, entry in zip(fields, each, strict=True)
            ]
        return self._capacity

    def times_capacity(self, t: float, x: Array, interior: Array) -> Array:
        """Interior values as rows: times the capacity at the state `x`."""
        pairs = zip(self.capacity_at(t, x), interior, strict=True)
        return self._backend.xp.stack([capacity * values for capacity, values in pairs])

    def capacity_at(self, t: float, x: Array) -> list[Entry]:
        """`J * capacity` of each equation, at this time and state."""
        if not any(given.is_dynamic for given in self.equation.statement.capacity):
            return self._capacities({})
        u = self._layout.leaf(x.dtype).nodes(x)
        return self._capacities(self.coefficients.values(self.equation.inside(t), u))

    def _add_terms(self, t: float, interior: Array, faces: Array, out: Array) -> None:
        time, total = self.equation.inside(t), self.source_at(t)
        for term in (terms := self.equation.implicit):
            values = self._values_of(
                term, time, interior if term is terms[-1] else interior.copy(), faces
            )
            total = values if total is None else total + values
        if total is not None:
            out += total if self._layout.metric is None else total * self._volume

    def _values_of(self, term: Term, time: float, interior: Array, faces: Array) -> Array:
        values = self._backend.empty(interior.shape, interior.dtype)
        term.write(time, term.state(interior, faces, "conservative"), values)
        return values

    def term_at(self, term: Term, t: float, x: Array) -> Array:
        """`J` times one term, at the interior points."""
        return self._values_of(term, self.equation.inside(t), *self._layout.split(x)) * self._volume

    def source_at(self, t: float) -> Array:
        """The source, for all members; `None` if there is none."""
        equation = self.equation
        if equation.source:
            time = 0 if equation.source.steady else equation.inside(t)
            if time != self._source[0]:
                self._source = time, equation.source_at(t)
        return self._source[1]

    def to_slopes(self, rows: Array, capacity: list[Entry]) -> None:
        """Turn the interior rows of `F` into `du/dt`, in place. It is 0 for a constraint."""
        for i, each in enumerate(capacity):
            if is_number(each) and each == 0:
                rows[i] = 0
            else:
                part = rows[i]
                part /= each

    def physical(self, capacity: list[Entry]) -> list[Entry]:
        """`capacity` without the factor `J`, for terms that do not have it either."""
        if self._layout.metric is None:
            return capacity
        return [c if is_number(c) and c == 0 else c / self._volume for c in capacity]

    def __call__(self, x: Array, stage: Stage) -> Array:
        """The stage residual: `step F(x) - capacity (x - base)` inside, then the faces' rows."""
        found = self.evaluate(stage.t, x, stage.data)
        rows = found.rows
        if stage.lag is not None:
            rows += stage.lag
        inside, change = rows[..., : self._m], (x - stage.base)[..., : self._m]
        inside *= stage.step
        for i, capacity in enumerate(found.capacity):
            part = inside[i]
            part -= capacity * change[i]
        return rows
