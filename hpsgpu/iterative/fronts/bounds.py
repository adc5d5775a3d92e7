"""The range that a front's iterates are kept in, so that users' functions see nothing beyond it.

It is a guess: that of the data, with a margin. Backward Euler with monotone fluxes obeys the
maximum principle. So if that presses against a bound, the true solution passes it too, and the
bound gives way: first to 0, if that lies further out, and then altogether.
"""

import numpy as np

from ...backend import Array, to_host
from ...discrete.residual import Residual

_MARGIN = 1e-3  # of the range, or of the distance from 0 if that is less
_SIGNS = np.array([-1, 1]).reshape(2, 1, 1)


class Bounds:
    """Its host arrays are `(2, components, members)`, for `-u` and for `u`.

    Attributes:
        closed: What `at` would have given last, had no bound given way.
    """

    closed: Array

    def __init__(self, residual: Residual, x: Array) -> None:
        self._equation = residual.equation
        rows = residual.face_rows.rows
        self._walls = [row for row in rows if row.patch and row.patch.wall.gives_value]
        self._ends, self._margin = self._extremes(x), _MARGIN
        self._given_way = np.zeros(self._ends.shape, int)
        self._data: Array = None
        self._values: Array = None

    def _extremes(self, x: Array) -> np.ndarray:
        ends = np.array([-to_host(x.min(axis=(2, 3))), to_host(x.max(axis=(2, 3)))])
        return np.asarray(self._equation.layout.ranks.maximum(ends))

    def begin_step(self, x: Array) -> None:
        """A bound that `u` no longer pushes outwards holds again."""
        reached = self._extremes(x)
        if self._given_way.any() or (reached > self._closed()).any():
            self._given_way *= reached > self._ends
            self._ends, self._values = np.maximum(self._ends, reached), None

    def _closed(self) -> np.ndarray:
        margins = np.minimum(abs(self._ends), self._ends.sum(axis=0))
        return np.asarray(self._ends + self._margin * margins)

    def at(self, data: Array) -> Array:
        """`(2, components, members, 1, 1)`: the least and the greatest `u`, under these `data`."""
        if self._data is None or not self._equation.boundary.steady:
            self._data, self._values, on_host = data, None, to_host(data)
            for row in self._walls:
                values, own = on_host[row.equation][:, row.faces], self._ends[:, row.component]
                own[:] = np.maximum(own, [[-values.min()], [values.max()]])
            self._ends = self._equation.layout.ranks.maximum(self._ends)
        if self._values is None:
            opened = np.where((self._ends < 0) & (self._given_way == 1), 0, np.inf)
            ends = np.where(self._given_way, opened, self._closed())
            ends[:, self._equation.statement.constraints] = np.inf
            both = (_SIGNS * np.array([ends, self._closed()]))[..., None, None]
            self._values, self.closed = self._equation.backend.asarray(both)
        return self._values

    @property
    def open(self) -> Array:
        """Bounds that hold nothing back."""
        return self._equation.backend.asarray(
            (_SIGNS * np.full(self._ends.shape, np.inf))[..., None, None]
        )

    def give_way(self, is_pressed: np.ndarray) -> None:
        """Open these bounds."""
        self._given_way, self._values = self._given_way + is_pressed, None

    def drop_margin(self) -> bool:
        """For a function that is NaN there. False if there was none."""
        had_one, self._margin, self._values = bool(self._margin), 0, None
        return had_one
