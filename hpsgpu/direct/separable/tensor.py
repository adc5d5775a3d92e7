"""Between values by leaf and the tensors that the transforms act on."""

import math
from typing import Any

import numpy as np

from ...backend import Array
from ...backend.kernels import Gather, Kernel, Scatter, Sum, Term, view
from ...geometry.layout import Layout
from .lines import lattice_shape
from .transform import Transform, Variant


class Tensor:
    """The values of a solve, with the entries along each axis in the order of its transform.

    Attributes:
        inputs: The right-hand sides, `(columns, *entries)`.
        outputs: Where their solutions go. It may be the same array.
    """

    def __init__(
        self, layout: Layout, variant: Variant, axes: list[Transform], columns: int, dtype: Any
    ) -> None:
        self._layout, self._backend, self._columns = layout, layout.backend, columns
        backend = layout.backend
        inputs, outputs = [t.inputs for t in axes], [t.outputs for t in axes]
        self.inputs = self.outputs = backend.empty((columns, *map(len, inputs)), dtype)
        if (shape := (columns, *map(len, outputs))) != self.inputs.shape:
            self.outputs = backend.empty(shape, dtype)
        self._plan_input(variant, inputs)
        self._plan_output(variant, outputs)

    def _plan_input(self, variant: Variant, inputs: list[np.ndarray]) -> None:
        layout, backend, columns = self._layout, self._backend, self._columns
        size = layout.count * layout.interior_size
        number = np.full([images.max() + 1 for images in inputs], -1)
        inside = _interior(layout, number)
        inside[...] = np.arange(size).reshape(inside.shape)
        rows = _for_columns(_in_order(number, inputs), columns, size)
        slabs = len(inputs[0]) if layout.ndim > 1 else 1
        self._from_interior = backend.asarray(rows.reshape(columns, slabs, -1))
        if variant.given == "none":
            return
        sources = _layer_sources(layout, [images.max() + 1 for images in inputs], variant.given)
        width = 1 + max(int(each.max()) for each in sources)
        self._known = backend.zeros((columns, width), self.inputs.dtype)
        targets = np.flatnonzero(rows < 0)
        table = [_for_columns(_in_order(s, inputs), columns, width) for s in sources]
        self._targets = backend.asarray(targets)
        self._sources = backend.asarray(
            np.array([each.ravel()[targets] for each in table])[:, None, None]
        )

    def _plan_output(self, variant: Variant, outputs: list[np.ndarray]) -> None:
        layout, size = self._layout, math.prod(self.outputs.shape[1:])
        place = np.zeros((1,) * layout.ndim, np.intp)
        for axis, images in enumerate(outputs):
            along = np.empty(images.max() + 1, np.intp)
            along[images] = math.prod(self.outputs.shape[axis + 2 :]) * np.arange(len(images))
            if variant.faces and layout.domain.periodic[axis]:  # the last face is the first
                along[-1] = along[-1 - lattice_shape(layout)[axis]]
            place = place + along.reshape(-1, *(1,) * (layout.ndim - 1 - axis))
        columns = size * np.arange(self._columns)[:, None]
        self._places = [self._backend.asarray(columns + _interior(layout, place).ravel())]
        if variant.faces:
            faces = np.empty((layout.count, layout.faces_size), np.intp)
            for side in range(layout.sides):
                _side(layout, faces, side)[...] = _beside(layout, place, side)
            self._places.append(self._backend.asarray(columns + faces.ravel()))

    def write(self, rhs: Term, known: list[Kernel]) -> list[Kernel]:
        """Fill `inputs` from `rhs`, and from what the kernels `known` write to `self.known`."""
        backend, flat = self._backend, self.inputs.reshape(-1, 1)
        given, kernels = rhs.values, [*known]
        if rhs.factors or not given.flags.c_contiguous or given.dtype != flat.dtype:
            given = backend.zeros(given.shape, flat.dtype)
            kernels.append(Sum([rhs], _as(given, rhs.values.dtype)))
        entries = flat.reshape(*self._from_interior.shape, 1)
        kernels.append(Gather(given.reshape(-1, 1), self._from_interior, entries))
        if known:
            sums = backend.empty((1, 1, len(self._targets), 1), flat.dtype)
            kernels.append(Gather(self._known.reshape(-1, 1), self._sources, sums))
            kernels.append(Scatter(sums, self._targets, flat))
        return kernels

    def known(self, dtype: np.dtype, *shape: int) -> Array:
        """Where the right-hand sides of the faces' equations go: on the walls, or on all sides."""
        return _as(self._known.reshape(shape), dtype)

    def read(self, interior: Array, faces: Array) -> list[Kernel]:
        """From `outputs` to the `interior`, and to the `faces` unless that is `None`."""
        kernels: list[Kernel] = []
        flat = _as(self.outputs.reshape(-1, 1), interior.dtype)
        for out, index in zip((interior, faces), self._places, strict=False):
            if out is not None:
                rows = index.reshape(self._columns, *out.shape[-2:])
                kernels.append(Gather(flat, rows, view(out, *rows.shape, 1)))
        return kernels


def _as(values: Array, dtype: np.dtype) -> Array:
    """A real problem can have complex eigenvectors. Its arrays are then the real parts."""
    return values if values.dtype == dtype else values.real


def _in_order(tensor: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    for axis, images in enumerate(axes):
        tensor = tensor.take(images, axis)
    return tensor


def _for_columns(index: np.ndarray, columns: int, stride: int) -> np.ndarray:
    """`(columns, *entries)`, in which -1 stays."""
    return np.where(index < 0, -1, np.add.outer(stride * np.arange(columns), index))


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
