"""The discrete equations of any problem, evaluated without matrices.

A state `x` is `(components, members, leaves, interior + faces)`. Its residual has the same shape:

    at the interior points   F(t, x) = J (L u + source + implicit),   from `fluxform`;
    on the faces             the outward flux, or a wall's condition,   from `rows`.
"""

import math
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend, Program, host, run
from ..backend.kernels import by_column
from ..geometry import stencils
from ..model.entries import Entry, is_number
from ..model.sampling import Sampler
from .coefficients import Coefficients, Values, interior_of, upload
from .contacts import Contacts
from .degenerate import check_regular_sides, closed_by_themselves, dealiased_sides, require_a_flux
from .derivatives import Derivatives
from .equation import Equation
from .evaluator import Evaluator
from .fluxform import Dealiased, Factors, outward_flux
from .guards import Guard
from .monotony import MonotonyCheck
from .probes import Probes
from .rows import Changes, FaceMatrix, FaceRows, Row
from .terms import Term

_VARIED = 1e3  # the ratio of a diffusion's values in one leaf, from which a rough leaf may fail


class Stage(NamedTuple):
    """The equation `capacity * (x - base) = step * F(t, x)`, with the conditions on the faces.

    With `stored`, it is `stored(x) - base = step * F(t, x)`; see `Equation.conserved`.

    Attributes:
        data: The boundary values.
        lag: Added to the rows without a time derivative, and at a front to all; or `None`.
    """

    t: float
    step: float
    base: Array
    data: Array
    lag: Array = None


