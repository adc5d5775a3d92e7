"""Joining boxes: the Schur complement of their Dirichlet-to-Neumann (DtN) operators."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ...backend import Array, Backend, run
from ...backend.kernels import Gather
from ...discrete.system import LinearSystem
from .precision import Dtypes, in_precision, keep
from .tree import Child, Group, ScatteredChild

_KEPT_INDICES = 100_000  # from one build to the next; more would outgrow the operators


@dataclass(frozen=True)
class Merge:
    """One group's merges. The first axis counts batches: 1 where all boxes are alike."""

    jump_to_flux: Array  # (batches, interface, exterior): the way up
    to_interface: Array  # (batches, interface + exterior, interface): from jump and exterior, down


class WallTerms:
    """A system's wall rows, for operators that are `built` in one dtype and `working` in another.

    Attributes:
        robin: `(1 + wall faces, width)`: what the wall's condition adds to the diagonal. The first
            row is for faces that are not on a wall.
        free: In the same shape, 0 on a fixed face and 1 elsewhere.
        of_data: `(wall faces, components, face_size)`. A fixed value is used as it is; any other
            is this share of the flux on its face.
    """

    def __init__(self, system: LinearSystem, built: np.dtype, working: np.dtype) -> None:
        rows, upload = system.wall_rows, system.layout.backend.asarray
        robin = np.zeros((1 + system.walls.count, *rows.robin.shape[::2]), built)
        robin[1:] = rows.robin.swapaxes(0, 1)
        self.robin = upload(robin.reshape(len(robin), -1))
        self.free = upload(np.append(True, ~rows.fixed)[:, None].repeat(robin[0].size, 1), built)
        self.of_data = upload(
            np.where(rows.fixed[:, None], 1, -rows.weight).swapaxes(0, 1), working
        )


def merge(
    backend: Backend, group: Group, children: list[Array], walls: WallTerms, dtypes: Dtypes
) -> tuple[Merge, Array]:
    """The merges of `group` and its boxes' DtN operators, from those of the `children`.

    Let `T` be the sum of the children's operators, split into interface `i` and exterior `e`. The
    flux on the interface must vanish: `u_i T_ii + u_e T_ei + jump = 0`. So the parent's operator is
    `T_ee - T_ei inv(T_ii) T_ie`.
    """
    count, dtype, width = group.batches.count, children[0].dtype, walls.robin.shape[1]
    stored, working = dtypes
    i, e = group.interface.shape[1] * width, group.exterior.shape[1] * width
    result = Merge(backend.empty((count, i, e), stored), backend.empty((count, i + e, i), stored))
    dtn = backend.zeros((count, e, e), dtype) if not i else backend.empty((count, e, e), dtype)

    def work(part: slice) -> None:
        blocks = _Blocks(backend, group, children, part, width)
        if i:
            up, down = (in_precision(backend, a[part], dtype) for a in vars(result).values())
            inverse, from_exterior = down[:, :i], down[:, i:]
            numbers = None if group.walls is None else backend.asarray(group.walls[part] + 1)
            ii = blocks.assemble("interface", "interface", (i, i))
            _invert(backend, ii, walls, numbers, inverse)
            del ii
            if e:
                ei = blocks.assemble("exterior", "interface", (e, i))
                backend.apply(ei, inverse, from_exterior)
                backend.apply(inverse, blocks.assemble("interface", "exterior", (i, e)), up)
                backend.apply(ei, up, dtn[part])
            keep(up, result.jump_to_flux[part], working)
            keep(down, result.to_interface[part], working)
        blocks.add("exterior", "exterior", dtn[part])

    backend.in_chunks(work, count, max(1, (i + e) ** 2) * dtype.itemsize)
    return result, dtn


def _invert(backend: Backend, ii: Array, walls: WallTerms, numbers: Array, out: Array) -> None:
    """Write `-inv(T_ii)` to `out`, with zero in the rows and columns of fixed faces."""
    free = None
    if numbers is not None:
        robin, free = (
            backend.take(a, numbers).reshape(len(ii), -1) for a in (walls.robin, walls.free)
        )
        ii *= free[:, None]
        ii *= free[:, :, None]
        diagonal = ii.reshape(len(ii), -1)[:, :: ii.shape[1] + 1]
        diagonal += robin + (1 - free)
    ii *= -1
    backend.invert(ii, out)
    if free is not None:
        out *= free[:, None]


class _Blocks:
    """The sum of the children's operators, block by block, for some batches of a group."""

    def __init__(
        self, backend: Backend, group: Group, children: list[Array], part: slice, width: int
    ) -> None:
        self._backend, self._part, self._width = backend, part, width
        self._dtype = children[0].dtype
        self._count = len(range(group.batches.count)[part])
        self._children = [
            (c, select(backend, stack, c.batch[part]) if isinstance(c, Child) else stack)
            for c, stack in zip(group.children, children, strict=True)
        ]

    def assemble(self, rows: str, columns: str, shape: tuple[int, int]) -> Array:
        """The block from the values on `rows` to the flux on `columns`."""
        block = self._backend.zeros((self._count, *shape), self._dtype)
        self.add(rows, columns, block)
        return block

    def add(self, rows: str, columns: str, target: Array) -> None:
        """Add that block to `target`."""
        for child, operators in self._children:
            if isinstance(child, ScatteredChild):
                self._add_scattered(child, operators, rows, columns, target)
                continue
            pairs = product(child.runs[rows], child.runs[columns])
            for (from_rows, to_rows), (from_columns, to_columns) in pairs:
                block = target[:, to_rows, to_columns]
                block += operators[:, from_rows, from_columns]

    def _add_scattered(
        self, child: ScatteredChild, operators: Array, rows: str, columns: str, target: Array
    ) -> None:
        backend, width, faces = self._backend, self._width, operators.shape[1] // self._width
        if not (target.size and faces):
            return
        key = rows, columns, self._part.start, self._part.stop
        if (index := child.known.get(key)) is None:
            index = backend.asarray(self._index(child, rows, columns, faces))
            if index.size < _KEPT_INDICES:
                child.known[key] = index
        values = backend.empty((*index.shape[1:], width), self._dtype)
        run(backend, Gather(operators.reshape(-1, width), index, values))
        target += values.reshape(target.shape)

    def _index(self, child: ScatteredChild, rows: str, columns: str, faces: int) -> np.ndarray:
        """Each entry stands for the part of a matrix row that belongs to one face."""
        first, a = np.divmod(child.sources[rows][:, None, self._part, :, None, None], faces)
        second, b = np.divmod(child.sources[columns][:, self._part, None, None], faces)
        row = (child.batch[first] * faces + a) * self._width + np.arange(self._width)[:, None]
        index = np.where((first == second) & (first >= 0), row * faces + b, -1)
        return index.reshape(-1, self._count, index.shape[3] * self._width, index.shape[-1])


def select(backend: Backend, stack: Array, index: np.ndarray) -> Array:
    """`stack[index]`, as a view where the indices are consecutive."""
    if (index[1:] == index[:-1] + 1).all():
        return stack[int(index[0]) : int(index[-1]) + 1]
    return backend.take(stack, backend.asarray(index))
