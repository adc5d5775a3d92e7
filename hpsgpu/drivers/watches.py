"""Occasional checks during a run: of its moving data, and of the error of its fixed steps."""

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation
from ..discrete.nullspace import Integral
from ..errors import warn
from ..stepping.scheme import Scheme

_LOST = 0.03  # one step's error, relative to the largest size so far
_SUSPECT = 2e-3  # an error above this is examined more closely
_DAMPED = 0.25  # gamma dt times the rate of a mode that loses a factor of e in a step
_SETTLING = 6  # steps in which rough data decay


class DataWatch:
    """Probes sources and wall values that move. Only `report` reads from the device."""

    def __init__(self, equation: Equation) -> None:
        self._equation, count = equation, equation.statement.count
        self._watched = equation.boundary.moving()
        for probes, sampler in self._watched:
            probes.prepare(sampler, count, shared=True)
        if equation.source and not equation.source.steady:
            equation.probes.prepare(equation.source.sampler, count, shared=False)
            self._watched.append((equation.probes, equation.source.sampler))
        offered = equation.layout.domain.coordinates.offered
        self._watched = [pair for pair in self._watched if pair[1].field.names & set(offered)]
        self._worst: dict[int, Array] = {}

    def probe(self, t: float) -> None:
        """Compare them with their interpolants at time `t`."""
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

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._equation = scheme, scheme.equation
        self._peak = scheme.equation.largest(scheme.interior(scheme.state))
        self._is_on = scheme.tableau.embedded is not None
        self._finding = ""

    def report(self) -> None:
        """Warn of what has been found. That waits for a result, as a blow-up has its own error."""
        finding, self._finding = self._finding, ""
        if finding:
            warn(finding)

    def check(self, t: float, dt: float, taken: int, total: float) -> float:
        """Judge the latest attempt, the `taken`-th of about `total`. Return a number that is finite
        if its result is; unless that is suspect, it is the only one that leaves the device.
        """
        scheme, xp = self._scheme, self._scheme.backend.xp
        size = self._equation.largest(scheme.result)
        if not self._is_on:
            return float(xp.max(size))
        self._peak = xp.maximum(self._peak, size)
        limits = np.finfo(self._equation.real)
        noise = float(1e5 * limits.eps) * xp.max(self._peak, axis=0)
        scale = self._peak + noise + float(limits.tiny)
        estimate = scheme.estimate()
        error = float(xp.max(self._equation.largest(estimate) / scale))
        late = taken >= _SETTLING
        if np.isfinite(error) and error > (min(_SUSPECT, 0.5 / total) if late else _LOST):
            self._look_closer(t, dt, estimate, scale, total if late else 0)
        return error

    def _look_closer(
        self, t: float, dt: float, estimate: Array, scale: Array, total: float
    ) -> None:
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
        if (error > _LOST and (total or not damped)) or (not damped and error * total > 1):
            self._is_on = False
            self._finding = (
                f"dt = {dt:g} is too large for this problem: the step to t = {t:g} alone is off by "
                f"an estimated {error:.1%} of the solution's size, in the leaf at {where}. Reduce "
                "dt, or pass dt=None for adaptive steps."
            )
