"""Which steady state a guess leads to: the one near it, or else the one that it reaches in time."""

import numpy as np

from ..backend import Array, to_host
from ..discrete.outflow import Outflow
from ..discrete.system import LinearSystem
from ..errors import ConvergenceError, warn
from ..iterative import basins
from ..iterative.barriers import headway, zero_rates
from ..iterative.diagnosis import worst_place
from ..iterative.newton import Newton
from ..iterative.roots import Flags, Root, Roots
from .accuracy import Accuracy
from .fronts import FrontScheme, may_have_fronts
from .iterated import IteratedScheme
from .march import BLOWS_UP, GROWS, March, Watch
from .methods import DEFAULT_METHOD, METHODS

# Of a step in time. The first is enough to tell isolated roots apart. In a family of roots, the way
# itself may decide, as it does under a capacity in `u`; it is refined until the end stays the same.
_TOLERANCES = 1e-3, 1e-5, 1e-8
_AS_IN_SOLVE = 2e-7  # the second, where the first may have passed over a pole
_MOST_REFRESHES = 25
_LOST = 5e-4  # the `headway` below which the iteration takes a process for rounding


class Settling:
    """The search for the steady state at time `t`, from the guess `x`.

    Attributes:
        is_isolated: The blocks in which the result is an isolated root; see `roots`.
        breach: As `Scheme.breach`, for the result.
        front: If that has monotone leaves, as `Scheme.front`.
    """

    front: Accuracy | None = None

    def __init__(
        self, newton: Newton, t: float, x: Array, rtol: float, watch: Watch | None = None
    ) -> None:
        self._watch = watch
        self._newton, self._residual, self._x = newton, newton.residual, x
        equation = self.equation = newton.residual.equation
        equation.keep_within(t, t)
        equation.scales.reset(equation.largest(x))
        self._roots, self._rtol = Roots(newton, t, x, rtol), rtol
        self._march: March | None = None
        self._route, self._is_linear = "newton", equation.statement.is_linear and not equation.terms
        self._all, self.breach = np.ones(equation.shape[:2], bool), np.zeros(len(x))

    @property
    def stats(self) -> dict[str, object]:
        """How it has got there."""
        march = self._march
        return {
            "steps": march.steps if march else 0,
            "rejected": march.rejected if march else 0,
            "monotone": self.front.share(self.equation) if self.front else 0.0,
            "route": self._route,
            "residual": float(self._roots.residuals.max()),
        }

    @property
    def elapsed(self) -> float:
        """How long the solution has been followed in time."""
        return self._march.elapsed if self._march else 0

    def find(self) -> Array:
        """The steady state."""
        roots, guard, floors = self._roots, self._residual.guard, self._residual.coefficients.floors
        root = self._search()
        if floors:  # a diffusion has vanished on the way, which need not show in the end
            kept = dict(floors)
            floors.clear()
            exact = roots.settle(root.x, self._all, _MOST_REFRESHES)
            if exact and not floors:
                root = exact
            else:
                floors.update(kept)
                guard.announce_floors()
        x = root.x if self.front else roots.polished(root)
        roots.activate(self._all)
        self.is_isolated = root.is_isolated
        return x

    def outflow(self, x: Array) -> np.ndarray:
        """That of the steady state `x`, as in `Outflow`."""
        if self.front:
            return self._scheme.outflow(self._roots.t, x, self.front.monotone)
        outflow = Outflow(self._residual)
        return outflow.by_wall(outflow.at(self._roots.t, x))

    def prepare_response(self, x: Array) -> LinearSystem:
        """The Jacobian at the steady state `x`, factorized for `respond`."""
        roots, newton = self._roots, self._newton
        # Unless it is linear, the iteration may have made do with the Jacobian of the guess.
        if not self.is_isolated.all():
            newton.refresh(roots.stage(x, max(self.span, roots.slowest)), x)
        elif not (self._is_linear and newton.jacobian) or newton.step < roots.stage(x).step:
            newton.refresh(roots.stage(x), x)
        assert newton.jacobian
        return newton.jacobian.whole

    def respond(self, x: Array, rows: Array) -> Array:
        """How far sources in the interior `rows` move the steady state `x` off its family."""
        jacobian = self._newton.jacobian
        assert jacobian
        moved = jacobian.respond(self._newton.step * rows)
        if self.is_isolated.all():
            return moved
        stored = self._residual.times_capacity(self._roots.t, x, moved)
        # One more step leaves only the move along the family.
        return moved - self._roots.where(self.is_isolated, 0, jacobian.respond(stored))

    def shortfall(self, x: Array, system: LinearSystem) -> np.ndarray:
        """Per block, by what factor `respond` falls short of a process that outlasts its step.

        Where that process is lost altogether, `x` only seems to be steady, and it warns.
        """
        shares = headway(self._roots, x, system, ~self.is_isolated)
        if (is_lost := shares < _LOST).any():
            warn(
                f"{self.equation.statement.name(int(is_lost.any(axis=1).argmax()))} may be far "
                "from its steady state: it crosses a barrier in its flow so slowly that rounding "
                "hides the rate, and each side may have kept what it began with. With "
                "drift = -diffusion * grad(U) and closed walls, the steady state is a multiple of "
                "exp(-U); otherwise solve for each side by itself."
            )
        return np.where(is_lost, 1, 1 / np.maximum(shares, _LOST))

    @property
    def span(self) -> float:
        """A time that is ample for diffusion."""
        return 100 / float(self._roots.rates.min())

    def _search(self) -> Root:
        roots, x = self._roots, self._x
        start = self._lifted(x)
        root, found = self._by_newton(start)
        near, is_meant = np.zeros_like(found), np.zeros_like(found)
        if root:
            near, is_meant = self._judge(root, found)
            if is_meant.all():
                return root
        elif self._is_linear:
            raise self._nothing_found(GROWS, x)
        elif self._watch and roots.stalled is not None:
            self._watch.stalled(roots.stalled)
        if reached := self._in_time(root, near, is_meant):
            return reached
        assert self._march
        last, failure = self._scheme.state.copy(), self._march.failure
        self.equation.scales.reset(self.equation.largest(x if root is None else root.x))
        if not found.all():
            guesses = [start] if failure in (GROWS, BLOWS_UP) else [start, last]
            tries = (roots.settle(guess, self._all, _MOST_REFRESHES) for guess in guesses)
            root = next(filter(None, tries), None)
        if root and failure == GROWS:  # long steps follow that growth, until rounding hides it
            has_grown = roots.sizes(root.x) > 1e4 * roots.sizes(x)
            root = None if (has_grown & ~root.is_isolated & ~is_meant).any() else root
        if root is None:
            raise self._nothing_found(failure, last)
        if not (near | is_meant).all():
            warn(
                f"In time, the solution from initial does not settle: {failure}. This steady state "
                "is the one that Newton's method finds instead, and may be unstable; eigenmodes "
                "tells. Start near it, and there is no warning."
            )
        return root

    def _by_newton(self, x: Array) -> tuple[Root | None, Flags]:
        """A root, and the blocks for which it is one. Those near one must not wait for the rest."""
        roots = self._roots
        refreshes = _MOST_REFRESHES if roots.is_alone.any() else 4
        if root := roots.settle(x, self._all, refreshes):
            return root, self._all
        roots.activate(self._all)
        self._newton.refresh(roots.stage(x), x)
        ahead = x + self._newton.correction(roots.stage(x), x)
        close = basins.distance(roots, x, ahead) < 2 * basins.NEAR
        root = roots.settle(x, close, 4) if close.any() and not close.all() else None
        return root, close & bool(root)

    def _judge(self, root: Root, found: Flags) -> tuple[Flags, Flags]:
        """The blocks that began near the root, and those for which it is the answer."""
        roots, x, capacities = self._roots, self._x, self.equation.statement.capacity
        if len(x) > 1 and self.equation.terms:
            roots.survey(root.x)
        found = ~roots.in_block(~found)
        is_moving = roots.in_block(self._all & np.c_[[not c.is_zero for c in capacities]])
        stores = roots.in_block(self._all & np.c_[["u" in c.names for c in capacities]])
        is_meant = ~is_moving | (root.is_isolated & basins.is_unique(roots, x, root.x))
        # A fast exchange rounds the sum that it keeps, unless it is at rest already.
        is_rounded = roots.in_block(roots.noise > 100 * self._rtol) & ~roots.is_alone
        near, keeps_totals = np.zeros_like(found), ~(stores | is_rounded)
        if not is_meant.all():
            is_meant |= (root.is_isolated | keeps_totals) & basins.is_linear(roots, x, root.x)
        if not is_meant.all():
            is_meant |= root.is_isolated & basins.is_swept(roots, x, root.x)
        if not is_meant.all():
            near = basins.is_near(roots, x, root.x)
        return near & found, found & (is_meant | (near & root.is_isolated))

    def _in_time(self, root: Root | None, near: Flags, is_meant: Flags) -> Root | None:
        """March the blocks for which `root` is not meant, ever more finely until that is clear."""
        roots, previous = self._roots, None
        span = 1 / float(roots.rates[~is_meant.all(axis=1)].max())
        equation, guard = self.equation, self._residual.guard
        if equation.dtype == equation.real and may_have_fronts(
            equation.statement, equation.precision
        ):
            guard.has_fallback = True
            self._residual.coefficients.floors.clear()
        kind = FrontScheme if guard.has_fallback else IteratedScheme
        self._scheme = kind(self._newton, METHODS[DEFAULT_METHOD], False, span)
        self._march, home = (
            March(self._scheme, roots, self._watch),
            self._x if root is None else root.x,
        )
        x, pending = roots.where(is_meant, home, self._x), ~is_meant
        is_isolated = root.is_isolated & is_meant if root else is_meant
        is_rough = np.zeros_like(pending)
        for coarse in _TOLERANCES:
            tolerance = _AS_IN_SOLVE if is_rough.any() else coarse
            reached = self._march(x, pending, tolerance, (near, home))
            if reached is None and self._has_overshot():
                self._march.is_confined = True
                reached = self._march(x, pending, tolerance, (near, home))
            if reached is None:
                return None
            if self._scheme.is_monotone:  # its errors in space are larger than any in time
                self.front, self._route = self._scheme.front, "pseudo-time"
                return reached
            breach = np.c_[self._scheme.confinement.breach(reached.x)] * ~(near | is_meant)
            is_lost, self.breach = roots.in_block(breach > 0), (breach * roots.is_alone).max(axis=1)
            is_isolated = np.where(pending, reached.is_isolated, is_isolated)
            is_rough = pending & (previous is None)
            if is_rough.any():
                is_rough &= ~basins.is_smooth(roots, x, reached.x)
            pending = pending & ~reached.is_isolated
            if previous is not None:
                pending &= basins.distance(roots, previous, reached.x, 0.1) > 100 * self._rtol
            pending |= is_lost | is_rough
            x, previous = roots.where(pending, x, reached.x), reached.x
            if not pending.any():
                break
        if root is None or roots.sizes(previous - home).any():
            self._route = "pseudo-time"
        return Root(previous, is_isolated & (is_meant | ~near))

    def _has_overshot(self) -> bool:
        """Whether the march has blown up from a sign that only the grid's error can give."""
        assert self._march
        may_help = self._march.failure == BLOWS_UP and not self._march.is_confined
        return may_help and bool(self._scheme.confinement.breach(self._scheme.state).any())

    def _lifted(self, x: Array) -> Array:
        """A guess in which no diffusion vanishes: one step, with a constant added to those."""
        roots, guard, floors = self._roots, self._residual.guard, self._residual.coefficients.floors
        levels = {given: size or 1.0 for given, size in guard.vanishing(roots.t, x).items()}
        lifted = x
        for _ in range(8 * bool(levels)):
            floors.update(levels)
            roots.survey(x)
            self._newton.refresh(roots.stage(x), x)
            lifted = x + self._newton.correction(roots.stage(x), x)
            sizes = guard.sizes(roots.t, lifted)
            ratios = {given: (sizes[given] or level) / level for given, level in levels.items()}
            if all(0.1 < ratio < 10 for ratio in ratios.values()):
                break
            levels = {given: level * ratios[given] ** 0.3 for given, level in levels.items()}
        if levels:
            floors.clear()
        return lifted

    def _nothing_found(self, failure: str, x: Array) -> ConvergenceError:
        self._roots.activate(self._all)
        stage = self._roots.stage(x, 1 / float(self._roots.rates.max()))
        system = self._newton.refresh(stage, x).whole
        if self._is_linear and not zero_rates(self._residual, system).any():
            return ConvergenceError(
                "No steady state was found, though there is one: what the flow holds back leaks "
                "so slowly that rounding hides the rate, as over a barrier of more than 30 kT. "
                "There Kramers' formula for the rate is accurate."
            )
        size = float(to_host(self.equation.largest(x)).max())
        return ConvergenceError(
            "No steady state was found: Newton's method fails from initial, and in time the "
            f"solution does not settle: {failure}. It has the size {size:.3g}, and changes most "
            f"{worst_place(self._newton, stage, x)}. There may be none, as past a fold or with "
            "sources that no wall balances. Check with solve; or start from the steady state of a "
            "milder problem."
        )
