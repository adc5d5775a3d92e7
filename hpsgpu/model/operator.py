"""The linear operator `L`."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from ..geometry.base import Geometry
from ..geometry.coordinates import CARTESIAN
from .field import Field
from .function import COEFFICIENT


@dataclass(frozen=True)
class Form:
    """An operator's coefficients, by the directions of a grid. Those that are zero are left out.

    Attributes:
        divergence: Whether it is `div(second grad u - drift u) - first . grad u + zeroth u`.
            If not, each coefficient multiplies its derivative as it stands.
        key: Equal for operators that are known to be the same.
    """

    divergence: bool
    second: dict[tuple[int, int], Field]
    drift: dict[int, Field]
    first: dict[int, Field]
    zeroth: Field
    key: Hashable

    @property
    def fields(self) -> list[Field]:
        """Each coefficient, once."""
        every = *self.second.values(), *self.drift.values(), *self.first.values(), self.zeroth
        return list(dict.fromkeys(every))

    @property
    def conserves(self) -> bool:
        """Whether its second derivatives are a divergence, as they are if they are uniform."""
        fields = self.second.values()
        uniform = (f.is_number or (f.function and f.names <= {"t", "xp"}) for f in fields)
        return self.divergence or all(uniform)

    @cached_property
    def diffuses(self) -> bool:
        """Whether it has a second derivative."""
        return not all(field.is_zero for field in self.second.values())


class Operator:
    """`L u = div(diffusion grad u - drift u) - velocity . grad u + reaction u`.

    A coefficient is a number, an array on the grid, a `ByRegion`, or a function of position, `t`,
    `u`, its derivatives such as `ux`, scalars and `xp`.
    It may be complex, and may jump across leaf edges, where the flux
    `n . (diffusion grad u - drift u)` stays continuous.

    Args:
        diffusion: A coefficient, or a d-by-d nested list of them.
        velocity: A list with one coefficient per direction; in 1D also a single one.
        reaction: A coefficient.
        drift: Like `velocity`, but it carries what is conserved: `Flux(0)` is a closed wall.

    Examples:
        >>> steel = hps.Operator(lambda u: 60 - 0.03 * u)
        >>> river = hps.Operator([[5, 1], [1, 2]], drift=[0.3, 0])
    """

    def __init__(
        self, diffusion: Any, velocity: Any = None, reaction: Any = 0, *, drift: Any = None
    ) -> None:
        self._divergence = True
        given = {"diffusion": diffusion, "reaction": reaction}
        given |= {k: v for k, v in (("velocity", velocity), ("drift", drift)) if v is not None}
        self._fields = {name: Field(value, name, COEFFICIENT) for name, value in given.items()}

    @classmethod
    def from_coefficients(
        cls,
        uxx: Any = 0,
        uxy: Any = 0,
        uyy: Any = 0,
        uxz: Any = 0,
        uyz: Any = 0,
        uzz: Any = 0,
        ux: Any = 0,
        uy: Any = 0,
        uz: Any = 0,
        u: Any = 0,
    ) -> Operator:
        """The sum of each coefficient times the derivative that it names, with no factor 2.

        Across leaf edges `du/dn` is continuous. The grid must be Cartesian.

        Examples:
            >>> option = hps.Operator.from_coefficients(uxx=lambda x: 0.02 * x**2, u=-0.05)
        """
        given = {"uxx": uxx, "uxy": uxy, "uyy": uyy, "uxz": uxz, "uyz": uyz, "uzz": uzz}
        given |= {"ux": ux, "uy": uy, "uz": uz, "u": u}
        operator = cls.__new__(cls)
        operator._divergence = False
        operator._fields = {name: Field(value, name, COEFFICIENT) for name, value in given.items()}
        return operator

    def __repr__(self) -> str:
        name = "Operator" if self._divergence else "Operator.from_coefficients"
        shown = (f"{key}={field}" for key, field in self._fields.items() if not field.is_zero)
        return f"{name}({', '.join(shown)})"


def form_of(operator: Operator, domain: Geometry, scalars: Collection[str] = ()) -> Form:
    """The coefficients of `operator`, checked against `domain` and the names of the scalars."""
    key = tuple((name, field.key) for name, field in operator._fields.items())
    fields = {name: field.on(domain) for name, field in operator._fields.items()}
    if operator._divergence:
        second, zeroth = fields["diffusion"].split(partial(_diffusion, domain)), fields["reaction"]
        first, drift = (
            fields[name].split(partial(_vector, domain)) if name in fields else {}
            for name in ("velocity", "drift")
        )
    else:
        second, first = _by_derivative(fields, domain)
        drift, zeroth = {}, fields["u"]
    for field in (*second.values(), *drift.values(), *first.values(), zeroth):
        field.checked(domain, scalars=scalars)
    second = {(a, b): field for (a, b), field in second.items() if a == b or not field.is_zero}
    drift, first = ({a: f for a, f in each.items() if not f.is_zero} for each in (drift, first))
    return Form(operator._divergence, second, drift, first, zeroth, key)


def _by_derivative(
    fields: dict[str, Field], domain: Geometry
) -> tuple[dict[tuple[int, int], Field], dict[int, Field]]:
    if domain.is_curved:
        raise ValueError(
            "Operator.from_coefficients is for Cartesian grids. On this one, use "
            "Operator(diffusion, velocity, reaction), whose coefficients are physical."
        )
    second, first = {}, {}
    for name, field in fields.items():
        axes = [CARTESIAN.index(letter) for letter in name[1:]]
        if any(axis >= domain.ndim for axis in axes):
            if not field.is_zero:
                raise ValueError(f"{name} is given, but the grid is {domain.ndim}D. Leave it out.")
        elif len(axes) == 2:
            second[axes[0], axes[1]] = field
        elif axes:
            first[axes[0]] = field
    return second, first


def _diffusion(domain: Geometry, field: Field) -> dict[tuple[int, int], Field]:
    d = len(domain.coordinates.directions)
    if field.is_single(domain):
        return {(axis, axis): field for axis in range(d)}
    rows = [None if row.on_grid(domain) else row.entries(d) for row in field.entries(d) or ()]
    if not rows or None in rows:
        raise ValueError(
            f"diffusion is {field}; it must be a number, a function, an array of the grid's shape "
            f"{domain.shape}, or a {d}-by-{d} nested list of these."
        )
    return {(a, b): entry for a, row in enumerate(rows) for b, entry in enumerate(row or ())}


def _vector(domain: Geometry, field: Field) -> dict[int, Field]:
    directions = domain.coordinates.directions
    if field.is_zero:
        return {}
    if len(directions) == 1 and field.is_single(domain):
        return {0: field}
    entries = None if field.on_grid(domain) else field.entries(len(directions))
    if entries is None:
        raise ValueError(
            f"{field.role} is {field}; it must be a list of {len(directions)}, along "
            f"{', '.join(directions)}, each a number, a function or an array of the grid's shape "
            f"{domain.shape}."
        )
    return dict(enumerate(entries))
