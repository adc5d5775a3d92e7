"""The statement of a time-dependent problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import instance, whole_number
from ..spectral.grid import Grid
from .boundary import Condition, Sides, by_side
from .field import Field
from .function import SPACE, SPACE_TIME, STATE
from .operator import Operator, form_of


class Problem:
    """`u_t = L u + source + nonlinear` on a grid. `L` and `source` are stepped implicitly.

    A state has the shape `([ensemble], [components], *grid.shape)`. With components, a function
    returns a list with one entry for each, or an array with that first axis.

    Args:
        grid: The grid.
        operator: `L`. With components: one for all, or a list with `None` for each component
            that does not diffuse.
        initial: A number, a function of `x, y, z`, or a state.
        boundary: One condition for all sides, or a dict with the keys `"x-"`, `"x+"`, `"y-"`, ...,
            `"x"` (both sides) and `"*"` (the rest). With components: one for all, or a list.
        source: A number, a function of `t, x, y, z, xp`, or an array on the grid.
        nonlinear: A function of `t, x, y, z, u, ux, uy, uz, xp`, stepped explicitly.
        components: Their number, or their names.
        ensemble: The number of independent members; `initial` is then an array with that
            leading axis.

    Attributes:
        grid: The grid.
        components: The components' names (their numbers, if unnamed), or `None`.
        ensemble: The number of members, or `None`.
        shape: The shape of a state.
    """

    def __init__(
        self,
        grid: Grid,
        operator: Operator | Sequence[Operator | None] | None,
        *,
        initial: Any,
        boundary: Any = None,
        source: Any = None,
        nonlinear: Any = None,
        components: int | Sequence[str] | None = None,
        ensemble: int | None = None,
    ) -> None:
        instance(grid, "grid", Grid)
        self.grid = grid
        self.components = _component_names(components)
        self.ensemble = None if ensemble is None else whole_number(ensemble, "ensemble")
        self._count = count = None if self.components is None else len(self.components)
        self.shape = (*(n for n in (self.ensemble, count) if n is not None), *grid.shape)

        self._operators: list[Operator | None] = self._per_component(operator, "operator")
        if not any(self._operators) and isinstance(boundary, Condition | Mapping):
            raise TypeError("boundary is given, but operator is None. Pass an hpsgpu.Operator.")
        for each in self._operators:
            if each is not None:
                instance(each, "operator", Operator)
                form_of(each, grid)
        self._sides = self._conditions(boundary)

        self._initial = Field(initial, "initial", SPACE)
        self._check_state(self._initial)
        self._source = None if source is None else Field(source, "source", SPACE_TIME)
        self._nonlinear = None if nonlinear is None else Field(nonlinear, "nonlinear", STATE)
        for field in (self._source, self._nonlinear):
            if field is not None:
                field.check(grid, count)

    def _check_state(self, field: Field) -> None:
        if self.ensemble is None:
            field.check(self.grid, self._count)
        elif field.array is None or field.array.shape != self.shape:
            raise ValueError(
                f"With ensemble={self.ensemble}, {field.role} must be an array of shape "
                f"{self.shape}; got {field}."
            )

    def _per_component(self, value: Any, name: str) -> list[Any]:
        if not isinstance(value, list | tuple):
            return [value] * (self._count or 1)
        if len(value) != self._count:
            raise ValueError(
                f"{name} is a list of {len(value)}, but components is {self._count}. "
                "Give one for all, or one per component."
            )
        return list(value)

    def _conditions(self, boundary: Any) -> list[Sides]:
        sides = []
        for i, given in enumerate(self._per_component(boundary, "boundary")):
            if self._operators[i] is not None:
                sides.append(by_side(given, self.grid, self._count))
            elif given is None or given is boundary:  # one for all means all that diffuse
                sides.append((None,) * (2 * self.grid.ndim))
            else:
                raise ValueError(
                    f"boundary[{i}] is {given}, but that component has the operator None and so "
                    "does not diffuse. Its boundary must be None."
                )
        return sides

    def __repr__(self) -> str:
        named = {"components": self.components, "ensemble": self.ensemble}
        shown = "".join(
            f", {name}={value}"
            for name, value in (
                named | {"source": self._source, "nonlinear": self._nonlinear}
            ).items()
            if value is not None
        )
        operators = self._operators if len(set(self._operators)) > 1 else self._operators[0]
        return f"Problem({self.grid}, {operators}{shown})"


def _component_names(components: Any) -> tuple[Any, ...] | None:
    if components is None:
        return None
    if not np.iterable(components):
        return tuple(range(whole_number(components, "components")))
    names = () if isinstance(components, str) else tuple(components)
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise ValueError(
            f"components must be a count or a list of distinct names, as in ['u', 'v']; "
            f"got {components!r}."
        )
    return tuple(map(str, names))
