"""What the grid leaves out, judged by the last Chebyshev coefficients of the solution.

The error in space has two parts. The *local* one is about as large as the last coefficients, the
*tail*. But the first coefficient `a` that is left out also makes the equations miss by about
`p * diffusion * a` on the reference leaf. That *defect* acts as a false source. It *pollutes* the
whole domain, and the equations can amplify it: a weakly cooled body sums it, as does a long run.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..backend import Array, to_host
from ..geometry import chebyshev
from ..geometry.layout import Layout
from .system import LinearSystem

_DEFECT = 1.5  # the factor in the defect, fitted to problems with known solutions


@dataclass(frozen=True)
class Spectrum:
    """The end of the Chebyshev series of some values `(components, members, leaves, points)`.

    Attributes:
        tail: Per leaf, the largest of the last two coefficients.
        earlier: Likewise for the two before them.
        local: Per leaf, the local error.
        omitted: Per axis, the next two coefficients of each grid line, if they go on falling so.
    """

    tail: Array
    earlier: Array
    local: Array
    omitted: list[Array]


def spectrum(layout: Layout, interior: Array, faces: Array) -> Spectrum:
    """That of a state. Without `faces`, it is that of the interior points alone."""
    backend, xp, limits = layout.backend, layout.backend.xp, np.finfo(interior.dtype)
    if layout.p == 3 and faces is not None:
        return _of_parabolas(layout, interior, faces)
    found, size = [], backend.largest(interior, -1) + float(limits.tiny)
    for ends in layout.leaf(interior.dtype).last_coefficients(interior, faces):
        sizes = backend.largest(ends, -1)
        earlier, tail = xp.max(sizes[..., :2], axis=-1), xp.max(sizes[..., 2:], axis=-1)
        decay = tail / (xp.maximum(earlier, tail) + float(limits.tiny))
        # Poles off the axis make the coefficients swing, and the last two may lie in a dip.
        decay = xp.maximum(decay, xp.minimum(earlier / size, 1) ** (2 / max(layout.p - 4, 1)) / 2)
        # A series that falls slowly has a long remainder.
        local = tail * (1.5 + 2.5 * decay) * (1 + (layout.p < 5))
        found.append((tail, earlier, local, ends[..., 2:, :] * decay[..., None, None]))
    *by_leaf, omitted = zip(*found, strict=True)
    tail, earlier, local = (reduce(xp.maximum, each) for each in by_leaf)
    if layout.p == 4 and faces is not None:  # an even solution shows only its bend
        bend = abs(xp.mean(faces, axis=-1) - xp.mean(interior, axis=-1))
        local = xp.maximum(local, bend**2 / (2 * xp.max(size, axis=-1, keepdims=True)))
    return Spectrum(tail, earlier, local, list(omitted))


def _of_parabolas(layout: Layout, interior: Array, faces: Array) -> Spectrum:
    """With three points, a leaf cannot tell whether it is right. Its bend is all that it shows."""
    bends = faces.reshape(*faces.shape[:-1], -1, 2).mean(axis=-1) - interior
    bend = layout.backend.largest(bends, -1) / 2
    omitted = [bends[..., axis, None, None] / 20 for axis in range(layout.ndim)]
    return Spectrum(0 * bend, bend, 3 * bend, omitted)


class Persistence:
    """The mean over time of the omitted coefficients.

    Those of a moving front change their signs all the time, and their defects cancel. So from one
    sample to the next, only what keeps its sign counts.
    """

    def __init__(self, layout: Layout) -> None:
        self._xp = layout.backend.xp
        self._last: tuple[list[Array], Array] | None = None
        self._sums: list[Array] = [0] * layout.ndim
        self._latest: list[Array] = []
        self.duration = self._summed = 0.0

    def add(self, omitted: list[Array], size: Array, duration: float) -> None:
        """Take in a state of this `size`, which has come so long after the last one."""
        xp, last, self._last = self._xp, self._last, (omitted, size)
        self.duration += duration
        if last is None:
            self._latest = omitted
            return
        # As the solution decays, so do its errors.
        kept = xp.where(size < last[1], size / last[1], 1.0)[..., None]
        self._latest = []
        for old, new in zip(last[0], omitted, strict=True):
            smaller = xp.where(abs(old) < abs(new), old, new)
            self._latest.append(xp.where((old * new.conj()).real > 0, smaller, 0))
        pairs, span = zip(self._sums, self._latest, strict=True), self.duration - self._summed
        self._sums = [kept * total + span * latest for total, latest in pairs]
        self._summed = self.duration

    def omitted(self) -> list[Array]:
        """The size of the mean, or of the latest that has lasted if that is larger."""
        pairs = zip(self._sums, self._latest, strict=True)
        return [self._xp.maximum(abs(total) / self.duration, abs(last)) for total, last in pairs]


def defect(system: LinearSystem, omitted: list[np.ndarray], is_flux: list[bool]) -> np.ndarray:
    """Its size in the interior rows, `(equations, members, leaves, interior_size)`.

    In an equation that `is_flux` and nothing else, no leaf gains or loses. The defect only moves
    something from one side to the other.
    """
    layout = system.layout
    rows = np.zeros((*omitted[0].shape, layout.interior_size), np.result_type(*omitted, float))
    across = chebyshev.points(layout.p)[layout.sorted_points[0]]
    for (i, j, axes), factor in system.frozen.items():
        if len(axes) == 2 and axes[0] == axes[1]:
            # Where the diffusion is least, the solution is steepest.
            diffusion = 1 / np.mean(1 / (np.abs(factor) + 1e-300), axis=1)
            size = _DEFECT * layout.p * diffusion * omitted[axes[0]][j]
            rows[i] += size[..., None] * (3 * across[axes[0]] if is_flux[i] else 1)
    return rows


def by_leaf(layout: Layout, omitted: list[Array], size: Array) -> list[np.ndarray]:
    """On the host, the mean size of the omitted coefficients in each leaf, less their rounding."""
    xp, eps = layout.backend.xp, float(np.finfo(size.dtype).eps)
    means = (xp.mean(xp.max(abs(each), axis=-2), axis=-1) for each in omitted)
    return [np.maximum(to_host(mean) - 10 * eps * to_host(size)[..., 0], 0) for mean in means]
