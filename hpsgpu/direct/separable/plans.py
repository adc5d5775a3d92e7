"""The buffers and products of a separable solve, which all scales and shifts share."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from ...backend import Array
from ...backend.kernels import Chain, Kernel
from ...geometry.layout import Layout
from .lines import lattice_shape
from .spectrum import Spectrum
from .tensor import Tensor
from .transform import Transform, Variant, transform

FOLDED_FROM = 56  # points on an axis: with fewer, the calls cost more than the flops saved
_STRIP_BYTES = range(192, 513, 64)  # whole vectors, and at least a product's tile


class Plan:
    """From the inputs of a `Tensor` to the modes, and from those to its outputs.

    Each *slab* across the first axis goes along all the others while it is in the cache. Then each
    *strip* of a few lines along the first axis goes to the modes and back.

    Attributes:
        shape: That of the modes: `(columns, strips, components, first axis, width)`.
        inward: What takes the slabs to the strips; and `outward`, what takes them back.
    """

    def __init__(self, layout: Layout, tensor: Tensor, axes: list[Transform], count: int) -> None:
        self.tensor, self._axes, self._backend = tensor, axes, layout.backend
        backend, dtype, others = layout.backend, tensor.inputs.dtype, axes[1:]
        across = [len(axis.values) for axis in others]
        lines = math.prod(across)
        width = _strip_width(lines, dtype) if backend.fuses else lines
        strips = math.ceil(lines / width)
        self.shape = len(tensor.inputs) // count, strips, count, len(axes[0].values), width
        self.inward: list[Kernel] = []
        self.outward: list[Kernel] = []
        source, target = tensor.inputs, tensor.outputs
        if others:
            source = target = backend.zeros((*source.shape[:2], strips * width), dtype)
            if tensor.outputs.shape[1] != source.shape[1]:
                target = backend.zeros((*tensor.outputs.shape[:2], strips * width), dtype)
            slabs = [a[..., :lines].reshape(*a.shape[:2], *across) for a in (source, target)]
            self.inward = [self._by_slab(Transform.to_modes, tensor.inputs, slabs[0])]
            self.outward = [self._by_slab(Transform.from_modes, slabs[1], tensor.outputs)]
        self._source, self._target = (
            each.reshape(count, -1, each.shape[1], strips, width).transpose(1, 3, 0, 2, 4)
            for each in (source, target)
        )

    def _by_slab(self, along: Callable[..., Chain], values: Array, out: Array) -> Chain:
        backend, others = self._backend, self._axes[1:]
        if len(others) == 1:
            return along(others[0], backend, values, -1, out)
        between = backend.empty((*out.shape[:-1], values.shape[-1]), out.dtype)
        first = along(others[0], backend, values, -2, between)
        return Chain([first, along(others[1], backend, between, -1, out)], [between])

    def to_modes(self, out: Array, *factors: Array) -> Chain:
        """From the strips to the modes, times `factors`."""
        return self._axes[0].to_modes(self._backend, self._source, -2, out, *factors)

    def from_modes(self, modes: Array) -> Chain:
        """From the modes to the strips."""
        return self._axes[0].from_modes(self._backend, modes, -2, self._target)

    def eigenvalues(self) -> Array:
        """That of each mode, `(strips, 1, first axis, width)`."""
        return self._over_modes(np.add, [axis.values for axis in self._axes])

    def passes(self) -> Array:
        """Likewise, whether it is an extra layer along any axis; `None` if there are none."""
        passes = [axis.passes for axis in self._axes]
        return self._over_modes(np.logical_or, passes) if any(map(np.any, passes)) else None

    def _over_modes(self, join: np.ufunc, by_axis: list[np.ndarray]) -> Array:
        (_, strips, _, _, width), first = self.shape, by_axis[0]
        others = reduce(join.outer, by_axis[1:], np.zeros(1, first.dtype))
        padded = np.resize(others, (strips, 1, 1, width))  # any mode will do for the padding
        return join(*map(self._backend.asarray, (first[:, None], padded)))


def _strip_width(lines: int, dtype: np.dtype) -> int:
    """The one that needs the least padding for an even number of strips, which threads share."""
    widths = [each // dtype.itemsize for each in _STRIP_BYTES]
    if lines < 2 * widths[0]:
        return lines
    return min(widths, key=lambda width: -lines % (2 * width))


class Plans:
    """Makes them as they are needed, and keeps the latest few."""

    def __init__(
        self, layout: Layout, spectra: list[Spectrum], dtype: np.dtype, components: int
    ) -> None:
        self._layout, self._spectra, self._dtype = layout, spectra, dtype
        self._components = components
        self._kept: dict[tuple[Variant, int], Plan] = {}
        self._most = 2 if math.prod(layout.domain.shape) > 2e6 else 4

    def of(self, variant: Variant, values: Array) -> Plan:
        """That for as many right-hand sides as interior `values` has."""
        key = variant, math.prod(values.shape[:-2])
        if key not in self._kept:
            if len(self._kept) >= self._most:
                del self._kept[next(iter(self._kept))]
            axes = [self._transform(variant, axis) for axis in range(self._layout.ndim)]
            tensor = Tensor(self._layout, variant, axes, key[1], self._dtype)
            self._kept[key] = Plan(self._layout, tensor, axes, self._components)
        return self._kept[key]

    def _transform(self, variant: Variant, axis: int) -> Transform:
        layout, spectrum = self._layout, self._spectra[axis]
        layers = variant.layers(lattice_shape(layout)[axis], layout.domain.periodic[axis])
        # On a device, flops are cheap and launches dear.
        folds = not layout.backend.is_device and len(spectrum.values) >= FOLDED_FROM
        # Along any axis but the last, the compiled product runs down its matrix's columns.
        by_columns = layout.backend.fuses and axis < layout.ndim - 1
        found = transform(spectrum, layers, variant.faces, folds)
        return found.on(layout.backend, self._dtype, by_columns=by_columns)
