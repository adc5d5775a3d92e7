"""Components that each have a linear, steady operator of their own: no iteration is needed."""

import contextlib
import itertools
import math
from abc import ABC
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backend import Array, Routines, Step, to_host
from ..backend.kernels import Sum, Term, copy
from ..discrete.collocation import Collocation
from ..discrete.linearization import Linearization
from ..discrete.nullspace import Integral, is_floating
from ..discrete.outflow import Outflow
from ..discrete.residual import Residual
from ..discrete.solvers import FaceSolver, Footprint, Inverter, LinearSolver, Solve, Solvers
from ..discrete.system import LinearSystem
from ..discrete.terms import Term as UsersTerm
from ..model.entries import is_complex
from .scheme import Moment, Scheme
from .tableau import Tableau

_MOST_KEPT = 64


class ScalarOperator:
    """One operator under one kind of walls. `inverter` is `None` for a component without any."""

    def __init__(
        self, system: LinearSystem, real: np.dtype, solvers: Solvers, columns: int
    ) -> None:
        self.equations, self._solvers = Collocation(system, system.dtype(real)), solvers
        self.inverter: Inverter | None = solvers.exact(system, columns) if system.frozen else None

    @cached_property
    def faces(self) -> FaceSolver:
        """The solver for face values, given interior ones."""
        return self._solvers.faces(self.equations)


@dataclass
class Factors:
    """The solvers for one step size, and whatever a scheme has `planned` with them."""

    solvers: dict[ScalarOperator, LinearSolver] = field(default_factory=dict)
    planned: dict[Hashable, Any] = field(default_factory=dict)
    dt: float = math.nan


