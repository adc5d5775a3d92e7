"""Making the end of an iteration hold just what its linear equations expect, which conserve."""

from typing import NamedTuple

from ...backend import Array, clip
from ...discrete.equation import Equation
from .cutting import cut

_CONSERVED = 1e-12  # of the range of `stored`: what a stage may lose of its mean
_ROUNDING = 4e-16  # of `u`


class Leeway(NamedTuple):
    """How far `u` may move for that: by `slight`, within the `bounds`."""

    slight: Array
    bounds: Array


class Conservation:
    """The methods change `u`, and what it has `held`, in place.

    They say whether that is then what is `wanted`, relative to the `amount` of each component.
    """

    def __init__(self, equation: Equation) -> None:
        layout, self._stored, self._xp = equation.layout, equation.stored, equation.backend.xp
        self._ranks = layout.ranks
        self.weights = layout.backend.asarray(
            layout.weights / layout.ranks.total(layout.weights.sum())
        )

    def _is_slight(self, lost: Array, amount: Array) -> bool:
        return bool(self._ranks.total(float((lost / amount * self.weights).sum())) < _CONSERVED)

    def by_slopes(
        self, u: Array, held: Array, wanted: Array, amount: Array, leeway: Leeway, slopes: Array
    ) -> bool:
        """It is cheap, and enough unless a point sits at a kink."""
        if not self._stored:
            return self._is_slight(abs(held - wanted), amount)
        rounding, lost = _ROUNDING * abs(u) * slopes, held - wanted
        if self._is_slight(abs(lost) - rounding, amount):
            return True
        moves = self._xp.where(abs(lost) < leeway.slight * slopes, lost / slopes, 0)
        u[...] = clip(u - moves, *leeway.bounds)
        held[...] = self._stored(u)
        return self._is_slight(abs(held - wanted) - rounding, amount)

    def by_search(
        self, u: Array, held: Array, wanted: Array, amount: Array, leeway: Leeway
    ) -> bool:
        """Ice that has warmed to its melting point has no slope that would tell it where to go."""
        xp, stored, (slight, bounds) = self._xp, self._stored, leeway
        if not stored:
            return False
        slack = _CONSERVED / 4 * amount + 0 * u
        far = clip(u + xp.copysign(slight, wanted - held), *bounds)
        for i in range(len(u)):
            gains = wanted[i] - held[i]
            if len((index := (abs(gains) > slack[i]).nonzero())[0]):
                u[i][index] = cut(stored, i, index, (u, far), 0, gains[index], slack[i][index])
                held[...] = stored(u)

        def rise(share: float) -> Array:
            low, high = (stored(clip(u + way * share * abs(u), *bounds)) for way in (-1, 1))
            return abs(high - low)

        # A jump must not pass for rounding. Unlike a steep part, it rises no more further out.
        rounding = xp.minimum(rise(_ROUNDING), 1e-6 * (amount + rise(4e6 * _ROUNDING)))
        return self._is_slight(abs(held - wanted) - rounding, amount)
