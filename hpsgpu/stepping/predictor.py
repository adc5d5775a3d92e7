"""The first guess for each stage of an iterated step."""

import numpy as np

from ..backend import Array, Backend, Program
from ..backend.kernels import Chain, Kernel, Sum, Term, copy, variable
from .tableau import Tableau


class Predictor:
    """Guesses each stage from the same stage of the last two steps, and from the stage before.

    Arrays are `(columns, leaves, points)`. A *move* is a stage less the `state` that it began at.
    """

    def __init__(self, backend: Backend, tableau: Tableau, state: Array) -> None:
        self._c, self._state = tableau.c.tolist(), state
        shape = *state.shape[:2], tableau.stages - 1, state.shape[2]
        self._moves, self._last, self._older = backend.zeros((3, *shape), state.dtype)
        self._expected, self._miss = backend.zeros((2, *state.shape), state.dtype)
        self._of_last, self._of_older, self._of_miss = (
            variable(),
            variable(),
            np.zeros(len(self._c)),
        )
        self._shift = Program(
            backend, [Chain([copy(self._last, self._older), copy(self._moves, self._last)])]
        )
        self.forget()

    @property
    def is_blank(self) -> bool:
        return not self._past

    def forget(self) -> None:
        self._past: list[float] = []  # the sizes of those steps
        self._of_miss[1:] = np.minimum(self._c[1:], self._c[:-1])

    def begin(self, dt: float) -> None:
        """Set the weights for a step."""
        self._dt, is_even = dt, self._past == [dt, dt]
        self._of_last[()] = (1 + is_even) * dt / self._past[-1] if self._past else 0
        self._of_older[()] = -is_even

    def plan_guess(self, i: int, out: Array) -> Kernel:
        last, older = self._last[:, :, i - 1], self._older[:, :, i - 1]
        expected = Sum([Term(last, self._of_last), Term(older, self._of_older)], self._expected)
        terms = [Term(self._state), Term(self._expected)]
        return Chain(
            [expected, Sum(terms + [Term(self._miss, self._of_miss[i, ...])] * (i > 1), out)]
        )

    def plan_learning(self, i: int, x: Array) -> Kernel:
        """Note the move to a stage `x`, and by how much it was missed, per unit of `c`."""
        move, share = self._moves[:, :, i - 1], 1 / self._c[i]
        miss = Sum([Term(move, share), Term(self._expected, -share)], self._miss)
        return Chain([Sum([Term(x), Term(self._state, -1.0)], move), miss])

    def accept(self) -> None:
        self._shift()
        if not self._past:
            self._of_miss[:] = self._c
        self._past = [*self._past[-1:], self._dt]
