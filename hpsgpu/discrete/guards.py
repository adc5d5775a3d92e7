"""The checks on coefficients: before a run, and after each step for those that can change."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..backend import Array, host
from ..errors import warn
from ..geometry.layout import Sites
from ..model.entries import Entry, is_complex, is_number
from ..model.field import Field
from ..model.operator import Form
from .cautions import Cautions
from .coefficients import Coefficients, Values
from .definiteness import SINGULAR, definiteness, diffusion_matrix
from .equation import Equation

# Shares of a coefficient's largest value.
_ZERO = 1e-14
_OVERSHOOT = 0.05  # how far a diffusion that vanishes with u may swing below 0
_FLOOR = 1e-3  # what it is then kept above

_CHECK_FORMULA = "Check its formula over the range that t and u take."


@dataclass(frozen=True)
class _Check:
    """One coefficient that must be positive, or a `form` whose diffusion must be definite."""

    fields: tuple[Field, ...]
    is_capacity: bool = False
    form: Form | None = None
    capacity: Field | None = None  # that of a diffusion's equation

    @property
    def is_dynamic(self) -> bool:
        return any(given.is_dynamic for given in self.fields)

    @cached_property
    def may_pause(self) -> bool:
        """A diffusion may be 0 for a while, as `t` or `sin(t)^2` is."""
        return not self.is_capacity and any(f.names & {"t", "u"} == {"t"} for f in self.fields)

    @property
    def may_vanish(self) -> bool:
        """A diffusion that vanishes with `u`, as in a porous medium, is given a floor instead."""
        return not (self.is_capacity or self.form) and "u" in self.fields[0].names


class Guard:
    """All coefficients must be finite, capacities positive, and diffusions positive definite.

    Attributes:
        is_quiet: Whether what `u` does draws no warning, as on the way to a steady state.
        may_vanish: The diffusions in `u` of single components.
        has_fallback: Whether monotone fluxes can take over where one does. It then gets no floor,
            and sets `has_vanished`.
    """

    def __init__(self, equation: Equation, coefficients: Coefficients) -> None:
        self._equation, self._layout, self._coefficients = equation, equation.layout, coefficients
        statement, capacity, self._turn = equation.statement, equation.statement.capacity, 1.0
        # With cross terms or constraints, `posedness` judges the signs.
        alone = {i: forms[i] for i, forms in enumerate(statement.operators) if set(forms) == {i}}
        self._forms = {i: f for i, f in alone.items() if f.diffuses and not capacity[i].is_zero}
        checks, matrices = [], []
        for i, form in {(f.key, capacity[i].key): (i, f) for i, f in self._forms.items()}.values():
            diagonal = [given for (a, b), given in form.second.items() if a == b]
            checks += [_Check((given,), capacity=capacity[i]) for given in diagonal]
            if len(diagonal) < len(form.second):
                matrices.append(_Check(tuple(form.second.values()), False, form, capacity[i]))
        self._checks = [*dict.fromkeys(checks), *matrices]
        capacities = dict.fromkeys(given for given in capacity if not given.is_zero)
        self._checks += [_Check((given,), is_capacity=True) for given in capacities]
        self._dynamic_checks = [check for check in self._checks if check.is_dynamic]
        self._watched = {f for c in self._dynamic_checks for f in (*c.fields, c.capacity) if f}
        self._one = equation.backend.asarray(1, equation.real)
        self._is_first, self.is_quiet = True, False
        self.may_vanish = list(dict.fromkeys(c.fields[0] for c in self._checks if c.may_vanish))
        self.has_fallback = self.has_vanished = False
        self._announcements: dict[Field, str] = {}
        self._cautions = Cautions(equation, coefficients)

    @property
    def is_dynamic(self) -> bool:
        """Whether any check needs to be made again as a run goes on."""
        return bool(self._dynamic_checks)

    def allow_any_sign(self) -> None:
        """Without time, `-L u = -rhs` is the same equation, so only the relative signs count."""
        first = self._coefficients.steady[self._forms[0].second[0, 0]].flat[0]
        self._turn = abs(first) / first if first else 1.0

    def _on_host(self, t: float, x: Array) -> dict[Field, np.ndarray]:
        coefficients, values = self._coefficients, {}
        if coefficients.dynamic:
            u = self._layout.leaf(x.dtype).nodes(x)
            values = coefficients.values(self._equation.inside(t), u)
        return coefficients.by_point(values, host())

    def _margin(
        self, check: _Check, values: Mapping[Field, Entry], largest: Callable[..., Any]
    ) -> Any:
        """Point by point, a number that is above 0 if the check passes."""
        turn: Entry = 1 if check.is_capacity else self._turn
        if check.capacity and is_complex(capacity := values.get(check.capacity, 1)):
            turn = turn * abs(capacity) / capacity  # it is `diffusion / capacity` that counts
        if check.form:
            floors = self._coefficients.floors
            lifted = {f: abs(values[f]) + floors[f] for f in check.fields if f in floors}
            lifted = {**values, **lifted}
            return (
                definiteness(diffusion_matrix(check.form, lifted, turn), check.may_pause) - SINGULAR
            )
        (given,) = check.fields
        entry = values[given] if is_number(turn) and turn == 1 else turn * values[given]
        if is_complex(entry):  # an imaginary one is in range, as in Schroedinger's equation
            signed = entry.imag == 0 if check.is_capacity else entry.real < -SINGULAR * abs(entry)
            entry = signed * entry.real + (1 - signed) * abs(entry)
        if check.may_pause:
            return entry + _ZERO * largest(entry, True) + float(np.finfo(self._equation.real).tiny)
        least = -_OVERSHOOT if given in self._coefficients.floors else _ZERO
        return entry - least * largest(entry, check.may_vanish)

    def margin(self, dynamic: Values) -> Array:
        """On the backend, a number that is above 0 unless `fault` has something to say.

        It takes the `dynamic` coefficients at the interior points.
        """
        backend = self._layout.backend
        values = {given: self._coefficients.inside(given, dynamic) for given in self._watched}

        def largest(entry: Entry, everywhere: bool) -> Entry:
            if everywhere or is_number(entry) or not entry.ndim:
                return abs(entry) if is_number(entry) else backend.largest(entry)
            return backend.largest(entry, -1)[..., None]

        margins = [self._margin(check, values, largest).min() for check in self._dynamic_checks]
        return reduce(np.minimum, margins) if margins else self._one

    def fault(self, t: float, x: Array, excursion: str = "") -> str | None:
        """Which coefficient is out of range, and where. All ranks must call it.

        `excursion` is a sentence on how `u` has left the range of its data, if it has.
        """
        whole = self._on_host(t, x)
        return self._fault(t, whole, self._checks, excursion)

    def _fault(
        self, t: float, whole: Mapping[Field, np.ndarray], checks: list[_Check], excursion: str = ""
    ) -> str | None:
        layout, floors = self._layout, self._coefficients.floors
        values = {given: each[..., : layout.interior_size] for given, each in whole.items()}

        def largest(entry: np.ndarray, everywhere: bool) -> Any:
            sizes = np.abs(entry).max(axis=-1, keepdims=True)
            return layout.ranks.maximum(sizes.max()) if everywhere else sizes

        for given in self._coefficients.dynamic:
            is_finite, where = self._lowest(np.isfinite(values[given]), t)
            if not is_finite:
                return f"{given.role} is NaN or inf {where}. {excursion or _CHECK_FORMULA}"
        for check in (check for check in checks if check.is_dynamic or self._is_first):
            given, margins = check.fields[0], self._margin(check, values, largest)
            when = t if check.is_dynamic else None
            least, where = self._lowest(np.where(np.isnan(margins), -1, margins), when)
            if least > 0:
                continue
            size = float(largest(whole[given], everywhere=True))
            if not (check.may_vanish and least >= -_OVERSHOOT * size * (given not in floors)):
                return _complaint(check, where, excursion)
            self.has_vanished = self.has_fallback
            if size and not self.has_fallback:
                floors[given] = _FLOOR * size
                self._announcements[given] = _announce_floor(given, where, floors[given], excursion)
                if not self.is_quiet:
                    warn(self._announcements[given])
        return None

    def sizes(self, t: float, x: Array) -> dict[Field, float]:
        """The largest value of each diffusion that depends on `u`."""
        whole = self._on_host(t, x)
        return {f: float(self._layout.ranks.maximum(abs(whole[f]).max())) for f in self.may_vanish}

    def vanishing(self, t: float, x: Array) -> dict[Field, float]:
        """The `sizes` of those that are 0 somewhere in a state that has passed `require`."""
        floors = self._coefficients.floors
        return {f: size for f, size in self.sizes(t, x).items() if f in floors or not size}

    def announce_floors(self) -> None:
        """Give the warnings that `is_quiet` has held back."""
        for given in self._coefficients.floors:
            warn(self._announcements[given])

    def _lowest(self, values: np.ndarray, t: float | None) -> tuple[float, str]:
        """The least of all ranks' `values (members, leaves, interior_size)`, and its place."""
        layout = self._layout
        least, where = float(values.min()), ""
        if not least > 0:
            # A steady coefficient is reported where it first fails, and a dynamic one at its worst.
            first = values.argmin() if t is not None else (values > 0).argmin()
            member, leaf, point = np.unravel_index(first, values.shape)
            index = layout.points(layout.sorted_points[0][:, [point]], [leaf])
            place = [c.item() for c in Sites.at(layout.domain, index).coordinates]
            where = f"in the leaf at {layout.describe(int(leaf))}"
            if t is not None:
                where = f"at t = {t:g}, {layout.domain.describe_point(place)}, {where}"
            where += f", in member {member}" * (len(values) > 1)
        return min(layout.ranks.everyone((least, where)))

    def require(self, t: float, x: Array, *, is_guess: bool = False) -> None:
        """Refuse initial data with a `fault`, and warn of coefficients too rough for the grid.

        Where `x` is a guess, the coefficients that depend on it are left for later.
        """
        whole = self._on_host(t, x)
        waiting = {given for given in whole if is_guess and "u" in given.names}
        checks = [check for check in self._checks if waiting.isdisjoint(check.fields)]
        if fault := self._fault(t, whole, checks):
            raise ValueError(fault)
        for given, values in whole.items():
            is_due = (given.is_dynamic or self._is_first) and given not in waiting
            is_due = is_due and not ((self.is_quiet or self.has_vanished) and "u" in given.names)
            if is_due:
                self._cautions.of_roughness(given, values[0], t)
        if self._is_first:
            self._cautions.of_anisotropy(whole, self._forms)
        self._is_first = False

    def probe(self, t: float, x: Array) -> None:
        """Warn of coefficients in time and position that have become too rough for the grid."""
        whole = self._on_host(t, x) if self._cautions.moving else {}
        for given in self._cautions.moving:
            self._cautions.of_roughness(given, whole[given][0], t)


def _announce_floor(given: Field, where: str, floor: float, excursion: str) -> str:
    kept = f"It is kept above {floor:.2g} from here on, which leaves two or three digits."
    if excursion:
        return f"{given.role} is no longer positive {where}. {excursion} {kept}"
    return (
        f"{given.role} vanishes {where}, so the solution has a sharp front. {kept} For more, add a "
        "smaller constant yourself, and refine."
    )


def _complaint(check: _Check, where: str, excursion: str) -> str:
    role, rule = check.fields[0].role, ""
    if check.is_capacity:
        remedy = "For an equation without a time derivative, give the number 0."
    else:
        role = "diffusion" if role.startswith("diffusion") else "The diffusion (uxx, uyy, ...)"
        rule = (
            " (as a matrix, positive definite; if complex, nonzero, and with no negative real part "
            "once divided by the capacity)"
        )
        remedy = "For a component that does not diffuse, give the operator None."
    if check.is_dynamic:
        remedy = f"{excursion} {_CHECK_FORMULA}".strip()
    return f"{role} must be positive{rule}, but is negative or zero {where}. {remedy}"
