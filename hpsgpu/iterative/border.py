"""Solving a stage that has scalars. They border the field's equations, and need no factorization.

For given scalars `s`, the field's own iteration finds `x(s)`. What is left is one equation each,

    g(s) = step * rate(x(s), s) - capacity * (s - base) = 0,    or for a constraint  rate + lag = 0.

Newton's method solves those. Its `Z = dx/ds` takes one solve for each scalar that the field feels,
and `dg/ds` along that is the Schur complement. Both are kept for as long as they converge.
"""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation
from ..discrete.instant import Instant
from ..errors import ConvergenceError
from ..model.entries import ComplexValuesError
from .schur import Iterate, Probe, Schur

_MOST = 40  # solves of the field
_SHORTEST = 1e-4  # share of a Newton step
_POOR, _BEST = 0.1, 1e-6  # rates of convergence: that which renews the slopes; the best to count on
_WORTH = 4  # solves for each scalar, that old slopes may waste
_OF_TERMS = 0.1  # the share of `Border.terms` that counts as a scalar's size
_OUTGROWN = 1e4  # the change in a scalar's size that its difference quotient outlasts


class Inner(Protocol):
    """The field's part of a stage, at whatever scalars are present."""

    def solve(self, guess: Array, share: float) -> Array:
        """Its solution, to this share of the tolerance; or else `ConvergenceError`."""

    def correction(self, x: Array) -> Array:
        """The step of Newton's method from `x`."""

    def read(self, x: Array) -> tuple[Instant, Instant]:
        """`x` as rates take it, with `Outflow.balanced`; and as constraints do, without."""

    def refresh(self, x: Array) -> None:
        """Make a new Jacobian."""


class Posed(NamedTuple):
    """The scalars' part of a stage. Arrays are `(scalars, members)`."""

    t: float
    step: float
    base: np.ndarray
    lag: np.ndarray | float = 0.0


