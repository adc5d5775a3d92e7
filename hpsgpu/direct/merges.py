"""Joining boxes: the Schur complement of their Dirichlet-to-Neumann operators."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backend import Array, Backend
from .tree import Group, Run


@dataclass(frozen=True)
class Merge:
    """One group's merges. The first axis counts batches: 1 where all boxes are alike."""

    jump_to_flux: Array  # (batches, interface, exterior): the way up
    to_interface: Array  # (batches, interface + exterior, interface): from jump and exterior, down


def merge(
    backend: Backend, group: Group, children: list[Array], wall_loss: Array, face_size: int
) -> tuple[Merge, Array]:
    """The merges of `group` and its boxes' DtN operators, from those of the `children`.

    With `T` the sum of the children's operators, split into interface `i` and exterior `e`, no
    flux may be left on the interface: `u_i T_ii + u_e T_ei + jump = 0`.
    """
    count, dtype = group.batches.count, children[0].dtype
    i, e = group.interface.shape[1] * face_size, group.exterior.shape[1] * face_size
    result = Merge(backend.empty((count, i, e), dtype), backend.empty((count, i + e, i), dtype))
    dtn = backend.empty((count, e, e), dtype)

    def work(part: slice) -> None:
        boxes = part.stop - part.start
        ii, ie, ei = (backend.zeros((boxes, *shape), dtype) for shape in ((i, i), (i, e), (e, i)))
        inverse, ee = result.to_interface[part, :i], dtn[part]
        parts = [
            (child, select(backend, operators, child.batch[part]))
            for child, operators in zip(group.children, children, strict=True)
        ]
        for child, operators in parts:
            _add_blocks(ii, operators, child.to_interface, child.to_interface)
            _add_blocks(ie, operators, child.to_interface, child.to_exterior)
            _add_blocks(ei, operators, child.to_exterior, child.to_interface)
        if group.walls is not None:
            places, faces = group.walls
            points = (places[:, None] * face_size + np.arange(face_size)).ravel()
            loss = backend.take(wall_loss, backend.asarray(faces[part]))
            ii.reshape(boxes, -1)[:, backend.asarray(points * (i + 1))] += loss.reshape(boxes, -1)
        if i:
            ii *= -1
            backend.invert(ii, inverse)
        if i and e:
            backend.apply(ei, inverse, result.to_interface[part, i:])
            backend.apply(inverse, ie, result.jump_to_flux[part])
            backend.apply(ei, result.jump_to_flux[part], ee)
        else:
            ee[...] = 0
        for child, operators in parts:
            _add_blocks(ee, operators, child.to_exterior, child.to_exterior)

    backend.in_chunks(work, count, max(1, (i + e) ** 2) * dtype.itemsize)
    return result, dtn


def select(backend: Backend, stack: Array, index: np.ndarray) -> Array:
    """`stack[index]`, as a view where the indices are consecutive."""
    if (np.diff(index) == 1).all():
        return stack[int(index[0]) : int(index[-1]) + 1]
    return backend.take(stack, backend.asarray(index))


def _add_blocks(target: Array, source: Array, rows: list[Run], columns: list[Run]) -> None:
    for from_rows, to_rows in rows:
        for from_columns, to_columns in columns:
            block = target[:, to_rows, to_columns]
            block += source[:, from_rows, from_columns]
