"""How large each component is. Every norm, tolerance and difference quotient is relative to that.

No component is compared with another, or with 1, so no result depends on the units.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..backend import Array, Step, to_host
from ..geometry.layout import Layout
from .coupling import Coupling, terms_of

_CANCELS = 1e-7  # a component below this share of the terms that drive it is mostly their rounding


class Scales:
    """The scale of each component and member, as backend arrays `(components, members, 1, 1)`.

    Attributes:
        peak: The largest size so far.
        terms: For a component whose terms cancel, as in `v_t = u - 300` with `u = 300`, the size
            that it would have if they did not. Otherwise 0.
    """

    def __init__(self, layout: Layout, shape: tuple[int, ...], real: np.dtype) -> None:
        self._backend, self._real, limits = layout.backend, real, np.finfo(real)
        self._eps, self._tiny = float(limits.eps), float(limits.tiny)
        self.peak, self.terms = layout.backend.zeros((2, *shape, 1, 1), real)
        self._noise: Array = self.terms + self._tiny
        self._rounding: tuple[Array, ...] = None, None, None

    def note(self, size: Array) -> None:
        """Take in the size of a state that has been reached."""
        self.peak = self._backend.xp.maximum(self.peak, size)

    def reset(self, size: Array) -> None:
        """Forget the history, and start from a state of this size."""
        self.peak, self.terms = size.copy(), self._backend.zeros(size.shape, self._real)
        self._noise = self.terms + self._tiny

    def forget(self, component: int, size: Array) -> None:
        """The same for one component."""
        self.peak = self.peak.copy()  # a checkpoint may hold the old one
        self.peak[component] = size

    def floor(self, share: float, noise: float = 1) -> Array:
        """What is negligible: this share of the peak, and so many times the terms' rounding."""
        return share * self.peak + noise * self._noise if share else noise * self._noise

    @property
    def rounding(self) -> Array:
        """The `floor` that rounding sets. It is the same array for as long as it holds."""
        if self._rounding[0] is not self.peak or self._rounding[1] is not self._noise:
            self._rounding = self.peak, self._noise, self.floor(50 * self._eps)
        return self._rounding[2]

    def for_differences(self, size: Array) -> Array:
        """The size by which to vary a state. Far below its past, it is lost in `exp(u) - 1`."""
        return self._backend.xp.maximum(size, 1e-3 * (self.peak + self.terms))

    def note_terms(self, couplings: Sequence[Coupling], size: Array, errors: Array) -> bool:
        """Look for components whose terms cancel, in a state of this `size`. True if one is new.

        One with large `errors` may be running away, so its terms in other equations do not count.
        """
        known, size, errors = to_host(self.terms), to_host(size), to_host(errors)
        sound = np.where(errors <= 1e-2 * size, size, 0)[..., 0, 0]
        terms = terms_of(couplings, sound).reshape(size.shape)
        felt = terms_of(couplings, sound, Coupling.felt).reshape(size.shape)
        # Pivoting gives a constraint that is 0 the rounding of the components that it acts on.
        terms = np.maximum(terms, np.where(errors < self._eps**0.8 * felt, errors / self._eps, 0))
        is_new = (size < max(_CANCELS, self._eps**0.6) * terms) & (terms > 2 * known)
        if is_new.any():
            self.terms = self._backend.asarray(np.where(is_new, terms, known), self._real)
            self._noise = self._eps**0.8 * self.terms + self._tiny
        return bool(is_new.any())


def largest(layout: Layout, values: Array) -> Array:
    """The largest modulus over all ranks' leaves, from `(..., leaves, points)` to `(..., 1, 1)`."""
    sizes = layout.backend.largest(values, (-2, -1))[..., None, None]
    if layout.ranks.size == 1:
        return sizes
    return layout.backend.asarray(layout.ranks.maximum(to_host(sizes)))


def over_ranks(layout: Layout, reduction: str, values: Array) -> list[Step]:
    """The step, if any is needed, that replaces `values` by their `"total"` or `"maximum"`."""
    return [partial(_reduce, layout, reduction, values)] * (layout.ranks.size > 1)


def _reduce(layout: Layout, reduction: str, values: Array) -> None:
    values[...] = layout.backend.asarray(getattr(layout.ranks, reduction)(to_host(values).copy()))
