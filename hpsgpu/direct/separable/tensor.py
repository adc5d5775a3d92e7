"""Between values by leaf and the tensors that the transforms act on."""

import math
from functools import reduce
from typing import Any

import numpy as np

from ...backend import Array
from ...geometry.layout import Layout
from .lines import lattice_shape
from .transform import Transform, Variant


class Tensor:
    """The buffers of a solve. Each choice of a part along every axis is a piece of its own.

    Attributes:
        inputs: The pieces' right-hand sides, `(pieces, columns, *entries)`.
        outputs: Where their solutions go.
    """

    def __init__(
        self, layout: Layout, variant: Variant, axes: list[Transform], columns: int, dtype: Any
    ) -> None:
        self._layout, self._backend, self._columns = layout, layout.backend, columns
        backend = layout.backend
        inputs, outputs = [t.inputs for t in axes], [t.outputs for t in axes]
        count = math.prod(map(len, inputs))
        shapes = [(count, columns, *(p.shape[1] for p in each)) for each in (inputs, outputs)]
        self.inputs, self.outputs = (backend.empty(shape, dtype) for shape in shapes)
        self._unmixed_in, self._unmixed_out, self._butterfly = self.inputs, self.outputs, None
        if count > 1:
            signs = [np.array([[1, 1], [1, -1]]) for pairs in inputs if len(pairs) == 2]
            self._butterfly = backend.asarray(reduce(np.kron, signs), dtype)
            room = backend.empty((max(map(math.prod, shapes)),), dtype)
            self._unmixed_in, self._unmixed_out = (room[: math.prod(s)].reshape(s) for s in shapes)
        self._plan_input(variant, inputs)
        self._plan_output(variant, outputs)

    def _plan_input(self, variant: Variant, inputs: list[np.ndarray]) -> None:
        layout, backend, columns = self._layout, self._backend, self._columns
        size = layout.count * layout.interior_size
        number = np.full([pairs.max() + 1 for pairs in inputs], -1)
        inside = _interior(layout, number)
        inside[...] = np.arange(size).reshape(inside.shape)
        number = _folded(number, inputs)
        self._from_interior = backend.asarray(_for_columns(np.maximum(number, 0), columns, size))
        if variant.given == "none":
            return
        sources = _layer_sources(layout, [pairs.max() + 1 for pairs in inputs], variant.given)
        width = 2 + max(int(each.max()) for each in sources)
        # Where layers cross, they take the 0 at the end of what is known.
        self._known = backend.zeros((columns, width), self.inputs.dtype)
        targets = np.flatnonzero(np.broadcast_to(number[:, None] < 0, self._from_interior.shape))
        table = [_for_columns(_folded(s, inputs) % width, columns, width) for s in sources]
        self._targets = backend.asarray(targets)
        self._sources = backend.asarray(np.array([each.ravel()[targets] for each in table]))
        self._terms = backend.empty((len(table), len(targets), 1), self.inputs.dtype)
        self._sums = backend.empty((len(targets), 1), self.inputs.dtype)

    def _plan_output(self, variant: Variant, outputs: list[np.ndarray]) -> None:
        layout, size = self._layout, math.prod(self.outputs.shape[2:])
        place = np.zeros((1,) * layout.ndim, np.intp)
        pieces, entries = self._columns * size * len(self.outputs), size
        for axis, pairs in enumerate(outputs):
            pieces, entries = pieces // len(pairs), entries // pairs.shape[1]
            along = np.empty(pairs.max() + 1, np.intp)
            starts = pieces * np.arange(len(pairs))
            along[pairs] = np.add.outer(starts, entries * np.arange(pairs.shape[1]))
            if variant.faces and layout.domain.periodic[axis]:  # the last face is the first
                along[-1] = along[-1 - lattice_shape(layout)[axis]]
            place = place + along.reshape(-1, *(1,) * (layout.ndim - 1 - axis))
        columns = size * np.arange(self._columns)[:, None]
        self._to_interior = self._backend.asarray(columns + _interior(layout, place).ravel())
        if variant.faces:
            faces = np.empty((layout.count, layout.faces_size), np.intp)
            for side in range(layout.sides):
                _side(layout, faces, side)[...] = _beside(layout, place, side)
            self._to_faces = self._backend.asarray(columns + faces.ravel())

    def write(self, rhs: Array, known: Array, gain: Array) -> None:
        """Fill `inputs` from `rhs`, and from `known * gain` on walls or all sides."""
        backend, flat = self._backend, self._unmixed_in.reshape(-1)
        given = backend.asarray(rhs, flat.dtype).reshape(-1)
        backend.gather(given, self._from_interior, self._unmixed_in)
        if known is not None:
            scaled = self._known[:, :-1].reshape(*rhs.shape[:-2], *known.shape[-2:])
            np.multiply(known, gain, out=scaled)
            backend.gather_sum(self._known.reshape(-1, 1), self._sources, self._terms, self._sums)
            flat[self._targets] = self._sums[:, 0]
        self._mix(self._unmixed_in, self.inputs)

    def read(self, interior: Array, faces: Array) -> None:
        """From `outputs` to the `interior`, and to the `faces` unless that is `None`."""
        self._mix(self.outputs, self._unmixed_out)
        self._read(self._to_interior, interior)
        if faces is not None:
            self._read(self._to_faces, faces)

    def _mix(self, values: Array, out: Array) -> None:
        if self._butterfly is not None:
            shape = 1, len(values), -1
            self._backend.transform(self._butterfly, values.reshape(shape), out.reshape(shape))

    def _read(self, index: Array, out: Array) -> None:
        flat, target = self._unmixed_out.reshape(-1), out.reshape(index.shape)
        if flat.dtype == out.dtype:
            self._backend.gather(flat, index, target)
        else:  # a real problem can have complex eigenvectors
            target[...] = self._backend.take(flat, index).real


