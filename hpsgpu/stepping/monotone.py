"""The step of a run that has a front: two stages, and monotone fluxes in the leaves round it.

Those fluxes are of second order at best, and each cell that a front crosses is a kink in time. So
the method is Alexander's, of order 2. It is L-stable, and has no explicit stage:

    H(U_1) = H(u) + gamma dt F(U_1),        H(U_2) = H(u) + (1 - gamma) dt F(U_1) + gamma dt F(U_2),

with `gamma = 1 - 1 / sqrt(2)`. If `U_2` would leave the range of the data, backward Euler goes on
from `U_1` instead.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backend import Array, clip
from ..discrete.residual import Residual, Stage
from ..discrete.roughness import Flags, Look, Roughness
from ..discrete.solvers import Solvers
from ..discrete.twopoint import Safeguards, has_two_points
from ..iterative.fronts.bounds import Bounds
from ..iterative.fronts.newton import Failed, FrontNewton, Solved

GAMMA = 1 - 0.5**0.5
_IF_EULER = 4  # a step of first order has all of its estimated error, so that counts more
_WIDER = 4  # the `Safeguards.spacings` of a second try
ROUGH, _SMOOTH = 1e-3, 1e-4  # the `Look.shares` at which a leaf holds a front, and no longer does


class Taken(NamedTuple):
    """The end of a step.

    Attributes:
        error: In what its interior holds: the difference from a step of first order.
        last_weight: That of its end. The first stage has the rest.
        fronts: The leaves that have held one. With their neighbours, they were `monotone`.
    """

    end: Solved
    look: Look
    error: Array
    last_weight: float
    fronts: Flags
    monotone: Flags


class MonotoneStep:
    """Takes them from any state.

    Attributes:
        tolerance: That of a stage, relative to the range of each component.
    """

    def __init__(self, residual: Residual, choice: Solvers, roughness: Roughness, x: Array) -> None:
        self._equation, self._roughness = residual.equation, roughness
        self.newton, self.bounds = FrontNewton(residual, choice), Bounds(residual, x)
        self.tolerance = 1e-4
        self._widening = 0  # of the `Safeguards.spacings`; 0 until a diffusion seems to jump
        self._may_be_monotone = has_two_points(self._equation.statement)
        self._fronts = np.zeros(self._equation.shape[1:3], bool)
        self._monotone, self._safeguards = self._fronts.copy(), Safeguards({})
        self._selected: Flags | None = None
        self._latest: Taken | None = None

    def _anywhere(self, flags: np.ndarray) -> bool:
        return bool(self._equation.layout.ranks.maximum(bool(flags.any())))

    def start_at(self, t: float, x: Array) -> tuple[Solved, Look]:
        """A state with what it holds, and the look at it."""
        latest = self._latest
        if latest and not self._anywhere(latest.end.x != x):
            return latest.end, latest.look
        held = self.newton.held(x := x.copy())
        return Solved(x, held), self._roughness.look(t, x, held)

    def fronts(self, look: Look) -> Flags:
        """The leaves that hold one."""
        return (look.shares > np.where(self._fronts, _SMOOTH, ROUGH)) & self._may_be_monotone

    def __call__(self, t: float, dt: float, x: Array, *, order: int) -> Taken | Failed:
        """Leaves that turn rough on the way, or stop the iteration, join the fronts."""
        roughness, (start, look) = self._roughness, self.start_at(t, x)
        self.bounds.begin_step(x)
        self._fronts, self._widening = self.fronts(look), min(self._widening, 1)
        self._guard(t, dt, start.x, look)
        while True:
            self._monotone = roughness.with_neighbours(self._fronts)
            found = self._stages(t, dt, start, order)
            if isinstance(found, Failed):
                places = found.places & self._may_be_monotone
                if self._anywhere(places & ~self._monotone):
                    self._fronts |= places
                elif not self._finds_jumps(t, dt, start.x, look):
                    return found
                continue
            after = roughness.look(t + dt, *found[0])
            self._fronts |= self.fronts(after)
            if not self._anywhere(self._fronts & ~self._monotone):
                self._latest = Taken(found[0], after, *found[1:], self._fronts, self._monotone)
                return self._latest

    def _guard(self, t: float, dt: float, x: Array, look: Look) -> None:
        roughness = self._roughness
        self._safeguards = roughness.safeguards(x, look, dt, self._widening)
        if (spacings := self._safeguards.spacings) is not None and self._may_be_monotone:
            bounds = self.bounds.at(self._equation.boundary_at(t))
            ends = [clip(x + sign * spacings, *bounds) for sign in (-1, 1)]
            self._fronts |= roughness.near_jumps(t, x, look, ends)

    def _finds_jumps(self, t: float, dt: float, x: Array, look: Look) -> bool:
        """After a failure: whether a diffusion may jump, and can be smoothed more than it was."""
        is_weakened = np.array(self.newton.jacobian.two_point.is_weakened)
        if self._widening == _WIDER or not (self._widening or self._anywhere(is_weakened)):
            return False
        self._widening = _WIDER if self._widening else 1
        self._guard(t, dt, x, look)
        return True

    def _stages(
        self, t: float, dt: float, start: Solved, order: int
    ) -> tuple[Solved, Array, float] | Failed:
        """The end, its error and its weight."""
        share = GAMMA if order > 1 else 1
        first = self._euler(t + share * dt, share * dt, start)
        if isinstance(first, Failed) or order == 1:
            return first if isinstance(first, Failed) else (first, 0 * first.held, 1)
        gain = first.held - start.held
        base = start.held + (1 / GAMMA - 1) * gain
        end = self._solve(t + dt, GAMMA * dt, base, first)
        if isinstance(end, Solved):
            return end, end.held - base - gain, GAMMA
        end = self._euler(t + dt, (1 - GAMMA) * dt, first)
        if isinstance(end, Failed):
            return end
        return end, _IF_EULER * (GAMMA / (1 - GAMMA) * (end.held - first.held) - gain), 1 - GAMMA

    def _euler(self, t: float, dt: float, start: Solved) -> Solved | Failed:
        """A step of backward Euler. The bounds give way to it."""
        before = self._monotone
        while True:
            found = self._solve(t, dt, start.held, start)
            if isinstance(found, Solved) or not found.pressed.any():
                return found
            self.bounds.give_way(found.pressed)
            self._monotone = before

    def _solve(self, t: float, step: float, base: Array, guess: Solved) -> Solved | Failed:
        """A stage. Where spectral fluxes press against a bound, it is tried with monotone ones."""
        stage = Stage(t, step, base, self._equation.boundary_at(t))
        while True:
            self._select()
            bounds = self.bounds.at(stage.data)
            safeguards = replace(self._safeguards, ends=self.bounds.closed)
            found = self.newton.solve(stage, guess, bounds, safeguards, self.tolerance)
            if isinstance(found, Solved):
                return found
            places = found.places & self._may_be_monotone
            if found.pressed.any() and self._anywhere(places & ~self._monotone):
                self._monotone = self._monotone | self._roughness.with_neighbours(places)
            elif found.is_finite or not self.bounds.drop_margin():
                return found

    def _select(self) -> None:
        if self._selected is None or self._anywhere(self._monotone != self._selected):
            self._selected = self._monotone
            self.newton.select(self._monotone, ~self._roughness.on_faces(~self._monotone))
