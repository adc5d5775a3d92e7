"""Occasional checks during a run: of its moving data, and of the error of its fixed steps."""

import contextlib
import math

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation
from ..discrete.nullspace import Integral
from ..errors import DivergenceError, warn
from ..stepping.scheme import Moment, Scheme

_LOST = 0.03  # one step's error, relative to the largest size so far
_SUSPECT = 2e-3  # an error above this is examined more closely
_DAMPED = 0.25  # gamma dt times the rate of a mode that loses a factor of e in a step
_SETTLING = 6  # steps in which rough data decay
_REPLAYED = 60  # steps, a few more than lie between two checks
_ROUGH = 0.02  # the tail of a mode that the grid has made up


class DataWatch:
    """Probes sources and wall values that move, and through a `scheme` the coefficients.

    Only `report` reads from the device, except for coefficients, whose steps iterate anyway.
    """

    def __init__(self, equation: Equation, scheme: Scheme | None = None) -> None:
        self._equation, count = equation, equation.statement.count
        is_probed = equation.statement.is_probed
        self._scheme = scheme if is_probed and equation.statement.moving_coefficients() else None
        self._watched = equation.boundary.moving() * is_probed
        for probes, sampler in self._watched:
            probes.prepare(sampler, count, shared=True)
        source = equation.source.sampler if equation.source else None
        if (
            is_probed
            and source
            and not source.steady
            and not (source.field.pieces and source.field.has_arrays)
        ):
            equation.probes.prepare(source, count, shared=False)
            self._watched.append((equation.probes, source))
        offered = equation.layout.domain.coordinates.offered
        self._watched = [pair for pair in self._watched if pair[1].field.names & set(offered)]
        self._worst: dict[int, Array] = {}

    @property
    def is_on(self) -> bool:
        """Whether there is anything to probe."""
        return bool(self._watched or self._scheme)

    def probe(self, t: float) -> None:
        """Compare them with their interpolants at time `t`, where the latest attempt ends."""
        if self._scheme:
            self._scheme.probe(t)
        for number, (probes, sampler) in enumerate(self._watched):
            found = probes.misfit(sampler, self._equation.inside(t))
            before = self._worst.get(number, 0)
            self._worst[number] = self._equation.backend.xp.maximum(found, before)
            self._is_new = True

    def report(self, t: float) -> None:
        """Warn, once, of what the probes have found by time `t`."""
        if self._worst and self._is_new:
            self._is_new = False
            for number, (probes, sampler) in enumerate(self._watched):
                gaps, sizes = to_host(self._worst[number])
                if probes.judge(sampler.field, gaps / (sizes.max() + 1e-300), t):
                    self._watched, self._worst = [], {}
                    return


