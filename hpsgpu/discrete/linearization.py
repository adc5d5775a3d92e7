"""The derivative of a residual, as a linear system. A linear problem gets its system here too.

`L` is linear in `u` for given coefficients, so that part is exact. Users' functions work point by
point, so one finite difference per component gives their derivative at all points.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np

from ..backend import Array, host, to_host
from ..geometry.layout import compact
from ..model.entries import Entry
from ..model.field import Field
from .coefficients import Values, by_point, interior_of
from .coupling import Coupling
from .degenerate import check_regular_sides
from .derivatives import Derivatives
from .differences import Differences, Function, Slopes
from .equation import Equation
from .fluxform import Factors, Part, accumulate, tidy
from .integrals import HeldIntegrals, RankOne
from .residual import Residual
from .rows import Row
from .system import ContactRows, LinearSystem
from .terms import Term

_LEAST_DIFFUSION = 1e-9  # of the largest: where it vanishes, faces must still have an equation


class Linearization:
    """The derivatives of a residual at one state, for all members at once.

    Args:
        x: The state. A linear problem needs none.
        slope: `x_t`, for a capacity that depends on `u`.
        terms: By default the implicit ones.
        direction: The differences are along this number.
        has_kinks: Whether a function may have some. Then the steeper side of each point counts.
        careful: Whether to search for the best differences, which takes far longer.
        step: That of the stage that it is for, if any.
        is_resident: Whether what the backend computes stays there; see `LinearSystem.home`.

    Attributes:
        members: How many Jacobians there are: 1 if they do not depend on the state.
        rank_ones: What `integral` adds to them.
        masses: By equation and component, `J` times the derivative of `stored`.
    """

    def __init__(
        self,
        residual: Residual,
        t: float = 0,
        x: Array = None,
        *,
        slope: Array = None,
        terms: Sequence[Term] | None = None,
        direction: complex = 1,
        careful: bool = False,
        has_kinks: bool = False,
        step: float | None = None,
        is_resident: bool = False,
    ) -> None:
        equation, coefficients = residual.equation, residual.coefficients
        self.residual, self.equation, self._layout = residual, equation, equation.layout
        self._t, self._direction, self._careful = equation.inside(t), direction, careful
        self._has_kinks = has_kinks
        self._components, self._step = range(equation.shape[0]), step or 1
        self._pace = 1 / step if step else 0
        can_change = bool(coefficients.dynamic or equation.implicit or equation.stored)
        self._home = equation.backend if is_resident and can_change else host()
        # What the dependence of users' functions on u adds, with an axis of members in front.
        self._changes: list[tuple[Part, Array]] = []
        self._wall_changes: dict[tuple[Row, int], np.ndarray] = {}
        self.rank_ones: list[RankOne] = []
        self.masses: dict[tuple[int, int], Array] = {}
        values: Values = {}
        if x is not None:
            interior, faces = self._layout.split(x)
            u, derivatives = residual.at_nodes(x)
            self._scales = equation.scales.for_differences(equation.largest(x))
            self._has_zeros = (to_host(self._scales) == 0).any(axis=(1, 2, 3))
            values = coefficients.floored(coefficients.values(self._t, u))
            if any("u" in given.names for given in values):
                self._vary_coefficients(u, derivatives, slope)
            for term in equation.implicit if terms is None else terms:
                self._vary_term(term, interior, faces)
            self._wall_changes = dict(self._vary_walls(equation.walls.take(faces)))
            if equation.stored:
                self._vary_stored(x)
        self._values, self._contacts = (
            coefficients.by_point(values, self._home),
            self._at_contacts(x),
        )
        varies = bool(self._changes or self._wall_changes or self.masses or self._contacts[1:])
        varies = varies or (equation.columns > 1 and equation.statement.jacobian_takes_time)
        varies = varies or any("u" in f.names for f in values)
        self.members = equation.shape[1] if varies else 1

    def _derivative(self, function: Function, u: Array, k: int, size: Array) -> Slopes:
        """The derivative of each value of `function` by `u[k]`, whose `size` is per member."""
        differences = Differences(function, u, k, self._layout.backend, self._direction)
        if self._careful:
            return differences.searched()
        return differences.forward(size, has_zeros=self._has_zeros[k], has_kinks=self._has_kinks)

    def _vary_coefficients(self, u: Array, derivatives: Derivatives, slope: Array) -> None:
        """A factor `A(g)` of `D u_j` adds the factor `dA/dg D u_j` of `g`: `u_k`, or a slope."""
        coefficients, layout = self.residual.coefficients, self._layout
        arguments = {"u": u} | {name: g.copy() for name, g in coefficients.slopes(u).items()}

        def of_state(name: str, varied: Array) -> Values:
            slopes = arguments | {name: varied}
            return coefficients.floored(coefficients.of_state(self._t, slopes.pop("u"), slopes))

        for name, k in product(arguments, self._components):
            parts, sizes = self._argument(coefficients.directions.get(name), arguments[name])
            changes = self._derivative(partial(of_state, name), arguments[name], k, sizes[k])
            for part, change in coefficients.change_in_factors(changes).items():
                outer = () if part.kind == "term" else part.what[:1]
                values = by_point(layout, change * derivatives.at_nodes(part), self._home)
                for axes, factor in parts.items():
                    own = part._replace(component=k, what=(*outer, *axes))
                    self._note(own, values, factor if axes else None)
            for i, given in enumerate(self.equation.statement.capacity):
                if slope is not None and given in changes:
                    inside = slope[i, ..., : layout.interior_size]
                    values = interior_of(layout, changes[given]) * inside
                    for axes, factor in parts.items():
                        weight = -layout.volume * factor[:, : layout.interior_size]
                        self._note(Part("term", i, k, axes), values, weight)

    def _at_contacts(self, x: Array) -> list[ContactRows]:
        if not (contacts := self.residual.contacts):
            return []
        flux = self.residual.flux(self._t, x) if contacts.takes_flux else None
        return contacts.matrix(
            self._t, x, flux, lambda rows, u, k: self._derivative(rows, u, k, self._scales[k])
        )

    def _vary_stored(self, x: Array) -> None:
        stored, home, u = self.equation.stored, self._home, self._layout.split(x)[0]
        assert stored
        slopes, volume = self.residual.stored_slopes(x), home.asarray(self._layout.volume)
        for k in self._components:
            own = dict(enumerate(slopes[k]))
            if self._careful:
                own = self._derivative(lambda v: dict(enumerate(stored(v))), u, k, self._scales[k])
            for i, slope in own.items():
                mass = home.asarray(slope, float) * volume
                if i == k or mass.any():
                    self.masses[i, k] = np.where(np.isfinite(mass), mass, 0)

    def _vary_term(self, term: Term, interior: Array, faces: Array) -> None:
        equation, layout, xp = self.equation, self._layout, self.equation.backend.xp
        state = term.state(interior, faces, "conservative")
        is_scalar = equation.statement.count is None
        held = HeldIntegrals(state.get("integral", abs), 2 + len(layout.leaf_shape), xp)
        state = state | {"integral": held}

        def evaluate(name: str, varied: Array) -> dict[Hashable, Entry]:
            given = {n: v.copy() for n, v in state.items() if n != name}
            given[name] = (varied[0] if is_scalar else varied).copy()
            values = term.sampler(self._t, given)
            return dict(enumerate([*values, *held.integrands]))

        def at_points(values: Array) -> Array:
            shape = state["u"].shape[not is_scalar :]
            values = values if values.shape == shape else xp.broadcast_to(values, shape)
            return values.reshape(equation.shape[1:])

        arguments = {n: v[None] if is_scalar else v for n, v in state.items() if n != "integral"}
        rows: dict[int, np.ndarray] = {}
        for name, k in product(term.field.names & {"u", *term.directions}, self._components):
            parts, sizes = self._argument(term.directions.get(name), arguments[name])
            slopes = self._derivative(partial(evaluate, name), arguments[name], k, sizes[k])
            for i, found in enumerate(map(at_points, slopes.values())):
                if i in self._components:
                    for axes, factor in parts.items():
                        weight = layout.volume * factor[:, : found.shape[2]]
                        self._note(Part("term", i, k, axes), found, weight)
                elif name == "u":
                    row = rows.setdefault(i - len(interior), np.zeros(equation.shape, found.dtype))
                    row[k] = np.nan_to_num(to_host(found), posinf=0, neginf=0) * layout.weights
        for number, row in rows.items():
            slopes = self._by_integral(held, number, partial(evaluate, "u", arguments["u"]))
            column = np.array([to_host(at_points(slopes[i])) for i in self._components])
            column = column * layout.volume
            self.rank_ones.append(RankOne(np.nan_to_num(column, posinf=0, neginf=0), row))

    def _argument(
        self, along: dict[int, np.ndarray] | None, values: Array
    ) -> tuple[dict[tuple[int, ...], np.ndarray], Array]:
        """`u` or a slope of it, as factors of derivatives on the reference leaf; and its size."""
        if along is None:
            return {(): np.ones((1, 1))}, self._scales
        equation, layout, waves = self.equation, self._layout, self._layout.wavenumbers
        gentle = sum(float(np.median(np.abs(f * waves[a]))) for a, f in along.items())
        largest = equation.largest(values.reshape(*equation.shape[:3], -1))
        size = layout.backend.xp.maximum(largest, self._scales * gentle)
        return {(a,): f for a, f in along.items()}, size

    def _by_integral(
        self, held: HeldIntegrals, number: int, evaluate: Callable[[], dict[Hashable, Entry]]
    ) -> Slopes:
        """The derivative of a term by one of its integrals."""
        value, backend = held.values[number], self._layout.backend

        def with_value(varied: Array) -> dict[Hashable, Entry]:
            held.values[number] = varied[0]
            return evaluate()

        evaluate()
        flat = held.integrands[number].reshape(len(value), self._layout.count, -1)
        volume = float(self._layout.ranks.total(self._layout.weights.sum()))
        size = self.equation.largest(flat) * volume
        slopes = Differences(with_value, value[None], 0, backend).forward(size, has_zeros=True)
        held.values[number] = value
        return slopes

    def _note(self, part: Part, values: Array, weight: np.ndarray | None = None) -> None:
        home = self._home
        values = (
            home.asarray(values) if weight is None else home.asarray(values) * home.asarray(weight)
        )
        values = np.where(np.isfinite(values), values, 0)  # a root at 0; the iteration makes up
        if values.any():
            self._changes.append((part, values))

    def _vary_walls(self, u: Array) -> Iterator[tuple[tuple[Row, int], np.ndarray]]:
        face_rows = self.residual.face_rows
        for row in (row for row in face_rows.rows if row.value):

            def evaluate(varied: Array, row: Row = row) -> dict[int, Array]:
                spread = 0 * varied[0]
                spread[:, row.index] = face_rows.value_of(row, self._t, varied)
                return {0: spread}

            for k in self._components:
                change = to_host(self._derivative(evaluate, u, k, self._scales[k])[0])
                yield (row, k), np.nan_to_num(change[:, row.faces], posinf=0, neginf=0)

    def wall_gains(self) -> np.ndarray | None:
        """How fast each wall's value rises with its own component, if it does so anywhere."""
        equation, walls = self.equation, self.equation.walls
        if equation.dtype.kind == "c" or not equation.statement.has_nonlinear_wall:
            return None
        gains = np.zeros((*equation.shape[:2], walls.count, self._layout.face_size))
        for (row, k), change in self._wall_changes.items():
            if k == row.component:
                gains[row.equation][:, row.faces] = np.maximum(change, 0)
        return gains if self._layout.ranks.anywhere(gains) else None

    def system(self) -> LinearSystem:
        """The Jacobian of the first member."""
        return self.systems()[0]

    def systems(self, rate: complex = 0) -> list[LinearSystem]:
        """The Jacobian of each member, minus `rate` times the capacity. All have the same parts."""
        residual, home, m = self.residual, self._home, self._layout.interior_size
        statement, walls = self.equation.statement, self.equation.walls
        floored = {given: self._floored(given, i) for given, i in self._may_vanish()}
        factors = residual.coefficients.factors(self._values | floored, home)
        for member in range(self.members * bool(residual.coefficients.dynamic)):
            # A diffusion may have stopped vanishing.
            check_regular_sides(walls, residual.face_rows.rows, _of_member(factors, member))

        factors = {part: f[..., :m] if part.kind == "term" else f for part, f in factors.items()}
        for part, change in self._changes:
            accumulate(factors, part, change[..., :m] if part.kind == "term" else change)
        volume = home.asarray(self._layout.volume)
        masses = [compact(self._values[given][..., :m] * volume) for given in statement.capacity]
        for (i, k), mass in self.masses.items():
            if i == k:
                masses[i] = compact(mass)
            else:  # a system has a diagonal mass, so the rest holds for one rate
                accumulate(factors, Part("term", i, k, ()), -(rate or self._pace) * mass)
        for i, capacity in enumerate(masses) if rate else ():
            accumulate(factors, Part("term", i, i, ()), -rate * capacity)
        factors = tidy(factors)

        traces, rows = residual.face_matrix(self._t, factors, self._wall_changes, home)
        factors, found = _interior_factors(factors) | traces, []
        for member in range(self.members):
            own, mass = (
                _of_member(factors, member),
                tuple(each[member % len(each)] for each in masses),
            )
            contacts = self._contacts[member % len(self._contacts)] if self._contacts else None
            on_walls = rows[member % len(rows)]
            found.append(LinearSystem(walls, on_walls, own, mass, residual.dealiased, contacts))
        return found

    def _may_vanish(self) -> Iterator[tuple[Field, int]]:
        """The dynamic diffusions, each with its equation."""
        for i, forms in enumerate(self.equation.statement.operators):
            for (a, b), given in (pair for form in forms.values() for pair in form.second.items()):
                if a == b and given.is_dynamic:
                    yield given, i

    def _floored(self, given: Field, i: int) -> Array:
        """A diffusion, kept from 0. If it is 0 everywhere, the capacity gives it a size."""
        layout, sizes = self._layout, abs(self._values[given])
        size = sizes.max(axis=(1, 2), keepdims=True)
        if not size.all():
            capacity = abs(self._values[self.equation.statement.capacity[i]])
            capacity = capacity.mean(axis=(1, 2), keepdims=True)
            steepest = max(np.abs(factor).max() for factor in layout.gradient.values())
            slowest = (capacity + (capacity == 0)) / (self._step * (steepest * layout.p**2) ** 2)
            size = np.where(size > 0, size, slowest)
        least = _LEAST_DIFFUSION * size
        return np.where(sizes < least, least, self._values[given])

    def known_totals(self) -> list[int]:
        """The equations in time whose derivatives are all in a flux that each wall's row gives."""
        statement, changes = self.equation.statement, self._wall_changes.items()
        if any(term.directions for term in self.equation.implicit) or any(
            c.derivatives for c in statement.capacity
        ):
            return []
        crossed = {row.equation for (row, k), c in changes if k != row.equation and c.any()}

        def is_known(i: int) -> bool:
            forms, collapsed = statement.operators[i], statement.domain.wall_names.collapsed
            is_plain = set(forms) == {i} and not self.residual.coefficients.needs_corners
            walls = (
                w for n, own in enumerate(statement.sides[i]) if n not in collapsed for w in own
            )
            gives_flux = all(
                "flux" in wall.row or ("du/dn" in wall.row and is_plain and wall.component == i)
                for wall in walls
            )
            is_own = all(k == i for equation, k in self.masses if equation == i)
            return (
                is_own
                and gives_flux
                and all(form.conserves and not form.first for form in forms.values())
            )

        unknown = [
            i in (*crossed, *statement.constraints) or not is_known(i) for i in self._components
        ]
        return np.flatnonzero(~self._layout.ranks.maximum(np.array(unknown))).tolist()


def _of_member(factors: Factors, member: int) -> Factors:
    return {part: each[member % len(each)] for part, each in factors.items()}


def _interior_factors(factors: Factors) -> Factors:
    """Those of `L`. Along one axis, a flux with a constant factor is a term, and is cheaper so."""
    found: Factors = {}
    for part, factor in factors.items():
        if part.kind == "flux" and factor.shape[-1] == 1 and len(set(part.what)) == 1:
            part = part._replace(kind="term")
        if part.kind != "conormal":
            accumulate(found, part, factor)
    return found


def find_cancellation(
    equation: Equation, t: float, x: Array, elapsed: float, errors: Array
) -> bool:
    """`Scales.note_terms` for a state `x` that has taken the time `elapsed` to form."""
    if equation.shape[0] == 1:
        return False
    linearization = Linearization(Residual(equation), t, x, terms=equation.terms, step=elapsed)
    couplings = [Coupling(system, 1 / elapsed) for system in linearization.systems()]
    return equation.scales.note_terms(couplings, equation.largest(x), errors)
