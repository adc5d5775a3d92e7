"""Roots of the steady equations, by Newton's method on very long steps of backward Euler.

A step keeps all that the equations conserve, where `F = 0` alone would be singular. If the root is
*isolated*, the step can be as good as infinite. If it is one of a family, rounding moves it along
that family in proportion to the step, so the step is no longer than the slowest process needs.

*Flags* are host arrays `(components, members)`. A *block* is a set of components, in one member,
that act on one another. Each block is judged by itself.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..discrete.coupling import closure, linked
from ..discrete.linearization import Linearization
from ..discrete.nullspace import decay_rates
from ..discrete.residual import Stage
from .anderson import Outcome
from .newton import Newton
from .stiffness import StiffnessCheck

Flags = np.ndarray

# Steps, as multiples of the time in which the smoothest mode decays.
_ENDLESS = 1e8
_AMPLE = 1e2
_HORIZON = 1e14  # a process that has shown no effect in so long a step is none
_FARTHEST = 1e9  # a state that grows by more than this is left to the march in time
_MOST_REPEATS = 12
_MOST_FAILURES = 2


@dataclass(frozen=True)
class Root:
    """A steady state, and the blocks in which no other is next to it."""

    x: Array
    is_isolated: Flags


@dataclass(frozen=True)
class _Steps:
    """Where some steps have led, and where they began if all that is left is a steady drift."""

    end: Array
    is_settled: Flags
    origin: Array


class Roots:
    """Finds them at time `t`, from any guess. `x` is a first one.

    Attributes:
        rates: `decay_rates`, with a number for every component.
        residuals: `(components, members)`: the latest relative change that a long step has made.
        noise: Likewise, how far rounding has moved a root along its family.
        slowest: The longest step that was needed to reach a root in a family.
    """

    stalled: Array = None  # where an iteration has last given up

    def __init__(self, newton: Newton, t: float, x: Array, rtol: float) -> None:
        self.newton, self.equation, self.t = newton, newton.residual.equation, t
        equation, self._xp = self.equation, self.equation.backend.xp
        self._data, self._eps = equation.boundary_at(t), float(np.finfo(equation.real).eps)
        self.rtol = max(rtol, 100 * self._eps)
        self.residuals, self.noise, self._seen = np.zeros((3, *equation.shape[:2]))
        self.slowest, self._stiffness = 0.0, StiffnessCheck(newton)
        self._links: Flags = np.eye(len(x), dtype=bool)
        self.survey(x)

    def survey(self, x: Array) -> None:
        """Take the rates at `x`, and note which components act on which."""
        equation = self.equation
        slight = float(np.finfo(equation.real).tiny) ** 0.2  # a product with 0 would hide a link
        varied = self._xp.where(equation.largest(x) > 0, x, slight) if len(x) > 1 else x
        linearization = Linearization(self.newton.residual, self.t, varied)
        for term in linearization.rank_ones:
            takes = np.asarray(((term.column != 0) | (term.row != 0)).any(axis=(1, 2, 3)))
            self._links |= equation.layout.ranks.maximum(takes[:, None] & takes)
        for system in linearization.systems():
            self._links = closure(self._links | linked(system))
        rates = decay_rates(system)
        rates = np.where(rates > 0, rates, self.most_in_block(rates[:, None])[:, 0])
        self.rates = np.where(rates > 0, rates, rates.max() or self._drift_rate(x))

    def _drift_rate(self, x: Array) -> float:
        """Where the Jacobian has no rate: that at which `x` changes by its own size."""
        residual, m = self.newton.residual, self.equation.shape[-1]
        found = residual.evaluate(self.t, x, self._data)
        residual.to_slopes(found.rows, found.capacity, found.rows)
        sizes = self.sizes(x)
        rates = self.sizes(found.rows[..., :m]) / np.where(sizes > 0, sizes, np.inf)
        return float(rates.max()) or 1

    def in_block(self, flags: Flags) -> Flags:
        """For each component, whether any in its block has the flag."""
        return np.asarray(self._links @ flags)

    def most_in_block(self, values: np.ndarray) -> np.ndarray:
        """For each component, the largest of the values in its block, which are not negative."""
        return np.asarray((self._links[..., None] * np.nan_to_num(values, nan=1e300)).max(axis=1))

    @property
    def is_alone(self) -> Flags:
        """The components that are a block by themselves."""
        return np.asarray(self._links.sum(axis=1, keepdims=True) == 1)

    def sizes(self, values: Array) -> np.ndarray:
        """`Equation.largest`, in the shape of flags."""
        return to_host(self.equation.largest(values))[..., 0, 0]

    def floor(self, share: float, noise: float = 1) -> np.ndarray:
        """`Scales.floor`, likewise."""
        return to_host(self.equation.scales.floor(share, noise))[..., 0, 0]

    def where(self, flags: Flags, chosen: Array, others: Array) -> Array:
        """A state that is `chosen` in the flagged blocks."""
        return self._xp.where(self.equation.backend.asarray(flags[..., None, None]), chosen, others)

    def activate(self, flags: Flags) -> None:
        """Let the iteration change only these blocks."""
        self.newton.active = (
            None if flags.all() else self.equation.backend.asarray(flags[..., None, None])
        )

    def stage(self, x: Array, step: float | None = None) -> Stage:
        """A step from `x`; by default one that is as good as infinite."""
        step = step or _ENDLESS / float(self.rates.min())
        return Stage(self.t, step, self.equation.conserved(x), self._data)

    def _allowed(self, x: Array) -> np.ndarray:
        tolerance = max(self.rtol, 2 * self.newton.anderson.floor)
        return np.asarray(tolerance * self.sizes(x) + self.floor(100 * self._eps, 3))

    def settle(self, x: Array, pending: Flags, refreshes: int) -> Root | None:
        """A root for the `pending` blocks, with the totals of `x`. The others stay as they are."""
        self.newton.jacobian, step, is_isolated = None, self.stage(x).step, ~pending
        if steps := self._repeat(x, step, pending, refreshes):
            is_isolated = is_isolated | self._returns(steps.end, step, steps.is_settled)
            x = self.where(is_isolated, steps.end, x)
        if is_isolated.all():
            return Root(x, is_isolated)
        found = Root(steps.end, is_isolated) if steps and steps.is_settled[pending].all() else None
        if found and x.dtype.kind == "c":  # shorter steps would only turn its phase
            return found
        return self._lengthen(x, ~is_isolated, min(refreshes, 8)) or found

    def _repeat(
        self, x: Array, step: float, pending: Flags, refreshes: int, noise: Any = 0
    ) -> _Steps | None:
        """Steps of one length, for as long as each gains much; `None` if one fails."""
        going, is_settled, origin = pending, np.zeros_like(pending), x
        last = np.full(pending.shape, np.inf)
        for count in range(1, _MOST_REPEATS + 1):
            self.activate(going)
            self.newton.noise = self.equation.backend.asarray(
                (noise + 0 * self.residuals)[..., None, None], self.equation.real
            )
            outcome = self._step(self.stage(x, step), x, refreshes)
            self.newton.noise = None
            if not outcome.converged or self.newton.residual.guard.fault(self.t, outcome.x):
                self.stalled = outcome.x
                return None
            change, x = outcome.x - x, outcome.x
            self._seen = np.maximum(self._seen, self.sizes(x))
            origin, moved = self.where(going, x - count * change, origin), self.sizes(change)
            self.residuals[going] = (moved / (self.sizes(x) + self.floor(1e-6, 1e10)))[going]
            is_settled = is_settled | going & ~self.in_block(moved > self._allowed(x) + noise)
            excess = self.most_in_block(moved / (self.sizes(x) + self.floor(1, 1e10)))
            going, last = going & ~is_settled & ((excess < last / 4) | (count < 3)), excess
            if not going.any():
                break
        return _Steps(x, is_settled, origin)

    def _step(self, stage: Stage, x: Array, refreshes: int) -> Outcome:
        """A Jacobian from the stiff side of a kink would make it end there."""
        outcome = self.newton.solve(stage, x, self.rtol, refreshes)
        if not outcome.converged:
            return outcome
        if (beside := self._stiffness.escape(stage, outcome.x, is_wary=False)) is None:
            return outcome
        self.newton.refresh(stage, beside)
        outcome = self.newton.solve(stage, beside, self.rtol, refreshes)
        if outcome.is_rescued:  # perhaps by a Jacobian that is too stiff again
            outcome.converged = self._stiffness.escape(stage, outcome.x, is_wary=False) is None
        return outcome

    def _returns(self, x: Array, step: float, blocks: Flags) -> Flags:
        """The blocks that come back to the root `x` when they are moved off it."""
        if not blocks.any():
            return blocks
        equation, nudge, m = self.equation, self._eps**0.25, self.equation.shape[-1]
        numbers = equation.layout.faces[:, :1] + 0.7 * np.arange(len(x)).reshape(-1, 1, 1, 1)
        pattern = nudge * (1 + np.cos(numbers**2) / 2) * (np.arange(x.shape[-1]) < m)
        scale = equation.largest(x) + equation.scales.floor(1e-3, 1e9) * (equation.scales.peak > 0)
        shift = equation.backend.asarray(pattern, equation.real) * (abs(x) + scale / 100)
        moved = self.where(blocks, x + shift, x)
        self.activate(blocks)
        outcome = self.newton.solve(self.stage(moved, step), moved, 1e-4 * nudge, 2)
        is_left = self.sizes(outcome.x - x) > 2e-3 * self.sizes(shift) + self._allowed(x)
        is_left[equation.statement.constraints] = False
        return np.asarray(blocks & ~self.in_block(is_left) & outcome.converged)

    def _lengthen(self, x: Array, pending: Flags, refreshes: int) -> Root | None:
        """Ever longer steps, taken only where they change a block by more than rounding would."""
        rates = 1 / self.most_in_block(1 / self.rates[:, None] + 0 * self.residuals)
        step, is_isolated = _AMPLE / float(rates[pending].max()), ~pending
        longest = float(np.finfo(self.equation.real).max) ** 0.2 / float(rates.min())
        drifting, drift, failures, first = None, None, 0, np.zeros(pending.shape)
        while pending.any():
            is_real, noise = self._look_ahead(x, step, pending)
            is_slow = np.zeros_like(pending)
            if is_real.any():
                steps = self._repeat(x, step, is_real, refreshes, 10 * noise)
                if steps is None and failures < _MOST_FAILURES:
                    step, failures = step / 1e3, failures + 1
                    continue
                reached = np.maximum(self.sizes(x), self.sizes(steps.end if steps else x))
                first = np.where(first > 0, first, reached)
                if steps is None or step > longest or (self.sizes(x) > _FARTHEST * first).any():
                    self.residuals = self.residuals if drift is None else drift
                    return drifting
                self._note(x, steps, step, is_real * noise)
                x, is_slow = steps.end, is_real & ~steps.is_settled
                if drift is None and is_slow.any() and (step * rates[pending] >= 10).all():
                    # Only the first drift counts: later it is small beside what it has piled up.
                    drift = self.residuals / np.where(is_slow, step * rates, 1)
                    if (drift * self.sizes(x) <= self._imbalance(steps.origin))[is_slow].all():
                        drifting = Root(steps.origin, is_isolated)
                is_isolated = is_isolated | self._returns(x, step, steps.is_settled)
                pending = pending & ~is_isolated
            if not is_slow.any():
                pending = self._awaiting(x, step, pending, rates)
            step *= 10 if failures else _AMPLE
        return Root(x, is_isolated)

    def _note(self, x: Array, steps: _Steps, step: float, noise: np.ndarray) -> None:
        """Keep `slowest` and `noise` up to date, after `steps` from `x`."""
        if (self.sizes(steps.end - x) > 1e-3 * self.sizes(x))[steps.is_settled].any():
            self.slowest = step
        scale = self.sizes(steps.end) + self.floor(1e-3) + self._seen / 1e3
        self.noise = np.maximum(self.noise, noise / scale)

    def _awaiting(self, x: Array, step: float, pending: Flags, rates: np.ndarray) -> Flags:
        """The blocks that have a process still slower than `step`."""
        awaiting = pending & (step * rates < 10)
        pending = pending & ~awaiting
        while (pending := pending & (step * rates < _HORIZON)).any():
            step = min(1e6 * step, 2 * _HORIZON / float(rates[pending].min()))
            is_real, noise = self._look_ahead(x, step, pending)
            is_over = self.in_block(~(noise <= self._allowed(x)))
            awaiting, pending = awaiting | is_real, pending & ~is_real & ~is_over
        return awaiting

    def _look_ahead(self, x: Array, step: float, pending: Flags) -> tuple[Flags, np.ndarray]:
        """The blocks that a step would truly change, and what its rounding alone does."""
        self.activate(pending)
        self.newton.refresh(stage := self.stage(x, step), x)
        if (beside := self._stiffness.escape(stage, x, is_wary=False)) is not None:
            self.newton.refresh(stage, x := beside)  # a twin across the kink would seem rounding
        twins = ((1 + n * self._eps) * x for n in (0, 13, -22))
        change, *others = (self.newton.correction(self.stage(y, step), y) for y in twins)
        noise = np.maximum(*(self.sizes(change - other) for other in others))
        is_real = self.in_block(self.sizes(change) > np.maximum(self._allowed(x), 30 * noise))
        return is_real & pending, noise

    def _imbalance(self, x: Array) -> np.ndarray:
        """How far `x` may drift in the time of its diffusion, and still count as steady.

        Sources that balance miss by the error of the grid. That is a small share of the variation
        which they cause.
        """
        layout = self.equation.layout
        tails = self.sizes(layout.leaf(x.dtype).tail(*layout.split(x))[..., None])
        variation = self.sizes(x - x[..., :1, :1])
        return np.minimum(10 * tails + self.rtol * variation, 1e-3 * variation)

    def polished(self, root: Root) -> Array:
        """`root` to its own digits, where it is so far below the guess that those were lost."""
        x, scales = root.x, self.equation.scales
        for turn in range(3):
            before, peak = self.sizes(x), scales.peak
            is_small = root.is_isolated & (before > 0) & (before < self.floor(1e-4, 0))
            if not is_small.any():
                break
            scales.peak = self.where(is_small, self.equation.largest(x), peak)
            steps = self._repeat(x, self.stage(x).step, self.in_block(is_small), 1)
            if steps is None:  # the rounding in the functions allows no more
                scales.peak = peak
                break
            is_zero = is_small & (self.sizes(steps.end) < 1e-6 * before) & (turn == 2)
            x = self.where(is_zero, 0, steps.end)
        # In a family of roots, what has come and gone on the way is left as rounding error.
        is_gone = ~root.is_isolated & (self.sizes(x) < 1e-9 * self._seen)
        scales.note(
            self.equation.backend.asarray((is_gone * self._seen)[..., None, None], x.real.dtype)
        )
        return x
