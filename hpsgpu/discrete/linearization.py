"""The Jacobian of a residual, as linear systems.

Users' functions are pointwise, so one difference per component gives a derivative at all points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..geometry.layout import compact
from ..model.boundary import Dirichlet, Flux, Regular
from ..model.entries import Entry, is_number
from .closure import penalty, require_a_condition, require_degenerate
from .coefficients import Coefficients, arrange
from .material import Local, balance
from .reference import discretize, volume
from .residual import Residual
from .rows import Row
from .system import Closure, Flow, LinearSystem, Term, Trace, accumulate, tidy, tidy_flux

_LEAST_DIFFUSION = 1e-9  # of the largest: where it vanishes, faces must still have an equation

Block = tuple[int, int]


@dataclass
class _Parts:
    """A Jacobian of all components, under assembly."""

    terms: dict[Term, np.ndarray] = field(default_factory=dict)
    flows: dict[Flow, np.ndarray] = field(default_factory=dict)
    flux: dict[Trace, np.ndarray] = field(default_factory=dict)

    def add(
        self, block: Block, coefficients: Coefficients, layout: Any, inside: bool = True
    ) -> None:
        operator = discretize(coefficients, layout)
        for trace, factor in operator.flux.items():
            accumulate(self.flux, (*block, trace), factor)
        for axes, factor in operator.terms.items() if inside else ():
            accumulate(self.terms, (*block, axes), factor)
        for (axis, order), factor in operator.flows.items() if inside else ():
            accumulate(self.flows, (*block, axis, order), factor)


class Linearization:
    """The derivatives of a residual at one state, on the host.

    Args:
        residual: What to linearize.
        t: The time.
        x: The state.
        slope: `x_t`, for a capacity that depends on `u`; or `None`.
        direction: Where given, differences are central and along this number, for more digits.
        rate: This times the capacity is taken from the Jacobian.

    Attributes:
        members: How many Jacobians there are: 1 if they do not depend on the state.
        sizes: That of each component and member.
    """

    def __init__(
        self,
        residual: Residual,
        t: float,
        x: Array,
        slope: Array = None,
        direction: complex = 0,
        rate: complex = 0,
    ) -> None:
        equation, material = residual.equation, residual.material
        self._residual, self._equation, self._layout = residual, equation, equation.layout
        self._t, self._direction, self._rate = equation.inside(t), direction, rate
        self._components = range(equation.shape[0])
        interior, faces = residual.split(x)
        local = residual.local(x, faces)
        self.sizes = equation.largest(x)
        self._scales = _nonzero(self.sizes, equation.backend.xp)

        values = material.values(self._t, local.u)
        self._values = {given: each[None] for given, each in material.steady.items()}
        self._values |= {given: material.boxes.download(values[given]) for given in material.live}
        # Arrays with an axis of members, by block and the attribute of `Coefficients`.
        self._changes: list[tuple[Block, str, int, np.ndarray]] = []
        self._vary_coefficients(local, slope)
        for term in residual.terms:
            self._vary_term(term, interior, faces)
        self._wall_changes = dict(self._vary_walls(equation.walls.take(faces)))
        varies = self._changes or self._wall_changes or any("u" in f.names for f in material.live)
        self.members = equation.shape[1] if varies else 1

    def _derivative(
        self, function: Callable[[Array], Mapping[Any, Entry]], u: Array, k: int, size: Array
    ) -> dict[Any, Array]:
        """That of each value of `function` by `u[k]`, whose typical `size` is given per member."""
        eps = float(np.finfo(self._equation.real).eps)
        step = abs(u[k]) + 0.1 * size.reshape(-1, *(1,) * (u.ndim - 2))
        step = step * (self._direction * eps ** (1 / 3) if self._direction else eps**0.5)
        above, below = u.copy(), u.copy()
        above[k] += step
        if self._direction:
            below[k] -= step
        step = above[k] - below[k]
        high, low = function(above), function(below)
        return {key: (high[key] - low[key]) / step for key in high}

    def _vary_coefficients(self, local: Local, slope: Array) -> None:
        material, statement = self._residual.material, self._equation.statement
        if not any("u" in given.names for given in material.live):
            return
        for k in self._components:
            changes = self._derivative(
                lambda u: material.of_state(self._t, u), local.u, k, self._scales[k]
            )
            for i, forms in enumerate(statement.operators):
                found = balance(forms, changes, local)
                for name, parts, sign in (
                    ("drift", found.flux, -1),
                    ("conormal", found.conormal, -1),
                    ("reaction", found.rate, 1),
                ):
                    for c, values in parts.items():
                        self._note((i, k), name, c, sign * material.boxes.download(values))
                if slope is not None and statement.capacity[i] in changes:
                    change = material.boxes.interior(changes[statement.capacity[i]])
                    inside = slope[i, ..., : self._layout.interior_size]
                    self._note((i, k), "reaction", 0, -to_host(change * inside))

    def _vary_term(self, term: Any, interior: Array, faces: Array) -> None:
        equation, xp = self._equation, self._equation.backend.xp
        state = term.state(interior, faces)
        scalar = equation.statement.count is None
        if "integral" in state:
            state["integral"] = _Frozen(
                state["integral"], lambda s: term.sampler(self._t, s), state
            )
        for name in term.field.names & {"u", *term.directions}:
            values = state[name][None] if scalar else state[name]
            sizes = self._scales
            if name != "u":
                length = max(float(np.ptp(edges)) for edges in self._layout.domain.breaks)
                sizes = xp.maximum(equation.largest(values.reshape(equation.shape)), sizes / length)

            def evaluate(varied: Array, name: str = name) -> dict[int, Entry]:
                others = {n: v.copy() for n, v in state.items() if n != name}
                given = {name: varied[0] if scalar else varied}
                offered = {"u": None} | others | given
                return dict(enumerate(term.sampler(self._t, offered)))

            for k in self._components:
                for i, change in self._derivative(evaluate, values, k, sizes[k]).items():
                    found = to_host(change).reshape(equation.shape[1:])
                    if name == "u":
                        self._note((i, k), "reaction", 0, found)
                    else:
                        self._note((i, k), "velocity", term.directions[name], -found)

    def _note(self, block: Block, name: str, direction: int, values: np.ndarray) -> None:
        values = np.where(np.isfinite(values), values, 0)  # a root at 0; the iteration makes up
        if values.any():
            self._changes.append((block, name, direction, values))

    def _vary_walls(self, u: Array) -> Iterator[tuple[tuple[Row, int], np.ndarray]]:
        face_rows = self._residual.face_rows
        for row in (row for row in face_rows.rows if row.value):

            def evaluate(varied: Array, row: Row = row) -> dict[int, Array]:
                spread = 0 * varied[0]
                spread[:, row.faces] = face_rows.value_of(row, self._t, varied)
                return {0: spread}

            for k in self._components:
                change = to_host(self._derivative(evaluate, u, k, self._scales[k])[0])
                yield (row, k), np.nan_to_num(change[:, row.patch.faces], posinf=0, neginf=0)

    def system(self, member: int = 0) -> LinearSystem:
        """The Jacobian of one member, for all components. No wall face is fixed yet."""
        layout, statement = self._layout, self._equation.statement
        values = {given: compact(v[member % len(v)]) for given, v in self._values.items()}
        parts = _Parts()
        for i, forms in enumerate(statement.operators):
            for j, form in forms.items():
                floored = {
                    f: _floored(values[f])
                    for (a, b), f in form.second.items()
                    if a == b and f.is_live
                }
                parts.add((i, j), arrange(form, values | floored), layout)
        for block, name, direction, changes in self._changes:
            change = compact(changes[member % len(changes)])
            if name == "reaction":
                parts.add(block, Coefficients(reaction=change), layout)
            elif name == "velocity":
                parts.add(block, Coefficients(velocity={direction: change}), layout)
            else:
                parts.add(block, Coefficients(drift={direction: change}), layout, name == "drift")
        m = layout.interior_size
        mass = tuple(compact(values[given][:, :m] * volume(layout)) for given in statement.capacity)
        for i, capacity in enumerate(mass) if self._rate else ():
            accumulate(parts.terms, (i, i, ()), -self._rate * capacity)
        flux, closure = self._close(parts.flux, member)
        flows = {key: factor for key, factor in parts.flows.items() if factor.any()}
        return LinearSystem(
            self._equation.walls, closure, mass, tidy(parts.terms), tidy_flux(flux), flows
        )

    def _close(
        self, conormal: dict[Trace, np.ndarray], member: int
    ) -> tuple[dict[Trace, np.ndarray], Closure]:
        """The faces' equations: the flux between leaves, and each wall's own."""
        layout, walls, face_rows = self._layout, self._equation.walls, self._residual.face_rows
        shape = len(self._components), walls.count, layout.face_size
        keeps_flux, loss = np.zeros(shape), np.zeros(shape)
        on_walls: dict[Trace, np.ndarray] = {}

        def put(key: Trace, faces: Any, factor: Any) -> None:
            spread = np.zeros(shape[1:], np.result_type(factor, float))
            spread[faces] = factor
            accumulate(on_walls, key, spread)

        for i in face_rows.smooth:
            put((i, face_rows.plain[i], "reach"), slice(None), 1.0)
        for row in face_rows.rows:
            i, faces = row.equation, row.patch.faces
            keeps_flux[i, faces] = row.kind is Flux or row.holds_own
            if row.holds_own:
                size = max(
                    (np.abs(f).max() for key, f in conormal.items() if key[0] == i), default=0
                )
                loss[i, faces] = penalty(self._equation.precision.stored) * (size or 1)
            for j, trace, factor in self._wall_terms(row, conormal, member):
                put((i, j, trace), faces, factor)
        for corner in face_rows.corners:
            keeps_flux[corner.equation][corner.points] = 0
            for key in [key for key in on_walls if key[0] == corner.equation]:
                on_walls[key] = on_walls[key] * ~corner.points
            put((corner.equation, corner.component, corner.trace), corner.points, 1.0)

        def by_slot(between: float, on_wall: Any) -> np.ndarray:
            slots = layout.count * layout.sides, layout.face_size
            spread = np.full(slots, between, np.result_type(on_wall, float))
            spread[walls.slot] = on_wall
            return spread.reshape(layout.count, -1)

        flux = {
            key: f * by_slot(key[0] not in face_rows.plain, keeps_flux[key[0]])
            for key, f in conormal.items()
        }
        for i, j in face_rows.plain.items():
            for trace, factor in face_rows.unit.items():
                accumulate(flux, (i, j, trace), factor * by_slot(1, 0.0))
        for key, factor in on_walls.items():
            accumulate(flux, key, by_slot(0, factor))
        return flux, Closure((False,) * layout.sides, np.zeros(walls.count, bool), loss, loss)

    def _wall_terms(
        self, row: Row, conormal: dict[Trace, np.ndarray], member: int
    ) -> Iterator[tuple[int, str, Any]]:
        """The component, trace and factor of each term in a row, other than the flux."""
        walls, face_rows = self._equation.walls, self._residual.face_rows
        j, faces = row.component, row.patch.faces
        area = face_rows.area[faces]
        if row.kind is Regular:
            if (row.equation, j, "normal") in conormal:
                require_degenerate(walls, row.patch, conormal[row.equation, j, "normal"])
            yield j, "regular", 1.0
        elif row.kind is Dirichlet:
            yield j, "value", 1.0 - row.holds_own
        elif row.kind is not Flux:
            alpha, beta = [_on_faces(sampler(self._t)[0]) for sampler in row.robin] or (0.0, 1.0)
            require_a_condition(np.asarray(alpha), np.asarray(beta), row.patch.name)
            yield j, "value", alpha
            for trace, factor in face_rows.unit.items():
                yield j, trace, beta * walls.of(factor)[faces] / area
        for k in self._components if row.value else ():
            change = self._wall_changes[row, k]
            yield k, "value", -change[member % len(change)] * (area if row.kind is Flux else 1)


class _Frozen:
    """`integral`, held at the values that it has on the state itself."""

    def __init__(self, integral: Any, evaluate: Any, state: dict[str, Any]) -> None:
        self._values: list[Any] = []
        self._calls = 0

        def recording(values: Any) -> Any:
            self._values.append(integral(values))
            return self._values[-1]

        evaluate({n: recording if n == "integral" else v.copy() for n, v in state.items()})

    def copy(self) -> _Frozen:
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


def _on_faces(entry: Entry) -> Any:
    return entry if is_number(entry) or not entry.ndim else to_host(entry)[0]
