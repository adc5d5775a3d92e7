"""Noticing that a step has passed over a peak of the capacity, such as a latent heat.

The stages see the capacity at a few values of `u`, and a narrow peak can lie between them. So it is
also sampled at thousands of places along the step's path, and compared with a cubic through four.
One that is narrower still is found by where it lies: melting points are round numbers.
"""

import numpy as np

from ..backend import Array, to_host
from ..discrete.residual import Residual
from ..geometry import chebyshev

_SAMPLES = 4000  # in all, if that is more than there are points
_GROSS = 0.05  # the share of the capacity that the cubic must miss; less is the stages' business
_NARROW, _TALL = 0.01, 10  # a peak's width as a share of the range; its height over the median


class CapacityPeaks:
    """The check for the capacities that depend on `u`."""

    def __init__(self, residual: Residual) -> None:
        equation = residual.equation
        backend, layout = equation.backend, equation.layout
        self._equation, self._coefficients = equation, residual.coefficients
        self._fields = {i: c for i, c in enumerate(equation.statement.capacity) if "u" in c.names}
        if not self._fields:
            return
        self._searched = np.full((2, len(self._fields)), -np.inf)  # the greatest `-u` and `u`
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

    def find_narrow(self, t: float, x: Array) -> list[float]:
        """The values of `u` at narrow peaks. It searches only once the range of `x` has grown."""
        ranks, own = self._equation.layout.ranks, (x[i].real for i in self._fields)
        ends = self._equation.backend.xp.stack([end for u in own for end in (-u.min(), u.max())])
        ends = ranks.maximum(to_host(ends).reshape(-1, 2).T)
        if not np.isfinite(ends).all() or (ends <= self._searched).all() or x.dtype.kind == "c":
            return []
        margins = ends.sum(axis=0) / 4  # or a range that creeps would be searched at every step
        self._searched = np.maximum(self._searched, ends + margins)
        ranges = zip(self._fields, -self._searched[0], self._searched[1], strict=True)
        found = [place for each in ranges for place in self._narrow_within(t, x, *each)]
        return [place for theirs in ranks.everyone(found) for place in theirs]

    def _narrow_within(self, t: float, x: Array, i: int, low: float, high: float) -> list[float]:
        if not high - low > 1e-9 * abs(high):
            return []
        upload, layout = self._equation.backend.asarray, self._equation.layout
        spacing = 5 * 10 ** np.floor(np.log10((high - low) / _SAMPLES / 5))
        levels = np.arange(np.ceil(low / spacing), high / spacing) * spacing + 1e-6 * spacing
        leaves, node = np.linspace(0, layout.count - 1, 3).astype(int), layout.p**layout.ndim // 2
        u = x[:, :1, upload(leaves), 0].repeat(len(levels), 1)[:, :, None]
        u[i] = upload(levels[:, None, None], x.dtype)
        sampler, points = (
            self._coefficients.dynamic[self._fields[i]],
            leaves * layout.p**layout.ndim,
        )
        values = sampler.at(upload(points + node), t, self._coefficients.state(u))[0]
        values = np.nan_to_num(abs(to_host(values + 0 * u[i])))[:, 0]
        peaks, places = values.max(axis=0), levels[values.argmax(axis=0)]
        is_narrow = (values > peaks / 2).mean(axis=0) < _NARROW
        falls_again = np.maximum(values[0], values[-1]) < peaks / 2
        is_peak = is_narrow & falls_again & (peaks > _TALL * np.median(values, axis=0))
        return (np.round(places[is_peak] / spacing) * spacing + 0).tolist()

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
