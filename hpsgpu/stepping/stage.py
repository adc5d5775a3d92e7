"""The stage formulation, plain or corrected, in variables that never need `L` applied.

The explicit first stage would need `L u`. But its column of the table is a combination `beta` of
the others, so in terms of `W_i = U_i + beta_i u`, and with `A` the table without that stage,

    (I - gamma dt L) W_i = gamma dt (q_i + beta_i q_1) - sum_(j<i) gamma inv(A)_ij W_j
                           + [gamma inv(A) (1 + beta)]_i u + [gamma inv(A) a_hat]_ij dt G_j

with `beta_i f(t)` added to the boundary values. So the state is the interior alone, and rounding
error is never multiplied by the norm of `L`.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..backend import Array
from .boundary import StageBoundary, stage_defect
from .linear import LinearPart, LinearScheme
from .scheme import Terms, explicit_stages, named
from .tableau import Tableau, Weights


@dataclass(frozen=True)
class _Stage:
    number: int
    c: float
    beta: float
    row: Array  # the weights of its right-hand side
    value: Array  # the slot of W
    slope: Array  # that of G, if it is needed


class StageScheme(LinearScheme):
    """The stack holds `u`, `gamma dt q_1`, and then `W_i` and `gamma dt G_i` for each stage.

    In single precision, rounding would make the mean drift if constants are null vectors of `L`.
    There `v`, which is `u` less its mean, takes the place of `u`, and the mean is never solved for.
    """

    def __init__(self, linear: LinearPart, tableau: Tableau, corrected: bool) -> None:
        equation, stages = linear.equation, range(tableau.stages)
        source = equation.source
        self._varying = bool(source and not source.steady)
        self._mean = linear.free_mean() if equation.real.itemsize < 8 else None
        self._base = "u" if self._mean is None else "v"
        slots: list[Hashable] = list(dict.fromkeys(("u", self._base)))
        if source and (source.steady or tableau.beta.any()):
            slots.append("q")
        for i in stages:
            slots += [("W", i)] * (i > 0) + [("G", i)] * (i in explicit_stages(equation, tableau))
        super().__init__(linear, tableau, slots, equation.shape[-1])

        unit = np.eye(tableau.stages)
        correction = stage_defect(tableau) if corrected else None
        plain = unit + np.outer(tableau.beta, unit[0])
        self._boundary = StageBoundary(equation, tableau, plain, correction)
        self._stages = []
        for i in stages[1:]:
            c, beta = float(tableau.c[i]), float(tableau.beta[i])
            row, value = self._row(self._right_hand_side(i)), self._slot(("W", i))
            self._stages.append(_Stage(i, c, beta, row, value, self._slot(("G", i))))
        self._faces = None
        if equation.nonlinear and equation.nonlinear.directions:
            shape = (*equation.shape[:-1], equation.layout.faces_size)
            self._faces = self.backend.empty(shape, equation.dtype)
        if not equation.nonlinear and self._mean is None:  # stiffly accurate
            self.result = self._slot(("W", stages[-1]))
        self._source_step: float | None = None

    def _in_stages(self, weights: np.ndarray) -> dict[Hashable, float]:
        """`dt sum_j weights_j F_j`, for weights whose first is `beta` times the others."""
        tableau = self.tableau
        w = weights[1:] @ tableau.inverse
        explicit = named("G", -w @ tableau.a_hat[1:] / tableau.gamma)
        return {self._base: -w @ (1 + tableau.beta[1:]), **named("W", w, start=1), **explicit}

    def _increment(self, weights: Weights) -> Terms:
        terms = self._in_stages(weights[0])
        for slot, weight in named("G", weights[1] / self.tableau.gamma).items():
            terms[slot] += weight
        return terms

    def _right_hand_side(self, i: int) -> Terms:
        # Until the solve, the slot of W_i holds the source of that stage.
        terms = self._in_stages(-self.tableau.gamma * np.eye(self.tableau.stages)[i])
        return terms | {("W", i): self._varying, "q": self.tableau.beta[i] + (not self._varying)}

    def attempt(self, t: float, dt: float) -> None:
        linear, backend, work, faces = self.linear, self.backend, self._work, self._faces
        gamma, factors, data = self.tableau.gamma, self.factors(dt), self._boundary(t, dt)
        if "q" in self._slots and (self._varying or dt != self._source_step):
            self._source(0, t, dt, self._slot("q"), gamma)
            self._source_step = dt
        first_faces = None if faces is None else linear.restore(self.state, data[0])
        base, mean = self._slot(self._base), None if self._mean is None else self._mean(self.state)
        if mean is not None:
            np.subtract(self.state, mean, out=base)
        if self.equation.nonlinear:
            backend.copy(self.state, work)
            linear.write_nonlinear(t, work, first_faces, self._slot(("G", 0)), gamma * dt)

        for stage in self._stages:
            if self._varying:
                self._source(stage.number, t, dt, stage.value, gamma)
            rhs = backend.combine(stage.row, self._flat, work)
            found = linear.solve(factors, rhs, data[stage.number], stage.value, faces is not None)
            if stage.slope is not None:
                backend.add_scaled(stage.value, -stage.beta, base, work)
                if faces is not None:
                    backend.add_scaled(found, -stage.beta, first_faces, faces)
                if mean is not None:
                    work += mean
                    if faces is not None:
                        faces += (1 + stage.beta) * mean
                linear.write_nonlinear(t + stage.c * dt, work, faces, stage.slope, gamma * dt)
        if self.result is work:  # and not the last stage
            self._combine(self._final, self.result)
