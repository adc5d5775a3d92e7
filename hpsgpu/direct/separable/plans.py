"""The buffers and products of a separable solve, which all scales and shifts share."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...backend import Array, Backend
from ...geometry.layout import Layout
from .lines import lattice_shape
from .spectrum import Spectrum
from .tensor import Tensor
from .transform import Part, Transform, Variant, transform

FOLDED_FROM = 56  # points on an axis: with fewer, the calls cost more than the flops saved


@dataclass(frozen=True)
class Piece:
    """One part along each axis: its products to the `modes` and back, and its eigenvalues."""

    there: list[Callable[[], object]]
    modes: Array
    back: list[Callable[[], object]]
    values: list[Array]  # per axis, shaped to broadcast

    def to_modes(self) -> None:
        """From its part of the tensor's inputs to `modes`."""
        for product in self.there:
            product()

    def from_modes(self) -> None:
        """From `modes` to its part of the tensor's outputs."""
        for product in self.back:
            product()


def _piece(backend: Backend, parts: tuple[Part, ...], source: Array, target: Array) -> Piece:
    dtype, shape, ndim = source.dtype, list(source.shape), len(parts)
    matrices = [part.forward for part in parts] + [part.backward for part in parts]
    shapes = []
    for k, matrix in enumerate(matrices[:-1]):
        shape[1 + k % ndim] = len(matrix)
        shapes.append(tuple(shape))
    relay = backend.empty((2, max(map(math.prod, shapes))), dtype)
    between = [relay[k % 2, : math.prod(s)].reshape(s) for k, s in enumerate(shapes)]
    arrays = [source, *between, target]
    products = [
        backend.plan_along(backend.asarray(matrix, dtype), arrays[k], 1 + k % ndim, arrays[k + 1])
        for k, matrix in enumerate(matrices)
    ]
    values = [backend.asarray(v, dtype) for v in np.ix_(*(part.values for part in parts))]
    return Piece(products[:ndim], arrays[ndim], products[ndim:], values)


class Plans:
    """Makes them as they are needed, and keeps the latest few."""

    def __init__(self, layout: Layout, spectra: list[Spectrum], dtype: np.dtype) -> None:
        self._layout, self._spectra, self._dtype = layout, spectra, dtype
        self._kept: dict[tuple[Variant, int], tuple[Tensor, list[Piece]]] = {}
        self._most = 2 if math.prod(layout.domain.shape) > 2e6 else 4

    def of(self, variant: Variant, values: Array) -> tuple[Tensor, list[Piece]]:
        """Those for as many right-hand sides as interior `values` has."""
        key = variant, math.prod(values.shape[:-2])
        if key not in self._kept:
            if len(self._kept) >= self._most:
                del self._kept[next(iter(self._kept))]
            axes = [self._transform(variant, axis) for axis in range(self._layout.ndim)]
            tensor = Tensor(self._layout, variant, axes, key[1], self._dtype)
            every = enumerate(itertools.product(*(axis.parts for axis in axes)))
            backend = self._layout.backend
            pieces = [_piece(backend, p, tensor.inputs[k], tensor.outputs[k]) for k, p in every]
            self._kept[key] = tensor, pieces
        return self._kept[key]

    def _transform(self, variant: Variant, axis: int) -> Transform:
        layout, spectrum = self._layout, self._spectra[axis]
        layers = variant.layers(lattice_shape(layout)[axis], layout.domain.periodic[axis])
        # On a device, flops are cheap and launches dear.
        folds = not layout.backend.is_device and len(spectrum.values) >= FOLDED_FROM
        return transform(spectrum, layers, variant.faces, folds)