def _folded(tensor: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """`(pieces, *entries)`."""
    for axis, pairs in reversed(list(enumerate(axes))):
        tensor = tensor.take(pairs, axis)
    by_part = tensor.transpose(*range(0, tensor.ndim, 2), *range(1, tensor.ndim, 2))
    return by_part.reshape(-1, *by_part.shape[len(axes) :])


def _for_columns(index: np.ndarray, columns: int, stride: int) -> np.ndarray:
    """`(pieces, columns, *entries)`."""
    offsets = stride * np.arange(columns).reshape(-1, *(1,) * (index.ndim - 1))
    return np.asarray(index[:, None] + offsets)


def _layer_sources(layout: Layout, shape: list[int], given: str) -> list[np.ndarray]:
    """Tensors with the numbers of the known values that each layer is the sum of; -1 for none."""
    sources = [np.full(shape, -1) for _ in range(1 + (given == "faces"))]
    sides, start = np.arange(layout.count * layout.faces_size), 0
    for side in range(layout.sides):
        axis, end = divmod(side, 2)
        if given == "faces":
            _beside(layout, sources[end], side)[...] = _side(layout, sides, side)
        elif not layout.domain.periodic[axis]:  # wall faces are numbered side after side
            wall = _beside(layout, sources[0], side)
            wall[...] = start + np.arange(wall.size).reshape(wall.shape)
            start += wall.size
    return sources


def _interior(layout: Layout, tensor: np.ndarray) -> np.ndarray:
    """A view `(*leaves, n, ...)`."""
    n = layout.p - 2
    inside = tensor[tuple(slice(count * n) for count in lattice_shape(layout))]
    split = inside.reshape([k for count in lattice_shape(layout) for k in (count, n)])
    return split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2))


def _beside(layout: Layout, tensor: np.ndarray, side: int) -> np.ndarray:
    """A view of the layers on one side of the leaves that have any, shaped like `_side`."""
    (axis, end), n = divmod(side, 2), layout.p - 2
    index = [slice(count * n) for count in lattice_shape(layout)]
    index[axis] = slice(lattice_shape(layout)[axis] * n + end, tensor.shape[axis] - 1 + end)
    layers, sizes = tensor[tuple(index)], [(count, n) for count in lattice_shape(layout)]
    sizes[axis] = layers.shape[axis], 1
    split = layers.reshape([k for pair in sizes for k in pair])
    within = [1 + 2 * a for a in range(layout.ndim) if a != axis]
    return split.transpose(*range(0, split.ndim, 2), *within, 1 + 2 * axis)[..., 0]


def _side(layout: Layout, faces: np.ndarray, side: int) -> np.ndarray:
    """A view `(*leaves, n, ...)` of one side of values by leaf."""
    face = (layout.p - 2,) * (layout.ndim - 1)
    by_side = faces.reshape(*lattice_shape(layout), layout.sides, *face)
    return np.moveaxis(by_side, layout.ndim, 0)[side, ...]
