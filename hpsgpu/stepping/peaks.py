"""Noticing that a step has passed over a peak of the capacity, such as a latent heat.

The stages see the capacity at a few values of `u`, and a narrow peak can lie between them. So it is
also sampled at thousands of places along the step's path, and compared with a cubic through four.
One that is narrower still is found by where it lies: melting points are round numbers.
"""

import math

import numpy as np

from ..backend import Array, to_host
from ..discrete.residual import Residual
from ..geometry import chebyshev

_SAMPLES = 4000  # in all, if that is more than there are points
_GROSS = 0.05  # the share of the capacity that the cubic must miss; less is the stages' business
_NARROW, _TALL = 0.01, 10  # a peak's width as a share of the range; its height over the mean


class CapacityPeaks:
    """The check for the capacities that depend on `u`."""

    def __init__(self, residual: Residual) -> None:
        equation = residual.equation
        backend, layout = equation.backend, equation.layout
        self._equation, self._coefficients = equation, residual.coefficients
        self._fields = {
            i: c
            for i, c in enumerate(equation.statement.capacity)
            if "u" in c.names and not c.derivatives
        }
        if not self._fields:
            return
        # The greatest `-u` and `u` of each; and where its narrow peaks are.
        self._reached = self._searched = np.full((2, len(self._fields)), -np.inf)
        self._places: list[np.ndarray] = []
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

    def find_narrow(self, t: float, start: Array, x: Array) -> list[float]:
        """The values of `u` at the narrow peaks that all steps up to this one have reached."""
        ranks, xp = self._equation.layout.ranks, self._equation.backend.xp
        own = (xp.stack([start[i], x[i]]).real for i in self._fields)
        ends = xp.stack([end for u in own for end in (-u.min(), u.max())])
        ends = ranks.maximum(to_host(ends).reshape(-1, 2).T)
        if not np.isfinite(ends).all() or x.dtype.kind == "c":
            return []
        ends = self._reached = np.maximum(self._reached, ends)
        if (ends > self._searched).any():  # with margins, or it would search at every step
            self._searched = ends + ends.sum(axis=0) / 4
            ranges = zip(self._fields, -self._searched[0], self._searched[1], strict=True)
            found = (self._narrow_within(t, x, *each) for each in ranges)
            self._places = [np.concatenate(ranks.everyone(places)) for places in found]
        pairs = zip(self._places, *ends, strict=True)
        return [place for own, low, high in pairs for place in own if -low <= place <= high]

    def _narrow_within(self, t: float, x: Array, i: int, low: float, high: float) -> list[float]:
        if not high - low > 1e-9 * abs(high):
            return []
        backend, layout = self._equation.backend, self._equation.layout
        xp, spacing = backend.xp, 5 * 10 ** math.floor(math.log10((high - low) / _SAMPLES / 5))
        multiples = xp.arange(math.ceil(low / spacing), math.ceil(high / spacing), dtype=x.dtype)
        leaves, nodes = xp.arange(3) * (layout.count - 1) // 2, layout.p**layout.ndim
        u = x[:, :1, leaves, 0].repeat(len(multiples), 1)[:, :, None]
        u[i] = (multiples[:, None, None] + 1e-6) * spacing  # a peak may begin at such a number
        sampler = self._coefficients.dynamic[self._fields[i]]
        values = sampler.at(leaves * nodes + nodes // 2, t, self._coefficients.state(u, {}))[0]
        values = xp.nan_to_num(abs(values + 0 * u[i]))[:, 0]
        peaks = values.max(axis=0)
        is_narrow = (values > peaks / 2).sum(axis=0) < _NARROW * len(values)
        falls_again = xp.maximum(values[0], values[-1]) < peaks / 2
        is_peak = is_narrow & falls_again & (peaks > _TALL * values.mean(axis=0))
        places = to_host(xp.where(is_peak, multiples[values.argmax(axis=0)] * spacing, math.nan))
        return places[np.isfinite(places)].tolist()

    def missed(self, t: float, start: Array, end: Array) -> Array:
        """The change in `u` that the step has not accounted for, as `Equation.largest`."""
        equation, xp = self._equation, self._equation.backend.xp
        first, last = (equation.layout.leaf(x.dtype).nodes(x) for x in (start, end))
        change = last - first
        along = first[:, None] + self._path * change[:, None]
        errors = equation.backend.zeros((*change.shape[:-1], 1), equation.real)
        for i, given in self._fields.items():
            state = self._coefficients.state(along.reshape(len(along), -1, *along.shape[3:]), {})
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
