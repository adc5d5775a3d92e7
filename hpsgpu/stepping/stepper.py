"""The time loop, for users who drive it themselves."""

from __future__ import annotations

from typing import Any

from .._checks import real_number, whole_number
from ..backend import Array, Ranks
from ..model.field import Field
from ..model.function import SPACE
from ..model.precision import Precision
from ..model.problem import Problem
from ..model.sampling import store
from .methods import DEFAULT_METHOD
from .schedule import require_distinct
from .setup import Setup


class Stepper:
    """Equal steps with one factorization. A step neither transfers data nor synchronizes.

    For that reason it checks nothing: a run that diverges shows as NaN or inf in `u`.

    Args:
        problem: The problem.
        dt: The step size.
        t0: The initial time.
        method: As in `solve`.
        formulation: As in `solve`.
        backend: As in `solve`.
        dtype: As in `solve`.
    """

    def __init__(
        self,
        problem: Problem,
        dt: float,
        *,
        t0: float = 0,
        method: str = DEFAULT_METHOD,
        formulation: str = "corrected",
        backend: str = "cpu",
        dtype: Any = None,
    ) -> None:
        self._dt, self._t0 = real_number(dt, "dt", above=0), real_number(t0, "t0")
        require_distinct(self._dt, self._t0)
        setup = Setup(problem, method, formulation, backend, Precision(dtype), Ranks())
        with setup.layout.backend.working():
            self._scheme, initial = setup.build(self._t0)
            self._equation, self._steps = self._scheme.equation, 0
            self._factors = self._equation.linear.factor(setup.tableau.gamma * self._dt)
            self._on_grid()  # so that reading `u` later uploads nothing
        self._shown: Array = initial

    @property
    def t(self) -> float:
        """The present time."""
        return self._t0 + self._steps * self._dt

    @property
    def u(self) -> Array:
        """The present state, a backend array on the grid.

        Assign to it, or change it in place, and the next step starts from the new values. Those
        on walls and leaf edges follow from the rest. A step leaves arrays read earlier as they are.
        """
        if self._shown is None:
            with self._equation.backend.working():
                self._shown = self._on_grid()
        return self._shown

    @u.setter
    def u(self, value: Any) -> None:
        equation = self._equation
        field = Field(value, "u", SPACE, keep=False)
        equation.problem._check_state(field)
        with equation.backend.working():
            given = equation.block_of(field)
            block = equation.backend.empty(given.shape, equation.dtype)
            store(given, block, "u")
            self._scheme.load(self.t, equation.layout.to_leaves(block))
            self._shown = equation.to_public(block)

    def step(self, n: int = 1) -> None:
        """Take `n` steps. If a user's function raises, the last whole step stands."""
        count, scheme, equation = whole_number(n, "n", least=0), self._scheme, self._equation
        with equation.backend.working():
            if self._shown is not None:
                scheme.amend(equation.layout.to_leaves(equation.from_public(self._shown)))
            for _ in range(count):
                scheme.attempt(self.t, self._dt, self._factors)
                scheme.accept()
                self._steps, self._shown = self._steps + 1, None

    def _on_grid(self) -> Array:
        interior = self._scheme.interior(self._scheme.state)
        return self._equation.on_grid(self.t, interior, self._equation.faces(self.t, interior))

    def __repr__(self) -> str:
        where = self._equation.backend.name
        return f"Stepper({self._equation.layout.grid}, t={self.t:g}, dt={self._dt:g}, on {where})"
