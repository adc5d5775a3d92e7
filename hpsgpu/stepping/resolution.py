"""Noticing that the grid is too coarse, from the decay of each leaf's Chebyshev coefficients."""

from __future__ import annotations

import numpy as np

from ..backend import Array, to_host
from ..errors import ResolutionWarning, warn
from .equation import Equation

_UNRESOLVED = 1e-3  # the last coefficients, relative to the largest value on the grid


class ResolutionWatch:
    """Warns of the first snapshot that is under-resolved.

    Attributes:
        worst: The largest relative size of the last coefficients in any snapshot.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._peak: Array = 0
        self.worst = 0.0

    def check(self, t: float, interior: Array, faces: Array, size: np.ndarray) -> None:
        """Judge a snapshot whose largest values are `size (components, members, 1)`.

        Initial data comes without `faces`: it need not agree with the boundary conditions.
        """
        equation, layout = self._equation, self._equation.layout
        # What has decayed to nothing, or never rose above another component's rounding, is noise.
        self._peak = np.maximum(self._peak, size)
        limits = np.finfo(equation.real)
        noise = 1e-6 * self._peak + 1e5 * limits.eps * self._peak.max(axis=0) + limits.tiny
        tails = to_host(layout.leaf(equation.dtype).tail(interior, faces)) / np.maximum(size, noise)
        component, _, leaf = np.unravel_index(tails.argmax(), tails.shape)
        found = layout.ranks.gather(
            (float(tails.max()), int(component), layout.describe(int(leaf)))
        )
        tail, component, where = layout.ranks.broadcast(max(found, default=None))
        if self.worst <= _UNRESOLVED < tail:
            names = equation.problem.components
            what = f"Component {names[component]!r}" if names else "The solution"
            warn(
                f"{what} is under-resolved at t = {t:g} in the leaf at {where}: its last Chebyshev "
                f"coefficients are {tail:.0e} of its largest value. Raise leaves or p, or put "
                "smaller leaves there with Grid.from_breaks.",
                ResolutionWarning,
            )
        self.worst = max(self.worst, tail)