class Border:
    """Solves the stages of one equation. Scalars are `(scalars, members)`, on the host.

    Attributes:
        terms: As in `Schur`, for the latest slopes.
        share: That of the tolerance to which it solves. It is below 1 if a stiff rate would
            magnify the field's error.
    """

    def __init__(self, equation: Equation) -> None:
        statement = equation.statement
        assert statement.scalars
        assert statement.present
        self._equation, self._scalars, self._present = (
            equation,
            statement.scalars,
            statement.present,
        )
        initial, names = statement.scalars.initial, statement.scalars.names
        self._dtype, self._parts = initial.dtype, 1 + np.iscomplexobj(initial)
        self._capacity = statement.scalars.capacity[:, None]
        self.is_constraint, self.terms = self._capacity == 0, np.zeros(initial.shape)
        taken = {
            name for f in statement.fields() for each in f.functions() for name in each.scalars
        }
        self._felt = np.flatnonzero(
            np.repeat([name in taken for name in names], self._parts)
        ).tolist()
        # A move that no solve follows could pass a kink in `stored`, and so change its total.
        self._best = 1 if statement.stored and self._felt else _BEST
        self._eps = float(np.finfo(equation.real).eps)
        self._schur: Schur | None = None
        self._shown: tuple[Array, Array] = None, None
        self._step, self._rate, self._wasted, self.share = math.nan, 1.0, 0, 1.0
        self._peak: Array = 0

    def forget(self) -> None:
        """Make new slopes for the next stage."""
        self._step = math.nan

    def _unknowns(self, scalars: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(scalars.T, self._dtype).view(float)

    def _show(self, s: np.ndarray) -> np.ndarray:
        """Make these unknowns the present scalars."""
        if self._shown[0] is not s or self._shown[1] is not self._present.values:
            self._present.values = s.view(self._dtype).T
            self._shown = s, self._present.values
        return self._present.values

    def rates(
        self, t: float, instant: Instant, for_constraints: Instant | None = None
    ) -> np.ndarray:
        """Those at the present scalars."""
        pairs = zip(self._scalars.rates, self._scalars.capacity.tolist(), strict=True)
        found = np.array(
            [(instant if c else for_constraints or instant).value_of(r, t) for r, c in pairs]
        )
        if found.dtype.kind == "c" and self._parts == 1:
            raise ComplexValuesError(
                f"The rate of a scalar is complex at t = {t:g}, but all scalars are real. Give it "
                "a complex initial, such as 0j; or take the real part."
            )
        return found

    def _miss(
        self, posed: Posed, inner: Inner, x: Array, s: np.ndarray, first: int = 0
    ) -> np.ndarray:
        """`g`. It takes what `Inner.read` gives, from the `first` on."""
        scalars = self._show(s)
        rates = self.rates(posed.t, *inner.read(x)[first:])
        moving = posed.step * rates - self._capacity * (scalars - posed.base)
        return self._unknowns(np.where(self.is_constraint, rates + posed.lag, moving))

    def _iterate(self, posed: Posed, inner: Inner, x: Array, s: np.ndarray) -> Iterate:
        self._show(s)
        x = inner.solve(x, self.share)
        return Iterate(x, s, self._miss(posed, inner, x, s))

    def _renew(self, posed: Posed, inner: Inner, at: Iterate) -> Schur:
        def correction(x: Array, s: np.ndarray) -> Array:
            self._show(s)
            return inner.correction(x)

        miss, capacity = (
            partial(self._miss, posed, inner),
            self._scalars.capacity.repeat(self._parts),
        )
        probe = Probe(correction, miss, partial(miss, first=1))
        self._schur = schur = Schur(self._equation, probe, at, capacity, self._felt)
        self._step, self._rate, self._wasted = posed.step, 1.0, 0
        self.terms = abs(np.ascontiguousarray(schur.terms).view(self._dtype).T)
        self._least = _OF_TERMS * schur.terms + np.finfo(float).tiny
        self._most = _OUTGROWN * (abs(at.s) + self._least + abs(schur.step(at.miss)))
        self._look_at(at.x)
        self._peak = np.fmax(self._peak, abs(at.s) + abs(schur.step(at.miss)))
        magnified = (self._least / (self._peak + np.finfo(float).tiny))[:, self._felt]
        most = min(float(np.nan_to_num(magnified).max(initial=1)), 1 / self._eps)
        self.share = 1 / (most * min(most, 1 / _OF_TERMS))  # far above 1, all of the terms count
        return schur

    def _look_at(self, x: Array) -> np.ndarray:
        """The sizes of the field. Note by how much each unknown must change to rival them."""
        assert self._schur
        sizes = to_host(self._equation.largest(x) + self._equation.scales.floor(1e-6, 1e9))[..., 0]
        self._reach = (sizes / self._schur.gains).min(axis=0)
        return np.asarray(sizes)

    def solve(
        self, posed: Posed, inner: Inner, guess: tuple[Array, np.ndarray], tolerance: float
    ) -> tuple[Array, np.ndarray]:
        """The field and the scalars, which are then the present ones."""
        here = self._iterate(posed, inner, guess[0], self._unknowns(guess[1]))
        noise = max(self._eps**0.55, min(100 * self._eps / self.share, 10 * tolerance))
        schur, tolerance, renewals = self._schur, max(self.share * tolerance, 20 * self._eps), 0
        self._tolerance = tolerance
        is_fresh = posed.step != self._step or self._wasted > _WORTH * len(guess[1])
        if schur is None or (is_fresh := is_fresh or bool((abs(here.s) > self._most).any())):
            schur, is_fresh = self._renew(posed, inner, here), True
        for count in range(_MOST):
            step = schur.step(here.miss)
            sizes = np.minimum(abs(here.s) + self._least, self._reach) + abs(step)
            if not math.isfinite(size := float((abs(step) / sizes).max())):
                break
            if 2 * size * max(self._rate, self._best) <= tolerance:
                self._rate = self._rate if count else min(1.0, 1.2 * self._rate + _BEST)
                return self._last(schur, here, step)
            is_small = size < max(30 * tolerance, noise)
            there = self._descend(posed, inner, here, sizes, may_damp=is_fresh and not is_small)
            if there is None and is_fresh:
                if is_small:  # the field's own iteration, or rounding, allows no better
                    return self._last(schur, here, step)
                if renewals > 1:
                    break
            here, is_fresh, self._wasted = there or here, False, self._wasted + (count > 0)
            if there is None or (self._rate > _POOR and not is_small):
                self._show(here.s)
                if (renewals := renewals + 1) > 1:
                    inner.refresh(here.x)
                schur, is_fresh = self._renew(posed, inner, here), True
        self.forget()
        raise ConvergenceError(self._explain(posed.t, here))

    def _last(self, schur: Schur, here: Iterate, step: np.ndarray) -> tuple[Array, np.ndarray]:
        x = here.x if self._best == 1 else schur.moved(here.x, step)
        return x, self._show(here.s + step)

    def damped(self, error: np.ndarray) -> np.ndarray:
        """What the latest stage would leave of it, in size. A stiff scalar forgets its errors."""
        assert self._schur
        left = self._schur.step(self._unknowns(self._capacity * error)).view(self._dtype).T
        return np.asarray(np.fmin(abs(error), abs(left)))

    def _descend(
        self, posed: Posed, inner: Inner, here: Iterate, sizes: np.ndarray, *, may_damp: bool
    ) -> Iterate | None:
        """The largest share of Newton's step that shortens the next, relative to `sizes`."""
        assert self._schur
        step, share, self._rate = self._schur.step(here.miss), 1.0, 1.0
        size = float((abs(step) / sizes).max())
        while share > (_SHORTEST if may_damp else 0.5):
            expected = self._schur.moved(here.x, share * step)
            with suppress(ConvergenceError):
                there = self._iterate(posed, inner, expected, here.s + share * step)
                left = float((abs(self._schur.step(there.miss)) / sizes).max())
                if left < (1 - share / 4) * size:
                    surprise = to_host(self._equation.largest(there.x - expected))[..., 0]
                    left = max(left, float((surprise / self._look_at(there.x)).max()))
                    # Up to the tolerance, that is mostly what the field's own iteration had left.
                    left = max(left - self._tolerance, left / 10)
                    self._rate = min(1.0, left / size) if share == 1 else 1.0
                    return there
            share /= 3
        return None

    def _explain(self, t: float, at: Iterate) -> str:
        names, is_lost = self._scalars.names, ~np.isfinite(at.miss).all(axis=0)
        if is_lost.any():
            return (
                f"The rate of the scalar {names[is_lost.argmax() // self._parts]!r} is NaN or inf "
                f"at t = {t:g}. Check its formula over the range that the scalars take."
            )
        if idle := self.idle:
            return f"At t = {t:g}, {idle[0].lower()}{idle[1:]}"
        guess = " A constraint may need a better initial guess." * bool(self.is_constraint.any())
        return (
            f"The iteration for the scalars {', '.join(map(repr, names))} stalled at t = {t:g}. "
            "Use a smaller dt, or dt=None for adaptive steps. A scalar may blow up there, or a "
            "rate may jump or have no root: smooth a switch, as with tanh." + guess
        )

    @property
    def idle(self) -> str | None:
        """A sentence on a constraint that fixed nothing, in the latest slopes."""
        if self._schur is None or (unknown := self._schur.idle) is None:
            return None
        name = self._scalars.names[unknown // self._parts]
        return (
            f"With capacity 0, the rate of the scalar {name!r} is a constraint, but it fixes "
            f"nothing: no constraint changes with {name!r}, directly or through the solution, or "
            "two say the same. Let a wall, a term or the rate take it, or give it a capacity. If "
            "the slope is 0 only at its initial value, give a better guess."
        )
