"""Solving a stage that has a front: Newton's method, with a new Jacobian as often as it needs one.

The linear equations of each iteration conserve exactly, however old the Jacobian. So the iteration
may stop far short of rounding, once `stored` has changed by just what they expect.
"""

import math
from typing import NamedTuple

import numpy as np

from ...backend import Array, clip, to_host
from ...discrete.residual import Residual, Stage
from ...discrete.roughness import Flags
from ...discrete.rows import Row
from ...discrete.solvers import Solvers
from ...discrete.twopoint import Safeguards
from .conserving import Conservation, Leeway
from .cutting import cut
from .differenced import Differenced
from .factors import FrontFactors
from .progress import FAR, Progress

_USUAL, _MOST = 5, 60  # iterations
_OF_LOSS = 1e-2  # the share of a point's own loss that counts in a cut; the neighbours move along
_LATE = 3  # times the least share of its move that any point is cut to
_SHORT = 0.01  # of their cut moves: what points that are later than that leave out
_LONGEST = 10  # a move, in units of the size of its component
_STEP = 1e-8  # of the range of `u`, for differences
_HUGE = 2.0**200  # the same for a linear flux. No data swamp that, though `u` has no size yet
_TINY = 1e-300  # the size of a component that is 0


def _is_open(row: Row) -> bool:
    """Whether it is a condition that lets a flux through, which it gives."""
    wall = row.patch and row.patch.wall
    return bool(wall and not wall.gives_value and (wall.robin or not wall.value.is_zero))


class Solved(NamedTuple):
    """A stage, and what its interior conserves."""

    x: Array
    held: Array


class Failed(NamedTuple):
    """The last iterate, and what has stopped the iteration.

    Attributes:
        places: The leaves that were far from converged, or else pressed against a bound.
        pressed: Those bounds, `(2, components, members)`.
    """

    x: Array
    places: Flags
    pressed: np.ndarray
    is_finite: bool = True


