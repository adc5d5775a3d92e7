"""Refusing a `stored` that falls or jumps, within the range that `u` has had."""

import numpy as np

from ..backend import Array, to_host
from .equation import Equation

_POINTS, _SECTIONS = 7, 128  # at which it is sampled; and between two values of `u`
_GROWTH = 0.25  # of the range, before it is searched again
_BEYOND = 0.02  # of the range: how far past its ends to look, once an iteration has failed
_SLIGHT = 1e-7  # of the range of `stored`: a fall or jump that may be rounding
_NOISE = 1e-4  # of its size: the same for a slope, times the size of `u`
_ROUNDS = 14


class MonotonyCheck:
    """It varies one component at a time, at a few points of the first member.

    If `stored` takes the position or other components, those points may never have these values. A
    fall then counts only where the state itself shows one.
    """

    def __init__(self, equation: Equation) -> None:
        assert equation.stored
        self._equation, self._stored = equation, equation.stored
        size = equation.shape[2] * equation.shape[3]
        self._points = np.linspace(0, size - 1, _POINTS).astype(int)
        self._searched = np.full((2, equation.shape[0]), -np.inf)  # the greatest `-u` and `u`
        self._first_width = 0.0  # with room to grow; a run that blows up tells nothing of scales
        names = equation.stored.term.field.names
        self._is_uniform = equation.shape[0] == 1 and names <= {"u", "xp"}

    def __call__(self, x: Array) -> None:
        """Search the range of the state `x`, if it has grown. All ranks must call it."""
        has_grown = not (self._ends(x) <= self._searched + _GROWTH * self._width).all()
        if has_grown and (fault := self._search(x, 0)):
            raise ValueError(fault)
        if not self._is_uniform:
            self._require_slopes(x[..., : self._equation.shape[-1]])

    def _require_slopes(self, u: Array) -> None:
        equation, held = self._equation, self._stored(u)
        sizes = equation.largest(u) + 1e-30
        slopes = self._stored.slopes(u, held, sizes)
        for i in range(len(u)):
            falls = slopes[i, i] * sizes[i] < -_NOISE * equation.largest(held[i])
            if equation.layout.ranks.anywhere(falls):
                here = np.concatenate(equation.layout.ranks.everyone(to_host(u[i][falls])[:1]))
                raise ValueError(self._describe_fall(i, here[0]))

    def _describe_fall(self, i: int, value: float) -> str:
        return (
            f"stored falls as {self._equation.statement.name(i)} grows, near {value:.6g}. It must "
            "rise or stay level, as an enthalpy or a water content does. Check its signs, and the "
            "range in which its formula holds."
        )

    def after_failure(self, x: Array) -> str:
        """Search a little further, for what has stopped `u`. A fall there is only returned."""
        fault = self._search(x, _BEYOND)
        if fault.startswith("stored jumps"):
            raise ValueError(fault)
        return fault

    def _ends(self, x: Array) -> np.ndarray:
        flat, ranks = x.reshape(len(x), -1), self._equation.layout.ranks
        return np.asarray(ranks.maximum(np.array([-to_host(flat.min(1)), to_host(flat.max(1))])))

    def _search(self, x: Array, beyond: float) -> str:
        self._searched = np.fmax(self._searched, self._ends(x))
        self._first_width = self._first_width or 1e6 * float(self._width.max())
        margins = beyond * (self._width + 1e-3 * abs(self._searched).max(axis=0))
        low, high = (self._searched + margins) * [[-1], [1]]
        constraints = self._equation.statement.constraints
        faults = (self._fault(x, i, low[i], high[i]) for i in range(len(x)) if i not in constraints)
        return str(max(self._equation.layout.ranks.everyone(next(filter(None, faults), ""))))

    @property
    def _width(self) -> np.ndarray:
        return np.asarray(np.maximum(self._searched.sum(axis=0), 0))

    def _sampled(self, x: Array, i: int, levels: np.ndarray) -> np.ndarray:
        upload, m = self._equation.backend.asarray, self._equation.shape[-1]
        points = upload(self._points)
        u = x[:, :1, points // m, points % m].repeat(len(levels), 1)
        u[i] = upload(levels)
        return to_host(self._stored.at(points, u)[i])

    def _fault(self, x: Array, i: int, low: float, high: float) -> str:
        """It closes in on the most unusual rise. That of a jump stays; that of a pole grows."""
        shares, every = np.linspace(0, 1, _SECTIONS + 1)[:, None], np.arange(_POINTS)
        start, width, first = np.full(_POINTS, low), high - low, None
        statement = self._equation.statement
        name, own = statement.name(i), "u" if statement.count is None else f"u[{i}]"
        for _ in range(_ROUNDS):
            values = self._sampled(x, i, levels := start + shares * width)
            rises, values = np.nan_to_num(np.diff(values, axis=0)), np.nan_to_num(values)
            if first is None:
                slight = _SLIGHT * abs(rises).sum(axis=0) + 1e-12 * abs(values).max(axis=0)
            if self._is_uniform and (rises < -slight).any():
                return self._describe_fall(i, levels[:-1][rises < -slight][0])
            unusual = abs(rises - np.median(rises, axis=0))
            section, width = unusual.argmax(axis=0), width / _SECTIONS
            start, found = levels[section, every], unusual[section, every]
            first = found if first is None else first
            is_open = (0.4 * first < found) & (found < 10 * first) & (found > slight)
            if not is_open.any():
                return ""
            span = min(high - low, self._first_width)
            least = 10 * self._stored.resolution * abs(start) + 1e-24 * span
            if (is_jump := is_open & (width < least / 4)).any():
                # The range may end just inside a steep part, which then goes on rising.
                below, above = self._sampled(x, i, start + np.array([[-4], [4]]) * least)
                if not (is_jump := is_jump & (above - below < 3 * found)).any():
                    return ""
                at = round(start[is_jump][0], 9 - int(np.log10(max(abs(low), abs(high)))))
                return (
                    f"stored jumps by {found[is_jump][0]:.3g} where {name} is {at + 0:.9g}, so "
                    "that value would not tell how much is stored. Give the jump a width, of at "
                    f"least 1e-8 of that value: `jump * np.clip(({own} - at) / width + 0.5, 0, 1)`."
                )
        return ""
