"""The step of a linear problem with steady data, in the eigenvectors of the separable solver.

With `S = inv(I - gamma dt L)`, all that `stage` computes is `u` plus a polynomial in `H = S - I`
applied to `d`, the change over a backward Euler step of `gamma dt`. For each mode, that polynomial
is one number. So a step is one transform there and one back, whatever its stages.
"""

from collections.abc import Hashable
from typing import Any, cast

import numpy as np
from numpy.polynomial import Polynomial

from ..backend import Array
from ..discrete.solvers import DiagonalSolver
from .linear import LinearPart, LinearScheme
from .scheme import Terms
from .tableau import Tableau, Weights


class ModalScheme(LinearScheme):
    """The stack holds `u` alone. A row is the weight of `u`, and a polynomial's coefficients."""

    def __init__(self, linear: LinearPart, tableau: Tableau) -> None:
        equation, solve = linear.equation, Polynomial([1, 1])
        self._is_forced = bool(equation.source) or not equation.boundary.is_zero
        self._changes: list[Polynomial] = []  # W_i - (1 + beta_i) u, over d
        for i, row in enumerate(tableau.gamma * tableau.inverse, start=1):
            earlier = sum(w * change for w, change in zip(row, self._changes, strict=False))
            self._changes.append(1 + tableau.beta[i] - solve * earlier)
        super().__init__(linear, tableau, ["u"], equation.shape[-1])
        self._data = None if equation.boundary.is_zero else equation.boundary_at(0)
        self._modes: list[tuple[slice, DiagonalSolver, Any]] = []

    def _increment(self, weights: Weights) -> Terms:
        pairs = zip(weights[0][1:] @ self.tableau.inverse, self._changes, strict=True)
        total = sum((w * change for w, change in pairs), Polynomial([0]))
        # Without forcing, d is H u, and needs no solve.
        terms: dict[Hashable, float] = dict(enumerate(total.coef, start=not self._is_forced))
        return terms

    def _row(self, terms: Terms) -> Array:
        powers = range(self.tableau.stages)
        return terms.get("u", 0), tuple(float(terms.get(k, 0)) for k in powers)

    def _combine(self, row: Array, out: Array = None) -> Array:
        out = self.backend.empty(self.state.shape, self.state.dtype) if out is None else out
        for part, solver, modes in self._modes:
            solver.from_modes(modes, row[1], out[part])
        if row[0]:
            out += self.state
        return out

    def attempt(self, t: float, dt: float) -> None:
        factors, given = self.factors(dt), self.state
        if self._is_forced:
            rhs, given = self.state, self.backend.empty(self.state.shape, self.state.dtype)
            if self.equation.source:
                self.linear.write_source(t, self._work, self.tableau.gamma * dt)
                rhs = np.add(self._work, self.state, out=self._work)
            self.linear.solve(factors, rhs, self._data, given, faces=False)
            given -= self.state
        self._modes = []
        for part, operator in self.linear.groups:
            solver = cast(DiagonalSolver, factors[operator])
            self._modes.append((part, solver, solver.to_modes(given[part])))
        self._combine(self._final, self.result)
