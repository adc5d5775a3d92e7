"""The first guess for each stage of an iterated step."""

from ..backend import Array
from .tableau import Tableau


class Predictor:
    """Guesses each stage from the same stage of the last two steps, and from the stage before."""

    def __init__(self, tableau: Tableau) -> None:
        self._c = tableau.c.tolist()
        self.forget()

    @property
    def is_blank(self) -> bool:
        return not self._past

    def forget(self) -> None:
        self._past: list[tuple[float, dict[int, Array]]] = []

    def begin(self, state: Array, dt: float) -> None:
        self._state, self._dt = state, dt
        self._moves: dict[int, Array] = {}
        self._miss: Array | None = None  # of the stage before, per unit of c

    def guess(self, i: int) -> Array:
        self._expected = 0
        if self._past:
            dt, moves = self._past[-1]
            self._expected = self._dt / dt * moves[i]
            if len(self._past) == 2 and self._past[0][0] == dt == self._dt:
                self._expected = 2 * self._expected - self._past[0][1][i]
        guess = self._state + self._expected
        if self._miss is not None:
            guess += (self._c[i] if self._past else min(self._c[i], self._c[i - 1])) * self._miss
        return guess

    def learn(self, i: int, x: Array) -> None:
        self._moves[i] = x - self._state
        self._miss = (self._moves[i] - self._expected) / self._c[i]

    def accept(self) -> None:
        self._past = [*self._past[-1:], (self._dt, self._moves)]
