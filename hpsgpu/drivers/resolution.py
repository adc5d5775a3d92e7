"""The estimate of the error in space, and the warning that the grid is too coarse."""

import math

import numpy as np

from ..backend import Array, host, to_host
from ..discrete.equation import Equation
from ..discrete.linearization import find_cancellation
from ..discrete.truncation import Spectrum, spectrum
from ..discrete.twopoint import has_two_points
from ..errors import ResolutionWarning, warn
from ..geometry import chebyshev, kinds
from ..stepping.accuracy import FrontRecord

UNRESOLVED = 1e-3  # the estimate, relative to the largest value on the grid
_COARSE = 5e-3  # from here on, a grid shows only a part of what it misses
_DECAYED = 1e-6  # of its peak: a component that is smaller counts as that large
_RELAXED = 1e-2  # the same for a constraint's component, whose terms may cancel at rest
_BATCH = 120_000  # values in the snapshots that are checked together; they stay in the cache


def scale_of(equation: Equation, size: np.ndarray, peak: Array = None) -> np.ndarray:
    """What the errors of a state of this `size` are relative to."""
    peak = to_host(equation.scales.peak if peak is None else peak)
    least = _DECAYED * peak
    for i in equation.statement.constraints:
        least[..., i, :, :, :] = _RELAXED * peak[..., i, :, :, :]
    return np.asarray(np.maximum(size, least + to_host(equation.scales.floor(0))))


def relative_errors(
    equation: Equation, errors: np.ndarray, size: np.ndarray, peak: Array = None
) -> np.ndarray:
    """The `errors` of each leaf, less their rounding, relative to that."""
    noise = to_host(equation.scales.floor(0))[..., 0]
    return np.asarray(np.maximum(errors - noise, 0) / scale_of(equation, size, peak)[..., 0])


