"""The look at each iterated step: at its coefficients, and if steps are fixed, at its error."""

import math

import numpy as np

from ..backend import Array, to_host
from ..discrete.residual import Residual
from ..errors import warn
from .peaks import CapacityPeaks
from .scheme import Scheme

_SKIPPED = 5e-3  # of the size of u: what a fixed step may miss of the capacity without a warning
_ALONE = 20  # the first stage's slope over the second's, from which that does not offset it
_SLIGHT = 1e-3  # of the size of u: how far a kink may mislead a fixed step without a warning


class Review:
    """Reads from the device at most once; and once more if a capacity takes `u`.

    Attributes:
        missed: `CapacityPeaks.missed` of the latest step; `None` if no capacity depends on `u`.
        is_steep: Whether that step has left any `Residual.steep_diffusions` on this rank.
    """

    def __init__(self, residual: Residual) -> None:
        self._residual, self._equation, self._guard = residual, residual.equation, residual.guard
        self._peaks, self._has_warned = CapacityPeaks(residual), False
        self.missed: Array = None
        self.is_steep = False
        self._has_overshot = self._has_delayed = False

    def __call__(self, scheme: Scheme, t: float, dt: float, *, adapts: bool) -> float | None:
        """The relative error of a fixed step to `t`, or 0; `None` if a coefficient is suspect."""
        equation, guard = self._equation, self._guard
        if adapts and not guard.is_dynamic:
            return 0.0
        values = self._residual.coefficients_at(t, scheme.result) if guard.is_dynamic else {}
        margin, error, is_skipped = guard.margin(values), 0.0, False
        if self._peaks:
            self.missed = self._peaks.missed(t, scheme.state, scheme.result)
        if not adapts:
            has_estimate = scheme.tableau.embedded is not None
            errors, sizes = (
                scheme.errors() if has_estimate else (0, equation.largest(scheme.result))
            )
            error = (errors / (sizes + equation.scales.floor(0, 1e9))).max()
            if self._peaks and not self._has_warned:
                is_skipped = (self.missed > _SKIPPED * sizes).any()
                margin = np.where(is_skipped, 0, margin)
            equation.scales.note(sizes)
        flagged: Array = np.where(margin > 0, error, math.inf)
        if guard.has_fallback and guard.may_vanish:
            is_steep = self._residual.steep_diffusions().any()
            flagged, self.is_steep = to_host(equation.backend.xp.stack([flagged, is_steep]))
        if math.isfinite(equation.layout.ranks.maximum(found := float(flagged))):
            if self._peaks and not (self._has_warned or guard.is_quiet):
                self._point_to_stored(self._peaks.find_narrow(t, scheme.state, scheme.result))
            return found
        if not is_skipped:
            return None
        self._warn(t, dt)
        return 0.0

    def _point_to_stored(self, places: list[float]) -> None:
        if places:
            self._has_warned = True
            warn(
                f"There is a narrow peak of the capacity near u = {places[0]:.6g}. Steps can pass "
                "over it and miss its heat. Give the capacity's integral as stored=, which keeps "
                "that heat whatever the step."
            )

    def fault(self, t: float, x: Array) -> str | None:
        """A sentence on a coefficient that is out of its range at `x`, which no grid excuses."""
        margin = self._guard.margin(self._residual.coefficients_at(t, x))
        is_sound = not self._equation.layout.ranks.maximum(not float(margin) > 0)
        return None if is_sound else self._guard.fault(t, x)

    def judge_overshoot(self, t: float, dt: float, start: Array, first: Array, then: Array) -> None:
        """Warn if a fixed step has overshot. Its second stage is `start + first + then`.

        The first move is explicit. Where it is stiff, the other offsets it; unless the stiff term
        is gone by then, as beyond a kink.
        """
        if self._has_overshot:
            return
        moves, offsets = (to_host(self._equation.largest(each)) for each in (first, then))
        if (is_far := moves > np.maximum(_ALONE * offsets, self._slight(start))).any():
            self._has_overshot = True
            warn(
                f"dt = {dt:g} is too large for a stiff term that lets go: the step to t = {t:g} "
                f"may overshoot by up to {moves[is_far].max():.2g}, and nothing brings it back. "
                "Pass dt=None for adaptive steps, or use method='backward-euler'."
            )

    def judge_delay(self, t: float, dt: float, start: Array, jumps: Array) -> None:
        """Warn that a fixed step has made these `jumps` late; see `drop_sudden_values`."""
        if self._has_delayed:
            return
        moves = to_host(self._equation.largest(jumps))
        if (is_far := moves > self._slight(start)).any():
            self._has_delayed = True
            warn(
                f"A wall that turns very stiff moves u by {moves[is_far].max():.2g} at once, at "
                f"t = {t:g}. With dt = {dt:g} it does so a part of a step late, so the error "
                "falls only in proportion to dt. Pass dt=None for adaptive steps."
            )

    def _slight(self, start: Array) -> np.ndarray:
        """The moves that are not worth a warning."""
        equation = self._equation
        sizes = map(to_host, (equation.largest(start), equation.scales.floor(1, 1e9)))
        return np.asarray(_SLIGHT * np.maximum(*sizes))

    def blame_a_peak(self, t: float, dt: float, start: Array, ends: list[Array]) -> None:
        """For a fixed step that has failed: warn if it has a peak on its way to one of `ends`."""
        largest = self._equation.largest
        for end in ends if self._peaks and not self._has_warned else ():
            # A step that starts on a peak's flank has a short way, so that is its measure.
            allowed = _SKIPPED * np.minimum(largest(start), largest(end - start))
            if (self._peaks.missed(t, start, end) > allowed).any():
                return self._warn(t, dt)
        return None

    def _warn(self, t: float, dt: float) -> None:
        self._has_warned = True
        warn(
            f"dt = {dt:g} is too large for a peak of the capacity: the step to t = {t:g} passes "
            "over it, and misses the heat that it stores. Reduce dt, or pass dt=None for adaptive "
            "steps, which max_step can bound. Better: give its integral as stored=."
        )
