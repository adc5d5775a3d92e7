"""The step of a run that has a front: two stages, and monotone fluxes in the leaves round it.

Those fluxes are of second order at best, and each cell that a front crosses is a kink in time. So
the method is TR-BDF2, which is L-stable and of order 2. With `gamma = 1 - 1 / sqrt(2)`:

    H(U_1) = H(u) + gamma dt (F(u) + F(U_1)),                    at the share c = 2 gamma of `dt`,
    H(U_2) = H(u) + (1 - gamma) / c (H(U_1) - H(u)) + gamma dt F(U_2).

The first stage mirrors what is out of balance in `u`. That does harm after a sudden change, with a
diffusion that is steep in `u`, or if `U_1` would leave the range of the data. Then `F(u)` is left
out, and `c` is `gamma`: Alexander's method, which needs twice the steps beside a melting front. If
`U_2` would leave that range, backward Euler goes on from `U_1` instead.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import Array, clip, to_host
from ..discrete.residual import Residual, Stage
from ..discrete.roughness import Flags, Look, Roughness
from ..discrete.solvers import Solvers
from ..discrete.twopoint import Safeguards, has_two_points
from ..iterative.fronts.bounds import Bounds
from ..iterative.fronts.newton import Failed, FrontNewton, Solved
from ..iterative.fronts.predicting import FrontPredictor
from .front_scalars import FrontScalars, Origin

GAMMA = 1 - 0.5**0.5
_IF_EULER = 4  # a step of first order has all of its estimated error, so that counts more
_JUMP = 0.8  # of the range of `u`
_WIDER = 4  # the `Safeguards.spacings` of a second try
ROUGH, _SMOOTH = 1e-3, 1e-4  # the `Look.shares` at which a leaf holds a front, and no longer does


class Taken(NamedTuple):
    """The end of a step.

    Attributes:
        error: In what its interior holds: the difference from a step of first order.
        weights: Those of `F`, by the share of the step at which it was taken.
        fronts: The leaves that have held one. With their neighbours, they were `monotone`.
    """

    end: Solved
    look: Look
    error: Array
    weights: dict[float, float]
    fronts: Flags
    monotone: Flags


def _weights(nodes: list[float], last: float) -> dict[float, float]:
    """The `nodes` of the first stage share what the end leaves."""
    return {node: (1 - last) / len(nodes) for node in nodes} | {1.0: last}


class MonotoneStep:
    """Takes them from any state.

    Attributes:
        tolerance: That of a stage, relative to the range of each component.
    """

    def __init__(
        self,
        residual: Residual,
        choice: Solvers,
        roughness: Roughness,
        x: Array,
        scalars: FrontScalars | None,
    ) -> None:
        self._scalars = scalars
        self._equation, self._roughness = residual.equation, roughness
        self._anywhere = self._equation.layout.ranks.anywhere
        self.newton, self.bounds = FrontNewton(residual, choice), Bounds(residual, x)
        self._predictor = FrontPredictor(self._equation, is_linear=self.newton.jacobian.is_constant)
        self.tolerance = 1e-4
        self._widening = 0  # of the `Safeguards.spacings`; 0 until a diffusion seems to jump
        self._may_be_monotone = has_two_points(self._equation.statement)
        self._fronts = np.zeros(self._equation.shape[1:3], bool)
        self._monotone, self._safeguards = self._fronts.copy(), Safeguards({})
        self._selected: Flags | None = None
        self._latest: Taken | None = None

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

    def __call__(
        self, t: float, dt: float, x: Array, *, order: int, since: float
    ) -> Taken | Failed:
        """Leaves that turn rough on the way, or stop the iteration, join the fronts.

        The latest sudden change was at the time `since`.
        """
        roughness, (start, look) = self._roughness, self.start_at(t, x)
        self.bounds.begin_step(x)
        self._predictor.begin(t, start, since)
        self._fronts, self._widening = self.fronts(look), min(self._widening, 1)
        self._guard(t, dt, start.x, look)
        is_calm = t > since and not roughness.has_contrast(look)
        if self._scalars:
            self._scalars.begin()
        while True:
            self._monotone = roughness.with_neighbours(self._fronts)
            found = self._stages(t, dt, start, order, is_sudden=t <= since, is_calm=is_calm)
            if isinstance(found, Failed):
                places = found.places & self._may_be_monotone
                if self._anywhere(places & ~self._monotone):
                    self._fronts |= places
                elif not self._finds_jumps(t, dt, start.x, look):
                    if self._scalars:
                        self._scalars.back_to_start(self.newton)
                    return found
                continue
            after = roughness.look(t + dt, *found[0])
            self._fronts |= self.fronts(after)
            if not self._anywhere(self._fronts & ~self._monotone):
                self._latest = Taken(found[0], after, *found[1:], self._fronts, self._monotone)
                return self._latest

    def flux(self, t: float, x: Array, monotone: Flags) -> tuple[Array, Array]:
        """`Differenced.evaluated` at the end `x` of a step with these leaves `monotone`."""
        stage = Stage(t, 0, None, self._equation.boundary_at(t))
        self.newton.jacobian.pose(
            stage, self.bounds.open, replace(self._safeguards, ends=self.bounds.closed)
        )
        return self.newton.jacobian.evaluated_with(
            x, self._equation.backend.asarray(np.flatnonzero(monotone))
        )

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
        self, t: float, dt: float, start: Solved, order: int, *, is_sudden: bool, is_calm: bool
    ) -> tuple[Solved, Array, dict[float, float]] | Failed:
        """The end, and its error and weights as in `Taken`."""
        if order == 1:
            end = self._euler(t + dt, dt, start, "start")
            return end if isinstance(end, Failed) else (end, 0 * end.held, _weights([], 1))
        first, nodes = self._first_stage(t, dt, start, is_calm=is_calm)
        if isinstance(first, Failed):
            return first
        c, gain = nodes[-1], (first.held - start.held) / len(nodes)  # that in `gamma dt`
        base = start.held + (1 / GAMMA - 1) * gain
        if not (is_sudden and self._has_jumped(start.x, first.x)):
            end = self._solve(t + dt, GAMMA * dt, (base, "second"))
            if isinstance(end, Solved):
                return end, end.held - base - gain, _weights(nodes, GAMMA)
        end = self._euler(t + dt, (1 - c) * dt, first, "first")
        if isinstance(end, Failed):
            return end
        error = GAMMA / (1 - c) * (end.held - first.held) - gain
        return end, _IF_EULER * error, _weights(nodes, 1 - c)

    def _has_jumped(self, start: Array, first: Array) -> bool:
        """Whether a point has leapt to a wall's value.

        Under a linear operator, a second stage would carry it past that.
        """
        leap, spread = self._equation.largest(first - start), self._equation.spread(start)
        is_far = (leap > _JUMP * spread) & (leap < spread)
        return self.newton.jacobian.is_constant and bool(is_far.any())

    def _first_stage(
        self, t: float, dt: float, start: Solved, *, is_calm: bool
    ) -> tuple[Solved | Failed, list[float]]:
        """With it come the shares of the step at which it has taken `F`."""
        if is_calm:
            before = self._monotone
            found = self._solve(t + 2 * GAMMA * dt, GAMMA * dt, (start.held, "start"), (t, start.x))
            if isinstance(found, Solved):
                return found, [0, 2 * GAMMA]
            self._monotone = before
        return self._euler(t + GAMMA * dt, GAMMA * dt, start, "start"), [GAMMA]

    def _euler(self, t: float, dt: float, start: Solved, origin: Origin) -> Solved | Failed:
        """A step of backward Euler. The bounds give way to it."""
        before = self._monotone
        while True:
            found = self._solve(t, dt, (start.held, origin), is_euler=True)
            if isinstance(found, Solved) or not found.pressed.any():
                return found
            self.bounds.give_way(found.pressed)
            self._monotone = before

    def _solve(
        self,
        t: float,
        step: float,
        base: tuple[Array, Origin],
        start: tuple[float, Array] | None = None,
        *,
        is_euler: bool = False,
    ) -> Solved | Failed:
        """A stage; by the trapezoidal rule, if the time and the state at its `start` are given.

        Where spectral fluxes press against a bound, it is tried with monotone ones. The guess gets
        the blame for a failure, unless a method that can overshoot has pressed against a bound.
        """
        guess, latest = self._guess(t), self._predictor.latest(t)
        while True:
            self._select()
            if self._scalars:
                self._scalars.back_to_start(self.newton)
            lag = start and self.newton.rows(*self._posed(start[0], 0, base[0]), start[1])
            pose = partial(self._posed, t, step, base[0], lag)
            if self._scalars:
                solve = self._scalars.solver(
                    self.newton, pose, (t, step, base[1]), start, self.tolerance
                )
            else:
                solve = partial(self.newton.solve, *pose(), tolerance=self.tolerance)
            found = solve(guess)
            is_doubted = isinstance(found, Failed) and (is_euler or not found.pressed.any())
            if is_doubted and guess is not latest:
                found = solve(guess := latest)
            if isinstance(found, Solved):
                self._predictor.learn(t, found)
                return found
            places = found.places & self._may_be_monotone
            if found.pressed.any() and self._anywhere(places & ~self._monotone):
                self._monotone = self._monotone | self._roughness.with_neighbours(places)
            elif found.is_finite or not self.bounds.drop_margin():
                return found

    def _guess(self, t: float) -> Solved:
        """The leaves that it takes a front into turn monotone, or the step would be taken again."""
        latest = self._predictor.latest(t)
        if self._widening:  # beside a diffusion that jumps, most guesses do harm
            return latest
        guess = self._predictor.guess(t, self.bounds.at(self._equation.boundary_at(t)))
        # With a diffusion in `u`, a guess is much rougher than its solution.
        if guess is not latest and self._may_be_monotone and self.newton.jacobian.is_constant:
            self._monotone = self._monotone | (to_host(self._roughness.tails(*guess)) > ROUGH)
        return guess

    def _posed(
        self, t: float, step: float, base: Array, lag: Array = None
    ) -> tuple[Stage, Array, Safeguards]:
        stage = Stage(t, step, base, self._equation.boundary_at(t), lag)
        bounds = self.bounds.at(stage.data)
        return stage, bounds, replace(self._safeguards, ends=self.bounds.closed)

    def _select(self) -> None:
        if self._selected is None or self._anywhere(self._monotone != self._selected):
            self._selected = self._monotone
            self.newton.select(self._monotone, ~self._roughness.on_faces(~self._monotone))
