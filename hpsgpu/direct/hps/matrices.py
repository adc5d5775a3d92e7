"""The tree on leaves that come as whole matrices, a few of which change at a time."""

from functools import reduce
from operator import or_

import numpy as np

from ...backend import Array, Program, run
from ...backend.kernels import Sum, Term, copy
from ...geometry.faces import SideMap
from ...geometry.layout import Layout
from .build import Build
from .merges import WallTerms
from .skeleton import Plan, Skeleton
from .tree import Child, Group


class MatrixTree:
    """See `MatrixSolver`. With `i` for a leaf's interior and `f` for its faces, it keeps

    inverse = -inv(M_ii),    from_faces = M_fi @ inverse,    DtN = M_ff + from_faces @ M_if.
    """

    def __init__(
        self, layout: Layout, components: int, plan: Plan, walls: WallTerms, sides: SideMap
    ) -> None:
        self._layout, self._plan, self._walls, self._sides = layout, plan, walls, sides
        self._backend, count = layout.backend, layout.count
        m, e = components * layout.interior_size, components * layout.faces_size
        self._m, empty = m, layout.backend.empty
        self._inverse, self._to_flux = empty((count, m, m), float), empty((count, m, e), float)
        self._from_faces, self._dtn = empty((count, e, m), float), empty((count, e, e), float)
        self._rows, self._change = empty((2, 1, count, m + e), float)
        self._build: Build | None = None

    def update(self, leaves: Array, matrices: Array) -> None:
        backend, m, count = self._backend, self._m, len(matrices)
        e = matrices.shape[1] - m
        inverse, from_faces = (
            backend.empty((count, m, m), float),
            backend.empty((count, e, m), float),
        )
        dtn, to_flux = matrices[:, m:, m:].copy(), matrices[:, :m, m:]

        def condense(part: slice) -> None:
            run(
                backend,
                backend.plan_invert(-matrices[part, :m, :m], inverse[part]),
                backend.plan_apply(matrices[part, m:, :m], inverse[part], from_faces[part]),
                backend.plan_apply(from_faces[part], to_flux[part], dtn[part], add=True),
            )

        backend.in_chunks(condense, count, 8 * (m + e) ** 2)
        self._inverse[leaves], self._from_faces[leaves] = inverse, from_faces
        self._to_flux[leaves], self._dtn[leaves] = to_flux, dtn

    def _mark(self, due: dict[Group, np.ndarray]) -> None:
        """Flag the boxes that hold a leaf which has changed."""
        for group, flags in due.items():
            if group.children:
                flags[:] = reduce(or_, (due[each.group][each.batch] for each in group.children))

    def merge(self, is_changed: np.ndarray | None) -> None:
        groups = self._plan.tree.groups
        if self._build and self._build.keeps:
            if due := self._build.due:
                due[groups[0]][:] = True if is_changed is None else is_changed
                self._mark(due)
            return self._build.repeat(1, 0)
        # Ranks exchange their operators while a build is planned.
        build = self._build = Build(self._backend, 1, 0, keeps=self._layout.ranks.size == 1)
        if build.keeps and all(isinstance(c, Child) for group in groups for c in group.children):
            build.due = {group: np.ones(group.batches.count, np.int64) for group in groups}
        dtn = self._dtn
        if self._layout.side_matrices:
            dtn = self._backend.empty(dtn.shape, float)
            build.run([copy(self._dtn, dtn[None]), *self._sides.plan_operators(dtn)])
        skeleton = Skeleton(build, self._plan, self._walls, [dtn], np.dtype(float))
        buffer, passes = skeleton.passes(1)
        (rows, jumps), (inside, faces) = (
            (each[..., : self._m], each[..., self._m :]) for each in (self._rows, self._change)
        )
        flux, on_sides = buffer.leaf_flux, buffer.leaf_faces
        steps = [
            Sum([Term(rows, matrix=self._inverse)], inside),
            Sum([Term(inside, matrix=self._to_flux), Term(jumps)], flux),
            *self._sides.plan("to_face", flux),
            *skeleton.impose(buffer, None),
            *passes,
            buffer.plan_leaves(on_sides),
            *self._sides.plan("to_side", on_sides),
            copy(on_sides, faces),
            Sum([Term(faces, matrix=self._from_faces)], inside, add=True),
        ]
        self._solve = Program(self._backend, steps)
        return None

    def solve(self, rows: Array) -> Array:
        self._rows[0] = rows
        self._solve()
        return self._change[0]
