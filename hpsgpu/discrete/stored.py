"""The function `stored`, whose time derivative the equations give: its values and its slopes."""

from collections.abc import Callable

import numpy as np

from ..backend import Array, to_host
from ..geometry import stencils
from ..geometry.layout import Layout
from ..model.entries import store
from .terms import Term

_OF_TAIL = 1.0  # fitted to Neumann's solutions with a small latent heat, or a wide melting range


def own_slopes(slopes: Array) -> Array:
    """Of `Stored.slopes`, that of each component in its own equation."""
    return np.stack([slopes[i, i] for i in range(len(slopes))])


class Stored:
    """It takes interior values `(components, columns, leaves, points)`, and gives that shape."""

    def __init__(self, term: Term, layout: Layout, real: np.dtype) -> None:
        self.term, self._layout, self.backend = term, layout, layout.backend
        self._is_scalar = term.sampler.components is None
        # A melting range can be a millionth of `u` wide, so the usual step would blur its ends.
        self.resolution = float(np.finfo(real).eps) ** 0.62
        self._digits = float(np.finfo(real).eps) ** 0.7

    def __call__(self, u: Array) -> Array:
        return self._of_copy(u.copy())

    def _of_copy(self, u: Array) -> Array:
        """The user's function may change `u`."""
        shaped = u.reshape(*u.shape[:2], *self._layout.leaf_shape, -1)
        entries = self.term.sampler.borrow(0, {"u": shaped[0] if self._is_scalar else shaped})
        return self._joined(entries, shaped).reshape(u.shape)

    def at(self, points: Array, u: Array) -> Array:
        """The same for `u (components, columns, count)` at some points, by their flat numbers."""
        shaped = u.reshape(*u.shape[:2], *(1,) * len(self._layout.leaf_shape), -1).copy()
        entries = self.term.sampler.at(points, 0, {"u": shaped[0] if self._is_scalar else shaped})
        return self._joined(entries, shaped).reshape(u.shape)

    def _joined(self, entries: list[Array], like: Array) -> Array:
        found = self.backend.empty(like.shape, like.dtype)
        for entry, out in zip(entries, found, strict=True):
            store(self.backend, entry, out, "stored")
        return found

    def slopes(self, u: Array, values: Array, sizes: Array) -> Array:
        """`(components, equations, ...)`: the derivatives of its `values`, by each component.

        The `sizes` are those of the components, and their signs say which way to vary them. The
        step is a share of `u` itself, since a deep trap fills far below that size. Only where
        rounding hides the change is it a share of the size.
        """
        xp, (count, columns) = self.backend.xp, u.shape[:2]
        varied = self.backend.empty((count, count, 2, *u.shape[1:]), u.dtype)
        varied[...] = u[:, None, None]
        steps = self.backend.empty(varied.shape[1:], u.dtype)
        for k in range(count):
            size = self.resolution * sizes[k]
            varied[k, k, 0] += xp.copysign(abs(u[k]) * self.resolution, size) + 1e-20 * size
            varied[k, k, 1] += 8 * size
            steps[k] = varied[k, k] - u[k]
        changes = self._of_copy(varied.reshape(count, 2 * count * columns, *u.shape[2:]))
        changes = changes.reshape(varied.shape) - values[:, None, None]
        is_seen = abs(changes[:, :, 0]) > self._digits * abs(values[:, None])
        changes /= steps
        return xp.where(is_seen, changes[:, :, 0], changes[:, :, 1]).swapaxes(0, 1)

    def errors(self, u: Array, spread: Callable[[Array], Array]) -> np.ndarray:
        """`(axes, components, columns, leaves)`: the error in `u` that a kink in it makes.

        The tail of `u` hardly shows one. What a leaf misplaces diffuses, so it counts by the
        leaf's width times the usual slope of `u`. `spread` gives a range over all leaves.
        """
        layout, values = self._layout, self(u)
        tails = values @ layout.leaf(u.dtype).table(stencils.table, "inner_tails")
        tails = self.backend.largest(tails.reshape(*u.shape[:3], layout.ndim, -1), -1)
        shares = tails / (spread(values) + 1e-3 * abs(values).max(-1, keepdims=True) + 1e-300)
        widths = np.linalg.norm(np.ptp(layout.bounds, axis=0), axis=0)
        slopes = to_host(u.max(axis=-1) - u.min(axis=-1)) / widths
        sums = np.array([slopes, slopes**2]) @ layout.weights.sum(axis=-1, keepdims=True)
        first, second = layout.ranks.total(sums)
        ranges = np.fmin(
            widths * np.maximum(slopes, second / (first + 1e-300)), to_host(spread(u))[..., 0]
        )
        return np.asarray(_OF_TAIL * np.moveaxis(to_host(shares), -1, 0) * ranges)