class FrontNewton:
    """States are `(components, members, leaves, points)`. `held` is `Equation.conserved` inside."""

    def __init__(self, residual: Residual, choice: Solvers) -> None:
        self._residual, self._tally, equation = residual, choice.tally, residual.equation
        layout, self._xp, upload = equation.layout, equation.backend.xp, equation.backend.asarray
        self._equation, self._m, self._anywhere = equation, equation.shape[-1], layout.ranks.maximum
        self.jacobian = Differenced(residual)
        self.factors = FrontFactors(equation, self.jacobian, choice)
        self.conservation = Conservation(equation)
        self._is_monotone = np.zeros(equation.shape[1:3], bool)
        self._has_turned = self._is_monotone.copy()  # since the latest factorization
        self._is_stale = self._is_new = True  # the matrices of the other, and the monotone leaves
        self._latest: Array = None  # the solution for which the `factors` stand
        is_free = np.zeros((*equation.shape[:3], self._m + layout.faces_size), bool)
        for row in (r for r in residual.face_rows.rows if _is_open(r)):
            for point in range(layout.face_size):
                points = self._m + equation.walls.side[row.faces] * layout.face_size + point
                is_free[row.equation][:, equation.walls.leaf[row.faces], points] = True
        # The points of the walls that have a flux to meet, where a diffusion may all but vanish.
        has_any = residual.guard.may_vanish and self._anywhere(is_free.any())
        self._is_free = upload(is_free) if has_any else None
        self._free = upload(
            np.array(is_free.reshape(len(is_free), -1, is_free.shape[-1]).nonzero())
        )

    def select(self, is_monotone: Flags, on_faces: np.ndarray) -> None:
        """Say which leaves take monotone fluxes, and which sides have no others on their face."""
        upload, before = self._equation.backend.asarray, self._is_monotone
        new, former = is_monotone & ~before, before & ~is_monotone
        self._is_stale |= bool(self._anywhere(former.any()))
        self._is_monotone, self._is_new = is_monotone.copy(), True
        self._has_turned |= new | former
        self.jacobian.select(*(upload(np.flatnonzero(f)) for f in (is_monotone, new, former)))
        self.factors.join(on_faces)

    def forget_time(self) -> None:
        """See `Residual`."""
        self._residual.forget_time()
        self.jacobian.forget_time()

    def failed(self, x: Array) -> Failed:
        """A failure for which no leaf is to blame."""
        return self._failed(x, 0 * x > 0)

    def held(self, x: Array) -> Array:
        u, stored = x[..., : self._m], self._equation.stored
        return stored(u) if stored else u

    def _largest(self, values: Array) -> float:
        return float(self._anywhere(float(self._equation.backend.largest(values))))

    def _masses(self, t: float, x: Array, held: Array, sizes: Array) -> Array:
        equation, m = self._equation, self._m
        if equation.stored:
            return equation.stored.slopes(x[..., :m], held, sizes[..., :m])
        masses = equation.backend.zeros((len(x), *equation.shape), float)
        for i, capacity in enumerate(self._residual.capacity_at(t, x)):
            masses[i, i] = capacity / self._residual.volume
        return masses

    def _refresh(self, stage: Stage, at: Solved, move: Array, scale: Array, bounds: Array) -> Array:
        """Factorize the Jacobian, and return the rows.

        The slopes of `stored` look the way that a point has last moved. A kink that it has just
        left would otherwise hold it back.
        """
        xp, jacobian, factors, (x, held) = self._xp, self.jacobian, self.factors, at
        sizes = abs(x)
        scale = xp.where(scale > _TINY, scale, 1.0)
        steps = scale + sizes
        has_room = x - _STEP * steps >= bounds[0]
        is_down = has_room & (x + _STEP * steps > bounds[1])
        ways = xp.where(is_down | (has_room & (move < 0)), -steps, steps)
        masses = self._masses(stage.t, x, held, ways)
        if jacobian.is_constant:
            steps = _HUGE * steps
        else:
            steps = _STEP * xp.minimum(scale, sizes + 1e-3 * scale) + 1e-11 * sizes
            steps = (x + xp.where(is_down, -steps, steps)) - x
        is_changed = self._has_turned if jacobian.is_constant else self._is_monotone
        is_stale = self._is_stale and not (jacobian.is_constant and factors.suits(scale))
        if is_stale or not jacobian.is_local:
            factors.units, is_changed = scale, is_changed | True
            rows = jacobian.of_all(x, steps, scale)
        elif self._is_new or not jacobian.is_constant:
            rows = jacobian.of_monotone(x, steps, factors.units)
        else:
            rows = jacobian.rows(x)
        if self._is_free is not None:
            factors.mend_walls(rows, self._free)
        self._is_stale = self._is_new = False
        factors.renew(stage.step, masses, is_changed)
        self._has_turned[...] = False
        return rows

    def rows(self, stage: Stage, bounds: Array, safeguards: Safeguards, x: Array) -> Array:
        """`F` and the faces' rows at the time of a stage, as the `lag` of a later one."""
        self.jacobian.pose(stage, bounds, safeguards)
        return self.jacobian.rows(x).copy()

    def solve(
        self, stage: Stage, bounds: Array, safeguards: Safeguards, start: Solved, tolerance: float
    ) -> Solved | Failed:
        """Iterate from `start`, within the `bounds`. The base of the `stage` has no faces."""
        equation, xp, m, factors = self._equation, self._xp, self._m, self.factors
        (x, held), progress, move, caps = start, Progress(), 0 * start.x, math.inf
        self.jacobian.pose(stage, bounds, safeguards)
        is_kept = x is self._latest and stage.step == factors.step and not self._is_new
        progress.is_due, self._latest = not (is_kept and self.jacobian.is_constant), None
        if factors.has_hanging_sides:
            factors.conform(x := x.copy())
            x = clip(x, *bounds)
        scale = equation.spread(x) + 1e-6 * equation.largest(x) + _TINY
        amount = equation.spread(held) + 1e-4 * equation.largest(held) + _TINY
        misses = 0
        for count in range(_MOST):
            is_fresh = progress.is_due or self._is_stale
            self.jacobian.two_point.is_far = progress.last > FAR
            rows = self._rows(stage, Solved(x, held), move, scale, bounds, is_fresh=is_fresh)
            if self._is_free is not None and count >= _USUAL:
                progress.note_walls(self._largest(rows * self._is_free))
            whole = change = factors.respond(rows)
            if not math.isfinite(self._largest(whole)):
                if not (count and progress.may_retreat()):
                    return self._failed(x, ~xp.isfinite(rows), is_finite=False)
                x, self._is_stale = x - (move := move / 2), True
                held = self.held(x)
                continue
            if not count:  # a component that is 0 takes the size of its first move
                scale = xp.where(scale > _TINY, scale, equation.largest(whole) + _TINY)
            size = self._largest(whole / scale)
            has_grown = size > _LONGEST
            if has_grown or (size > FAR and self._is_free is not None):
                change, caps = self._limited(x, whole, move, caps, scale)
            change = progress.damped(change)
            new = clip(wanted := x + change, *bounds)
            excess, found, expected, was_cut = wanted - new, self.held(new), whole[..., :m], False
            if equation.stored:
                expected = factors.times_masses(change[..., :m])
                if was_cut := self._cut(x, new, found - held, expected, tolerance * amount):
                    found = self.held(new)
            amount = xp.maximum(amount, equation.largest(found - start.held))
            size = max(size, self._largest(expected / amount)) if equation.stored else size
            left = size
            if self.jacobian.is_constant and not was_cut:  # only `stored` can have surprised it
                left = self._largest((found - held - expected) / amount)
                left += self._largest(excess / scale)
            if min(size, left) < tolerance and change is whole:
                leeway = Leeway(tolerance * scale, bounds)
                aim = new[..., :m], found, held + expected, amount, leeway
                conservation, misses = self.conservation, misses + 1
                if conservation.by_slopes(*aim, factors.own_masses) or (
                    misses > 1 and conservation.by_search(*aim)
                ):
                    self._latest = new
                    return Solved(new, found)
            x, held, move = new, found, new - x
            scale = xp.maximum(scale, equation.largest(x - start.x))
            pressure = self._largest(excess / scale) if count else 0
            is_stuck = not was_cut and pressure and self._largest(move / scale) < 0.1 * pressure
            if progress.is_pressed(pressure) or is_stuck:
                return self._failed(x, abs(excess) > 0.01 * pressure * scale, excess)
            if not progress.goes_on(size, is_fresh=is_fresh, was_cut=was_cut or has_grown):
                break
            self._is_stale = progress.doubts_all or has_grown
        return self._failed(x, abs(move) > 0.1 * self._largest(move / scale) * scale)

    def _rows(
        self, stage: Stage, at: Solved, move: Array, scale: Array, bounds: Array, *, is_fresh: bool
    ) -> Array:
        """What is left of the equations of a stage; with a new Jacobian, if it `is_fresh`."""
        self._tally.iterations += 1
        rows = (
            self._refresh(stage, at, move, scale, bounds) if is_fresh else self.jacobian.rows(at.x)
        )
        return self._of_stage(stage, at, rows)

    def residual(self, stage: Stage, bounds: Array, safeguards: Safeguards, x: Array) -> Array:
        """The same at any state. It holds until the next call."""
        self.jacobian.pose(stage, bounds, safeguards)
        return self._of_stage(stage, Solved(x, self.held(x)), self.jacobian.rows(x))

    def _of_stage(self, stage: Stage, at: Solved, rows: Array) -> Array:
        if stage.lag is not None:
            rows += stage.lag
        gained, m = at.held - stage.base, self._m
        if not self._equation.stored:
            gained = self.factors.times_masses(gained)
        rows[..., :m] = stage.step * rows[..., :m] - self.factors.volume * gained
        return rows

    def _limited(
        self, x: Array, change: Array, move: Array, caps: Array, scale: Array
    ) -> tuple[Array, Array]:
        """`change` within reason, after this `move`; and the new `caps` on the walls' changes.

        A wall has no mass to hold it back. Where it would swing between a dry and a wet value, each
        swing is half of the last.
        """
        xp = self._xp
        limits = xp.where(scale > _TINY, _LONGEST * (scale + self._equation.largest(x)), math.inf)
        if self._is_free is not None:
            turns = self._is_free & (change * move < 0) & (abs(change) > abs(move) / 2)
            caps = xp.where(turns, abs(move) / 2, xp.where(abs(move) < 0.9 * caps, math.inf, caps))
            limits = xp.minimum(limits, caps)
        return clip(change, -limits, limits), caps

    def _cut(self, x: Array, new: Array, gained: Array, expected: Array, slight: Array) -> bool:
        """Cut the moves to `new` that have `gained` far more than `expected`. True if any has.

        Once the first points hold a front, most of the others will not get that far. In the steep
        part they would shield each other, and leave it one layer at a time. So they stop short.
        """
        equation, m = self._equation, self._m
        is_far = abs(gained) > 1.5 * abs(expected) + 1e-3 * slight
        if not self._anywhere(bool(is_far.any())):
            return False
        assert equation.stored
        share = 0 if self.factors.is_anchored else _OF_LOSS  # all points then move together
        losses, moves = share * self.factors.losses(), (new - x)[..., :m]
        gains = expected + losses * moves
        is_far &= (gained + losses * moves) / gains > 1.5
        for i, flags in enumerate(is_far):
            index, ends = flags.nonzero(), (x[..., :m], new[..., :m])
            start, found, gain = x[i][index], new[i][index], gains[i][index]
            if len(gain):
                found = cut(equation.stored, i, index, ends, losses[i][index], gain, abs(gain))
            shares = (found - start) / moves[i][index]
            first = -float(self._anywhere(-float(shares.min()) if len(gain) else -1.0))
            new[i][index] = found - _SHORT * (found - start) * (shares > _LATE * first)
        return bool(self._anywhere(bool(is_far.any())))

    def _failed(
        self, x: Array, where: Array, excess: Array = None, *, is_finite: bool = True
    ) -> Failed:
        self._is_stale |= excess is None
        pressed = np.zeros((2, *x.shape[:2]), bool)
        if excess is not None:
            sides = (to_host((where & each).any(axis=(2, 3))) for each in (excess < 0, excess > 0))
            pressed = self._anywhere(np.array(list(sides)))
        return Failed(x, to_host(where.any(axis=(0, 3))), pressed, is_finite)
