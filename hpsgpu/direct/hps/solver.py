"""The tree as a linear solver."""

from collections.abc import Hashable
from functools import cached_property, partial

import numpy as np

from ...backend import Array, Step
from ...backend.kernels import Kernel, Sum, Term, copy
from ...discrete.collocation import Collocation
from ...discrete.solvers import Footprint, LinearSolver, Solve
from ...discrete.system import LinearSystem
from ...geometry.faces import SideMap
from ...geometry.meshes.tables import MeshLayout
from ...geometry.tables import GridLayout
from ..contacts import ContactElimination, by_leaf
from .build import Build
from .copies import CopiesPlanner, copied
from .footprint import footprint
from .graph import GraphPlanner
from .kinds import LeafKinds, Use
from .lattice import LatticePlanner
from .leaves import LeafProblem, Leaves, plan_row_sums
from .matrices import MatrixTree
from .merges import WallTerms
from .sharing import Batches, classify
from .skeleton import Plan, Skeleton
from .tree import Planner, Tree, WallFaces

_AT_ONCE = 128  # unknowns on the faces of a box's leaves, up to which one merge beats several
_FEW = 16  # unlike leaves, up to which the lattice would make a group of nearly every box
_NARROW = 16  # unknowns on a face, from which two merges of two read less than one of four
_KEPT_BUILD = 4e6  # bytes, up to which planning a build takes longer than its arithmetic
_FOURFOLD_ON_HOST = 48  # leaves in a box, up to which gathers cost more than shared products
_FOURFOLD_ON_DEVICE = 1_500_000  # points in a box, up to which launches do


class HPSSolver(LinearSolver):
    """Up from the leaves, across the faces, and down into the leaves."""

    def __init__(
        self,
        equations: Collocation,
        leaves: Leaves,
        skeleton: Skeleton,
        build: Build,
        contacts: ContactElimination | None,
    ) -> None:
        super().__init__(equations.system)
        self.refactor = build.repeat if build.keeps else None
        self._dtype, self._leaves, self._skeleton = equations.dtype, leaves, skeleton
        self._map, self._contacts = SideMap(equations.layout), contacts

    @property
    def stored(self) -> list[Array]:
        contacts = self._contacts.stored if self._contacts else []
        return [*self._leaves.stored, *self._skeleton.stored, *contacts]

    def plan(self, solve: Solve) -> list[Step]:
        """The components come first, but a leaf or a face holds all of its own together."""
        if solve.rhs.dtype != self._dtype:
            return self.plan_by_parts(solve)
        (c, columns, leaves, m), layout = solve.rhs.shape, self.system.layout
        buffer, passes = self._skeleton.passes(columns)
        flux, rhs, out, before, after = buffer.leaf_flux, solve.rhs[0], solve.out[0], [], []
        faces = solve.faces[0] if c == 1 and solve.faces is not None else buffer.leaf_faces

        def pair(apart: Array, together: Array, pieces: int = 1) -> tuple[Array, Array]:
            split = apart.reshape(*apart.shape[:3], pieces, -1).transpose(1, 2, 3, 0, 4)
            return split, together.reshape(split.shape)

        if c > 1:
            rhs, out = self.backend.empty((2, columns, leaves, c * m), self._dtype)
            before.append(copy(*pair(solve.rhs, rhs)))
            after.append(copy(*pair(solve.out, out)[::-1]))
            if solve.faces is not None:
                after.append(copy(*pair(solve.faces, faces, layout.sides)[::-1]))
        steps: list[Step] = [*before, *self._leaves.upward(rhs, out, flux)]
        jumps, down = None, list[Kernel]()
        if solve.offset is not None:
            jumps = self.backend.empty(flux.shape, flux.dtype) if self._contacts else flux
            offset, target = pair(solve.offset, jumps, layout.sides)
            steps.append(Sum([Term(offset)], target, add=jumps is flux))
        if self._contacts:
            up, down = self._contacts.plan(flux, jumps, faces)
            steps += up
        steps += [*self._map.plan("to_face", flux), *self._skeleton.impose(buffer, solve.data)]
        steps += [*passes, buffer.plan_leaves(faces), *self._map.plan("to_side", faces)]
        return [*steps, *down, *self._leaves.downward(faces, out), *after]


