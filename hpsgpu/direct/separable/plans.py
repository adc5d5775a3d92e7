"""The buffers and products of a separable solve, which all scales and shifts share."""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...backend import Array, Backend
from ...backend.kernels import Chain, Sum, Term
from ...geometry.layout import Layout
from .lines import lattice_shape
from .spectrum import Spectrum
from .tensor import Tensor
from .transform import Part, Transform, Variant, transform

FOLDED_FROM = 56  # points on an axis: with fewer, the calls cost more than the flops saved


@dataclass(frozen=True)
class Piece:
    """One part along each axis. Its arrays are `(1, columns, components, *entries)`.

    Attributes:
        forward: Per axis, the matrix to the modes; and `backward`, the one from them.
        values: Per axis, the eigenvalues, shaped to broadcast.
    """

    source: Array
    target: Array
    forward: list[Array]
    backward: list[Array]
    values: list[Array]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its modes."""
        return *self.source.shape[:3], *(matrix.shape[1] for matrix in self.forward)

    def to_modes(self, backend: Backend, out: Array, *factors: Array) -> Chain:
        """From its part of the tensor's inputs to the modes, times `factors`."""
        return _products(backend, self.forward, self.source, out, factors)

    def from_modes(self, backend: Backend, modes: Array) -> Chain:
        """From the modes to its part of the tensor's outputs."""
        return _products(backend, self.backward, modes, self.target, ())


def _products(
    backend: Backend, matrices: list[Array], values: Array, out: Array, factors: tuple[Array, ...]
) -> Chain:
    sums, shape = [], list(values.shape)
    for axis, matrix in enumerate(matrices[:-1], start=-len(matrices)):
        shape[axis] = matrix.shape[1]
        between = backend.empty(tuple(shape), values.dtype)
        sums.append(Sum([Term(values, matrix=matrix, axis=axis)], between))
        values = between
    return Chain(
        [*sums, Sum([Term(values, 1.0, factors, matrices[-1])], out)], [s.out for s in sums]
    )


class Plans:
    """Makes them as they are needed, and keeps the latest few."""

    def __init__(
        self, layout: Layout, spectra: list[Spectrum], dtype: np.dtype, components: int
    ) -> None:
        self._layout, self._spectra, self._dtype = layout, spectra, dtype
        self._components = components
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
            # Pieces share their matrices, which then stay in the cache.
            uploaded = [list(map(self._upload, axis.parts)) for axis in axes]
            every = itertools.product(*uploaded), tensor.inputs, tensor.outputs
            self._kept[key] = tensor, list(map(self._piece, *every))
        return self._kept[key]

    def _upload(self, part: Part) -> Part:
        upload = partial(self._layout.backend.asarray, dtype=self._dtype)
        return Part(upload(part.forward), upload(part.backward), upload(part.values))

    def _piece(self, parts: tuple[Part, ...], source: Array, target: Array) -> Piece:
        return Piece(
            source.reshape(1, self._components, -1, *source.shape[1:]).swapaxes(1, 2),
            target.reshape(1, self._components, -1, *target.shape[1:]).swapaxes(1, 2),
            [part.forward for part in parts],
            [part.backward for part in parts],
            [part.values.reshape(-1, *(1,) * (len(parts) - 1 - a)) for a, part in enumerate(parts)],
        )

    def _transform(self, variant: Variant, axis: int) -> Transform:
        layout, spectrum = self._layout, self._spectra[axis]
        layers = variant.layers(lattice_shape(layout)[axis], layout.domain.periodic[axis])
        # On a device, flops are cheap and launches dear.
        folds = not layout.backend.is_device and len(spectrum.values) >= FOLDED_FROM
        return transform(spectrum, layers, variant.faces, folds)
