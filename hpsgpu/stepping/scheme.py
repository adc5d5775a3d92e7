"""What the formulations of a Runge-Kutta step have in common.

The state and all that a step computes lie in one *stack*, in the order that they arise. Anything
linear in them (a stage's right-hand side, the new state, its error) is then one product of a row of
weights with the top of the stack. Slopes are stored times `dt`, so the weights suit any step size.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ..backend import Array
from .equation import Equation
from .linear import Factors
from .tableau import Tableau, Weights

Terms = Mapping[Hashable, float]


class Scheme(ABC):
    """One method on one equation.

    Attributes:
        state: `(components, members, leaves, width)`; its first `interior_size` points are the
            interior.
        result: The same after the latest `attempt`.
    """

    def __init__(
        self, equation: Equation, tableau: Tableau, slots: Sequence[Hashable], width: int
    ) -> None:
        self.equation, self.tableau, self.backend = equation, tableau, equation.backend
        self._slots = {slot: number for number, slot in enumerate(slots)}
        shape = (*equation.shape[:-1], width)
        self._stack = self.backend.zeros((len(slots), *shape), equation.dtype)
        self._work = self.backend.empty(shape, equation.dtype)
        self.state, self.result = self._stack[0], self._work
        final = dict(self._increment(tableau.weights))
        final["u"] = final.get("u", 0) + 1
        self._final = self._row(final)
        self._bulges = [self._row(self._increment(weights)) for weights in tableau.bulges]
        self._jumps: Array = None

    @abstractmethod
    def load(self, t: float, interior: Array) -> None:
        """Start from `interior`."""

    @abstractmethod
    def amend(self, interior: Array) -> None:
        """Go on from `interior`, and exactly as before if it is the present one."""

    @abstractmethod
    def attempt(self, t: float, dt: float, factors: Factors) -> None:
        """Compute `result`, with the factors of `I - gamma dt L`. The state stays as it is."""

    @abstractmethod
    def _increment(self, weights: Weights) -> Terms:
        """`dt sum_j (b_j F_j + b_hat_j G_j)`, for the implicit and explicit slopes `F` and `G`."""

    def accept(self) -> None:
        """Make `result` the state."""
        self.state[...] = self.result

    def interior(self, state: Array) -> Array:
        """The interior values of a state, contiguous."""
        return self.backend.asarray(state[..., : self.equation.shape[-1]])

    def bulges(self) -> list[Array]:
        """The latest attempt's continuous extension; see `Tableau.bulges`."""
        return [self._combine(row) for row in self._bulges]

    def prepare_errors(self) -> None:
        """Have the attempts that follow estimate their error."""
        assert self.tableau.embedded is not None
        implicit, explicit = (b - self.tableau.embedded for b in self.tableau.weights)
        self._error = self._row(self._increment((implicit, explicit)))
        if self.equation.source and not self.equation.source.steady:
            self._jumps = self.backend.empty(self.equation.shape, self.equation.dtype)

    def errors(self) -> tuple[Array, Array]:
        """The latest attempt's error and the size of its result, each as `Equation.largest`."""
        largest, xp = self.equation.largest, self.backend.xp
        size = largest(self.interior(self.result))
        error = largest(self.interior(self._combine(self._error)))
        if self._jumps is not None:
            # The embedded method can miss nearly all of the error from a jump in the source.
            # Where dt * source exceeds u, diffusion removes the excess within the step.
            felt = xp.where(self._supplied > size, size / self._supplied, 1.0)
            error = xp.maximum(error, largest(self._jumps) * felt)
        return error, size

    def _source(self, stage: int, t: float, dt: float, out: Array, scale: float) -> None:
        """Write `scale * dt * source` at a stage to `out`."""
        self.equation.write_source(t + float(self.tableau.c[stage]) * dt, out, scale * dt)
        if self._jumps is not None:
            if stage == 0:
                self._jumps[...] = 0
            self._jumps += float(self.tableau.jump_weights[stage]) / scale * out
            if stage == self.tableau.stages - 1:
                self._supplied = self.equation.largest(out) / scale

    def _row(self, terms: Terms) -> Array:
        """Weights for the stack. Terms that it does not hold are zero."""
        row = np.zeros(len(self._slots))
        for slot in terms.keys() & self._slots.keys():
            row[self._slots[slot]] = terms[slot]
        row[np.abs(row) < 1e-14] = 0
        return self.backend.asarray(row[: np.flatnonzero(row).max() + 1], self.equation.dtype)

    def _combine(self, row: Array, out: Array = None) -> Array:
        out = self.backend.empty(self.state.shape, self.state.dtype) if out is None else out
        return self.backend.combine(row, self._stack, out)

    def _slot(self, slot: Hashable) -> Array:
        return self._stack[self._slots[slot]] if slot in self._slots else None


def explicit_stages(equation: Equation, tableau: Tableau) -> range:
    """The stages at which `nonlinear` is needed."""
    if not equation.nonlinear:
        return range(0)
    return range(np.flatnonzero(tableau.weights[1]).max() + 1)


def named(name: str, weights: np.ndarray, start: int = 0) -> dict[Hashable, float]:
    """`weights` as terms in the slots `(name, stage)`."""
    return {(name, stage): weight for stage, weight in enumerate(weights, start)}
