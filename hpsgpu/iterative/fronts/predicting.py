"""A guess for a stage, in which each front has moved on as it did in the stage before.

Newton's method alone moves a front by one cell in two iterations. Nor does it help to extrapolate
what the cells hold, since those that have melted cannot melt again. So what a cell has no room for
flows on, the way that the flux does, and fills the cells ahead.
"""

from itertools import product

from ...backend import Array, clip
from ...discrete.equation import Equation
from ...geometry import stencils
from .cutting import cut
from .newton import Solved

_KEPT = 4  # stages
_FURTHEST = 4  # times as far as it has come, that a solution is extrapolated
_FELT = 0.06  # of the most that any cell gains or has room for: less is left to the iteration
_FAST = 0.2  # of that room: the surplus of a cell, from which the flow is worth its time
_ENTERED = 0.25  # of its room: the least that a cell takes. A steep part is quicker found there
_LEFT = 0.01  # of the surplus, when the flow ends
_ROUNDS = 400  # each crosses a cell or a face


class FrontPredictor:
    """It knows the latest stages, by their times. `is_linear` says whether all but `stored` is."""

    def __init__(self, equation: Equation, *, is_linear: bool) -> None:
        layout, self._is_linear = equation.layout, is_linear
        self._equation, self._xp, self._m = equation, equation.backend.xp, layout.interior_size
        self._anywhere = self._equation.layout.ranks.anywhere
        self._weights = layout.backend.asarray(layout.weights)
        self._near, self._back, self._conductances = (
            layout.leaf(equation.real).table(stencils.table, name)
            for name in ("near", "back", "conductances")
        )
        self._known: dict[float, Solved] = {}
        self._since = 0.0

    def begin(self, t: float, start: Solved, since: float) -> None:
        """For a step from `t`. The latest sudden change was at the time `since`."""
        earlier = [(time, each) for time, each in self._known.items() if since <= time < t]
        self._known, self._since = dict([*sorted(earlier)[-_KEPT:], (t, start)]), min(since, t)

    def learn(self, t: float, stage: Solved) -> None:
        self._known[t] = stage

    def latest(self, t: float) -> Solved:
        """The last stage up to that time. It is the one at `t` itself, if a step is tried again."""
        return self._known[max(time for time in self._known if time <= t)]

    def guess(self, t: float, bounds: Array) -> Solved:
        """After a sudden change, a front moves like the root of the time."""
        *earlier, latest = sorted(time for time in self._known if time <= t)
        *starts, middle, end = ((time - self._since) ** 0.5 for time in (*earlier, latest, t))
        for time, start in zip(earlier[::-1], starts[::-1], strict=True):
            if 0 < end - middle < _FURTHEST * (middle - start):
                ratio = (end - middle) / (middle - start)
                return self._beyond(self._known[time], self._known[latest], ratio, bounds)
        return self._known[latest]

    def _beyond(self, before: Solved, latest: Solved, ratio: float, bounds: Array) -> Solved:
        equation, stored, (x, held) = self._equation, self._equation.stored, latest
        moves, gains = ratio * (x - before.x), ratio * (held - before.held)
        guess, u = clip(x + moves, *bounds), x[..., : self._m]
        if not stored:
            return Solved(guess, guess[..., : self._m])
        reach, most, is_fast = equation.largest(moves), equation.largest(gains), False
        for i, sign in product(range(len(x)), (1, -1)):
            own = self._xp.maximum(sign * gains[i], 0)
            if not self._anywhere(own > _FELT * most[i]):
                continue
            # A cell has room for what it would store with the largest change in `u` of any cell.
            far = u.copy()
            far[i] = clip(u + sign * reach, *bounds)[i]
            room = self._xp.maximum(sign * (stored(far) - held)[i], 0)
            if not self._anywhere(own - room > _FAST * (whole := equation.largest(room))):
                continue
            taken, is_fast = sign * self._poured(sign * x[i], own, room), True
            missed = (stored(guess[..., : self._m]) - held)[i] - taken
            if len((index := ((taken != 0) & (abs(missed) > _FELT * whole)).nonzero())[0]):
                gain = sign * self._xp.maximum(abs(taken), _ENTERED * room)[index]
                guess[i][index] = cut(stored, i, index, (u, far), 0, gain, abs(gain))
        if self._is_linear and not is_fast:  # its factors may still stand
            return latest
        return Solved(guess, stored(guess[..., : self._m]))

    def _poured(self, x: Array, gains: Array, room: Array) -> Array:
        """What each cell takes, if all that exceeds its `room` flows towards lower `x`.

        The points of a leaf come first here, so that whole rows move at a time.
        """
        xp, m, equation = self._xp, self._m, self._equation
        x, given, room = (a.T.copy() for a in (x, gains * self._weights, room * self._weights))
        drops = xp.maximum(x - x[self._near], 0) * self._conductances[..., None, None]
        shares = (drops / (drops.sum(axis=0) + 1e-300)).reshape(-1, *x.shape[1:])[self._back]
        surplus, taken, total = 0 * x, 0 * room, 0.0
        surplus[:m] = given
        for _ in range(_ROUNDS):
            kept = xp.minimum(surplus[:m], room - taken)
            surplus[:m] -= kept
            taken += kept
            left = float(equation.layout.ranks.total(float(surplus.sum())))
            if not left > _LEFT * (total := total or left):
                break
            surplus = (surplus[self._near] * shares).sum(axis=0)
            surplus[m:] = 2 * equation.part.shared.net(surplus[m:].T.copy()).T
        return taken.T / self._weights