class Evaluation(NamedTuple):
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
        self.contacts = Contacts(equation) if layout.contacts else None
        self.dealiased: Dealiased = {}
        self._face_matrices: dict[bool, FaceMatrix] = {}  # by whether they are on a device
        self._m = layout.interior_size
        self._capacity: list[Entry] = []
        self._varying = [given for given in statement.capacity if given.is_dynamic]
        self._source: tuple[float, Array] = math.nan, None
        self._keeps_totals = False
        self._programs: dict[bool, Program] = {}  # by whether they are for a stage
        self._posed: Stage | None = None
        self._prepared = math.nan  # the time for which the evaluator is
        self._has_lag = False
        self.monotony = MonotonyCheck(equation) if equation.stored else None

    def start(self, t: float = 0, x: Array = None) -> None:
        """Check the coefficients on the initial state `x`. A linear problem needs none."""
        equation, statement, u = self.equation, self.equation.statement, None
        if x is not None:
            self._try_out(t, x)
            x = self._backend.asarray(x, equation.dtype)
            u = self._layout.leaf(x.dtype).nodes(x)
        elif self.contacts:
            equation.admit(self.contacts.try_out(t), t)
        if self.monotony:
            self.monotony(x)
        self.guard.has_fallback &= equation.dtype.kind != "c"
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

    def supplies(self) -> list[Sampler]:
        """All that may take `u`, but for the coefficients: at walls and contacts, and the terms."""
        walls = [row.value for row in self.face_rows.rows if row.value]
        walls += self.contacts.samplers if self.contacts else []
        return [*walls, *(term.sampler for term in self.equation.terms)]

    def keep_totals(self) -> None:
        """Have rounding cancel in the totals, where a very long step would amplify it."""
        if not self._keeps_totals:
            self._keeps_totals, self._programs = True, {}

    def face_matrix(
        self, t: float, factors: Factors, changes: Changes, home: Backend
    ) -> FaceMatrix:
        """`FaceRows.matrix` for these factors of `L`. One that cannot change is made once."""
        if found := self._face_matrices.get(home.is_device):
            return found
        found = self.face_rows.matrix(t, outward_flux(factors, self._layout, home), changes, home)
        if self.face_rows.is_steady and self.coefficients.in_flux.isdisjoint(
            self.coefficients.dynamic
        ):
            self._face_matrices[home.is_device] = found
        return found

    def _conditions(self) -> list[Row]:
        """The user's conditions, other than Dirichlet's."""
        return [row for row in self.face_rows.rows if row.patch and set(row.coefficients) != {"u"}]

    def _host_factors(self, t: float, u: Array) -> Factors:
        """The factors of `L` for the first member of `u`, which is given at the nodes."""
        coefficients = self.coefficients
        values = {} if u is None else coefficients.values(self.equation.inside(t), u)
        first = {given: each[0] for given, each in coefficients.by_point(values, host()).items()}
        return coefficients.factors(first, host())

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
        equation.admit(found + (self.contacts.try_out(time, x) if self.contacts else []), t)

    @cached_property
    def volume(self) -> Entry:
        """`J` at the interior points, on the backend."""
        layout = self._layout
        return interior_of(layout, upload(layout, layout.volume, self.equation.real))

    def at_nodes(self, x: Array) -> tuple[Array, Derivatives]:
        """A state as the coefficients take it, and its derivatives."""
        leaf = self._layout.leaf(x.dtype)
        u = smooth = leaf.nodes(x)
        if self.coefficients.needs_corners:
            smooth = u.copy()
            run(
                self._backend,
                leaf.plan_corners(by_column(x[..., self._m :]), by_column(smooth)),
            )
        return u, Derivatives(leaf, smooth, smooth - x[..., :1] if self._keeps_totals else None)

    @cached_property
    def evaluator(self) -> Evaluator:
        """Its arrays. `pose` and `program` work on them."""
        return Evaluator(self.equation, self.coefficients, self.face_rows)

    @cached_property
    def _prepare(self) -> Program:
        return Program(self._backend, self.evaluator.prepare)

    def program(self, *, is_stage: bool) -> Program:
        """What writes the evaluator's `rows` from its `x`."""
        if is_stage not in self._programs:
            steps = self.evaluator.plan(
                self.dealiased, is_stage=is_stage, keeps_totals=self._keeps_totals
            )
            if self.contacts:
                steps += self.evaluator.plan_contacts(self.contacts, is_stage=is_stage)
            self._programs[is_stage] = Program(self._backend, steps)
        return self._programs[is_stage]

    def forget_time(self) -> None:
        """Call the functions of time again, even for the time that they were last called with."""
        self._prepared, self._source, self._posed = math.nan, (math.nan, None), None
        self.coefficients.forget_time()

    def _set(self, t: float, data: Array) -> None:
        evaluator, time = self.evaluator, self.equation.inside(t)
        evaluator.time[()] = time
        if evaluator.prepare and time != self._prepared:
            self._prepared = math.nan  # should a function fail
            self._prepare()
            self._prepared = time
        if data is not evaluator.data:
            self._backend.scale(data, 1.0, evaluator.data)

    def pose(self, stage: Stage) -> None:
        """Give the evaluator all of a stage but `x`. Arrays that are its own are not copied."""
        if stage is self._posed:
            return
        evaluator, self._posed = self.evaluator, None
        t, evaluator.step[()], base, data, lag = stage
        self._set(t, data)
        if base is not evaluator.base:
            self._backend.scale(base, 1.0, evaluator.base)
        if lag is not evaluator.lag and (self._has_lag or lag is not None):
            evaluator.lag[...] = 0 if lag is None else lag
        self._posed, self._has_lag = stage, lag is not None

    def evaluate(self, t: float, x: Array, data: Array) -> Evaluation:
        """`F(t, x)` and the faces' residuals, under the boundary values `data`."""
        found = self.evaluate_in_place(t, x, data)
        return Evaluation(found.rows.copy(), found.capacity)

    def evaluate_in_place(self, t: float, x: Array, data: Array) -> Evaluation:
        """The same in the evaluator's own rows, which hold until it runs again."""
        self._load(t, x, data)
        self.program(is_stage=False)()
        values = {f: interior_of(self._layout, self.evaluator.values[f]) for f in self._varying}
        return Evaluation(self.evaluator.rows, self._capacities(values))

    def flux(self, t: float, x: Array) -> Array:
        """That out of each leaf, `(components, members, leaves, faces)`. A posed stage is lost."""
        self.evaluate_in_place(t, x, self.equation.boundary_at(t))
        return self.evaluator.flux.copy()

    def _load(self, t: float, x: Array, data: Array) -> None:
        self._posed = None
        self._set(t, data)
        self._backend.scale(x, 1.0, self.evaluator.x)

    @cached_property
    def _values(self) -> tuple[Program, Values]:
        steps, values = self.evaluator.plan_values()
        return Program(self._backend, steps), values

    def coefficients_at(self, t: float, x: Array) -> Values:
        """The dynamic ones at the interior points. They hold until the next call."""
        program, values = self._values
        self._load(t, x, self.evaluator.data)
        program()
        return values

    def _capacities(self, values: Values) -> list[Entry]:
        """`J * capacity` of each equation at the interior points, from the dynamic ones there."""
        if self._varying or not self._capacity:
            fields, inside = self.equation.statement.capacity, self.coefficients.inside
            self._capacity = [0 if f.is_zero else inside(f, values) * self.volume for f in fields]
        return self._capacity

    def times_capacity(self, t: float, x: Array, interior: Array) -> Array:
        """Interior values as rows: times the capacity at the state `x`."""
        if self.equation.stored:
            return (self.stored_slopes(x) * interior[:, None]).sum(axis=0) * self.volume
        pairs = zip(self.capacity_at(t, x), interior, strict=True)
        return self._backend.xp.stack([capacity * values for capacity, values in pairs])

    def steep_diffusions(self) -> Array:
        """By member and leaf, whether one in `u` varies greatly, after `coefficients_at`."""
        points = self._layout.leaf(self.equation.real).table(stencils.table, "nodes")
        each = (self.evaluator.values[given].take(points, -1) for given in self.guard.may_vanish)
        return reduce(np.logical_or, (k.min(axis=-1) * _VARIED <= k.max(axis=-1) for k in each))

    def stored_slopes(self, x: Array) -> Array:
        """`Stored.slopes` at the state `x`. They are taken towards the middle of its range."""
        equation, u = self.equation, x[..., : self._m]
        assert equation.stored
        sizes = equation.scales.for_differences(equation.largest(x))
        sizes = self._backend.xp.where(sizes > 0, sizes, 1.0)
        return equation.stored.slopes(u, equation.stored(u), sizes * (1 - 2 * (u > sizes / 2)))

    def capacity_at(self, t: float, x: Array) -> list[Entry]:
        """`J * capacity` of each equation, at this time and state."""
        return self._capacities(self.coefficients_at(t, x) if self._varying else {})

    def term_at(self, term: Term, t: float, x: Array) -> Array:
        """`J` times one term, at the interior points."""
        values = self._backend.empty(self.equation.shape, x.dtype)
        term.write(
            self.equation.inside(t), term.state(*self._layout.split(x), "conservative"), values
        )
        return values * self.volume

    def source_at(self, t: float) -> Array:
        """The source, for all members; `None` if there is none."""
        equation = self.equation
        if equation.source:
            time = 0 if equation.source.steady else equation.inside(t)
            if time != self._source[0]:
                self._source = time, equation.source_at(t)
        return self._source[1]

    def to_slopes(self, rows: Array, capacity: list[Entry], out: Array, dt: float = 1) -> None:
        """From the interior `rows` of `F` to `dt du/dt`, which is 0 for a constraint."""
        for i, each in enumerate(capacity):
            if is_number(each) and each == 0:
                out[i, ..., : self._m] = 0
            else:
                np.multiply(rows[i, ..., : self._m], dt / each, out=out[i, ..., : self._m])

    def physical(self, capacity: list[Entry]) -> list[Entry]:
        """`capacity` without the factor `J`, for terms that do not have it either."""
        if self._layout.metric is None:
            return capacity
        return [c if is_number(c) and c == 0 else c / self.volume for c in capacity]

    def __call__(self, x: Array, stage: Stage) -> Array:
        """The stage residual: `step F(x) - capacity (x - base)` inside, then the faces' rows."""
        return self.in_place(x, stage).copy()

    def in_place(self, x: Array, stage: Stage) -> Array:
        """The same in the evaluator's own rows."""
        self.pose(stage)
        self._backend.scale(x, 1.0, self.evaluator.x)
        self.program(is_stage=True)()
        return self.evaluator.rows
