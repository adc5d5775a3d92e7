"""How far the defects of the grid move a result; see `truncation`."""

import sys
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..discrete.drift import drift_rates, may_drift
from ..discrete.equation import Equation
from ..discrete.kinks import missed_supply
from ..discrete.linearization import find_cancellation
from ..discrete.nullspace import decay_rates
from ..discrete.system import LinearSystem
from ..discrete.truncation import Persistence, Spectrum, defect, spectrum
from ..stepping.pace import Pace
from ..stepping.scheme import Scheme
from ..stepping.settling import Settling
from .resolution import ResolutionWatch

Systems = list[tuple[slice, LinearSystem]]

_SAMPLE_EVERY = 100  # steps; and also each quarter of the run
_DISPERSION = 0.1  # measured on plane waves and an oscillator's modes, for p from 5 to 16
_SLIGHT = 2e-3  # a dispersion that is not worth a sample
_AT_REST = 0.1  # of its size: the change over the whole run, at the last speed
_GAIN = 3  # the most that an accurate stage makes of a defect, once its mean is taken off


def _kinds_of_wall(equation: Equation) -> list[set[str]]:
    """For each equation, the quantities that its conditions take."""
    sides = equation.statement.sides
    return [{name for walls in own for wall in walls for name in wall.row} for own in sides]


def _rows(equation: Equation, sizes: np.ndarray, is_kept: np.ndarray) -> Array:
    """The defects as interior rows. Those of an equation whose total `is_kept` sum to zero."""
    layout = equation.layout
    weights = layout.weights / layout.volume
    totals = layout.ranks.total((sizes * weights).sum(axis=(2, 3), keepdims=True))
    means = totals / layout.ranks.total(layout.weights.sum()) * is_kept[..., None, None]
    return equation.backend.asarray(sizes - means * layout.volume, equation.dtype)


def _has_defects(equation: Equation) -> bool:
    """Otherwise the solution is a sum of plane waves, and their defects cancel as they go."""
    statement, domain = equation.statement, equation.statement.domain
    forms = [form for own in statement.operators for form in own.values()]
    is_plain = all(given.is_number for given in statement.coefficients()) and not domain.is_curved
    is_driven = domain.ndim > 1 and not equation.boundary.is_zero
    has_lower_terms = any(form.first or form.drift or not form.zeroth.is_zero for form in forms)
    return bool(statement.source or equation.terms or has_lower_terms or is_driven or not is_plain)


def _dispersion(equation: Equation, is_complex: Any) -> np.ndarray:
    """Per component, the share of its tail by which the speed of a wave is off.

    In a flow it is tiny unless `p` is low. Second derivatives make waves too, if they are complex
    or couple the components.
    """
    operators = equation.statement.operators
    crossed = {k for i, forms in enumerate(operators) for j in forms if j != i for k in (i, j)}
    swings = np.array([i in crossed for i in range(len(operators))]) | is_complex
    return np.maximum((4 / max(equation.layout.p, 4)) ** 8 / 2, _DISPERSION * swings)


def _diffuses_complexly(systems: Systems) -> np.ndarray:
    """Per component. Complex data alone make no waves."""
    found = []
    for _, system in _by_component(systems):
        for i, mass in enumerate(system.mass):
            own = [f for (k, _, axes), f in system.frozen.items() if k == i and len(axes) == 2]
            found.append(any(each.imag.any() for each in (mass, *own)))
    return np.asarray(systems[0][1].layout.ranks.maximum(found))


def judge_steady(watch: ResolutionWatch, settling: Settling, x: Array, found: Spectrum) -> None:
    """Add the pollution of a steady state to the estimate."""
    equation, persistence = settling.equation, Persistence(settling.equation.layout)
    if x.dtype.kind == "c" and not settling.is_isolated.all():
        return  # any source turns a free phase without end, so the response tells nothing
    persistence.add(found, 1)
    omitted, system = persistence.by_leaf(), settling.prepare_response(x)
    missed = missed_supply(equation, 0, found.state[0]) * equation.layout.volume
    sizes = defect(system, omitted, equation.is_flux(0, x)) + missed
    response = settling.respond(x, _rows(equation, sizes, ~settling.is_isolated))
    errors = to_host(equation.backend.largest(response, -1))
    errors, size = errors * settling.shortfall(x, system)[..., None], to_host(found.size)
    if may_drift(equation):
        drifted = settling.elapsed * drift_rates(system, x) * ~settling.is_isolated
        errors = np.maximum(errors, drifted[..., None] * size[..., 0])
    watch.judge_breach("", settling.breach)
    watch.judge("", errors, size, blame=omitted.max(axis=0))