class ResolutionWatch:
    """Estimates the error of each result, and warns of the first that is too large.

    Attributes:
        stats: The largest `"tail"` and `"error"` so far, relative to each component's size.
    """

    def __init__(self, equation: Equation, *, has_point_mass: bool = False) -> None:
        self._equation, self._layout = equation, equation.layout
        source = equation.statement.source
        self._has_point_source = bool(
            equation.statement.points or (source and source.is_point_mass)
        )
        self._has_point_mass = has_point_mass or self._has_point_source
        # Rounding grows with the square of the number of points along an axis.
        rounding = float(np.finfo(float).eps) * self._layout.domain.span**2 / 4
        self._tail, self._error = 0.0, min(rounding, UNRESOLVED / 10)

    @property
    def stats(self) -> dict[str, float]:
        return {"tail": self._tail, "error": max(self._error, self._equation.probes.missed)}

    def check(
        self,
        when: str,
        interior: Array,
        faces: Array,
        moment: tuple[float, float] | None = None,
        peak: Array = None,
    ) -> Spectrum:
        """Judge the local error of values `(components, members, leaves, points)`.

        If they are a state that the equations have given, `moment` is its time, and how long it
        has taken to form. `peak` is `Scales.peak` at that time, if the run has gone on since.
        """
        equation, found = self._equation, spectrum(self._layout, interior, faces)
        tails, errors = self._local(found, peak, has_faces=faces is not None)
        if moment and self._would_warn(errors):
            x = self._layout.backend.xp.concat([interior, faces], axis=-1)
            find_cancellation(equation, moment[0], x, moment[1], 0 * equation.scales.peak)
            tails, errors = self._local(found, peak)
        self._tail = max(self._tail, self._largest(tails))
        self._judge(when, errors, errors)
        return found

    def passes(self, interior: Array, faces: Array, peak: Array = None) -> bool:
        """`check`, also for many states along a first axis. If it would warn, False and no more."""
        found = spectrum(self._layout, interior, faces)
        tails, errors = self._local(found, peak, has_faces=faces is not None)
        if self._would_warn(errors):
            return False
        self._tail = max(self._tail, self._largest(tails))
        self._judge("", errors, errors)
        return True

    def _local(self, found: Spectrum, peak: Array, *, has_faces: bool = True) -> np.ndarray:
        """The tail and the local error of each leaf, relative."""
        xp, size = self._layout.backend.xp, found.size
        peak = self._equation.scales.peak if peak is None else peak
        local = found.local if has_faces else found.tail
        if not self._equation.statement.is_probed:  # `refine` has judged it
            local = 0 * local
        if self._has_point_mass:  # `Grid.delta` has no last coefficients, nor has its response
            local = xp.maximum(local, found.earlier)
            # The first instants, which no grid resolves, leave an error that fades as it spreads.
            share = size / (peak + self._equation.scales.floor(0))
            narrowness = share[..., 0] ** (1 / self._layout.ndim)
            local = xp.maximum(local, size[..., 0] * xp.minimum(narrowness**5 / 4, 1e-6))
        both = np.array([to_host(found.tail), to_host(local)])
        if levels := self._equation.levels:
            both = both / levels.shares(found.state[0])
        return self._relative(both, to_host(size), peak)

    def check_initial(self, t: float, values: Array, interior: Array) -> None:
        """Judge initial data. They may jump on the faces, so those count against them only where
        `p` is too low to do without.
        """
        layout, is_low = self._layout, self._layout.p < 6
        if not is_low and self.passes(interior, None):
            return
        faces = None
        if layout.ranks.size == 1:
            faces = layout.split(self._equation.part.state(values))[1]
        if is_low or faces is None or not self.passes(interior, faces):
            self.check(f" at t = {t:g}", interior, faces if is_low else None)

    def check_totals(self, when: str, owned: Array) -> None:
        """Judge values on this rank's part of a curved grid, by their two integrals.

        The volume raises the degree of what is conserved. At a low `p`, the scheme's sum then
        misses it, and the level of the solution is off although it has no tail.
        """
        domain, equation = self._layout.domain, self._equation
        if not domain.is_curved or domain.p > 6:
            return
        errors = sizes = None
        volume = self._layout.ranks.total(self._layout.weights.sum())
        if (whole := equation.part.collect(owned)) is not None:
            u = np.nan_to_num(to_host(whole)).reshape(-1, *domain.shape)
            exact = kinds.integrate(domain, u, chebyshev.weights(domain.p))
            errors = abs(exact - kinds.total(domain, u)) / volume
            errors = errors.reshape(equation.shape[1::-1]).T[..., None]
            sizes = abs(u).reshape(*equation.shape[1::-1], -1).max(axis=-1).T[..., None, None]
        self.judge(when, *self._layout.ranks.broadcast((errors, sizes)))

    def judge_breach(self, when: str, shares: np.ndarray) -> None:
        """Take in a `Confinement.breach` for which nothing but an error is left as the cause."""
        error = float(shares.max())
        if self._error <= UNRESOLVED < error:
            warn(
                f"{self._name(int(shares.argmax()))} has the wrong sign{when}, by {error:.0e} of "
                "its size: nothing in its equation can push it beyond 0. Refine the grid and the "
                "steps where it nears 0, as dt=None does for steps; or give np.maximum(u, 0) to a "
                "term with a pole there.",
                ResolutionWarning,
            )
        self._error = max(self._error, error)

    def judge_fronts(
        self, when: str, record: FrontRecord, t: float, *, has_dt: bool = False
    ) -> None:
        """Take in what steps with monotone fluxes have done by the time `t`."""
        error, layout = record.error(t), self._layout
        if self._error <= UNRESOLVED < error:
            where = max(layout.ranks.everyone((record.largest, layout.describe(record.leaf))))[1]
            remedy = "Use more leaves on its way, or pass refine=."
            remedy = "Reduce dt, or leave it out." if has_dt and record.is_hasty else remedy
            warn(
                f"A front is under-resolved{when}, in the leaf at {where}: beside it, the error is "
                f"an estimated {error:.0e} of the solution's largest value. Totals are more "
                f"accurate. {remedy}",
                ResolutionWarning,
            )
        self._error = max(self._error, error)

    def check_stored(self, when: str, interior: Array) -> None:
        """Judge what a state holds, after a step with spectral fluxes."""
        if (equation := self._equation).stored:
            errors = equation.stored.errors(interior, equation.spread).max(axis=0)
            self.judge(when, errors, to_host(equation.largest(interior)))

    def _name(self, component: int) -> str:
        names = self._equation.statement.components
        return f"Component {names[component]!r}" if names else "The solution"

    def _relative(self, errors: np.ndarray, size: np.ndarray, peak: Array = None) -> np.ndarray:
        return relative_errors(self._equation, errors, size, peak)

    def _largest(self, shares: np.ndarray) -> float:
        return float(self._layout.ranks.maximum(host().largest(shares)))

    def judge(self, when: str, errors: np.ndarray, size: np.ndarray, blame: Array = None) -> None:
        """Take in the `errors` of each leaf. `blame` is largest where they stem from."""
        shares = self._relative(errors, size)
        self._judge(when, shares, shares if blame is None else self._relative(blame, size))

    def take_if_slight(self, bounds: np.ndarray, size: np.ndarray) -> bool:
        """Take `bounds` for errors, and say so, unless they would double the estimate or warn."""
        error = self._estimate(self._relative(bounds, size))
        if is_slight := error <= max(self._error, min(2 * self._error, UNRESOLVED)):
            self._error = max(self._error, error)
        return is_slight

    def would_warn(self, errors: np.ndarray, size: np.ndarray) -> bool:
        """Whether `judge` would."""
        return self._would_warn(self._relative(errors, size))

    def _estimate(self, shares: np.ndarray) -> float:
        error = self._largest(shares)
        if self._equation.has_fronts:  # monotone fluxes do not swing
            return min(1, error)
        return min(1, error * max(1, error / _COARSE))

    def _would_warn(self, shares: np.ndarray) -> bool:
        return self._error <= UNRESOLVED < self._largest(shares)

    def _judge(self, when: str, shares: np.ndarray, blame: np.ndarray) -> None:
        error = self._estimate(shares)
        if self._error <= UNRESOLVED < error:
            self._warn(when, error, blame)
        self._error = max(self._error, error)

    def _may_carry_front(self) -> bool:
        """Whether it has a flow, and would take monotone fluxes if it had `stored`."""
        equation, statement = self._equation, self._equation.statement
        flows = any(
            form.drift or form.first for own in statement.operators for form in own.values()
        )
        is_plain = equation.dtype == float and not statement.stored and not equation.has_fronts
        return flows and is_plain and has_two_points(statement)

    def _warn(self, when: str, error: float, shares: np.ndarray) -> None:
        layout = self._layout
        component, _, leaf = np.unravel_index(shares.argmax(), shares.shape)
        here = float(shares.max()), int(component), layout.describe(int(leaf))
        _, worst, where = max(layout.ranks.everyone(here))
        means = layout.domain.smaller_leaves
        remedy = f"Raise leaves or p, put smaller leaves there with {means}, or pass refine=."
        if self._may_carry_front():
            remedy += (
                " If a flow carries a sharp front, stored=lambda u: capacity * u in place of "
                "capacity keeps it from swinging."
            )
        if self._has_point_source:
            remedy = (
                "A point source is spread over the leaves that touch it, so do not trust the "
                f"values in them. Make them small with {means}; elsewhere the error is far less."
            )
        warn(
            f"{self._name(worst)} is under-resolved{when} in the leaf at {where}: the error is an "
            f"estimated {error:.0e} of its largest value. {remedy}",
            ResolutionWarning,
        )


