"""The tree as a linear solver."""

import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from ...backend import Array
from ...discrete.collocation import Collocation
from ...discrete.solvers import Footprint, LinearSolver
from ...discrete.system import LinearSystem
from ...geometry.faces import SideMap
from ..parts import solve_by_parts
from .diagonalized import DiagonalizedLeaves, is_diagonalized
from .footprint import footprint
from .graph import GraphPlanner
from .lattice import LatticePlanner
from .leaves import DenseLeaves, LeafProblem, Leaves, correct_row_sums
from .line import LineSolver
from .sharing import Batches, classify
from .skeleton import FlatSkeleton, Plan, Skeleton, TreeSkeleton
from .tree import Planner, Tree, WallFaces

_FLAT = 260  # unknowns on the faces of all leaves, up to which one level is quicker than a tree
_FOURFOLD_ON_HOST = 64  # leaves in a box, up to which gathers cost more than shared products
_FOURFOLD_ON_DEVICE = 1_500_000  # points in a box, up to which launches do


class HPSSolver:
    """A `LinearSolver`: up from the leaves, across the faces, and down into the leaves."""

    def __init__(self, equations: Collocation, leaves: Leaves, skeleton: Skeleton) -> None:
        self._layout, self._dtype = equations.layout, equations.dtype
        self._components = equations.system.components
        self._leaves, self._skeleton, self._map = leaves, skeleton, SideMap(equations.layout)

    @property
    def stored(self) -> list[Array]:
        return [*self._leaves.stored, *self._skeleton.stored]

    def solve(
        self, rhs: Array, data: Array, out: Array, offset: Array = None, faces: bool = True
    ) -> Array:
        backend, coupled = self._layout.backend, self._components > 1
        if rhs.dtype != self._dtype:
            return solve_by_parts(self, backend, coupled, (rhs, data, out, offset), faces)
        if data is not None and data.shape[:-2] != rhs.shape[:-2]:
            data = backend.xp.broadcast_to(data, (*rhs.shape[:-2], *data.shape[-2:]))
        if coupled:
            return self._solve_coupled(rhs, data, out, offset)
        shape = -1, *rhs.shape[-2:]
        found = self._solve(rhs.reshape(shape), data, out.reshape(shape), offset)
        return found.reshape(*rhs.shape[:-1], -1)

    def _solve(self, rhs: Array, data: Array, out: Array, offset: Array) -> Array:
        spare = self._layout.backend.empty(rhs.shape, rhs.dtype)
        flux = self._skeleton.flux(len(rhs))
        self._leaves.upward(rhs, out, spare, flux)
        if offset is not None:
            flux += offset.reshape(flux.shape)
        faces = self._map("to_side", self._skeleton.solve(self._map("to_face", flux), data))
        self._leaves.downward(faces, out, spare)
        return faces

    def _solve_coupled(self, rhs: Array, data: Array, out: Array, offset: Array) -> Array:
        """Arrays come with the components first, but a leaf or a face holds all of its own."""
        backend, sides = self._layout.backend, self._layout.sides

        def together(values: Array, pieces: int) -> Array:
            if values is None:
                return None
            split = values.reshape(*values.shape[:3], pieces, values.shape[3] // pieces)
            joined = backend.asarray(split.transpose(1, 2, 3, 0, 4))
            return joined.reshape(*values.shape[1:3], len(values) * values.shape[3])

        def apart(values: Array, pieces: int) -> Array:
            split = values.reshape(*values.shape[:2], pieces, self._components, -1)
            return split.transpose(3, 0, 1, 2, 4)

        joined = together(rhs, 1)
        interior = backend.empty(joined.shape, joined.dtype)
        found = self._solve(joined, together(data, 1), interior, together(offset, sides))
        out[...] = apart(interior, 1)[:, :, :, 0]
        return backend.asarray(apart(found, sides)).reshape(*rhs.shape[:-1], -1)


class HPS:
    """The tree as an `Inverter`, in the real dtype `stored`. Systems can share their `plans`."""

    name = "hps"
    is_exact = conserves = True
    is_diagonal = False

    def __init__(self, system: LinearSystem, stored: np.dtype, plans: dict[Hashable, Plan]) -> None:
        self._system, self._plans = system, plans
        self._exact = self._working = Collocation(system, system.dtype(np.dtype(float)))
        if stored.itemsize < 8:
            self._working = Collocation(system, system.dtype(stored))
        self._classes = classify(system.layout.count, *system.arrays())
        self._batches = Batches(self._classes)
        if system.layout.side_matrices:  # they make the leaves differ for the merges
            self._classes = np.arange(system.layout.count)
        self._is_flat = is_flat(system)
        self.is_cheap = self._is_flat and system.layout.ndim == 1

    @cached_property
    def _plan(self) -> Plan:
        system, layout = self._system, self._system.layout
        walls, dtype = WallFaces(system), self._working.dtype
        features = self._classes, walls.classes, walls.fixed, walls.is_special
        key = *(a.tobytes() for a in features), system.components, dtype
        if layout.ranks.maximum(key not in self._plans):  # the ranks plan together
            if len(self._plans) >= 8:
                del self._plans[next(iter(self._plans))]
            self._plans[key] = Plan(Tree(system, walls, self._planner(walls)), dtype)
        return self._plans[key]

    def _planner(self, walls: WallFaces) -> Planner:
        system, layout = self._system, self._system.layout
        if layout.lattice is None:
            return GraphPlanner(layout, walls, self._classes)
        fourfold = _FOURFOLD_ON_HOST if self._batches.count == 1 and layout.ndim < 3 else 0
        if layout.backend.is_device and layout.ndim < 3:
            fourfold = _FOURFOLD_ON_DEVICE // layout.interior_size
        width = system.components * layout.face_size
        return LatticePlanner(system.walls, walls, self._classes, width, fourfold)

    @cached_property
    def footprint(self) -> Footprint:
        diagonalized = is_diagonalized(self._exact, self._batches.count)
        tree = None if self._is_flat else self._plan.tree
        sizes = self._exact.dtype.itemsize, self._working.dtype.itemsize
        return footprint(self._system, self._batches.count, tree, diagonalized, *sizes)

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Make the buffer for this many right-hand sides of `dtype`."""
        if not self._is_flat:
            self._plan.prepare(columns * (1 + (dtype.kind != self._working.dtype.kind)))

    def factor(self, scale: float, shift: float) -> LinearSolver:
        system, stored = self._system, self._working.dtype
        problem = LeafProblem(self._exact, self._working, self._batches, scale, shift)
        leaves, *dtn = _build_leaves(problem)
        layout = system.layout
        if layout.side_matrices:
            each = layout.backend.take(dtn.pop(), layout.backend.asarray(self._batches.of))
            dtn.append(SideMap(layout).operators(each))
        if self._is_flat:
            flat = FlatSkeleton(system, Batches(self._classes), dtn[0], stored)
            if layout.ndim == 1 and isinstance(leaves, DenseLeaves) and not layout.side_matrices:
                return LineSolver(self._working, self._batches, leaves, flat)
            return HPSSolver(self._working, leaves, flat)
        skeleton = TreeSkeleton(system, self._plan, dtn, stored)
        layout.backend.release()
        return HPSSolver(self._working, leaves, skeleton)


def _build_leaves(problem: LeafProblem) -> tuple[Leaves, Array]:
    """The leaves' solver, and the DtN operator of each batch: from face values to flux."""
    exact = problem.exact
    size = exact.system.components * exact.layout.faces_size
    dtn = exact.backend.empty((problem.batches.count, size, size), exact.dtype)
    kind = DiagonalizedLeaves if is_diagonalized(exact, problem.batches.count) else DenseLeaves
    leaves = kind(problem, dtn)
    correct_row_sums(problem, leaves, dtn)
    return leaves, dtn


def is_flat(system: LinearSystem) -> bool:
    """Whether the tree of `system` has a single level."""
    layout = system.layout
    small = math.prod((layout.count, layout.faces_size, system.components)) <= _FLAT
    return small and layout.ranks.size == 1 and not layout.backend.is_device
