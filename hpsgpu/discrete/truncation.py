"""What the grid leaves out, judged by the last Chebyshev coefficients of the solution.

The error in space has two parts. The *local* one is about as large as the last coefficients, the
*tail*. But the first coefficient `a` that is left out also makes the equations miss by about
`p * diffusion * a` on the reference leaf. That *defect* acts as a false source. It *pollutes* the
whole domain, and the equations can amplify it: a weakly cooled body sums it, as does a long run.
"""

from dataclasses import dataclass

import numpy as np

from ..backend import Array, to_host
from ..geometry import chebyshev
from ..geometry.layout import Layout
from .scales import largest
from .system import LinearSystem

_DEFECT = 1.5  # the factor in the defect, fitted to problems with known solutions


@dataclass(frozen=True)
class Spectrum:
    """The end of the Chebyshev series of some values `(components, members, leaves, points)`.

    Attributes:
        state: The values, as their interior and their faces.
        size: The values' `Equation.largest`.
        tail: Per leaf, the largest of the last two coefficients.
        earlier: Likewise for the two before them.
        by_axis: Per axis and leaf, the local error.
        last: Those last coefficients, `(axes, 2, lines, components, members, leaves)`.
        decay: Per axis and leaf, the factor from them to the next two, which are omitted.
    """

    state: tuple[Array, Array]
    size: Array
    tail: Array
    earlier: Array
    by_axis: Array
    last: Array
    decay: Array

    @property
    def local(self) -> Array:
        """Per leaf, the local error."""
        return self.by_axis.max(axis=0)


def spectrum(layout: Layout, interior: Array, faces: Array) -> Spectrum:
    """That of a state. Without `faces`, it is that of the interior points alone."""
    backend, xp, tiny = layout.backend, layout.backend.xp, float(np.finfo(interior.dtype).tiny)
    if layout.p == 3 and faces is not None:
        return _of_parabolas(layout, interior, faces)
    ends = layout.leaf(interior.dtype).last_coefficients(interior, faces)
    pairs = backend.largest(ends.reshape(layout.ndim, 2, -1, *ends.shape[3:]), 2)
    earlier, tail, sizes = pairs[:, 0], pairs[:, 1], backend.largest(interior, -1)
    size = largest(layout, sizes[..., None])
    decay = tail / (xp.maximum(earlier, tail) + tiny)
    # Poles off the axis make the coefficients swing, and the last two may lie in a dip.
    usual = xp.minimum(earlier / (sizes + tiny), 1) ** (2 / max(layout.p - 4, 1))
    decay = xp.maximum(decay, usual / 2)
    # A series that falls slowly has a long remainder.
    local = tail * (1.5 + 2.5 * decay)
    if layout.p < 5:
        local *= 2
    if layout.p == 4 and faces is not None:  # an even solution shows only its bend
        bend = abs(xp.mean(faces, axis=-1) - xp.mean(interior, axis=-1))
        local = xp.maximum(local, bend * (bend / (2 * size[..., 0] + tiny) + layout.stretch))
    earlier, tail = pairs.max(axis=0)
    return Spectrum((interior, faces), size, tail, earlier, local, ends[:, 2:], decay)


def _of_parabolas(layout: Layout, interior: Array, faces: Array) -> Spectrum:
    """With three points, a leaf cannot tell whether it is right. Its bend is all that it shows."""
    ends = faces.reshape(*faces.shape[:-1], -1, 2)
    bends = ends.mean(axis=-1) - interior
    slope = layout.backend.largest(ends[..., 1] - ends[..., 0], -1) / 2
    bends = layout.backend.xp.moveaxis(bends, -1, 0)
    bend, decay = layout.backend.largest(bends, 0) / 2, 0 * bends.real + 0.05
    local = 1.5 * abs(bends) + slope * layout.stretch
    size = largest(layout, interior)
    return Spectrum((interior, faces), size, 0 * bend, bend, local, bends[:, None, None], decay)


class Persistence:
    """The mean over time of the omitted coefficients.

    Those of a moving front change their signs all the time, and their defects cancel. So from one
    sample to the next, only what keeps its sign counts.
    """

    def __init__(self, layout: Layout) -> None:
        self._xp = layout.backend.xp
        self._last: tuple[Array, Array] | None = None
        self._sum: Array = 0
        self.duration = self._summed = 0.0

    def add(self, found: Spectrum, duration: float) -> None:
        """Take in a state that has come so long after the last one."""
        xp, new, size = self._xp, found.last * found.decay[:, None, None], found.size
        last, self._last = self._last, (new, size)
        self.duration += duration
        if last is None:
            self._latest = new
            return
        old, before = last
        smaller = xp.where(abs(old) < abs(new), old, new)
        self._latest = xp.where((old * new.conj()).real > 0, smaller, 0)
        # As the solution decays, so do its errors.
        kept = xp.where(size < before, size / before, 1.0)[..., 0]
        self._sum = kept * self._sum + (self.duration - self._summed) * self._latest
        self._summed = self.duration

    def by_leaf(self) -> np.ndarray:
        """On the host and per axis, the size in each leaf of what has lasted, less its rounding."""
        assert self._last
        xp, size = self._xp, to_host(self._last[1])[..., 0]
        lasting = xp.maximum(abs(self._sum) / self.duration, abs(self._latest))
        means = to_host(lasting.max(axis=1).sum(axis=1)) / lasting.shape[2]
        return np.asarray(np.maximum(means - 10 * np.finfo(size.dtype).eps * size, 0))


def defect(system: LinearSystem, omitted: np.ndarray, is_flux: np.ndarray) -> np.ndarray:
    """Its size in the interior rows, `(equations, members, leaves, interior_size)`.

    In an equation that `is_flux` and nothing else, no leaf gains or loses. The defect only moves
    something from one side to the other.
    """
    layout = system.layout
    rows = np.zeros((*omitted.shape[1:], layout.interior_size), np.result_type(omitted, float))
    across = chebyshev.points(layout.p)[layout.sorted_points[0]]
    for (i, j, axes), factor in system.frozen.items():
        if len(axes) == 2 and axes[0] == axes[1]:
            # Where the diffusion is least, the solution is steepest.
            diffusion = factor.shape[1] / (1 / (np.abs(factor) + 1e-300)).sum(axis=1)
            size = _DEFECT * layout.p * diffusion * omitted[axes[0], j]
            rows[i] += size[..., None] * (3 * across[axes[0]] if is_flux[i] else 1)
    return rows
