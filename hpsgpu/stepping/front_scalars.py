"""The scalars' part of a step that has a front. They take the same stages; see `monotone`."""

from collections.abc import Callable
from typing import Literal

from ..backend import Array
from ..discrete.instant import Gauges, Instant
from ..discrete.outflow import Outflow
from ..discrete.residual import Stage
from ..discrete.twopoint import Safeguards
from ..errors import ConvergenceError
from ..iterative.border import Posed
from ..iterative.fronts.newton import Failed, FrontNewton, Solved
from .scalars import ScalarSteps, stage_instants

# Where a stage sets out from: the start of the step, its first stage, or the base of its second.
Origin = Literal["start", "first", "second"]
Pose = Callable[[], tuple[Stage, Array, Safeguards]]

_TOLERANCE = 1e-8  # the field does not follow their last change, so the balance is off by that much


class _FrontStage:
    """The `Inner` of such a stage.

    Attributes:
        latest: What the field's iteration has last given.
    """

    def __init__(
        self,
        parts: tuple[FrontNewton, Outflow, Gauges],
        pose: Pose,
        guess: Solved,
        tolerance: float,
    ) -> None:
        (self._newton, self._outflow, self._gauges), self._pose = parts, pose
        self.latest: Solved | Failed = guess
        self._tolerance, self._step = tolerance, pose()[0].step

    def _posed(self) -> tuple[Stage, Array, Safeguards]:
        self._newton.forget_time()
        return self._pose()

    def solved(self, x: Array) -> Solved:
        """`x`, with what it holds."""
        is_known = isinstance(self.latest, Solved) and x is self.latest.x
        return self.latest if is_known else Solved(x, self._newton.held(x))  # type: ignore[return-value]

    def solve(self, guess: Array, share: float) -> Array:
        self.latest = self._newton.solve(
            *self._posed(), self.solved(guess), share * self._tolerance
        )
        if isinstance(self.latest, Failed):
            raise ConvergenceError("The field's stage has failed.")
        return self.latest.x

    def correction(self, x: Array) -> Array:
        return self._newton.factors.respond(self._newton.residual(*self._posed(), x))

    def refresh(self, x: Array) -> None:
        """Each solve makes its own."""

    def read(self, x: Array) -> tuple[Instant, Instant]:
        def evaluate() -> tuple[Array, Array]:
            rows = self._newton.residual(*self._posed(), x)
            return self._outflow.evaluated(*self._newton.jacobian.evaluated), rows

        how = self._step, self._tolerance
        return stage_instants(self._gauges, self._outflow, x, evaluate, how)


class FrontScalars:
    """A step starts from the present scalars, and leaves its result as those."""

    def __init__(self, steps: ScalarSteps, outflow: Outflow, gauges: Gauges, gamma: float) -> None:
        self._steps, self._outflow, self._gauges, self._gamma = steps, outflow, gauges, gamma

    def begin(self) -> None:
        """A new step does."""
        self._start = self._first = self._steps.present
        self._gain = 0 * self._start  # `gamma dt` times the slope in the first stage

    def back_to_start(self, newton: FrontNewton) -> None:
        """Make the scalars at the start of the step the present ones."""
        self._steps.show(self._start)
        newton.forget_time()

    def solver(
        self,
        newton: FrontNewton,
        pose: Pose,
        stage: tuple[float, float, Origin],
        start: tuple[float, Array] | None,
        tolerance: float,
    ) -> Callable[[Solved], Solved | Failed]:
        """What solves a `stage` of this time and step from a guess.

        If the `start` of a trapezoidal rule is given, `newton` has just evaluated that state.
        """
        (t, step, origin), steps, lag = stage, self._steps, 0 * self._start
        second = self._start + (1 / self._gamma - 1) * self._gain
        base = {"start": self._start, "first": self._first, "second": second}[origin]
        if start:
            outflow = self._outflow.by_wall(self._outflow.evaluated(*newton.jacobian.evaluated))
            slopes, lag = steps.slopes(
                start[0], Instant(self._gauges, lambda: start[1], lambda: outflow)
            )
            base = base + step * slopes

        def solve(guess: Solved) -> Solved | Failed:
            steps.show(self._start if origin == "start" else self._first)
            inner = _FrontStage((newton, self._outflow, self._gauges), pose, guess, tolerance)
            try:
                x, s = steps.border.solve(
                    Posed(t, step, base, lag), inner, (guess.x, steps.present), _TOLERANCE
                )
            except ConvergenceError:
                return inner.latest if isinstance(inner.latest, Failed) else newton.failed(guess.x)
            moving = ~steps.border.is_constraint
            if origin == "start":
                self._first, self._gain = s, moving * (s - self._start) / (1 + bool(start))
            steps.error = abs(s - base - self._gain) * moving * (origin == "second")
            newton.forget_time()
            return inner.solved(x)

        return solve
