"""The problem that is left on the faces, once each leaf's interior is eliminated."""

from functools import partial

import numpy as np

from ...backend import Array, Step
from ...backend.kernels import Chain, Kernel, Scatter, Sum, Term, copy
from . import passes
from .buffer import FaceBuffer
from .build import Build
from .merges import WallTerms
from .precision import in_precision, plan_keep
from .tree import Tree

_BUFFERS_KEPT = 4


class Plan:
    """A tree and its buffers. Systems that differ only in their numbers can share one.

    Attributes:
        lifted: The batches of the leaves that have a fixed face.
    """

    def __init__(self, tree: Tree, dtype: np.dtype) -> None:
        self.tree, self.dtype = tree, dtype
        lifted = tree.groups[0].batches.of[tree.lifted]
        self.lifted = tree.layout.backend.asarray(lifted if lifted.any() else lifted[:1])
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
        self, build: Build, plan: Plan, walls: WallTerms, dtn: list[Array], stored: np.dtype
    ) -> None:
        tree, self._plan, leaves = plan.tree, plan, plan.tree.groups[0]
        self._backend, self._data_factor = tree.layout.backend, walls.of_data
        self._lift = build.backend.empty((len(plan.lifted), *dtn[0].shape[1:]), stored)
        lift = in_precision(build.backend, self._lift, dtn[0].dtype)
        build.run(
            [
                partial(build.backend.gather, dtn[0], plan.lifted, lift),
                *plan_keep(lift, self._lift, plan.dtype),
            ]
        )
        operators = passes.Operators(tree)
        operators.put(leaves, dtn.pop())
        self._merges = passes.merge_all(build, tree, operators, walls, (stored, plan.dtype))
        merged = [operators for each in self._merges.values() for operators in vars(each).values()]
        self.stored = [self._lift, *merged]
        self._passes: tuple[FaceBuffer, list[Step]] | None = None

    def passes(self, columns: int) -> tuple[FaceBuffer, list[Step]]:
        """A buffer, and what takes the flux of its leaves up the tree and the solution down."""
        buffer = self._plan.buffer(columns)
        if self._passes is None or self._passes[0] is not buffer:
            upward = buffer.ascend(partial(passes.upward, self._merges))
            downward = buffer.descend(partial(passes.downward, self._merges))
            self._passes = buffer, [*upward, *downward]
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
