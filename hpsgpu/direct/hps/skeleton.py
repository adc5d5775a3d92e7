"""The problem that is left on the faces, once each leaf's interior is eliminated."""

from functools import partial

import numpy as np

from ...backend import Array, Program
from ...backend.kernels import Chain, Kernel, Scatter, Sum, Term, copy
from ...discrete.system import LinearSystem
from . import passes
from .buffer import FaceBuffer
from .merges import WallTerms
from .tree import Tree

_BUFFERS_KEPT = 4


class Plan:
    """A tree and its buffers. Systems that differ only in their numbers can share one."""

    def __init__(self, tree: Tree, dtype: np.dtype) -> None:
        self.tree, self.dtype = tree, dtype
        self._buffers: dict[int, FaceBuffer] = {}
        self._prepared: set[int] = set()

    def prepare(self, columns: int) -> None:
        """Make the buffer for this many right-hand sides now, and keep it for good."""
        self._prepared.add(columns)
        self.buffer(columns)

    def buffer(self, columns: int) -> FaceBuffer:
        """The buffer for this many right-hand sides."""
        if columns not in self._buffers:
            others = [count for count in self._buffers if count not in self._prepared]
            if len(others) >= _BUFFERS_KEPT:
                del self._buffers[others[0]]
            self._buffers[columns] = FaceBuffer(self.tree, columns, self.dtype)
        return self._buffers[columns]


class Skeleton:
    """Finds the face values that cancel the flux which the leaves' sources put on the faces.

    It takes the leaves' operators out of the list `dtn`, to free them.
    """

    def __init__(
        self, system: LinearSystem, plan: Plan, dtn: list[Array], stored: np.dtype
    ) -> None:
        tree, self._plan, leaves = plan.tree, plan, plan.tree.groups[0]
        self._backend = backend = tree.layout.backend
        rows = system.wall_rows
        # A fixed value is used as it is; any other is a share of the flux on its face.
        factor = np.where(rows.fixed[:, None], 1, -rows.weight).swapaxes(0, 1)
        self._data_factor = backend.asarray(factor, plan.dtype)
        lifted = leaves.batches.of[tree.lifted]
        lifted = lifted if lifted.any() else lifted[:1]
        self._lift = backend.asarray(backend.take(dtn[0], backend.asarray(lifted)), stored)
        robin = np.zeros((1 + system.walls.count, tree.width), rows.robin.dtype)
        robin[1:] = rows.robin.swapaxes(0, 1).reshape(-1, tree.width)
        free = np.append(True, ~rows.fixed)[:, None] + 0 * robin.real
        walls = WallTerms(*(backend.asarray(each, dtn[0].dtype) for each in (robin, free)))
        operators = passes.Operators(tree)
        operators.put(leaves, dtn.pop())
        self._merges = passes.build(tree, operators, walls, (stored, plan.dtype))
        merged = [operators for each in self._merges.values() for operators in vars(each).values()]
        self.stored = [self._lift, *merged]
        self._passes: tuple[FaceBuffer, Program] | None = None

    def passes(self, columns: int) -> tuple[FaceBuffer, Program]:
        """A buffer, and what takes the flux of its leaves up the tree and the solution down."""
        buffer = self._plan.buffer(columns)
        if self._passes is None or self._passes[0] is not buffer:
            upward = buffer.ascend(partial(passes.upward, self._merges))
            downward = buffer.descend(partial(passes.downward, self._merges))
            self._passes = buffer, Program(self._backend, [*upward, *downward])
        return self._passes

    def impose(self, buffer: FaceBuffer, data: Array) -> list[Kernel]:
        """Put boundary `data` into the buffer. Fixed values become a flux out of their leaves."""
        if not buffer.data.size:
            return []
        if data is None:
            return [copy(self._plan.tree.layout.leaf(self._plan.dtype).zero(), buffer.data)]
        target = buffer.data.reshape(len(buffer.data), *self._data_factor.shape)
        given = Sum([Term(data.transpose(1, 2, 0, 3), factors=(self._data_factor,))], target)
        if not self._lift.size:
            return [given]
        values, flux = buffer.lift.out, self._backend.empty(buffer.lift.out.shape, data.dtype)
        rows, found = (each.reshape(*each.shape[:2], -1) for each in (values, flux))
        product = Sum([Term(rows, matrix=self._lift[:, None])], found)
        added = Scatter(flux, buffer.lifted_rows, buffer.array, add=True)
        return [given, Chain([buffer.lift, product, added], [values, flux])]
