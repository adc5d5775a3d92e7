"""The stage formulation, plain or corrected, in variables that never need `L` applied.

The explicit first stage would need `L u`. But its column of the table is a combination `beta` of
the others, so in terms of `W_i = U_i + beta_i u`, and with `A` the table without that stage,

    (I - gamma dt L) W_i = gamma dt (q_i + beta_i q_1) - sum_(j<i) gamma inv(A)_ij W_j
                           + [gamma inv(A) (1 + beta)]_i u + [gamma inv(A) a_hat]_ij dt G_j

with `beta_i f(t)` added to the boundary values. So the state is the interior alone, and rounding
error is never multiplied by the norm of `L`.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ..backend import Array
from .boundary import StageBoundary, stage_defect
from .equation import Equation
from .linear import Factors
from .scheme import Scheme, Terms, explicit_stages, named
from .tableau import Tableau, Weights


class StageScheme(Scheme):
    """The stack holds `u`, `gamma dt q_1`, and then `W_i` and `gamma dt G_i` for each stage."""

    def __init__(self, equation: Equation, tableau: Tableau, corrected: bool) -> None:
        source, stages = equation.source, range(tableau.stages)
        self._varying = bool(source and not source.steady)
        slots: list[Hashable] = ["u"]
        if source and (source.steady or tableau.beta.any()):
            slots.append("q")
        for i in stages:
            slots += [("W", i)] * (i > 0) + [("G", i)] * (i in explicit_stages(equation, tableau))
        super().__init__(equation, tableau, slots, equation.shape[-1])

        unit = np.eye(tableau.stages)
        correction = stage_defect(tableau) if corrected else None
        plain = unit + np.outer(tableau.beta, unit[0])
        self._boundary = StageBoundary(equation, tableau, plain, correction)
        self._rows = {i: self._row(self._right_hand_side(i)) for i in stages[1:]}
        self._faces = None
        if equation.derivatives:
            shape = (*equation.shape[:-1], equation.layout.faces_size)
            self._faces = self.backend.empty(shape, equation.dtype)
        if not equation.nonlinear:  # stiffly accurate
            self.result = self._slot(("W", stages[-1]))
        self._source_step: float | None = None

    def _in_stages(self, weights: np.ndarray) -> dict[Hashable, float]:
        """`dt sum_j weights_j F_j`, for weights whose first is `beta` times the others."""
        tableau = self.tableau
        w = weights[1:] @ tableau.inverse
        explicit = named("G", -w @ tableau.a_hat[1:] / tableau.gamma)
        return {"u": -w @ (1 + tableau.beta[1:]), **named("W", w, start=1), **explicit}

    def _increment(self, weights: Weights) -> Terms:
        terms = self._in_stages(weights[0])
        for slot, weight in named("G", weights[1] / self.tableau.gamma).items():
            terms[slot] += weight
        return terms

    def _right_hand_side(self, i: int) -> Terms:
        # Until the solve, the slot of W_i holds the source of that stage.
        terms = self._in_stages(-self.tableau.gamma * np.eye(self.tableau.stages)[i])
        return terms | {("W", i): self._varying, "q": self.tableau.beta[i] + (not self._varying)}

    def load(self, t: float, interior: Array) -> None:
        self.amend(interior)

    def amend(self, interior: Array) -> None:
        self.state[...] = interior

    def attempt(self, t: float, dt: float, factors: Factors) -> None:
        equation, tableau, work = self.equation, self.tableau, self._work
        data = self._boundary(t, dt)
        if "q" in self._slots and (self._varying or dt != self._source_step):
            self._source(0, t, dt, self._slot("q"), tableau.gamma)
            self._source_step = dt
        first_faces = equation.linear.restore(self.state, data[0]) if equation.derivatives else None
        if equation.nonlinear:
            work[...] = self.state
            equation.write_nonlinear(t, work, first_faces, self._slot(("G", 0)), tableau.gamma * dt)

        for i, row in self._rows.items():
            stage, slope = self._slot(("W", i)), self._slot(("G", i))
            if self._varying:
                self._source(i, t, dt, stage, tableau.gamma)
            equation.linear.solve(factors, self._combine(row, work), data[i], stage, self._faces)
            if slope is not None:
                beta = float(tableau.beta[i])
                self.backend.add_scaled(stage, -beta, self.state, work)
                if first_faces is not None:
                    self._faces -= beta * first_faces
                time = t + float(tableau.c[i]) * dt
                equation.write_nonlinear(time, work, self._faces, slope, tableau.gamma * dt)
        if equation.nonlinear:
            self._combine(self._final, self.result)
