"""The operators of all components, as one linear map on states."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..direct.footprint import Footprint
from ..direct.solver import Solver
from ..direct.system import System
from ..direct.walls import Walls
from ..model.boundary import Dirichlet, by_side, kinds
from ..model.operator import Operator, operator_key
from ..model.problem import Problem

Factors = dict[System, Solver]


@dataclass(frozen=True)
class Block:
    """Consecutive components with one operator and one kind of walls: more right-hand sides.

    Components that do not diffuse borrow the Laplacian's faces: smooth between leaves, and
    extrapolated at walls.
    """

    part: slice
    system: System
    diffuses: bool


class LinearPart:
    """`L` and the boundary conditions.

    Arrays are `(components, members, leaves, points)`. Boundary `data` is
    `(components, members or 1, wall faces, face_size)`, or `None` for zero.
    """

    def __init__(self, problem: Problem, walls: Walls, real: np.dtype) -> None:
        self._walls, self._layout = walls, walls.layout
        pairs = list(zip(problem._operators, problem._sides, strict=True))
        keys = [operator and (operator_key(operator), kinds(sides)) for operator, sides in pairs]
        systems: dict[Hashable, System] = {}
        self.blocks = []
        for key, run in itertools.groupby(range(len(keys)), keys.__getitem__):
            numbers = list(run)
            operator, sides = pairs[numbers[0]]
            if operator is None:
                operator, sides = Operator(1), by_side({"*": Dirichlet(0)}, problem.grid)
            if key not in systems:
                systems[key] = System(walls, operator, sides, real, parabolic=True)
            part = slice(numbers[0], numbers[-1] + 1)
            self.blocks.append(Block(part, systems[key], key is not None))
        self._systems = [system for key, system in systems.items() if key is not None]
        self.is_complex = any(system.is_complex for system in self._systems)
        self._slots = self._layout.backend.asarray(walls.slot)

    @property
    def footprint(self) -> Footprint:
        """The memory that the factors for one step size take."""
        each = [system.footprint for system in self._systems]
        stored = sum(f.stored for f in each)
        return Footprint(stored, stored + max((f.peak - f.stored for f in each), default=0))

    def prepare(self, members: int, dtype: np.dtype) -> None:
        """Upload all that the steps will need."""
        for block in self.blocks:
            block.system.prepare(
                dtype, (block.part.stop - block.part.start) * members * block.diffuses
            )

    def factor(self, step: float) -> Factors:
        """Factorize `I - step * L`."""
        return {system: system.factor(scale=-step, shift=1) for system in self._systems}

    def solve(
        self,
        factors: Factors,
        rhs: Array,
        data: Array,
        out: Array,
        faces: Array,
        offset: Array = None,
    ) -> None:
        """Solve with `factors`, into `out` and, unless that is `None`, into `faces`."""
        for block in self.blocks:
            part = block.part
            if block.diffuses:
                found = factors[block.system].solve(
                    rhs[part], _of(data, part), out[part], _of(offset, part)
                )
            else:
                out[part] = rhs[part]
                found = None if faces is None else self._smooth_faces(block, out[part])
            if faces is not None:
                faces[part] = found

    def restore(self, interior: Array, data: Array, offset: Array = None) -> Array:
        """The faces that make the flux continuous and meet the boundary conditions."""
        return self._joined(
            [
                b.system.face_solver.solve(interior[b.part], _of(data, b.part), _of(offset, b.part))
                if b.diffuses
                else self._smooth_faces(b, interior[b.part])
                for b in self.blocks
            ]
        )

    def apply(self, interior: Array, faces: Array) -> Array:
        """`L u`."""
        return self._joined(
            [
                b.system.equations.apply(interior[b.part], faces[b.part])
                if b.diffuses
                else 0 * interior[b.part]
                for b in self.blocks
            ]
        )

    def residuals(self, interior: Array, faces: Array) -> tuple[Array, Array]:
        """The flux out of each leaf, and the term in `u` itself of each boundary condition."""
        on_walls = self._on_walls(faces)
        return (
            self._joined(
                [b.system.equations.flux(interior[b.part], faces[b.part]) for b in self.blocks]
            ),
            self._joined([b.system.wall_alpha * on_walls[b.part] for b in self.blocks]),
        )

    def _smooth_faces(self, block: Block, interior: Array) -> Array:
        reached = self._layout.leaf(interior.dtype).extrapolated(interior)
        return block.system.face_solver.solve(interior, self._on_walls(reached))

    def _on_walls(self, faces: Array) -> Array:
        by_slot = faces.reshape(*faces.shape[:2], -1, self._layout.face_size)
        return self._layout.backend.take(by_slot, self._slots, 2)

    def _joined(self, parts: list[Array]) -> Array:
        return parts[0] if len(parts) == 1 else self._layout.backend.xp.concat(parts)


def _of(array: Array, part: slice) -> Array:
    return None if array is None else array[part]