class PollutionWatch:
    """Samples a run now and then, from `start` until `end`. Only `report` reads from the device."""

    def __init__(self, scheme: Scheme, watch: ResolutionWatch, start: Pace, end: float) -> None:
        self._scheme, self._equation, self._watch = scheme, scheme.equation, watch
        self._sampled, self._end, self._span = start, end, end - start.t
        self._start = start.t
        self._quarter = start.t + self._span / 4  # of the run, after the latest sample
        statement = scheme.equation.statement
        self._persistence = Persistence(scheme.equation.layout)
        self._has_defects = _has_defects(scheme.equation)
        most = _dispersion(scheme.equation, scheme.equation.dtype.kind == "c").max()
        self._is_on = self._has_defects or most > _SLIGHT
        self._fewest = 20 if statement.is_linear else 5  # steps between samples; those cost less
        self._speed: Array = 0 * scheme.equation.scales.peak
        self._shifts: Array = 0  # of the waves, per unit of `_dispersion`

    def is_due(self, t: float, steps: int) -> bool:
        """Whether the attempt that leads to `t`, in so many `steps`, is one to `sample`."""
        return (steps >= self.next_due(t)[0] or t == self._end) and self._is_on

    def next_due(self, t: float) -> tuple[int, float]:
        """The step at which a sample is due, as seen at `t`; and until when that holds."""
        if t > self._quarter and self._is_on:
            return self._sampled.steps + self._fewest, self._end
        due = self._sampled.steps + _SAMPLE_EVERY
        return (due, self._quarter) if self._is_on else (sys.maxsize, self._end)

    def sample(self, pace: Pace, dt: float) -> None:
        """Look at the latest attempt. The last state is left to `report`."""
        scheme = self._scheme
        self._speed = self._equation.largest(scheme.interior(scheme.result - scheme.state)) / dt
        if scheme.is_monotone:  # its tails are no defects
            self._sampled = pace
        elif pace.t < self._end:
            self._add(pace, self._spectrum(pace.t, scheme.result))

    def _spectrum(self, t: float, state: Array) -> Spectrum:
        return spectrum(self._equation.layout, *self._scheme.with_faces(t, state))

    def _add(self, pace: Pace, found: Spectrum) -> None:
        duration = pace.t - self._sampled.t
        self._persistence.add(found, duration)
        turned = self._speed / (found.size + self._equation.scales.floor(1e-2))
        self._quarter = pace.t + self._span / 4
        self._sampled, self._shifts = pace, self._shifts + duration * turned[..., 0] * found.tail

    def leave_off(self, pace: Pace, dt: float) -> None:
        """`report` for a run that goes on with another mesh, if this one has served for long."""
        if pace.t - self._start > self._span / 4:
            self.report(pace, dt, None)

    def report(self, pace: Pace, dt: float, found: Spectrum | None) -> None:
        """Add to the estimate, once a step of `dt` has ended the run. `found` saves work."""
        if not self._equation.statement.takes_time:  # earlier data may have pushed
            self._watch.judge_breach(f" at t = {pace.t:g}", self._scheme.breach())
        if (
            self._scheme.front
            or not self._is_on
            or not (self._persistence.duration or pace.t > self._sampled.t)
        ):
            return
        found = found or self._spectrum(pace.t, self._scheme.state)
        if pace.t > self._sampled.t:
            self._add(pace, found)
        size, when = to_host(found.size), f" by t = {pace.t:g}"
        equation, scheme = self._equation, self._scheme
        is_complex = equation.dtype.kind == "c" and _diffuses_complexly(scheme.systems())
        shares = _dispersion(equation, is_complex)[:, None, None]
        if self._has_defects or shares.max() > _SLIGHT:
            self._watch.judge(when, np.minimum(shares * to_host(self._shifts), size[..., 0]), size)
        if not self._has_defects:
            return
        systems, x = _by_component(scheme.systems()), scheme.backend.xp.concat(found.state, axis=-1)
        if may_drift(equation):
            rates = np.concatenate([drift_rates(system, x[own]) for own, system in systems])
            drifted = self._persistence.duration * rates[..., None] * size[..., 0]
            self._watch.judge(when, drifted, size, to_host(found.tail))
        omitted, is_flux = self._persistence.by_leaf(), equation.is_flux(pace.t, x)
        sizes = np.concatenate(
            [defect(each, omitted[:, own], is_flux[own]) for own, each in systems]
        )
        if equation.terms and self._is_at_rest(size):
            sizes = sizes + scheme.as_rows(missed_supply(equation, pace.t, found.state[0]))
        if not self._is_slight(sizes, size):
            errors = self._pollution(sizes, dt)
            if self._watch.would_warn(errors, size):  # unless that component is only rounding
                find_cancellation(equation, pace.t, x, self._span, 0 * equation.scales.peak)
            self._watch.judge(when, errors, size, omitted.max(axis=0))

    def _is_at_rest(self, size: np.ndarray) -> bool:
        """Whether the run has settled. The defects of a kink that moves on cancel."""
        return bool((to_host(self._speed) * self._persistence.duration <= _AT_REST * size).all())

    def _is_slight(self, sizes: np.ndarray, size: np.ndarray) -> bool:
        """A component that no other acts on gains no more than its defects supply over the run.

        Where even that adds little to the estimate, as in most short runs, two solves are saved.
        """
        systems, ranks = self._scheme.systems(), self._equation.layout.ranks
        if any(system.components > 1 for _, system in systems):
            return not ranks.maximum(sizes.any())
        rates = np.concatenate(
            [np.abs(sizes[own] / each.mass[0]).max(axis=-1) for own, each in systems]
        )
        return self._watch.take_if_slight(_GAIN * self._persistence.duration * rates, size)

    def _pollution(self, sizes: np.ndarray, dt: float) -> np.ndarray:
        """The response to defects that last for the whole run, from that over two stages.

        It grows until the leaf has lost as much as it gains. Then it grows like the root of the
        time while it spreads, and where no wall holds the value, in proportion to the time.
        """
        scheme, equation, layout = self._scheme, self._equation, self._equation.layout
        statement, step = equation.statement, scheme.tableau.gamma * dt
        stages, rates = self._persistence.duration / step, np.zeros((equation.shape[0], 1))
        for own, system in _by_component(scheme.systems()):
            rates[own, 0] = decay_rates(system)
        kinds = _kinds_of_wall(equation)
        # Only a term can change a total, and those of a system mostly trade it between components.
        is_fed = bool(statement.source or (equation.terms and statement.count is None))
        is_kept = np.array([["u" not in own and not is_fed] for own in kinds])
        first = scheme.respond(_rows(equation, step * sizes, is_kept))
        second = scheme.smoothed(first)
        first, second = to_host(first), to_host(second)
        if first.dtype.kind == "c":  # what only turns does not build up either
            second = np.abs(first) - np.minimum(np.abs(first - second), np.abs(first))
        first, second = np.abs(first), np.abs(second)

        def lasts(measure: np.ufunc, weights: Array) -> tuple[np.ndarray, np.ndarray]:
            one, two = (measure.reduce(each * weights, axis=(2, 3)) for each in (first, second))
            combine = layout.ranks.maximum if measure is np.maximum else layout.ranks.total
            one, two = combine(one), combine(two)
            return one, 1 / np.maximum(1 - two / (one + 1e-300), 1 / stages)

        _, filling = lasts(np.maximum, 1)
        mean, leaking = lasts(np.add, layout.weights / layout.ranks.total(layout.weights.sum()))
        # The stages until it has crossed the domain, and the share of that which it reaches.
        crossing = 1 / (10 * rates * step + 1e-300)
        spreading = np.minimum(stages, crossing)
        reach = (spreading / crossing) ** (layout.ndim / 2) + 1e-300
        local = first.max(axis=-1) * filling[..., None]
        spread = local * np.sqrt(spreading / filling)[..., None]
        errors = np.maximum(local, np.minimum(spread, (mean * spreading / reach)[..., None]))
        if is_fed:
            is_held = [[any(w.gives_value for ws in own for w in ws)] for own in statement.sides]
            errors = np.maximum(errors, (mean * leaking * ~np.array(is_held))[..., None])
        return np.asarray(errors)


def _by_component(systems: Systems) -> Systems:
    """The same, with no more components at a time than each system has."""
    return [
        (slice(i, i + system.components), system)
        for part, system in systems
        for i in range(part.start, part.stop, system.components)
    ]
