"""Solving a stage that has a front: Newton's method, with a new Jacobian as often as it needs one.

The linear equations of each iteration conserve exactly, however old the Jacobian. So the iteration
may stop far short of rounding, once `stored` has changed by just what they expect.
"""

import math
import os
from typing import NamedTuple

import numpy as np

from ...backend import Array, to_host
from ...discrete.residual import Residual, Stage
from ...discrete.roughness import Flags
from ...discrete.rows import Row
from ...discrete.solvers import Solvers
from ...discrete.twopoint import Safeguards
from .cutting import cut
from .differenced import Differenced
from .factors import FrontFactors

_MOST, _PATIENCE = 60, 10  # iterations; and those in a row that gain nothing
_CONSERVED = 1e-12  # of the range of `stored`: what a stage may lose of its mean
_POOR = 0.2  # a rate of convergence that calls for a new Jacobian
_FAR = 1e-2  # and so does a move of this size
_OF_LOSS = 1e-6  # the share of a point's own loss that counts in a cut; the neighbours move along
_LONGEST = 10  # a move, in units of the size of its component
DEBUG = os.environ.get("DBG")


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
        self.weights = upload(layout.weights / layout.ranks.total(layout.weights.sum()))
        self._is_monotone = np.zeros(equation.shape[1:3], bool)
        self._is_stale = self._is_new = True  # the matrices of the other, and the monotone leaves
        is_free = np.zeros((*equation.shape[:3], self._m + layout.faces_size), bool)
        for row in (r for r in residual.face_rows.rows if _is_open(r)):
            for point in range(layout.face_size):
                points = self._m + equation.walls.side[row.faces] * layout.face_size + point
                is_free[row.equation][:, equation.walls.leaf[row.faces], points] = True
        # The points of the walls that have a flux to meet, where a diffusion may all but vanish.
        self._is_free = upload(is_free) if residual.guard.may_vanish and is_free.any() else None
        self._free = upload(np.array(is_free.reshape(len(is_free), -1, is_free.shape[-1]).nonzero()))

    def select(self, is_monotone: Flags, on_faces: np.ndarray) -> None:
        """Say which leaves take monotone fluxes, and which sides have no others on their face."""
        upload, before = self._equation.backend.asarray, self._is_monotone
        self._is_stale |= bool(self._anywhere((before & ~is_monotone).any()))
        self._is_monotone, self._is_new = is_monotone.copy(), True
        self.jacobian.select(*(upload(np.flatnonzero(f)) for f in (is_monotone, is_monotone & ~before)))
        self.factors.join(on_faces)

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

    def _refresh(self, stage: Stage, x: Array, held: Array, scale: Array, high: Array) -> Array:
        """Factorize the Jacobian at `x`, and return the rows there."""
        xp, jacobian, factors, sizes = self._xp, self.jacobian, self.factors, abs(x)
        scale = xp.where(scale > 0, scale, 1.0)
        steps = 1e-8 * xp.minimum(scale, sizes + 1e-3 * scale) + 1e-11 * sizes
        steps = xp.where(x + steps > high, -steps, steps)
        masses = self._masses(stage.t, x, held, xp.copysign(scale + sizes, steps))
        steps, is_changed = (x + steps) - x, self._is_monotone
        if self._is_stale or not jacobian.is_local:
            factors.units, is_changed = scale, is_changed | True
            rows = jacobian.of_all(x, steps, scale)
        elif self._is_new or not jacobian.is_constant:
            rows = jacobian.of_monotone(x, steps, factors.units)
        else:
            rows, is_changed = jacobian.rows(x), is_changed & False
        if self._is_free is not None:
            factors.mend_walls(rows, self._free)
        self._is_stale = self._is_new = False
        factors.renew(stage.step, masses, is_changed)
        return rows

    def solve(
        self, stage: Stage, start: Solved, bounds: Array, safeguards: Safeguards, tolerance: float
    ) -> Solved | Failed:
        """Iterate from `start`, within the `bounds`. The base of the `stage` has no faces."""
        equation, xp, m, factors = self._equation, self._xp, self._m, self.factors
        (x, held), (low, high) = start, bounds
        self.jacobian.pose(stage, bounds, safeguards)
        if equation.layout.side_matrices:
            factors.conform(x := x.copy())
            x = xp.minimum(xp.maximum(x, low), high)
        scale = equation.spread(x) + 1e-6 * equation.largest(x)
        amount = equation.spread(held) + 1e-4 * equation.largest(held) + 1e-300
        is_due, slow, idle, best, last = True, 0, 0, math.inf, math.inf
        move, caps = 0.0, math.inf
        for count in range(_MOST):
            self._tally.iterations += 1
            is_fresh = is_due or self._is_stale
            rows = self._refresh(stage, x, held, scale, high) if is_fresh else self.jacobian.rows(x)
            gained = held - stage.base
            if not equation.stored:
                gained = (factors.masses * gained[:, None]).sum(axis=0)
            rows[..., :m] = stage.step * rows[..., :m] - factors.volume * gained
            whole = change = factors.respond(rows)
            size = self._largest(whole / (scale + 1e-300))
            if not math.isfinite(self._largest(whole)):
                self._is_stale = True
                return self._failed(x, ~xp.isfinite(rows), None, is_finite=False)
            if size > _FAR:
                change, caps = self._limited(x, whole, move, caps, scale)
            wanted = x + change
            new = xp.minimum(xp.maximum(wanted, low), high)
            found, was_cut = self.held(new), False
            expected = whole[..., :m]
            if equation.stored:
                expected = (factors.masses * change[:, None, ..., :m]).sum(axis=0)
                if was_cut := self._cut(x, new, found - held, expected, tolerance * amount):
                    found = self.held(new)
                amount = xp.maximum(amount, equation.largest(found - start.held))
                size = max(size, self._largest(expected / amount))
            if DEBUG:
                w = np.unravel_index(abs(change).argmax(), change.shape)
                print(f"   it {count} size {size:.1e} fresh {is_fresh} cut {was_cut} at {tuple(map(int,w))} {x[w]:.6g} -> {new[w]:.6g}")
            if size < tolerance and not was_cut:
                if solved := self._mended(Solved(new, found), held + expected, bounds, tolerance * scale, amount):
                    return solved
            move = new - x
            scale = xp.maximum(scale, equation.largest(new - start.x))
            if count and not was_cut and (excess := self._largest((wanted - new) / (scale + 1e-300))):
                if self._largest(move / (scale + 1e-300)) < 0.1 * excess:
                    return self._failed(new, abs(wanted - new) > 0.01 * excess * scale, wanted - new)
            idle, best = 0 if was_cut or size < best / 2 else idle + 1, min(best, size) if not was_cut else math.inf
            if idle == _PATIENCE:
                break
            is_poor = size > _POOR * last
            slow = slow + 1 if is_poor and is_fresh and not was_cut else 0
            self._is_stale = slow % 3 == 2
            is_due, x, held, last = was_cut or is_poor or size > _FAR, new, found, size
        self._is_stale = True
        return self._failed(x, abs(move) > 0.1 * self._largest(move / (scale + 1e-300)) * scale, None)

    def _limited(
        self, x: Array, change: Array, move: Array, caps: Array, scale: Array
    ) -> tuple[Array, Array]:
        """`change` within reason, after this `move`; and the new `caps` on the walls' changes.

        A wall has no mass to hold it back. Where it would swing between a dry and a wet value, each
        swing is half of the last.
        """
        xp = self._xp
        limits = xp.where(scale > 0, _LONGEST * (scale + self._equation.largest(x)), math.inf)
        if self._is_free is not None:
            turns = self._is_free & (change * move < 0) & (abs(change) > abs(move) / 2)
            caps = xp.where(turns, abs(move) / 2, xp.where(abs(move) < 0.9 * caps, math.inf, caps))
            limits = xp.minimum(limits, caps)
        return xp.clip(change, -limits, limits), caps

    def _cut(self, x: Array, new: Array, gained: Array, expected: Array, slight: Array) -> bool:
        """Cut the moves to `new` that have `gained` far more than `expected`. True if any has."""
        equation, xp, m = self._equation, self._xp, self._m
        is_far = abs(gained) > 1.5 * abs(expected) + 1e-3 * slight
        if not self._anywhere(bool(is_far.any())):
            return False
        assert equation.stored
        losses, moves = _OF_LOSS * self.factors.losses(), (new - x)[..., :m]
        gains = expected + losses * moves
        is_far &= (gained + losses * moves) / gains > 1.5
        for i, flags in enumerate(is_far):
            if len((index := flags.nonzero())[0]):
                ends = xp.stack([x[(slice(None), *index)], new[(slice(None), *index)]], axis=1)
                points = index[1] * m + index[2]
                new[i][index] = cut(equation.stored, points, i, ends, losses[i][index], gains[i][index])
        return bool(self._anywhere(bool(is_far.any())))

    def _mended(
        self, solved: Solved, wanted: Array, bounds: Array, slight: Array, amount: Array
    ) -> Solved | None:
        """A stage that holds what is `wanted`, if `slight` moves of its points make it so."""
        xp, (x, held), masses = self._xp, solved, self.factors.masses
        u, slopes = x[..., : self._m], xp.stack([masses[i, i] for i in range(len(x))])

        def is_kept() -> bool:
            lost = abs(held - wanted)
            if self._equation.stored:
                lost -= 4e-16 * abs(u) * slopes
            mean = float((lost / amount * self.weights).sum())
            return bool(self._equation.layout.ranks.total(mean) < _CONSERVED)

        if is_kept():
            return solved
        if not self._equation.stored:
            return None
        u -= xp.where(abs(held - wanted) < slight * slopes, (held - wanted) / slopes, 0)
        u[...] = xp.minimum(xp.maximum(u, bounds[0]), bounds[1])
        held[...] = self.held(x)
        return solved if is_kept() else None

    def _failed(self, x: Array, where: Array, excess: Array, *, is_finite: bool = True) -> Failed:
        pressed = np.zeros((2, *x.shape[:2]), bool)
        if excess is not None:
            sides = (to_host((where & each).any(axis=(2, 3))) for each in (excess < 0, excess > 0))
            pressed = self._anywhere(np.array(list(sides)))
        return Failed(x, to_host(where.any(axis=(0, 3))), pressed, is_finite)
