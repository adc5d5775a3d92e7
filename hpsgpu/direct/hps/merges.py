"""Joining boxes: the Schur complement of their Dirichlet-to-Neumann operators."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from ...backend import Array, Backend
from .precision import in_precision, keep
from .tree import Group


@dataclass(frozen=True)
class Merge:
    """One group's merges. The first axis counts batches: 1 where all boxes are alike."""

    jump_to_flux: Array  # (batches, interface, exterior): the way up
    to_interface: Array  # (batches, interface + exterior, interface): from jump and exterior, down


def merge(
    backend: Backend, group: Group, children: list[Array], wall_loss: Array, stored: np.dtype
) -> tuple[Merge, Array]:
    """The merges of `group` and its boxes' DtN operators, from those of the `children`.

    With `T` the sum of the children's operators, split into interface `i` and exterior `e`, no
    flux may be left on the interface: `u_i T_ii + u_e T_ei + jump = 0`.
    """
    count, dtype, width = group.batches.count, children[0].dtype, wall_loss.shape[1]
    i, e = group.interface.shape[1] * width, group.exterior.shape[1] * width
    result = Merge(backend.empty((count, i, e), stored), backend.empty((count, i + e, i), stored))
    dtn = backend.zeros((count, e, e), dtype) if not i else backend.empty((count, e, e), dtype)

    def work(part: slice) -> None:
        blocks = _Blocks(backend, group, children, part)
        if i:
            minus_ii = blocks.assemble("interface", "interface", (i, i))
            blocks.add_loss(minus_ii, wall_loss)
            minus_ii *= -1
            up, down = (in_precision(backend, a[part], dtype) for a in vars(result).values())
            inverse, from_exterior = down[:, :i], down[:, i:]
            backend.invert(minus_ii, inverse)
            del minus_ii
            if e:
                ei = blocks.assemble("exterior", "interface", (e, i))
                backend.apply(ei, inverse, from_exterior)
                backend.apply(inverse, blocks.assemble("interface", "exterior", (i, e)), up)
                backend.apply(ei, up, dtn[part])
            keep(up, result.jump_to_flux[part])
            keep(down, result.to_interface[part])
        blocks.add("exterior", "exterior", dtn[part])

    backend.in_chunks(work, count, max(1, (i + e) ** 2) * dtype.itemsize)
    return result, dtn


class _Blocks:
    """The sum of the children's operators, block by block, for some batches of a group."""

    def __init__(self, backend: Backend, group: Group, children: list[Array], part: slice) -> None:
        self._backend, self._group, self._part = backend, group, part
        self._operators = [
            select(backend, operators, child.batch[part])
            for child, operators in zip(group.children, children, strict=True)
        ]

    def assemble(self, rows: str, columns: str, shape: tuple[int, int]) -> Array:
        """The block from the values on `rows` to the flux on `columns`."""
        first = self._operators[0]
        block = self._backend.zeros((len(first), *shape), first.dtype)
        self.add(rows, columns, block)
        return block

    def add(self, rows: str, columns: str, target: Array) -> None:
        """Add that block to `target`."""
        for child, operators in zip(self._group.children, self._operators, strict=True):
            runs = {"interface": child.to_interface, "exterior": child.to_exterior}
            for (from_rows, to_rows), (from_columns, to_columns) in product(
                runs[rows], runs[columns]
            ):
                block = target[:, to_rows, to_columns]
                block += operators[:, from_rows, from_columns]

    def add_loss(self, ii: Array, wall_loss: Array) -> None:
        """Add the loss of the walls that these boxes close, on the diagonal."""
        if self._group.walls is not None:
            backend, width = self._backend, wall_loss.shape[1]
            places, faces = self._group.walls
            points = (places[:, None] * width + np.arange(width)).ravel()
            loss = backend.take(wall_loss, backend.asarray(faces[self._part]))
            diagonal = backend.asarray(points * (ii.shape[1] + 1))
            ii.reshape(len(ii), -1)[:, diagonal] += loss.reshape(len(ii), -1)


def select(backend: Backend, stack: Array, index: np.ndarray) -> Array:
    """`stack[index]`, as a view where the indices are consecutive."""
    if (np.diff(index) == 1).all():
        return stack[int(index[0]) : int(index[-1]) + 1]
    return backend.take(stack, backend.asarray(index))
