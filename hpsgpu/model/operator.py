"""The linear operator `L`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from ..spectral.grid import AXES, Grid
from .field import Field
from .function import SPACE


@dataclass(frozen=True)
class Form:
    """An operator's coefficients on a grid of known dimension. Those that are zero are left out."""

    divergence: bool  # div(second grad u) - first . grad u, or else each term as it stands
    second: dict[tuple[int, int], Field]
    first: dict[int, Field]
    zeroth: Field


class Operator:
    """`L u = div(diffusion grad u) - velocity . grad u + reaction u`.

    A coefficient is a number, a function of `x, y, z` or an array on the grid. It may be complex,
    and may jump across leaf edges, where the flux `n . diffusion grad u` stays continuous.

    Args:
        diffusion: A coefficient, or a d-by-d nested list of them.
        velocity: A list with one coefficient per axis; in 1D also a single one.
        reaction: A coefficient.
    """

    def __init__(self, diffusion: Any, velocity: Any = None, reaction: Any = 0) -> None:
        self._divergence = True
        given = {"diffusion": diffusion, "reaction": reaction}
        if velocity is not None:
            given["velocity"] = velocity
        self._fields = {name: Field(value, name, SPACE) for name, value in given.items()}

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

        Across leaf edges `du/dn` is continuous.
        """
        given = {"uxx": uxx, "uxy": uxy, "uyy": uyy, "uxz": uxz, "uyz": uyz, "uzz": uzz}
        given |= {"ux": ux, "uy": uy, "uz": uz, "u": u}
        operator = cls.__new__(cls)
        operator._divergence = False
        operator._fields = {name: Field(value, name, SPACE) for name, value in given.items()}
        return operator

    def __repr__(self) -> str:
        name = "Operator" if self._divergence else "Operator.from_coefficients"
        shown = (f"{key}={field}" for key, field in self._fields.items() if not field.is_zero)
        return f"{name}({', '.join(shown)})"


def operator_key(operator: Operator) -> Hashable:
    """Equal for operators that are known to be the same."""
    return tuple((name, field.key) for name, field in operator._fields.items())


def form_of(operator: Operator, grid: Grid) -> Form:
    """The coefficients of `operator`, checked against `grid`."""
    fields = operator._fields
    if operator._divergence:
        second, zeroth = _diffusion(fields["diffusion"], grid), fields["reaction"]
        first = _velocity(fields["velocity"], grid) if "velocity" in fields else {}
    else:
        second, first, zeroth = {}, {}, fields["u"]
        for name, field in fields.items():
            axes = [AXES.index(letter) for letter in name[1:]]
            if any(axis >= grid.ndim for axis in axes):
                if not field.is_zero:
                    raise ValueError(
                        f"{name} is given, but the grid is {grid.ndim}D. Leave it out."
                    )
            elif len(axes) == 2:
                second[axes[0], axes[1]] = field
            elif axes:
                first[axes[0]] = field
    for field in (*second.values(), *first.values(), zeroth):
        field.check(grid)
    second = {(a, b): field for (a, b), field in second.items() if a == b or not field.is_zero}
    first = {axis: field for axis, field in first.items() if not field.is_zero}
    return Form(operator._divergence, second, first, zeroth)


def _is_single(field: Field, grid: Grid) -> bool:
    return field.function is not None or field.is_number or field.on_grid(grid)


def _diffusion(field: Field, grid: Grid) -> dict[tuple[int, int], Field]:
    d = grid.ndim
    if _is_single(field, grid):
        return {(axis, axis): field for axis in range(d)}
    rows = [None if row.on_grid(grid) else row.entries(d) for row in field.entries(d) or ()]
    if not rows or None in rows:
        raise ValueError(
            f"diffusion is {field}; it must be a number, a function, an array of the grid's shape "
            f"{grid.shape}, or a {d}-by-{d} nested list of these."
        )
    return {(a, b): entry for a, row in enumerate(rows) for b, entry in enumerate(row or ())}


def _velocity(field: Field, grid: Grid) -> dict[int, Field]:
    if grid.ndim == 1 and _is_single(field, grid):
        return {0: field}
    entries = None if field.on_grid(grid) else field.entries(grid.ndim)
    if entries is None:
        raise ValueError(
            f"velocity is {field}; it must be a list of {grid.ndim}, one per axis, each a number, "
            f"a function or an array of the grid's shape {grid.shape}."
        )
    return dict(enumerate(entries))
