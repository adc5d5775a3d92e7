"""Regions that users give as a test on positions, and that must consist of whole leaves."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import chebyshev
from .domain import Domain

_INSET = 1e-7  # of a leaf's width: a region may end this near its edge
_BISECTIONS = 40


class Region:
    """A user's function of position that is true or false. Messages call it `label`."""

    def __init__(self, function: Any, label: str, domain: Domain) -> None:
        offered = domain.coordinates.offered
        wanted = f"a function of {', '.join(offered)} that is true or false"
        if not callable(function):
            raise TypeError(f"{label} must be {wanted}; got {function!r}.")
        parameters = inspect.signature(function).parameters.values()
        self._names = [p.name for p in parameters if p.default is p.empty]
        unknown = [name for name in self._names if name not in offered]
        if unknown:
            raise TypeError(f"{label} has the parameter {unknown[0]!r}, but must be {wanted}.")
        self._function, self._label, self._domain = function, label, domain

    def _holds(self, point: Sequence[np.ndarray]) -> np.ndarray:
        dense = [np.array(c) for c in np.broadcast_arrays(*point)]
        verdict = np.asarray(self._function(**self._domain.named(dense, self._names)))
        if verdict.dtype != bool:
            raise TypeError(
                f"{self._label} must return true or false, as in `lambda x: x < 0`; got "
                f"{verdict.dtype} values."
            )
        return np.broadcast_to(verdict, dense[0].shape)

    def covers(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Whether it holds on each of the leaves or faces with these bounds, `(ndim, count)`."""
        domain, point = self._domain, []
        unit = (chebyshev.points(max(domain.p, 9)) * (1 - 2 * _INSET) + 1) / 2
        for axis, (a, b) in enumerate(zip(low[..., None], high[..., None], strict=True)):
            others = tuple(1 + k for k in range(domain.ndim) if k != axis)
            point.append(np.expand_dims(a + (b - a) * unit if (b > a).any() else a, others))
        verdicts = self._holds(point)
        by_leaf = verdicts.reshape(len(verdicts), -1)
        cut = by_leaf.any(axis=1) & ~by_leaf.all(axis=1)
        if cut.any():
            where = domain.describe_box(low[:, cut.argmax()], high[:, cut.argmax()])
            raise ValueError(
                f"{self._label} cuts through the leaf at {where}, but must end on leaf "
                f"edges. {self._advice(np.broadcast_arrays(*point), verdicts)}"
            )
        return np.asarray(by_leaf[:, 0])

    def _advice(self, point: Sequence[np.ndarray], verdicts: np.ndarray) -> str:
        """The edges that would fit, by bisection between neighbours that disagree."""
        edges = []
        for axis, name in enumerate(self._domain.names):
            below = np.nonzero(np.diff(verdicts, axis=1 + axis))
            above = tuple(i + (a == 1 + axis) for a, i in enumerate(below))
            probe = [c[below] for c in point]
            low, high = probe[axis], point[axis][above]
            if not low.size:
                continue
            for _ in range(_BISECTIONS):
                probe[axis] = (low + high) / 2
                same = self._holds(probe) == verdicts[below]
                low, high = np.where(same, probe[axis], low), np.where(same, high, probe[axis])
            extent = np.ptp(self._domain.breaks[axis])
            found = np.unique(np.round(low, 9 - int(np.log10(extent)))) + 0.0
            if len(found) > 8:
                return "Its outline is curved or slanted: follow it with a mapping in coordinates=."
            edges.append(f"{name} = {', '.join(f'{edge:.9g}' for edge in found)}")
        return f"With Grid.from_breaks, put edges at {' and '.join(edges)}."
