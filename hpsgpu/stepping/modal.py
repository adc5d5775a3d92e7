"""The step of a linear problem with steady data, in the eigenvectors of the separable solver.

With `S = inv(I - gamma dt L)`, all that `stage` computes is `u` plus a polynomial in `H = S - I`
applied to `d`, the change over a backward Euler step of `gamma dt`. For each mode, that polynomial
is one number. So a step is one transform there and one back, whatever its stages.
"""

from collections.abc import Hashable, Iterator
from typing import Any, cast

from numpy.polynomial import Polynomial

from ..backend import Array, Program, Step
from ..backend.kernels import Sum, Term, variable
from ..discrete.solvers import DiagonalSolver, Solve
from .linear import Factors, LinearPart, LinearScheme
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
        self._data = None
        if not equation.boundary.is_zero:
            data = equation.boundary_at(0)
            self._data = self.backend.asarray(
                self.backend.xp.repeat(data, equation.shape[1], axis=1)
            )

    def _increment(self, weights: Weights) -> Terms:
        pairs = zip(weights[0][1:] @ self.tableau.inverse, self._changes, strict=True)
        total = sum((w * change for w, change in pairs), Polynomial([0]))
        # Without forcing, d is H u, and needs no solve.
        terms: dict[Hashable, float] = dict(enumerate(total.coef, start=not self._is_forced))
        return terms

    def _row(self, terms: Terms) -> Any:
        powers = range(self.tableau.stages)
        return terms.get("u", 0), tuple(float(terms.get(k, 0)) for k in powers)

    def _plan_sum(self, row: Any, out: Array) -> list[Step]:
        steps: list[Step] = []
        for part, solver, modes in self._latest.planned["modes"]:
            steps += solver.plan_polynomial(modes, row[1], out[part])
        return steps + [Sum([Term(self.state)], out, add=True)] * bool(row[0])

    def _programs(self) -> dict[Hashable, Any]:
        return self._latest.planned

    def attempt(self, t: float, dt: float) -> None:
        factors = self.factors(dt)
        if not factors.planned:
            factors.planned["step"] = Program(self.backend, self._plan(factors, dt))
        factors.planned["step"]()

    def _plan(self, factors: Factors, dt: float) -> Iterator[Step]:
        linear, given, source = self.linear, self.state, self.equation.source
        if self._is_forced:
            rhs, given = self.state, self._sum
            if source:
                rhs, variables = self._work, (variable(), variable(self.tableau.gamma * dt))
                yield from linear.plan_term(source, variables, None, rhs)
                yield Sum([Term(self.state)], rhs, add=True)
            yield from linear.plan_solve(factors, Solve(rhs, self._data, None, given, None))
            yield Sum([Term(self.state, -1.0)], given, add=True)
        factors.planned["modes"] = []
        for part, operator in linear.groups:
            solver = cast(DiagonalSolver, factors.solvers[operator])
            kernels, modes = solver.plan_modes(given[part])
            factors.planned["modes"].append((part, solver, modes))
            yield from kernels
        yield from self._plan_sum(self._final, self.result)