class SnapshotWatch:
    """Hands a run's snapshots to a `ResolutionWatch`.

    On a small grid, a check is mostly the overhead of its calls, and costs as much as a step. So
    snapshots that follow one another closely wait, and are checked together.
    """

    def __init__(self, equation: Equation, watch: ResolutionWatch, start: float) -> None:
        self._equation, self._watch, self._start = equation, watch, start
        # After an error on one rank, the others could not catch up.
        self._room = _BATCH // math.prod(equation.shape) if equation.layout.ranks.size == 1 else 0
        self._waiting: list[tuple[float, Array, Array, Array]] = []

    def check(self, t: float, interior: Array, faces: Array, *, may_wait: bool) -> Spectrum | None:
        """Take a snapshot in. Unless it waits, return its spectrum."""
        if may_wait and len(self._waiting) + 1 < self._room:
            self._waiting.append((t, interior.copy(), faces.copy(), self._equation.scales.peak))
            return None
        self.catch_up()
        return self._check(t, interior, faces, None)

    def catch_up(self) -> None:
        """Check those that wait."""
        if not self._waiting:
            return
        waiting, self._waiting = self._waiting, []
        stacks = map(self._equation.backend.xp.stack, list(zip(*waiting, strict=True))[1:])
        if len(waiting) < 2 or not self._watch.passes(*stacks):
            for each in waiting:
                self._check(*each)

    def _check(self, t: float, interior: Array, faces: Array, peak: Array) -> Spectrum:
        return self._watch.check(f" at t = {t:g}", interior, faces, (t, t - self._start), peak)
