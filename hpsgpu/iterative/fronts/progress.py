"""Whether the iteration of a front gets anywhere, and when it needs a new Jacobian."""

import math

from ...backend import Array

FAR = 1e-2  # a move of this size calls for a new Jacobian
_POOR = 0.2  # and so does this rate of convergence
_PATIENCE = 10  # iterations in a row that gain nothing
_RETREATS = 3
_SAME = 1e-2  # sizes that differ by less show a cycle
_DAMPED, _DAMPING = 3, 0.3  # so many moves after one are this share of Newton's


class Progress:
    """That of the iteration of one stage.

    Attributes:
        is_due: Whether the monotone leaves need a new Jacobian.
    """

    def __init__(self) -> None:
        self.is_due, self._slow, self._idle = True, 0, 0
        self._best = self.last = self._wall_miss = math.inf
        self._sizes: list[float] = []
        self._damped, self._retreats, self._pressure = 0, 0, 0.0

    @property
    def doubts_all(self) -> bool:
        """Whether that has not helped, so that the other leaves need one too."""
        return self._slow % 3 == 2

    def damped(self, change: Array) -> Array:
        """Neighbours can melt and freeze in a cycle. A few shorter moves break it."""
        self._damped -= 1
        return change * _DAMPING if self._damped >= 0 else change

    def may_retreat(self) -> bool:
        """Whether to halve a move that has led to NaN."""
        self._retreats += 1
        return self._retreats <= _RETREATS

    def is_pressed(self, pressure: float) -> bool:
        """Take in how far a move would have passed a bound. True if that is far, and stays so."""
        last, self._pressure = self._pressure, pressure
        return pressure > FAR and abs(pressure - last) < 0.1 * _SAME * pressure

    def note_walls(self, miss: float) -> None:
        """A wall that is too wet dries in moves that grow, while its flux gets closer."""
        if miss < self._wall_miss / 2:
            self._idle, self._wall_miss = 0, miss

    def goes_on(self, size: float, *, is_fresh: bool, was_cut: bool) -> bool:
        """Take in the size of a move. One that was cut has moved a front, or enlarged `u`."""
        if any(abs(size - earlier) < _SAME * size for earlier in self._sizes[:-1]):
            self._damped, self._sizes = _DAMPED, []
        self._sizes.append(size)
        self._idle = 0 if was_cut or size < self._best / 2 else self._idle + 1
        self._best = math.inf if was_cut else min(self._best, size)
        is_poor, self.last = size > _POOR * self.last, size
        self._slow = self._slow + 1 if is_poor and is_fresh and not was_cut else 0
        self.is_due = was_cut or is_poor or size > FAR
        return self._idle < _PATIENCE
