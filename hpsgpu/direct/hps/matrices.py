"""The tree on leaves that come as whole matrices, a few of which change at a time."""

from functools import partial

import numpy as np

from ...backend import Array, Program, run
from ...backend.kernels import Sum, Term, copy
from ...discrete.system import ContactRows
from ...geometry.faces import SideMap
from ...geometry.layout import Layout
from ..contacts import ContactElimination
from .build import Build
from .merges import WallTerms
from .skeleton import Plan, Skeleton
from .tree import Child, Group


class _Changes:
    """Which boxes hold a leaf that has changed. Each box must be a batch of its own.

    Attributes:
        due: For `Build`. It is empty unless the boxes are a lattice's; a mesh merges them all.
    """

    def __init__(self, groups: list[Group]) -> None:
        ends = np.cumsum([0, *(group.batches.count for group in groups)])
        self._flags, self._lines = np.ones(ends[-1], np.int64), np.arange(ends[1])[None]
        self.due: dict[Group, np.ndarray] = {}
        starts, parents = dict(zip(groups, ends, strict=False)), np.arange(ends[-1])
        for group in groups:
            for child in group.children:
                if not isinstance(child, Child):
                    return
                boxes = np.arange(group.batches.count)
                parents[starts[child.group] + child.batch] = starts[group] + boxes
        while (parents[self._lines[-1]] != self._lines[-1]).any():  # from each leaf to the root
            self._lines = np.vstack([self._lines, parents[self._lines[-1]]])
        self.due = dict(zip(groups, np.split(self._flags, ends[1:-1]), strict=True))

    def mark(self, is_changed: np.ndarray | None) -> None:
        """For these leaves, or for all."""
        self._flags[:] = is_changed is None
        if is_changed is not None:
            self._flags[self._lines[:, is_changed]] = 1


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
        self._changes = _Changes(plan.tree.groups)
        self._contacts = (
            ContactElimination(layout, components, np.dtype(float)) if layout.contacts else None
        )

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

    def merge(self, is_changed: np.ndarray | None, contacts: ContactRows | None) -> None:
        if self._contacts and contacts:
            self._contacts.take(contacts)
            is_changed = None
        if self._build and self._build.keeps:
            self._changes.mark(is_changed)
            return self._build.repeat(1, 0)
        # Ranks exchange their operators while a build is planned.
        build = self._build = Build(self._backend, 1, 0, keeps=self._layout.ranks.size == 1)
        build.due = self._changes.due if build.keeps else {}
        dtn = self._dtn
        if self._layout.side_matrices or self._contacts:
            dtn = self._backend.empty(dtn.shape, float)
            build.run([copy(self._dtn, dtn[None])])
            if self._contacts:
                own = dtn, self._backend.asarray(self._contacts.leaves)
                build.run([partial(self._contacts.eliminate, own, own)])
            build.run(self._sides.plan_operators(dtn) if self._layout.side_matrices else [])
        skeleton = Skeleton(build, self._plan, self._walls, [dtn], np.dtype(float))
        buffer, passes = skeleton.passes(1)
        (rows, jumps), (inside, faces) = (
            (each[..., : self._m], each[..., self._m :]) for each in (self._rows, self._change)
        )
        flux, on_sides = buffer.leaf_flux, buffer.leaf_faces
        up, down = self._contacts.plan(flux, jumps, on_sides) if self._contacts else ([], [])
        steps = [
            Sum([Term(rows, matrix=self._inverse)], inside),
            Sum([Term(inside, matrix=self._to_flux), *[Term(jumps)] * (not self._contacts)], flux),
            *up,
            *self._sides.plan("to_face", flux),
            *skeleton.impose(buffer, None),
            *passes,
            buffer.plan_leaves(on_sides),
            *self._sides.plan("to_side", on_sides),
            *down,
            copy(on_sides, faces),
            Sum([Term(faces, matrix=self._from_faces)], inside, add=True),
        ]
        self._solve = Program(self._backend, steps)
        return None

    def solve(self, rows: Array) -> Array:
        self._rows[0] = rows
        self._solve()
        return self._change[0]
