"""The time loop, for users who drive it themselves."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from .._checks import real_number, whole_number
from ..backend import Array, Portable, Ranks
from ..model.entries import store
from ..model.field import Field
from ..model.function import SPACE
from ..model.precision import Precision
from ..model.problem import Problem, statement_of
from ..stepping.methods import DEFAULT_METHOD, METHODS
from ..stepping.schedule import require_distinct
from ..stepping.scheme import Moment
from .choice import Choice
from .resolution import ResolutionWatch
from .setup import Setup, Start, plan_layout, replan_layout, with_constraints
from .watches import DataWatch, StepWatch

_EXPECTED_STEPS = 100
_CHECK_EVERY = 50


class Stepper(Portable):
    """Equal steps, for users who drive the time loop. It can be pickled and copied.

    A step that needs no iteration neither transfers data nor synchronizes. So a run that diverges
    only shows as NaN or inf in `u`, and only on the CPU are grid and step checked now and then.
    `method`, `formulation`, `backend`, `dtype`, `solver` and `factor_dtype` are as in `solve`.

    Args:
        problem: The problem.
        dt: The step size.
        t0: The initial time.

    Examples:
        >>> stepper = hps.Stepper(problem, dt=0.01)
        >>> stepper.step(10)
        >>> stepper.u = 2 * stepper.u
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
        solver: str = "auto",
        factor_dtype: Any = None,
    ) -> None:
        self._dt, self._t0 = real_number(dt, "dt", above=0), real_number(t0, "t0")
        require_distinct(self._dt, self._t0)
        statement, precision = statement_of(problem), Precision(dtype, factor_dtype)
        layout = plan_layout(statement, backend, Ranks())
        self._build(Setup(statement, method, formulation, layout, precision), solver)

    def _build(self, setup: Setup, solver: str) -> None:
        self._setup, layout = setup, setup.layout
        self._choice = Choice(solver, setup.precision, setup.workload(_EXPECTED_STEPS, 1))
        with layout.backend.working():
            start = Start(self._t0, _EXPECTED_STEPS * self._dt)
            self._scheme, initial, _ = setup.build(self._choice, start)
            self._equation, self._steps = self._scheme.equation, 0
            self._scheme.prepare(self._dt)
            self._watches = None
            if layout.backend.is_device:
                self._scheme.warm_up(self._t0, self._dt)
                self._on_grid()  # so that reading `u` later uploads nothing
            else:
                data = DataWatch(self._equation, self._scheme)
                self._watches = data, StepWatch(self._scheme), ResolutionWatch(self._equation)
        self._shown: Array = initial
        self._taken = 0  # steps since the state was last given

    def _rebuild(self, old: Any) -> None:
        known = vars(old) | vars(old._setup) | vars(old._choice)
        self._dt, self._t0, statement = known["_dt"], known["_t0"], known["statement"].for_a_run()
        method = next(k for k, m in METHODS.items() if np.array_equal(m.a, known["tableau"].a))
        layout = replan_layout(statement, known["layout"].backend)
        setup = Setup(statement, method, known["_formulation"], layout, known["precision"])
        self._build(setup, known["_asked"])
        with layout.backend.working():
            scalars = getattr(known["_scheme"], "scalars", None)
            self._scheme.go_back(Moment(known["_scheme"].state, scalars and scalars.state))
        self._steps, self._shown, self._taken = known["_steps"], known["_shown"], known["_taken"]

    @property
    def t(self) -> float:
        """The present time."""
        return self._t0 + self._steps * self._dt

    @property
    def scalars(self) -> Mapping[str, Any]:
        """The present value of each `Scalar`, by name; in an ensemble, one for each member.

        To change some between steps, assign a dict of those: `stepper.scalars = {"power": 5}`.
        """
        if not (scalars := self._scheme.scalars):
            return MappingProxyType({})
        values = scalars.state.copy() if self._equation.statement.ensemble else scalars.state[:, 0]
        return MappingProxyType(dict(zip(scalars.names, values, strict=True)))

    @scalars.setter
    def scalars(self, values: Mapping[str, Any]) -> None:
        statement, scheme = self._equation.statement, self._scheme
        if not (statement.scalars and scheme.scalars):
            raise ValueError(
                "This problem has no scalars. Give it some with its argument scalars=."
            )
        changed, u = statement.scalars.changed(scheme.scalars.state, values), self.u
        with self._equation.backend.working():
            scheme.go_back(Moment(scheme.state, changed))
            scheme.forget_time()
        self.u = u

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
        field = equation.statement.state(Field(value, "u", SPACE, keep=False))
        with equation.backend.working():
            given = equation.on_part(field)
            values = equation.backend.empty(given.shape, equation.dtype)
            store(equation.backend, given, values, "u")
            if self._steps % _CHECK_EVERY < 2:
                equation.warn_of_dropped_values(field)
            self._scheme.load(self.t, values)
            self._shown, self._taken = with_constraints(self._scheme, self.t, values), 0

    def step(self, n: int = 1) -> None:
        """Take `n` steps. After an error or Ctrl-C, the last whole step stands.

        Examples:
            >>> hps.Stepper(problem, dt=0.01).step(10)
        """
        count, scheme, equation = whole_number(n, "n", least=0), self._scheme, self._equation
        with equation.backend.working():
            scheme.forget_time()
            if self._shown is not None:
                scheme.amend(self.t, equation.from_public(self._shown))
            for _ in range(count):
                scheme.attempt(self.t, self._dt)
                if self._watches and self._steps % _CHECK_EVERY == 0:
                    self._inspect(*self._watches)
                counts = self._steps + 1, self._taken + 1
                try:
                    self._accept(*counts)
                except BaseException:  # Ctrl-C must not part the state from its time
                    self._accept(*counts)
                    raise

    def _accept(self, steps: int, taken: int) -> None:
        """Make the latest attempt the state. To do so twice does no harm."""
        self._scheme.accept()
        self._steps, self._taken, self._shown = steps, taken, None

    def _inspect(self, data: DataWatch, steps: StepWatch, resolution: ResolutionWatch) -> None:
        """The checks of `solve`, on the latest attempt."""
        t, taken = self.t + self._dt, self._taken + 1
        data.probe(t)
        data.report(t)
        is_finite = math.isfinite(steps.check(t, self._dt, taken, taken))
        steps.report()
        if self._scheme.scalars:
            self._scheme.scalars.judge(self._dt)
        if is_finite and taken >= _CHECK_EVERY:
            state = self._scheme.with_faces(t, self._scheme.result)
            resolution.check(f" at t = {t:g}", *state, (t, taken * self._dt))

    def _on_grid(self) -> Array:
        return self._equation.on_grid(self.t, *self._scheme.settled(self.t, self._scheme.moment))

    def __repr__(self) -> str:
        where = self._equation.backend.name
        return f"Stepper({self._equation.layout.domain}, t={self.t:g}, dt={self._dt:g}, on {where})"