class HPS:
    """The tree as an `Inverter`. Systems can share their `plans`."""

    name = "hps"
    is_exact = conserves = True
    is_diagonal = False

    def __init__(
        self,
        system: LinearSystem,
        real: np.dtype,
        stored: np.dtype,
        plans: dict[Hashable, Plan],
        use: Use,
    ) -> None:
        """Its vectors have the `real` dtype, and its matrices the `stored` one."""
        self._system, self._plans, self._is_renewed = system, plans, use.is_renewed
        self._exact = self._working = Collocation(system, system.dtype(np.dtype(float)))
        self._stored = np.result_type(stored, 1j if self._exact.dtype.kind == "c" else 1)
        if real.itemsize < 8:
            self._working = Collocation(system, system.dtype(real))
        # Leaves of one member share a class if they do in every member.
        self._members = system.members or (system,)
        copies, count = len(self._members), self._members[0].layout.count
        self._classes = classify(count, *(a for each in self._members for a in each.arrays()))
        self._batches = Batches(self._classes)
        if system.members:
            self._batches = Batches(copied(self._batches.of, self._batches.count, copies))
        if system.layout.side_matrices or (system.contacts and system.members):
            self._classes = np.arange(count)  # they make the leaves differ for the merges
        elif system.contacts:
            laws = by_leaf(system.layout, system.contacts)
            self._classes = classify(count, self._classes[:, None], laws)
        self._kinds = LeafKinds(self._exact, self._batches, use, self._stored.itemsize)
        self.has_dense_leaves = self._kinds.are_dense
        self._walls = WallTerms(system, self._exact.dtype, self._working.dtype)
        layout = self._members[0].layout
        self._at_once = _AT_ONCE // (system.components * layout.faces_size)
        self.is_cheap = layout.ndim == 1 and count <= self._at_once and not layout.backend.is_device

    @cached_property
    def _plan(self) -> Plan:
        system, layout = self._system, self._system.layout
        walls, dtype = WallFaces(system), self._working.dtype
        features = self._classes, walls.classes, walls.fixed, walls.is_special
        key = *(a.tobytes() for a in features), system.components, layout.count, dtype
        if layout.ranks.maximum(key not in self._plans):  # the ranks plan together
            if len(self._plans) >= 8:
                del self._plans[next(iter(self._plans))]
            planner = self._planner(WallFaces(*self._members) if system.members else walls)
            if system.members:
                planner = CopiesPlanner(planner.groups, layout, walls)
            self._plans[key] = Plan(Tree(system, walls, planner), dtype)
        return self._plans[key]

    def _planner(self, walls: WallFaces) -> Planner:
        """That of one member."""
        system, layout = self._members[0], self._members[0].layout
        width = system.components * layout.face_size
        if layout.ndim == 1:  # on a line, merges are too small to share
            return GraphPlanner(layout, walls, self._classes, self._at_once, width)
        is_few = layout.ndim == 2 and layout.count <= _FEW and layout.ranks.size == 1
        box = layout.on_grid if isinstance(layout, MeshLayout) else layout
        if not (isinstance(box, GridLayout) and box.lattice) or (is_few and self._classes.any()):
            is_small = is_few or width < _NARROW or layout.backend.is_device
            at_once = 4 * (layout.ndim == 2 and is_small)
            return GraphPlanner(layout, walls, self._classes, at_once, width)
        fourfold = min(4, _FOURFOLD_ON_HOST) if self._classes.any() else _FOURFOLD_ON_HOST
        if layout.backend.is_device:
            fourfold = _FOURFOLD_ON_DEVICE // layout.interior_size
        return LatticePlanner(box, walls, self._classes, width, fourfold * (layout.ndim == 2))

    @cached_property
    def footprint(self) -> Footprint:
        tree, sizes = self._plan.tree, (self._exact.dtype.itemsize, self._stored.itemsize)
        return footprint(self._system, self._batches.count, tree, self._kinds, *sizes)

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Make the buffer for this many right-hand sides of `dtype`."""
        self._plan.prepare(columns * (1 + (dtype.kind != self._working.dtype.kind)))

    def factor(self, scale: float, shift: float) -> LinearSolver:
        system, stored = self._system, self._stored
        layout, size = system.layout, system.components * system.layout.faces_size
        is_plain = self.has_dense_leaves and layout.ranks.size == 1
        keeps = self._is_renewed and is_plain and self.footprint.peak < _KEPT_BUILD
        build, every = Build(layout.backend, scale, shift, keeps=keeps), np.arange(layout.count)
        problem = LeafProblem(self._exact, self._working, stored, every, self._batches, build)
        dtn = [layout.backend.empty((self._batches.count, size, size), self._exact.dtype)]
        leaves = self._kinds.build(problem, dtn[0])
        build.run(plan_row_sums(problem, leaves, dtn[0]))
        layout.backend.release(self.footprint.peak)
        contacts = None
        if system.contacts:
            contacts = ContactElimination(layout, system.components, self._working.dtype)
            contacts.take(system.contacts)
        if layout.side_matrices or contacts:
            dtn.append(self._between_faces(build, dtn.pop(), contacts))
        skeleton = Skeleton(build, self._plan, self._walls, dtn, stored)
        layout.backend.release(self.footprint.peak)
        return HPSSolver(self._working, leaves, skeleton, build, contacts)

    def by_matrices(self, sides: SideMap) -> MatrixTree:
        """The same tree, for leaves whose matrices are yet to come."""
        system = self._system
        return MatrixTree(system.layout, system.components, self._plan, self._walls, sides)

    def _between_faces(
        self, build: Build, dtn: Array, contacts: ContactElimination | None
    ) -> Array:
        """From the operators of batches of leaves, between their sides, to those for the merges."""
        backend, batches, sides = build.backend, self._plan.tree.groups[0].batches, dtn
        if len(dtn) < len(self._batches.of):
            dtn = backend.empty((batches.count, *dtn.shape[1:]), dtn.dtype)
            shared = backend.asarray(self._batches.of[batches.first])
            build.run([partial(backend.gather, sides, shared, dtn)])
        if contacts:
            old, new = (
                backend.asarray(each.of[contacts.leaves]) for each in (self._batches, batches)
            )
            build.run([partial(contacts.eliminate, (sides, old), (dtn, new))])
        if self._system.layout.side_matrices:
            build.run(SideMap(self._system.layout).plan_operators(dtn))
        return dtn
