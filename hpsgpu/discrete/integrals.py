"""The derivative of a term that takes `integral`.

With `I = integral(g(u))`, the term `f(u, I)` has the derivative `f_u + f_I integral(g_u .)`. The
first part is local. The second has rank one: a `column` `f_I` times a `row`, the weighted `g_u`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..backend import Array


@dataclass(frozen=True)
class RankOne:
    """Host arrays `(components, members, leaves, interior_size)`."""

    column: np.ndarray
    row: np.ndarray


class HeldIntegrals:
    """Stands in for `integral`, and gives the values that it had in the first call of the term.

    Attributes:
        values: `(integrals, members)`. An integrand with components counts as several.
        integrands: Those of the latest call of the term, in the same order.
    """

    def __init__(self, integral: Callable[[Array], Array], rank: int, xp: Any) -> None:
        self._integral, self._rank, self._xp = integral, rank, xp
        self.values: list[Array] = []
        self.integrands: list[Array] = []

    def copy(self) -> Self:
        """A new call of the term begins."""
        self.integrands = []
        return self

    def __call__(self, values: Array) -> Array:
        if np.ndim(values) < self._rank:  # it does not depend on u
            return self._integral(values)
        start, each = len(self.integrands), values.reshape(-1, *values.shape[-self._rank :])
        self.integrands += list(each.copy())
        if len(self.values) < len(self.integrands):
            self.values += list(self._integral(each))
        held = self._xp.stack(self.values[start : len(self.integrands)])
        return held.reshape(*values.shape[: -self._rank], *held.shape[1:])
