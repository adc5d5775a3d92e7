"""The stage formulation, plain or corrected, in variables that never need `L` applied.

The explicit first stage would need `L u`. But its column of the table is a combination `beta` of
the others, so in terms of `W_i = U_i + beta_i u`, and with `A` the table without that stage,

    (I - gamma dt L) W_i = gamma dt (q_i + beta_i q_1) - sum_(j<i) gamma inv(A)_ij W_j
                           + [gamma inv(A) (1 + beta)]_i u + [gamma inv(A) a_hat]_ij dt G_j

with `beta_i f(t)` added to the boundary values. So the state is the interior alone, and rounding
error is never multiplied by the norm of `L`.
"""

import math
from collections.abc import Hashable, Iterable, Iterator
from functools import cache, partial

import numpy as np

from ..backend import Array, Program, Step
from ..backend.kernels import Chain, Sum, Term, Together, by_column, copy, variable
from ..discrete.solvers import Solve
from .boundary import StageBoundary, stage_defect
from .linear import Factors, LinearPart, LinearScheme
from .scheme import Terms, explicit_stages, named
from .tableau import Tableau, Weights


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
        explicit = explicit_stages(equation, tableau)
        for i in stages:
            slots += [("W", i)] * (i > 0) + [("G", i)] * (i in explicit)
        super().__init__(linear, tableau, slots, equation.shape[-1])

        unit = np.eye(tableau.stages)
        correction = stage_defect(tableau) if corrected else None
        plain = unit + np.outer(tableau.beta, unit[0])
        self._boundary = StageBoundary(equation, tableau, plain, correction)
        # The times of the stages, and the weight `gamma dt` of the users' terms.
        self._times, self._weight = np.zeros(tableau.stages), variable()
        self._is_timed = equation.statement.terms_take_time
        self._data: Array = None
        self._faces: Array = None
        self._means: Array = None
        lead, empty = equation.shape[:2], partial(self.backend.empty, dtype=equation.dtype)
        if not equation.boundary.is_zero or not self._boundary.is_steady:
            self._data = empty((tableau.stages, *lead, *equation.boundary.shape[2:]))
        if equation.nonlinear and equation.nonlinear.directions:  # of u, W_i and U_i
            self._faces = empty((3, *equation.shape[:-1], equation.layout.faces_size))
        if self._mean is not None:
            self._means = empty((*lead, 1, 1))
        if not equation.nonlinear and self._mean is None:  # stiffly accurate
            self.result = self._slot(("W", stages[-1]))
        self._dt = math.nan  # of the latest attempt
        # Whether a step reads anything that changes, apart from the state.
        is_derived = self._faces is not None or self._mean is not None
        self._has_inputs = is_derived or self._is_timed or not self._boundary.is_steady

    def _in_stages(self, weights: Iterable[float]) -> dict[Hashable, float]:
        """`dt sum_j weights_j F_j`, for weights whose first is `beta` times the others."""
        of_base, others = _in_stages(self.tableau, tuple(weights))
        return {self._base: of_base, **others}

    def _increment(self, weights: Weights) -> Terms:
        terms = self._in_stages(weights[0].tolist())
        for slot, weight in named("G", weights[1] / self.tableau.gamma).items():
            terms[slot] += weight
        return terms

    def _right_hand_side(self, i: int) -> Terms:
        # Until the solve, the slot of W_i holds the source of that stage.
        terms = self._in_stages(-self.tableau.gamma * (j == i) for j in range(self.tableau.stages))
        return terms | {("W", i): self._varying, "q": self.tableau.beta[i] + (not self._varying)}

    def attempt(self, t: float, dt: float) -> None:
        factors = self.factors(dt)
        if self._has_inputs or dt != self._dt:
            self._write_inputs(t, dt)
        if not factors.planned:
            factors.planned["step"] = Program(self.backend, self._plan(factors))
        self.backend.in_order(factors.planned["step"].calls)

    def _write_inputs(self, t: float, dt: float) -> None:
        """What the program of a step reads, apart from the state."""
        tableau = self.tableau
        if self._data is not None and not (self._boundary.is_steady and self._dt > 0):
            self._data[...] = self._boundary(t, dt)
        if self._is_timed:
            self._times[:] = [self.equation.inside(t + c * dt) for c in tableau.c.tolist()]
        if dt != self._dt:
            self._weight[()] = tableau.gamma * dt
            if "q" in self._slots and not self._varying:
                self._source(0, t, dt, self._slot("q"), tableau.gamma)
            self._dt = dt
        if self._faces is not None:
            first = self.linear.restore(self.state, None if self._data is None else self._data[0])
            self.backend.scale(first, 1.0, self._faces[0])
        if self._mean is not None:
            self._means[...] = self._mean(self.state)
            np.subtract(self.state, self._means, out=self._slot("v"))

    def go_on(self, t: float, dt: float, ends: list[float]) -> Iterator[float]:
        if self._has_inputs:
            yield from super().go_on(t, dt, ends)
            return
        planned, in_order = self.factors(dt).planned, self.backend.in_order
        if "accepted" not in planned:  # as a kernel, `accept` needs no Python
            accept = Program(self.backend, [copy(*map(by_column, (self.result, self.state)))])
            planned["accepted"] = Program(self.backend, [planned["step"], accept])
        calls = planned["accepted"].calls
        for end in ends:
            in_order(calls)
            yield end

    def _plan(self, factors: Factors) -> Iterator[Step]:
        work, faces = self._work, None if self._faces is None else self._faces[1]
        if self._varying and "q" in self._slots:
            yield from self._plan_source(0, self._slot("q"))
        yield from self._plan_nonlinear(0)
        for i in range(1, self.tableau.stages):
            value, data = self._slot(("W", i)), None if self._data is None else self._data[i]
            if self._varying:
                yield from self._plan_source(i, value)
            yield from self._plan_sum(self._row(self._right_hand_side(i)), work)
            yield from self.linear.plan_solve(factors, Solve(work, data, None, value, faces))
            yield from self._plan_nonlinear(i)
        if self.result is work:  # and not the last stage
            yield from self._plan_sum(self._final, work)

    def _plan_source(self, i: int, out: Array) -> Iterator[Step]:
        assert self.equation.source
        variables = self._times[i, ...], self._weight
        yield from self.linear.plan_term(self.equation.source, variables, None, out)
        if self._jumps:
            yield partial(self._jumps.note, i, out, self.tableau.gamma)

    def _plan_nonlinear(self, i: int) -> Iterator[Step]:
        """`G_i`, from `U_i = W_i - beta_i u`."""
        if ("G", i) not in self._slots:
            return
        assert self.equation.nonlinear
        beta, work, faces = float(self.tableau.beta[i]), self._work, None

        def stage(out: Array, *terms: tuple[Array, float]) -> Sum:
            present = [(each, weight) for each, weight in terms if each is not None and weight]
            return Sum([Term(by_column(each), weight) for each, weight in present], by_column(out))

        if i == 0:
            sums = [stage(work, (self.state, 1))]
        else:
            sums = [
                stage(
                    work,
                    (self._slot(("W", i)), 1),
                    (self._slot(self._base), -beta),
                    (self._means, 1),
                )
            ]
        if self._faces is not None:
            first, found, faces = self._faces
            if i == 0:
                faces = first
            else:
                sums.append(stage(faces, (found, 1), (first, -beta), (self._means, 1 + beta)))
        yield Chain([Together(sums)])
        variables, out = (self._times[i, ...], self._weight), self._slot(("G", i))
        yield from self.linear.plan_term(self.equation.nonlinear, variables, (work, faces), out)


@cache
def _in_stages(tableau: Tableau, weights: tuple[float, ...]) -> tuple[float, Terms]:
    """The weight of `u` in `StageScheme._in_stages`, and the other terms."""
    w = weights[1:] @ tableau.inverse
    explicit = named("G", -w @ tableau.a_hat[1:] / tableau.gamma)
    return float(-w @ (1 + tableau.beta[1:])), named("W", w, start=1) | explicit