class StepWatch:
    """Warns of a fixed step that has lost all accuracy, by the method's own estimate.

    Rough data decay faster than any step can follow, and that is no fault. So in the first steps,
    an error counts only if `L` does not damp it.
    """

    _early: tuple[str, Array] | None = None  # a finding that growing data may outdo, and its sum

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._equation = scheme, scheme.equation
        self._is_on = scheme.tableau.embedded is not None
        self._finding, self._dt = "", 0.0
        # The sum of all steps' errors that may pass. A wave forgets none of them.
        self._sum = 0.05 if scheme.equation.dtype.kind == "c" else 1
        self._sound: tuple[float, Moment] | None = None  # the latest state known to be finite

    def begin(self, t: float) -> None:
        """Keep states from now on, for `explain_overflow`."""
        self._sound = t, self._scheme.moment.copy()

    def report(self) -> None:
        """Warn of what has been found. That waits for a result, as a blow-up has its own error."""
        finding, self._finding, early, self._early = self._finding, "", self._early, None
        if early and bool((early[1] > _LOST / 2 * self._equation.scales.floor(1, 1e5)).any()):
            finding, self._is_on = finding or early[0], False
        if finding:
            warn(finding)

    def check(self, t: float, dt: float, taken: int, total: float) -> float:
        """Judge the latest attempt, the `taken`-th of about `total`. Return a number that is finite
        if its result is; unless that is suspect, it is the only one that leaves the device.
        """
        scheme, xp = self._scheme, self._scheme.backend.xp
        equation, size, self._dt = self._equation, self._equation.largest(scheme.result), dt
        if not self._is_on:
            return self._keep(t, size, float(size.max()))
        estimate, late = scheme.estimate(), taken >= _SETTLING
        errors = equation.largest(estimate)
        limit = min(_SUSPECT, self._sum / (2 * total)) if late else _LOST
        weight = 1
        if equation.statement.terms_take_time and not late:
            # The result may be all a flash that only the first stage saw. Of that, 2% shows.
            weight = (1 + (size > 2 * equation.largest(scheme.state))).astype(size.dtype)

        def scale() -> Array:
            return xp.maximum(equation.scales.floor(1, 1e5), size) / weight

        error = self._keep(t, size, float(scheme.backend.largest(errors / scale())))
        if math.isfinite(error) and error > limit:
            scheme.learn_cancellation(t, taken * dt, errors)
            finding = self._look_closer(t, dt, estimate, scale(), total if late else 0)
            if finding and equation.statement.terms_take_time and not late:
                self._early = self._early or (finding, total * errors)
            elif finding:
                self._finding, self._is_on = finding, False
        return error

    def _keep(self, t: float, size: Array, number: float) -> float:
        if math.isfinite(number):
            self._equation.scales.note(size)
            if self._sound:
                self._sound = t, self._scheme.attempted.copy()
        return number

    def explain_overflow(self) -> str:
        """Why a run has stopped being finite. It takes the steps since the last check again."""
        scheme, equation = self._scheme, self._equation
        others = "the grid is too coarse, the equation blows up, or a function returns NaN."
        kept, found = scheme.moment.copy(), None
        if self._sound and self._dt and scheme.tableau.embedded is not None:
            with contextlib.suppress(DivergenceError):
                found = self._replay(*self._sound)
        scheme.go_back(kept)
        if found:
            return found
        if not equation.nonlinear:
            return f"Perhaps {others}"
        return (
            "Most likely dt is too large for the explicit nonlinear term: reduce dt, pass dt=None "
            f"for adaptive steps, or move the term to implicit. Otherwise {others}"
        )

    def _replay(self, t: float, moment: Moment) -> str | None:
        """The cause, if the steps are accurate while the solution grows."""
        scheme, largest, dt = self._scheme, self._equation.largest, self._dt
        scheme.go_back(moment)
        start = to_host(largest(moment.state))
        huge, growth = float(np.finfo(self._equation.real).max) ** 0.25, 1.0
        for _ in range(_REPLAYED):
            scheme.attempt(t, dt)
            errors, sizes = map(to_host, scheme.errors())
            changes = to_host(largest(scheme.interior(scheme.result - scheme.state)))
            if not (np.isfinite(sizes) & (errors <= 0.02 * changes + 1e-6 * sizes)).all():
                break
            t, growth = t + dt, float((sizes / np.where(start > 0, start, np.inf)).max())
            if growth > 100 or (growth > 1 and sizes.max() > huge):
                return self._growing_mode(t) or (
                    f"The steps are accurate while it grows at t = {t:g}, so a smaller dt will not "
                    "help: the equation itself has a growing mode. Check the signs of its terms."
                )
            scheme.accept()
        if growth < 2:
            return None
        return (
            f"By t = {t:g} it has grown {growth:.0f}-fold in accurate steps, which now lag. "
            "Either the equation blows up, on this grid at least, or it has a sharp peak in time: "
            "dt=None tells which."
        )

    def _growing_mode(self, t: float) -> str | None:
        """The message for growth in the latest attempt, if that is as rough as the grid allows."""
        scheme, layout = self._scheme, self._equation.layout
        change = scheme.interior(scheme.result - scheme.state)
        tails, size = layout.leaf(change.dtype).tail(change), self._equation.largest(change)
        shares = to_host(layout.backend.largest(tails / (size[..., 0] + 1e-300), (0, 1)))
        here = shares.max(), layout.describe(int(shares.argmax()))
        share, where = max(layout.ranks.everyone(here))
        if not share > _ROUGH:
            return None
        if layout.metric and (change.dtype.kind == "c" or len(change) > 1):
            return (
                f"At t = {t:g} an unresolved mode grows in the leaf at {where}. "
                "On skewed leaves, the shortest waves do so unless something damps them, as longer "
                "steps can. Use rectangular leaves, or a larger dt; in a fast flow, smaller leaves."
            )
        return (
            f"At t = {t:g} a mode grows that the grid does not resolve, in the leaf at {where}. A "
            "smaller dt will not help: use smaller leaves there, above all along a fast flow."
        )

    def _look_closer(self, t: float, dt: float, estimate: Array, scale: Array, total: float) -> str:
        """The message, if the error that `L` leaves is too large."""
        layout = self._equation.layout
        smooth, estimate = self._scheme.smoothed(estimate) / scale, estimate / scale
        integral = Integral(layout, self._equation.real)

        def product(first: Array, second: Array) -> float:
            return float(integral((first.conj() * second).real).sum())

        # Since smooth - estimate = gamma dt L smooth, this is a Rayleigh quotient of L.
        damped = product(smooth, smooth - estimate) < -_DAMPED * product(smooth, smooth)
        errors = to_host(layout.backend.largest(smooth if damped else estimate, (0, 1, 3)))
        here = float(errors.max()), layout.describe(int(errors.argmax()))
        error, where = max(layout.ranks.everyone(here))
        if (error > _LOST and (total or not damped)) or (not damped and error * total > self._sum):
            # The estimate is in a mode that `L` amplifies, where its Rayleigh quotient is positive.
            grows = product(smooth, smooth - estimate) > _DAMPED / 5 * product(smooth, smooth)
            return (grows and self._growing_mode(t)) or (
                f"dt = {dt:g} is too large for this problem: the step to t = {t:g} alone is off by "
                f"an estimated {100 * error:.2g}% of the solution's size, in the leaf at {where}, "
                "and the errors of all steps can add up. Reduce dt, or pass dt=None for adaptive "
                "steps."
            )
        return ""
