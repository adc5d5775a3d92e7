"""Noticing that the grid is too coarse, from the decay of each leaf's Chebyshev coefficients."""

from functools import reduce

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation
from ..discrete.scales import largest
from ..errors import ResolutionWarning, warn
from ..geometry import chebyshev
from ..geometry.layout import Layout

_UNRESOLVED = 1e-3  # the last coefficients, relative to the largest value on the grid


class ResolutionWatch:
    """Warns of the first result that is under-resolved.

    Attributes:
        worst: The largest relative size of the last coefficients in any result.
    """

    def __init__(self, equation: Equation) -> None:
        self._layout, self._names = equation.layout, equation.statement.components
        self._peak: Array = 0
        self.worst = 0.0

    @property
    def stats(self):
        return {"tail": self.worst}

    def check(self, when: str, interior: Array, faces: Array, size: Array = None) -> None:
        """Judge values `(components, members, leaves, points)`, whose `largest` is `size`.

        Initial data comes without `faces`: it need not agree with the boundary conditions.
        """
        layout = self._layout
        size = to_host(largest(layout, interior) if size is None else size)[..., 0]
        # What has decayed to nothing, or never rose above another component's rounding, is noise.
        self._peak = np.maximum(self._peak, size)
        limits = np.finfo(interior.dtype)
        noise = 1e-6 * self._peak + 1e5 * limits.eps * self._peak.max(axis=0) + limits.tiny
        tails = to_host(layout.leaf(interior.dtype).tail(interior, faces)) / np.maximum(size, noise)
        tail = float(layout.ranks.maximum(tails.max()))
        if self.worst <= _UNRESOLVED < tail:
            component, _, leaf = np.unravel_index(tails.argmax(), tails.shape)
            here = float(tails.max()), int(component), layout.describe(int(leaf))
            _, worst, where = max(layout.ranks.everyone(here))
            what = f"Component {self._names[worst]!r}" if self._names else "The solution"
            warn(
                f"{what} is under-resolved{when} in the leaf at {where}: its last Chebyshev "
                f"coefficients are {tail:.0e} of its largest value. Raise leaves or p, or put "
                "smaller leaves there with Grid.from_breaks.",
                ResolutionWarning,
            )
        self.worst = max(self.worst, tail)


class Screen:
    """A cheap first test: the last coefficients of one weighted sum of grid lines per axis."""

    def __init__(self, layout: Layout) -> None:
        self._layout, n = layout, layout.p - 2
        last = chebyshev.last_coefficients(chebyshev.points(layout.p)[1:-1]).T
        mixture = 1 + np.cos(np.arange(n) ** 2)[:, None]
        mixture, axes = mixture / mixture.sum(), range(layout.ndim)
        factors = [[last if a == axis else mixture for a in axes] for axis in axes]
        self._matrix = np.hstack([reduce(np.kron, each) for each in factors])

    def is_clear(self, interior: np.ndarray, faces: np.ndarray) -> bool:
        """Whether host values `(columns, leaves, points)` are far from under-resolved."""
        backend = self._layout.backend
        last = backend.times(interior, self._matrix.astype(interior.dtype))
        tails = backend.largest(last, (-2, -1))
        size = backend.largest(faces[..., :: max(1, self._layout.face_size // 2)], (-2, -1))
        return not self._layout.ranks.maximum(bool((tails > _UNRESOLVED / 30 * size).any()))
