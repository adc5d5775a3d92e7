"""Noticing that a step has passed over a peak of the capacity, such as a latent heat.

The stages see the capacity at a few values of `u`, and a narrow peak can lie between them. So it is
also sampled at thousands of places along the step's path, and compared with a cubic through four.
"""

import numpy as np

from ..backend import Array
from ..discrete.residual import Residual
from ..geometry import chebyshev

_SAMPLES = 4000  # in all, if that is more than there are points
_GROSS = 0.05  # the share of the capacity that the cubic must miss; less is the stages' business


class CapacityPeaks:
    """The check for the capacities that depend on `u`."""

    def __init__(self, residual: Residual) -> None:
        equation = residual.equation
        backend, layout = equation.backend, equation.layout
        self._equation, self._coefficients = equation, residual.coefficients
        self._fields = {i: c for i, c in enumerate(equation.statement.capacity) if "u" in c.names}
        if not self._fields:
            return
        shape = layout.count, layout.p**layout.ndim
        rows = -(-_SAMPLES // (shape[0] * shape[1]))
        spread = np.arange(rows * shape[0] * shape[1]) * 0.6180339887 % 1
        knots = np.linspace(0, 1, 4)
        cubic = chebyshev.interpolation(knots, spread).T.reshape(4, rows, 1, *shape)
        path = np.vstack([np.multiply.outer(knots, np.ones(shape)), spread.reshape(rows, *shape)])
        self._path, self._cubic = (
            backend.asarray(a, equation.real) for a in (path[:, None], cubic)
        )

    def __bool__(self) -> bool:
        return bool(self._fields)

    def missed(self, t: float, start: Array, end: Array) -> Array:
        """The change in `u` that the step has not accounted for, as `Equation.largest`."""
        equation, xp = self._equation, self._equation.backend.xp
        first, last = (equation.layout.leaf(x.dtype).nodes(x) for x in (start, end))
        change = last - first
        along = first[:, None] + self._path * change[:, None]
        errors = equation.backend.zeros((*change.shape[:-1], 1), equation.real)
        for i, given in self._fields.items():
            state = self._coefficients.state(along.reshape(len(along), -1, *along.shape[3:]))
            values = self._coefficients.dynamic[given](equation.inside(t), state)[0]
            if np.shape(values) != state["u"].shape[-3:]:
                values = xp.broadcast_to(xp.asarray(values), state["u"].shape[-3:])
            values = values.reshape(along.shape[1:])
            fitted = (self._cubic * values[:4, None]).sum(axis=0)
            knots = abs(values[:4])  # one of them may lie on the peak
            usual = (knots.sum(axis=0) - knots.max(axis=0)) / 3
            share = abs(values[4:] - fitted) / usual
            gross = xp.where(share > _GROSS, share, 0).sum(axis=0) * abs(change[i])
            errors[i, ..., 0] = gross.sum(axis=-1)
        return equation.largest(errors) / (len(share) * share.shape[-1])
