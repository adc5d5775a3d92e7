"""The derivative of a residual, as a linear system. A linear problem gets its system here too.

`L` is linear in `u` for given coefficients, so that part is exact. Users' functions work point by
point, so one finite difference per component gives their derivative at all points.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import numpy as np

from ..backend import Array, to_host
from ..geometry.layout import compact
from ..model.entries import Entry
from ..model.field import Field
from .coefficients import Values, download, interior_of
from .degenerate import check_regular_sides
from .fluxform import Derivatives, Factors, Part, accumulate, outward_flux, tidy
from .residual import Residual
from .rows import Row
from .system import LinearSystem
from .terms import Term

_LEAST_DIFFUSION = 1e-9  # of the largest: where it vanishes, faces must still have an equation


class Linearization:
    """The derivatives of a residual at one state, on the host.

    Args:
        x: The state. A linear problem needs none.
        slope: `x_t`, for a capacity that depends on `u`.
        direction: If given, differences are central and along this number, for more digits.

    Attributes:
        members: How many Jacobians there are: 1 if they do not depend on the state.
        sizes: The size of each component and member of `x`.
    """

    def __init__(
        self,
        residual: Residual,
        t: float = 0,
        x: Array = None,
        *,
        slope: Array = None,
        direction: complex = 0,
    ) -> None:
        equation, coefficients = residual.equation, residual.coefficients
        self._residual, self.equation, self._layout = residual, equation, equation.layout
        self._t, self._direction = equation.inside(t), direction
        self._components = range(equation.shape[0])
        # What the dependence of users' functions on u adds, with an axis of members in front.
        self._changes: list[tuple[Part, np.ndarray]] = []
        self._wall_changes: dict[tuple[Row, int], np.ndarray] = {}
        values: Values = {}
        if x is not None:
            interior, faces = self._layout.split(x)
            u, derivatives = residual.at_nodes(x, faces)
            self.sizes = equation.largest(x)
            self._scales = _nonzero(self.sizes, equation.backend.xp)
            values = coefficients.floored(coefficients.values(self._t, u))
            if any("u" in given.names for given in values):
                self._vary_coefficients(u, derivatives, slope)
            for term in residual.terms:
                self._vary_term(term, interior, faces)
            self._wall_changes = dict(self._vary_walls(equation.walls.take(faces)))
        self._values = coefficients.host_values(values)
        varies = self._changes or self._wall_changes or any("u" in f.names for f in values)
        self.members = equation.shape[1] if varies else 1

    def _derivative(
        self, function: Callable[[Array], Mapping[Any, Entry]], u: Array, k: int, size: Array
    ) -> dict[Any, Array]:
        """The derivative of each value of `function` by `u[k]`, whose `size` is per member."""
        eps = float(np.finfo(self.equation.real).eps)
        step = abs(u[k]) + 0.1 * size.reshape(-1, *(1,) * (u.ndim - 2))
        step = step * (self._direction * eps ** (1 / 3) if self._direction else eps**0.5)
        above, below = u.copy(), u.copy()
        above[k] += step
        if self._direction:
            below[k] -= step
        step = above[k] - below[k]
        high, low = function(above), function(below)
        return {key: (high[key] - low[key]) / step for key in high}

    def _vary_coefficients(self, u: Array, derivatives: Derivatives, slope: Array) -> None:
        """A factor `A(u)` of `D u_j` adds the factor `dA/du_k D u_j` of `u_k`."""
        coefficients, layout = self._residual.coefficients, self._layout

        def of_state(varied: Array) -> Values:
            return coefficients.floored(coefficients.of_state(self._t, varied))

        for k in self._components:
            changes = self._derivative(of_state, u, k, self._scales[k])
            for part, change in coefficients.change_in_factors(changes).items():
                axes = () if part.kind == "term" else part.what[:1]
                values = download(layout, change * derivatives[part])
                self._note(part._replace(component=k, what=axes), values)
            for i, given in enumerate(self.equation.statement.capacity):
                if slope is not None and given in changes:
                    inside = slope[i, ..., : layout.interior_size]
                    values = interior_of(layout, changes[given]) * inside
                    self._note(Part("term", i, k, ()), -to_host(values) * layout.volume)

    def _vary_term(self, term: Term, interior: Array, faces: Array) -> None:
        equation, layout, xp = self.equation, self._layout, self.equation.backend.xp
        state = term.state(interior, faces, "conservative")
        scalar = equation.statement.count is None
        if "integral" in state:
            state["integral"] = _Frozen(state, lambda s: term.sampler(self._t, s))
        for name in term.field.names & {"u", *term.directions}:
            values = state[name][None] if scalar else state[name]
            sizes = self._scales
            parts: dict[tuple[int, ...], np.ndarray] = {(): np.ones((1, 1))}
            if name != "u":
                length = max(float(np.ptp(edges)) for edges in layout.domain.breaks)
                sizes = xp.maximum(equation.largest(values.reshape(equation.shape)), sizes / length)
                direction = term.directions[name]
                parts = {(a,): f for (c, a), f in layout.gradient.items() if c == direction}

            def evaluate(varied: Array, name: str = name) -> dict[int, Entry]:
                others = {n: v.copy() for n, v in state.items() if n != name}
                given = {name: varied[0] if scalar else varied}
                return dict(enumerate(term.sampler(self._t, {"u": None} | others | given)))

            for k in self._components:
                for i, change in self._derivative(evaluate, values, k, sizes[k]).items():
                    found = to_host(change).reshape(equation.shape[1:]) * layout.volume
                    for axes, factor in parts.items():
                        self._note(Part("term", i, k, axes), found * factor[:, : found.shape[2]])

    def _note(self, part: Part, values: np.ndarray) -> None:
        values = np.where(np.isfinite(values), values, 0)  # a root at 0; the iteration makes up
        if values.any():
            self._changes.append((part, values))

    def _vary_walls(self, u: Array) -> Iterator[tuple[tuple[Row, int], np.ndarray]]:
        face_rows = self._residual.face_rows
        for row in (row for row in face_rows.rows if row.value):

            def evaluate(varied: Array, row: Row = row) -> dict[int, Array]:
                spread = 0 * varied[0]
                spread[:, row.index] = face_rows.value_of(row, self._t, varied)
                return {0: spread}

            for k in self._components:
                change = to_host(self._derivative(evaluate, u, k, self._scales[k])[0])
                yield (row, k), np.nan_to_num(change[:, row.faces], posinf=0, neginf=0)

    def system(self, member: int = 0, rate: complex = 0) -> LinearSystem:
        """The Jacobian of one member, minus `rate` times the capacity."""
        residual, layout, m = self._residual, self._layout, self._layout.interior_size
        statement, walls = self.equation.statement, self.equation.walls
        values = {given: compact(v[member % len(v)]) for given, v in self._values.items()}
        floored = {given: _floored(values[given]) for given in self._may_vanish()}
        factors = residual.coefficients.host_factors(values | floored)
        if residual.coefficients.dynamic:  # a diffusion may have stopped vanishing
            check_regular_sides(walls, residual.face_rows.rows, factors)

        factors = {part: f[:, :m] if part.kind == "term" else f for part, f in factors.items()}
        for part, changes in self._changes:
            change = changes[member % len(changes)]
            accumulate(factors, part, change[:, :m] if part.kind == "term" else change)
        mass = tuple(compact(values[given][:, :m] * layout.volume) for given in statement.capacity)
        for i, capacity in enumerate(mass) if rate else ():
            accumulate(factors, Part("term", i, i, ()), -rate * capacity)
        factors = tidy(factors)

        on_walls = {key: change[member % len(change)] for key, change in self._wall_changes.items()}
        traces, rows = residual.face_rows.matrix(self._t, outward_flux(factors, layout), on_walls)
        all_factors = _interior_factors(factors) | traces
        return LinearSystem(walls, rows, all_factors, mass, residual.dealiased)

    def _may_vanish(self) -> Iterator[Field]:
        """The dynamic diffusions that `Guard` does not keep above 0."""
        statement = self.equation.statement
        for forms in statement.operators:
            for (a, b), given in (pair for form in forms.values() for pair in form.second.items()):
                if a == b and given.is_dynamic and ("u" in given.names or statement.is_coupled):
                    yield given


def _interior_factors(factors: Factors) -> Factors:
    """Those of `L`. Along one axis, a flux with a constant factor is a term, and is cheaper so."""
    found: Factors = {}
    for part, factor in factors.items():
        if part.kind == "flux" and factor.shape[1] == 1 and len(set(part.what)) == 1:
            part = part._replace(kind="term")
        if part.kind != "conormal":
            accumulate(found, part, factor)
    return found


class _Frozen:
    """`integral`, held at the values that it has on the state itself."""

    def __init__(self, state: dict[str, Any], evaluate: Callable[[dict[str, Any]], Any]) -> None:
        self._values: list[Any] = []
        self._calls = 0

        def recording(values: Any) -> Any:
            self._values.append(state["integral"](values))
            return self._values[-1]

        evaluate({n: recording if n == "integral" else v.copy() for n, v in state.items()})

    def copy(self) -> Self:
        self._calls = 0
        return self

    def __call__(self, values: Any) -> Any:
        self._calls += 1
        return self._values[(self._calls - 1) % len(self._values)]


def _nonzero(sizes: Array, xp: Any) -> Array:
    """A component that vanishes has no size of its own to difference by."""
    others = xp.max(sizes, axis=0, keepdims=True)
    return xp.where(sizes > 0, sizes, xp.where(others > 0, others, 1.0))


def _floored(values: np.ndarray) -> np.ndarray:
    least = _LEAST_DIFFUSION * (np.abs(values).max() or 1)
    return np.where(np.abs(values) < least, least, values)
