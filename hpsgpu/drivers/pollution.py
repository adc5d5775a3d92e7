"""How far the defects of the grid move a result; see `truncation`."""

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation
from ..discrete.nullspace import decay_rates
from ..discrete.system import LinearSystem
from ..discrete.truncation import Persistence, Spectrum, by_leaf, defect, spectrum
from ..stepping.scheme import Scheme
from ..stepping.settling import Settling
from .resolution import ResolutionWatch

_UNPAIRED = 10  # what an integration by parts misses, in defects; fitted to ground states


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


def _drift(equation: Equation, system: LinearSystem, sizes: np.ndarray) -> np.ndarray:
    """How fast defects of these `sizes` move a level that nothing restores, by leaf.

    An `integral` of slopes, as in a Rayleigh quotient, holds a norm by integration by parts.
    """
    layout, term = equation.layout, equation.statement.nonlinear
    rates = np.zeros(sizes.shape[:-1])
    if term and "integral" in term.names and any(each.directions for each in equation.terms):
        weights = layout.weights / layout.volume
        for i in range(len(sizes)):
            mass = np.abs(system.mass[i % system.components])
            stored = layout.ranks.total((mass * weights).sum()) or np.inf
            supplied = layout.ranks.total((abs(sizes[i]) * weights).sum(axis=(1, 2)))
            rates[i] = supplied[:, None] / stored
    return _UNPAIRED * rates


def judge_steady(watch: ResolutionWatch, settling: Settling, x: Array, found: Spectrum) -> None:
    """Add the pollution of a steady state to the estimate."""
    equation = settling.equation
    if x.dtype.kind == "c" and not settling.is_isolated.all():
        return  # any source turns a free phase without end, so the response tells nothing
    size, system = equation.largest(x), settling.prepare_response(x)
    omitted = by_leaf(equation.layout, found.omitted, size)
    sizes = defect(system, omitted, equation.statement.is_flux)
    response = settling.respond(x, _rows(equation, sizes, ~settling.is_isolated))
    errors = to_host(equation.backend.largest(response, -1))
    errors = np.maximum(errors, settling.elapsed * _drift(equation, system, sizes))
    watch.judge_breach("", settling.breach)
    watch.judge("", errors, to_host(size), blame=np.max(omitted, axis=0))


class PollutionWatch:
    """Samples a run now and then. Only `report` reads from the device."""

    def __init__(self, scheme: Scheme, watch: ResolutionWatch) -> None:
        self._scheme, self._equation, self._watch = scheme, scheme.equation, watch
        statement = scheme.equation.statement
        self._persistence = Persistence(scheme.equation.layout)
        # Otherwise the solution is a sum of waves, and their defects cancel as they move or decay.
        is_plain = all(given.is_number for given in statement.coefficients())
        has_flow = any(
            form.first or form.drift for own in statement.operators for form in own.values()
        )
        is_driven = statement.domain.ndim > 1 or statement.domain.is_curved
        is_driven = is_driven and not scheme.equation.boundary.is_zero
        self._has_defects = bool(
            statement.source or scheme.equation.terms or has_flow or is_driven or not is_plain
        )
        self._shifts: Array = 0

    def sample(self, t: float, duration: float, dt: float) -> None:
        """Look at the latest attempt, which ends at `t`, so long after the last look."""
        scheme, equation, layout = self._scheme, self._equation, self._equation.layout
        if not (self._has_defects or layout.p < 8):
            return
        interior, faces = scheme.with_faces(t, scheme.result)
        found, size = spectrum(layout, interior, faces), equation.largest(interior)
        self._persistence.add(found.omitted, size, duration)
        # A wave's speed is off by a share of its tail that is tiny, unless p is low.
        turned = equation.largest(interior - scheme.interior(scheme.state)) * (duration / dt)
        share = turned[..., 0] / (size[..., 0] + equation.scales.floor(1e-2)[..., 0])
        self._shifts = self._shifts + (4 / max(layout.p, 4)) ** 8 / 2 * share * found.tail
        self._size, self._step = size, scheme.tableau.gamma * dt

    def report(self, t: float) -> None:
        """Add what the samples show to the estimate."""
        if not self._equation.statement.takes_time:  # earlier data may have pushed
            self._watch.judge_breach(f" at t = {t:g}", self._scheme.breach())
        if not self._persistence.duration:
            return
        size, when = to_host(self._size), f" by t = {t:g}"
        self._watch.judge(when, np.minimum(to_host(self._shifts), size[..., 0]), size)
        if self._has_defects:
            omitted = by_leaf(self._equation.layout, self._persistence.omitted(), self._size)
            if self._equation.layout.ranks.maximum(np.any(omitted)):
                self._watch.judge(when, self._pollution(omitted), size, np.max(omitted, axis=0))

    def _pollution(self, omitted: list[np.ndarray]) -> np.ndarray:
        """The response to defects that last for the whole run, from that over two stages.

        It grows until the leaf has lost as much as it gains. Then it grows like the root of the
        time while it spreads, and where no wall holds the value, in proportion to the time.
        """
        scheme, equation, layout = self._scheme, self._equation, self._equation.layout
        statement, stages = equation.statement, self._persistence.duration / self._step
        sizes, rates = np.zeros(equation.shape), np.zeros((equation.shape[0], 1))
        for part, system in scheme.systems():
            for own in _by_component(part, system):
                sizes[own] = defect(system, [each[own] for each in omitted], statement.is_flux[own])
                rates[own, 0] = decay_rates(system)
        kinds = _kinds_of_wall(equation)
        # Only a term can change a total, and those of a system mostly trade it between components.
        is_fed = bool(statement.source or (equation.terms and statement.count is None))
        is_kept = np.array([["u" not in own and not is_fed] for own in kinds])
        first = scheme.respond(_rows(equation, self._step * sizes, is_kept))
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
        crossing = 1 / (10 * rates * self._step + 1e-300)
        spreading = np.minimum(stages, crossing)
        reach = (spreading / crossing) ** (layout.ndim / 2) + 1e-300
        local = first.max(axis=-1) * filling[..., None]
        spread = local * np.sqrt(spreading / filling)[..., None]
        errors = np.maximum(local, np.minimum(spread, (mean * spreading / reach)[..., None]))
        drift = self._persistence.duration * _drift(equation, system, sizes)
        errors = np.maximum(errors, drift)
        if is_fed:
            is_held = [[any(w.gives_value for ws in own for w in ws)] for own in statement.sides]
            errors = np.maximum(errors, (mean * leaking * ~np.array(is_held))[..., None])
        return np.asarray(errors)


def _by_component(part: slice, system: LinearSystem) -> list[slice]:
    """The components in `part`, as many at a time as the system has."""
    return [
        slice(i, i + system.components) for i in range(part.start, part.stop, system.components)
    ]
