"""Boundary conditions. The normal `n` points outward on every side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..spectral.grid import AXES, Grid
from .field import Field
from .function import SPACE, SPACE_TIME

SIDES = tuple(axis + sign for axis in AXES for sign in "-+")


class Condition:
    """What the four kinds share: a value, which may depend on `t`."""

    def __init__(self, value: Any) -> None:
        self._value = Field(value, f"the {type(self).__name__} boundary value", SPACE_TIME)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._value})"


class Dirichlet(Condition):
    """`u = value`, where `value` is a number or a function of `t, x, y, z`."""


class Neumann(Condition):
    """`du/dn = value`, where `value` is a number or a function of `t, x, y, z`."""


class Flux(Condition):
    """`n . diffusion grad u = value`. `Flux(0)` is an insulated wall; a positive value heats."""


class Robin(Condition):
    """`alpha u + beta du/dn = value`. `alpha` and `beta` are coefficients, and so steady."""

    def __init__(self, alpha: Any, beta: Any, value: Any) -> None:
        super().__init__(value)
        self._alpha = Field(alpha, "Robin's alpha", SPACE)
        self._beta = Field(beta, "Robin's beta", SPACE)

    def __repr__(self) -> str:
        return f"Robin({self._alpha}, {self._beta}, {self._value})"


# One condition for each of x-, x+, y-, ...; None along a periodic axis.
Sides = tuple[Condition | None, ...]


def kinds(sides: Sides) -> tuple[Any, ...]:
    """All that a factorization depends on: the conditions without their values."""
    return tuple(
        (Robin, c._alpha.key, c._beta.key) if isinstance(c, Robin) else type(c) for c in sides
    )


def by_side(boundary: Any, grid: Grid, components: int | None = None) -> Sides:
    """The condition on each side, from one condition or a dict of them."""
    sides = SIDES[: 2 * grid.ndim]
    walls = [side for side in sides if not grid.periodic[AXES.index(side[0])]]
    if isinstance(boundary, Condition):
        if not walls:
            raise ValueError(
                f"boundary is {boundary}, but every axis is periodic and takes no condition. "
                "Leave boundary out."
            )
        boundary = {"*": boundary}
    elif boundary is None:
        boundary = {}
    elif not isinstance(boundary, Mapping):
        raise TypeError(
            f"boundary must be a condition such as Dirichlet(0), or a dict of them by side; "
            f"got {boundary!r}."
        )
    valid = [*sides, *AXES[: grid.ndim], "*"]
    for key, condition in boundary.items():
        if key not in valid:
            raise ValueError(
                f"boundary has the unknown side {key!r}. On a {grid.ndim}D grid the valid keys "
                f"are {', '.join(map(repr, valid))}."
            )
        if key != "*" and grid.periodic[AXES.index(key[0])]:
            raise ValueError(
                f"boundary has a condition for {key!r}, but the {key[0]} axis is periodic and "
                "takes none. Remove it, or make the axis not periodic."
            )
        if not isinstance(condition, Condition):
            raise TypeError(
                f"boundary[{key!r}] must be Dirichlet, Neumann, Flux or Robin, as in "
                f"Dirichlet(0); got {condition!r}."
            )
        condition._value.check(grid, components, shared=True)
        if isinstance(condition, Robin):
            condition._alpha.check(grid)
            condition._beta.check(grid)
    found = {s: boundary.get(s) or boundary.get(s[0]) or boundary.get("*") for s in walls}
    for side, condition in found.items():
        if condition is None:
            raise ValueError(
                f"boundary has no condition for side {side!r}. Give one, or cover the remaining "
                "sides with '*': Dirichlet(0)."
            )
    return tuple(map(found.get, sides))