class LinearPart:
    """`L / capacity` and the boundary conditions.

    Arrays are `(components, members, leaves, points)`. Boundary `data` is
    `(components, members or 1, wall faces, face_size)`, or `None` for zero.

    Attributes:
        groups: Consecutive components with one operator, to which they are more right-hand sides.
        promised: The bytes of the free memory that further factorizations must leave.
    """

    def __init__(self, residual: Residual, solvers: Solvers) -> None:
        self.equation = equation = residual.equation
        self._backend, self._tally, layout = equation.backend, solvers.tally, equation.layout
        residual.start()
        system, self.outflow = Linearization(residual).system(), Outflow(residual)
        self._operators: dict[Hashable, ScalarOperator] = {}
        self.groups: list[tuple[slice, ScalarOperator]] = []
        for key, run in itertools.groupby(range(equation.shape[0]), self._key):
            numbers = list(run)
            if key not in self._operators:
                own, columns = system.part(numbers[:1]).per_mass(), len(numbers) * equation.shape[1]
                self._operators[key] = ScalarOperator(own, equation.real, solvers, columns)
            self.groups.append((slice(numbers[0], numbers[-1] + 1), self._operators[key]))
        steady = residual.coefficients.steady
        capacities = [steady[c][:, : layout.interior_size] for c in equation.statement.capacity]
        self.inverters = {d: d.inverter for d in self._operators.values() if d.inverter}
        self._per_capacity = [
            (i, self._backend.asarray(1 / c, equation.precision.of(is_complex(c))))
            for i, c in enumerate(capacities)
            if (c != 1).any()
        ]
        dtypes = [d.equations.dtype for d in self.inverters] + [c.dtype for c in capacities]
        equation.admit_complex(any(dtype.kind == "c" for dtype in dtypes))
        self._kept: dict[float, Factors] = {}
        self.promised, self._routines = 0.0, Routines(self._backend)

    def _key(self, i: int) -> Hashable:
        statement = self.equation.statement
        if not statement.operators[i]:
            return None
        walls = tuple(tuple(wall.key for wall in side) for side in statement.sides[i])
        laws = (own[i] for own in statement.interfaces)
        contacts = tuple(law.key if law and law.is_uniform else i for law in laws)
        return statement.operators[i][i].key, walls, statement.capacity[i].key, contacts

    @cached_property
    def footprint(self) -> Footprint:
        """The memory that the factors for one step size take."""
        each = [inverter.footprint for inverter in self.inverters.values()]
        stored = sum(f.stored for f in each)
        return Footprint(stored, stored + max((f.peak - f.stored for f in each), default=0))

    @property
    def is_diagonal(self) -> bool:
        """Whether every component's solver has its modes, and takes the state's dtype as it is."""
        return all(
            d.inverter and d.inverter.is_diagonal and d.equations.dtype == self.equation.dtype
            for d in self._operators.values()
        )

    def free_mean(self) -> Callable[[Array], Array] | None:
        """The mean of each component whose constants are null vectors, and 0 for the others."""
        free = np.zeros((self.equation.shape[0], 1, 1, 1))
        for part, operator in self.groups:
            free[part] = is_floating(operator.equations.system)
        if not free.any():
            return None
        integral = Integral(self.equation.layout, self.equation.real)
        weights = self._backend.asarray(free / integral.volume, self.equation.real)
        return partial(_weighted, weights, integral)

    def prepare(self) -> None:
        """Upload all that the steps will need."""
        for part, operator in self.groups:
            if operator.inverter:
                columns = (part.stop - part.start) * self.equation.shape[1]
                operator.inverter.prepare(columns, self.equation.dtype)

    def nearest(self, step: float, slack: float) -> float:
        """A step within `slack` of `step` that has been factorized, or else `step`."""
        return next((kept for kept in self._kept if abs(kept - step) <= slack), step)

    def factors(self, dt: float, gamma: float) -> Factors:
        """The factors of `I - gamma dt L`. The latest ones are kept, as many as fit."""
        if dt in self._kept:
            self._kept[dt] = self._kept.pop(dt)
            return self._kept[dt]
        if self._kept and len(self._kept) >= self._most_kept:
            del self._kept[next(iter(self._kept))]
        self._kept[dt] = replace(self.factor(gamma * dt), dt=dt)
        return self._kept[dt]

    @cached_property
    def _most_kept(self) -> int:
        """Further ones may take half of what is free when the second is needed."""
        layout = self.equation.layout
        room = max(0, layout.free_bytes() - self.promised) / 2
        return int(
            -layout.ranks.maximum(-min(1 + room // max(1, self.footprint.stored), _MOST_KEPT))
        )

    def factor(self, step: float) -> Factors:
        """Factorize `I - step * L`."""
        self._tally.factorizations += 1
        return Factors({d: inverter.factor(-step, 1) for d, inverter in self.inverters.items()})

    def solve(
        self, factors: Factors, rhs: Array, data: Array, out: Array, faces: bool, flux: Array = None
    ) -> Array:
        """Solve with `factors` into `out`; and if they are wanted, return the faces."""
        found = []
        for part, operator in self.groups:
            if operator in factors.solvers:
                given, offset = self._with_sources(operator, _of(data, part), _of(flux, part))
                own = factors.solvers[operator].solve(rhs[part], given, out[part], offset, faces)
            else:
                out[part] = rhs[part]
                own = operator.faces.solve(out[part], None) if faces else None
            found.append(own.copy() if faces else None)  # the next solve may take its place
        return self._joined(found) if faces else None

    def plan_solve(self, factors: Factors, solve: Solve) -> Iterator[Step]:
        """The same as steps. There is data for each member, and no offset."""
        for part, operator in self.groups:
            own = Solve(*(_of(each, part) for each in solve))
            if operator in factors.solvers:
                own = Solve(*map(operator.equations.system.by_component, own))
                if self.equation.has_contact_sources:
                    steps, (data, offset) = self._plan_sources(operator, own.data)
                    yield from steps
                    own = own._replace(data=data, offset=offset)
                yield from factors.solvers[operator].plan(own)
                continue
            yield copy(own.rhs, own.out)
            if own.faces is not None:
                yield partial(_restore, operator.faces, own.out, own.faces)

    def _plan_sources(
        self, operator: ScalarOperator, data: Array
    ) -> tuple[list[Step], tuple[Array, Array]]:
        """From data that end with the contacts' sources, to the walls' own and an offset."""
        layout, count = self.equation.layout, self.equation.walls.count
        offset = self._backend.empty((*data.shape[:2], layout.count, layout.faces_size), data.dtype)
        steps = operator.equations.plan_contacts(None, offset, data[:, :, count:])
        return [copy(layout.leaf(data.dtype).zero(), offset), *steps], (data[:, :, :count], offset)

    def _with_sources(
        self, operator: ScalarOperator, data: Array, offset: Array
    ) -> tuple[Array, Array]:
        """The same at once."""
        if data is None or not self.equation.has_contact_sources:
            return data, offset
        shape = len(data), self.equation.shape[1]
        every = self._backend.xp.broadcast_to(data, (*shape, *data.shape[2:]))
        columns = self._backend.asarray(every).reshape(1, math.prod(shape), *data.shape[2:])
        found = self._routines(partial(self._plan_sources, operator), columns, key=operator)
        return found[0].reshape(*shape, *found[0].shape[2:]), found[1].reshape(
            *shape, *found[1].shape[2:]
        )

    def restore(self, interior: Array, data: Array, offset: Array = None) -> Array:
        """The faces that make the flux continuous and meet the boundary conditions."""
        found = []
        for part, operator in self.groups:
            given = _of(data, part), _of(offset, part)
            given = self._with_sources(operator, *given) if operator.inverter else (None, None)
            found.append(operator.faces.solve(interior[part], *given))
        return self._joined(found)

    def apply(self, x: Array) -> Array:
        """`L u`, for a state with its faces."""
        return self._joined([operator.equations.apply(x[part]) for part, operator in self.groups])

    def residuals(self, interior: Array, faces: Array) -> tuple[Array, Array]:
        """The flux out of each leaf, and the term in `u` itself of each boundary condition."""
        on_walls = self.equation.walls.take(faces)
        flux = [d.equations.flux(interior[part], faces[part]) for part, d in self.groups]
        on_value = [d.equations.alpha * on_walls[part] for part, d in self.groups]
        return self._joined(flux), self._joined(on_value)

    def write_source(self, t: float, out: Array, factor: float) -> None:
        """Write `factor * source / capacity` to `out`."""
        assert self.equation.source
        self.equation.source.write(self.equation.inside(t), None, out, factor)
        self.divide(out)

    def plan_term(
        self, term: UsersTerm, variables: tuple[np.ndarray, np.ndarray], u: Any, out: Array
    ) -> list[Step]:
        """Write `weight * term / capacity` to `out`, for the `variables` time and weight."""
        steps = term.plan(variables[0], u, out, weight=variables[1])
        for i, reciprocal in self._per_capacity:
            factor = self._backend.asarray(reciprocal, out.dtype)
            steps.append(Sum([Term(out[i], factors=(factor,))], out[i]))
        return steps

    def divide(self, values: Array) -> None:
        """Divide interior values by the capacity, in place."""
        for i, reciprocal in self._per_capacity:
            part = values[i]
            part *= reciprocal

    def _joined(self, parts: list[Array]) -> Array:
        return parts[0] if len(parts) == 1 else self._backend.xp.concat(parts)


def _restore(solver: FaceSolver, interior: Array, out: Array) -> None:
    out[...] = solver.solve(interior, None)


def _weighted(weights: Array, integral: Integral, u: Array) -> Array:
    return weights * integral(u)


def _of(array: Array, part: slice) -> Array:
    return None if array is None else array[part]


class LinearScheme(Scheme, ABC):
    """A scheme whose stages are solves with `I - gamma dt L`."""

    def __init__(
        self, linear: LinearPart, tableau: Tableau, slots: Sequence[Hashable], width: int
    ) -> None:
        self.linear = linear
        self._latest = Factors()
        super().__init__(linear.outflow, tableau, slots, width)

    @property
    def steps_are_free(self) -> bool:
        return all(each.name == "separable" for each in self.linear.inverters.values())

    @property
    def stored(self) -> list[Array]:
        return [array for solver in self._latest.solvers.values() for array in solver.stored]

    def factors(self, dt: float) -> Factors:
        """The factors for a step of this size."""
        if dt != self._latest.dt:
            self._latest = Factors()  # so that they can make room
            self._latest = self.linear.factors(dt, self.tableau.gamma)
        return self._latest

    def load(self, t: float, values: Array) -> None:
        self.amend(t, values)
        self.equation.scales.reset(self.equation.largest(self.state))

    def amend(self, t: float, values: Array) -> None:
        self.state[...] = self.equation.part.interior(values)

    def prepare(self, dt: float, slack: float = 0) -> float:
        dt = self.linear.nearest(dt, slack)
        self.factors(dt)
        return dt

    def warm_up(self, t: float, dt: float) -> None:
        with contextlib.suppress(Exception):  # the first true step will raise it again
            self.attempt(t, dt)

    def settled(self, t: float, moment: Moment) -> tuple[Array, Array]:
        interior, boundary = self.interior(moment.state), self.equation.boundary
        data = None if boundary.is_zero else self.equation.boundary_at(t)
        return interior, self.equation.own_faces(interior, self.linear.restore(interior, data))

    def inflow(self, t: float, x: Array, monotone: np.ndarray | None = None) -> Array:
        return self._outflow.linear(x)

    def smoothed(self, interior: Array) -> Array:
        out = self.backend.empty(interior.shape, interior.dtype)
        self.linear.solve(self._latest, interior, None, out, faces=False)
        return out

    def as_rows(self, term: np.ndarray) -> np.ndarray:
        values = self.backend.asarray(term + np.zeros(self.equation.shape), self.equation.dtype)
        self.linear.divide(values)
        return to_host(values)

    def systems(self) -> list[tuple[slice, LinearSystem]]:
        return [(part, operator.equations.system) for part, operator in self.linear.groups]

    def _source(self, stage: int, t: float, dt: float, out: Array, scale: float) -> None:
        """Write `scale * dt * source` at a stage to `out`."""
        self.linear.write_source(t + float(self.tableau.c[stage]) * dt, out, scale * dt)
        if self._jumps:
            self._jumps.note(stage, out, scale)
