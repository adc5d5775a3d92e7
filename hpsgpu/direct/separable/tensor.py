"""Values by leaf as one tensor, with extra layers along each axis for the faces."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...backend import Array
from ...geometry.layout import Layout

Pair = tuple[Array, Array]


class Tensor:
    """The buffers of a solve, and views that show their parts by leaf.

    Args:
        layout: The leaves.
        columns: The number of right-hand sides.
        forward: Per axis, the matrix to the modes, with its transpose.
        backward: The same for the way back.
        dtype: Theirs.
    """

    def __init__(
        self, layout: Layout, columns: int, forward: list[Pair], backward: list[Pair], dtype: Any
    ) -> None:
        self._layout, self._backend = layout, layout.backend
        shape = [columns, *(matrix.shape[1] for matrix, _ in forward)]
        # Where the extra layers cross, it stays zero for good.
        arrays = [self._backend.zeros(tuple(shape), dtype)]
        products = [
            (axis, pair) for pairs in (forward, backward) for axis, pair in enumerate(pairs, 1)
        ]
        shapes = []
        for axis, (matrix, _) in products:
            shape[axis] = len(matrix)
            shapes.append(tuple(shape))
        relay = self._backend.empty((2, max(map(math.prod, shapes))), dtype)
        arrays += [relay[k % 2, : math.prod(s)].reshape(s) for k, s in enumerate(shapes)]
        steps = [(pair, arrays[k], axis, arrays[k + 1]) for k, (axis, pair) in enumerate(products)]
        self._there, self._back = steps[: layout.ndim], steps[layout.ndim :]
        self._modes = arrays[layout.ndim]
        self._interior_in, self._interior_out = map(self._interior, (arrays[0], arrays[-1]))
        self._layers_in, self._layers_out = (
            [self._layers(array, axis) for axis in range(layout.ndim)]
            for array in (arrays[0], arrays[-1])
        )

    def _interior(self, tensor: Array) -> Array:
        """`(columns, *leaves, n, ...)`."""
        layout, n = self._layout, self._layout.p - 2
        inside = tensor[(slice(None), *(slice(count * n) for count in layout.shape))]
        split = inside.reshape(len(tensor), *(k for count in layout.shape for k in (count, n)))
        return split.transpose(0, *range(1, split.ndim, 2), *range(2, split.ndim, 2))

    def _layers(self, tensor: Array, axis: int) -> Array:
        """`(columns, *leaves, n, ...)`, with layers in place of the leaves along `axis`."""
        layout, n = self._layout, self._layout.p - 2
        index = [slice(count * n) for count in layout.shape]
        index[axis] = slice(layout.shape[axis] * n, None)
        layers = tensor[(slice(None), *index)]
        sizes = [(count, n) for count in layout.shape]
        sizes[axis] = layers.shape[1 + axis], 1
        split = layers.reshape(len(tensor), *(k for pair in sizes for k in pair))
        within = [2 + 2 * a for a in range(layout.ndim) if a != axis]
        return split.transpose(0, *range(1, split.ndim, 2), *within, 2 + 2 * axis)[..., 0]

    def _by_side(self, faces: Array, axis: int, end: int) -> Array:
        layout = self._layout
        shape = -1, *layout.shape, layout.sides, *(layout.p - 2,) * (layout.ndim - 1)
        return faces.reshape(shape)[(*(slice(None),) * (1 + layout.ndim), 2 * axis + end)]

    def write_interior(self, values: Array) -> None:
        """From `(..., leaves, interior_size)`."""
        self._backend.copy(values.reshape(self._interior_in.shape), self._interior_in)

    def write_walls(self, data: Array, gain: Array, lead: tuple[int, ...]) -> None:
        """Write `data * gain`, which broadcasts to `(*lead, wall faces, face_size)`."""
        start = 0
        for axis, layers in enumerate(self._layers_in):
            if layers.size:
                # Wall faces are numbered side after side.
                target = self._backend.xp.moveaxis(layers, 1 + axis, 1)
                stop = start + 2 * self._layout.count // self._layout.shape[axis]
                values = data[..., start:stop, :].reshape(*data.shape[:-2], *target.shape[1:])
                factor = gain[start:stop].reshape(target.shape[1:])
                np.multiply(values, factor, out=target.reshape(*lead, *target.shape[1:]))
                start = stop

    def write_faces(self, by_slot: Array) -> None:
        """On each face, the sum over its slots of `(..., leaves, faces_size)`."""
        for axis, layers in enumerate(self._layers_in):
            before = (slice(None),) * (1 + axis)
            layers[(*before, slice(-1))] = self._by_side(by_slot, axis, 0)
            layers[(*before, -1)] = 0
            upper = layers[(*before, slice(1, None))]
            upper += self._by_side(by_slot, axis, 1)

    def to_modes(self) -> Array:
        """Transform along each axis, and return the result, `(columns, *modes)`."""
        for step in self._there:
            self._backend.along(*step)
        return self._modes

    def from_modes(self) -> None:
        """Transform back."""
        for step in self._back:
            self._backend.along(*step)

    def read_interior(self, out: Array) -> None:
        """To `(..., leaves, interior_size)`."""
        self._backend.copy(_like(self._interior_out, out), out.reshape(self._interior_out.shape))

    def read_faces(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """As `(*shape, faces_size)`."""
        faces = self._backend.empty((*shape, self._layout.faces_size), dtype)
        for axis, layers in enumerate(self._layers_out):
            for end, part in enumerate((slice(-1), slice(1, None))):
                self._by_side(faces, axis, end)[...] = _like(
                    layers[(*(slice(None),) * (1 + axis), part)], faces
                )
        return faces


def _like(values: Array, target: Array) -> Array:
    """A real problem can have complex eigenvectors."""
    return values if values.dtype == target.dtype else values.real
