"""Whether an adaptive step with a front follows the functions of time.

While a body melts, `u` hardly feels what flows in. And two stages can both fall in the night, and
miss the day between them. So the equations are sampled at more times, all at one state.
"""

import numpy as np

from ..backend import Array, to_host
from ..discrete.residual import Residual
from .monotone import GAMMA

_NODES = np.array([0, GAMMA, 2 * GAMMA, 0.8, 1])
_WEIGHTS = np.linalg.solve(_NODES ** np.arange(5)[:, None], 1 / np.arange(1, 6))
_STEPS = 1000  # a shorter step may miss as much as one of so many in the run, or a jump would stall
_ROUNDING = 1e-6  # of the data: a change that may be no more


class Forcing:
    """For a run from `start`, which lasts about `span`. Each wall has its own units."""

    def __init__(self, residual: Residual, start: float, span: float) -> None:
        self._residual, self._equation = residual, residual.equation
        self._start, self._span = start, span
        self._swings: np.ndarray | float = 0.0  # the most that each part has changed so far

    def missed(self, t: float, dt: float, x: Array, taken: dict[float, float]) -> float:
        """The error in the mean over a step, as a share of the most that they have changed.

        The step has `taken` them with these weights; see `Taken`.
        """
        equation, xp = self._equation, self._equation.backend.xp
        first, *others = (
            self._residual.evaluate(time, x, equation.boundary_at(time)).rows
            for time in (self._start, *(t + dt * _NODES).tolist())
        )
        changes = [rows - first for rows in others]
        weights = _WEIGHTS - [taken.get(node, 0) for node in _NODES]
        error = sum(float(weight) * each for weight, each in zip(weights, changes, strict=True))
        swings, data = abs(xp.stack(changes)).max(axis=0), abs(equation.boundary_at(t))
        error, swings, sizes = (self._by_part(each) for each in (abs(error), swings, abs(first)))
        sizes[:, 1:] += self._by_wall(data[:, :, : equation.walls.count])
        error, swings, sizes = equation.layout.ranks.maximum(np.array([error, swings, sizes]))
        self._swings = np.maximum(self._swings, swings)
        shares = error / (self._swings + _ROUNDING * sizes + 1e-300)
        return float(shares.max()) * dt / (dt + self._span / _STEPS)

    def _by_part(self, rows: Array) -> np.ndarray:
        """For each equation, the largest of the `rows` inside the leaves, and on each wall."""
        m, walls = self._equation.shape[-1], self._equation.walls
        inside = to_host(rows[..., :m].max(axis=(1, 2, 3)))
        return np.c_[inside, self._by_wall(walls.take(rows[..., m:].copy()))]

    def _by_wall(self, values: Array) -> np.ndarray:
        equation = self._equation
        found = np.zeros((len(equation.statement.sides[0]), len(values)))
        np.maximum.at(found, equation.walls.wall, to_host(values).max(axis=(1, 3)).T)
        return found.T
