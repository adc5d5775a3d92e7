"""The parts of a Jacobian that are factorized apart, and the way from a residual to each."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backend import Array, Step
from ..backend.kernels import Sum, Term, Together, copy, view
from ..discrete.solvers import Choose, Inverter, LinearSolver, Solve
from ..discrete.system import LinearSystem, stacked
from .balance import Balance

Factorized = tuple[LinearSolver, Balance | None]


class Block(NamedTuple):
    """The system of some components in one member, and the units that it is in."""

    system: LinearSystem
    units: np.ndarray | None


def inverted(
    blocks: dict[int, Block], choose: Choose, columns: int
) -> Iterator[tuple[slice, Block, Inverter]]:
    """The members of each, and its inverter. The tree takes like blocks all at once.

    `blocks` are by their number; each serves so many `columns` of members.
    """
    first = next(iter(blocks))
    inverter = choose(blocks[first].system, columns)
    if (
        inverter.name == "hps"
        and max(blocks) + 1 == len(blocks) > 1
        and _alike(list(blocks.values()))
    ):
        whole = Block(stacked([block.system for block in blocks.values()]), blocks[0].units)
        yield slice(len(blocks)), whole, choose(whole.system, 1)
        return
    for number, block in blocks.items():
        members = slice(number * columns, (number + 1) * columns)
        yield members, block, inverter if number == first else choose(block.system, columns)


def _alike(blocks: Sequence[Block]) -> bool:
    """Whether they can share a tree. Ranks join only trees with a single root."""
    system, units = blocks[0]
    return system.layout.ranks.size == 1 and all(
        np.array_equal(other.wall_rows.fixed, system.wall_rows.fixed) and np.all(own == units)
        for other, own in blocks
    )


@dataclass
class Group:
    """Components that are solved for together, in some members.

    Attributes:
        system: Theirs, and then perhaps their conjugates'.
        units: Those of its components in the factorization.
        balanced: The equations in it whose totals are known.
    """

    components: list[int]
    members: slice
    system: LinearSystem
    units: np.ndarray | None
    balanced: list[int]
    inverter: Inverter
    solvers: dict[Hashable, Factorized] = field(default_factory=dict)

    @property
    def per_data(self) -> np.ndarray:
        """For each component, the data that cancel a residual of 1 on a wall."""
        return -1 / (np.ones(self.system.components) if self.units is None else self.units)

    @cached_property
    def _per_data(self) -> Array:
        return self.system.layout.backend.asarray(self.per_data.reshape(-1, 1, 1, 1))

    @cached_property
    def _between(self) -> Array:
        """`(leaves, 1, faces_size)`: whether a point lies between two leaves."""
        layout = self.system.layout
        return layout.backend.asarray(
            (layout.walls < 0).repeat(layout.face_size, 1)[:, None], float
        )

    def plan_solve(self, solver: LinearSolver, rows: Array, z: Array) -> list[Step]:
        """From the `rows` of its own system to the solution `z`, in its `units`."""
        layout, walls, backend = self.system.layout, self.system.walls, self.system.layout.backend
        rows, z = (view(each, len(each), -1, layout.count, each.shape[-1]) for each in (rows, z))
        m, steps, data = layout.interior_size, list[Step](), None
        offset = rows[..., m:]
        if walls.count:
            data = backend.empty((*rows.shape[:2], walls.count, layout.face_size), rows.dtype)
            factor = backend.asarray(self._per_data, rows.dtype)
            steps += [walls.plan_take(rows, data), Sum([Term(data, factors=(factor,))], data)]
        if not self.system.wall_rows.fixed.all():  # the data hold their residual already
            between = backend.asarray(self._between, rows.dtype)
            given, offset = offset.transpose(1, 2, 0, 3), backend.empty(offset.shape, rows.dtype)
            steps.append(Sum([Term(given, factors=(between,))], offset.transpose(1, 2, 0, 3)))
        return [*steps, *solver.plan(Solve(rows[..., :m], data, offset, z[..., :m], z[..., m:]))]

    def plan(self, key: Hashable, rows: Array, change: Array) -> list[Step]:
        """From the residual of all components to the `change` in its own."""
        backend, (solver, balance) = self.system.layout.backend, self.solvers[key]
        first, count = self.components[0], len(self.components)
        own, z = (each[first : first + count, self.members] for each in (rows, change))
        before, after = [], []
        if self.components[-1] - first >= count or self.system.components > count:
            own, z = backend.empty((2, self.system.components, *own.shape[1:]), rows.dtype)
            for n, i in enumerate(self.components):
                given = rows[i, self.members]
                before.append(copy(given, own[n]))
                after.append(copy(z[n], change[i, self.members]))
                if len(own) > count:  # the conjugate
                    before.append(copy(given.real, own[count + n].real))
                    before.append(Sum([Term(given.imag, -1.0)], own[count + n].imag))
        steps = [*self.plan_solve(solver, own, z), *(balance.plan(own, z) if balance else ())]
        if self.units is not None:
            units = backend.asarray(self.units.reshape(-1, 1, 1, 1), z.dtype)
            steps.append(Sum([Term(z, factors=(units,))], z))
        return [Together(before), *steps, Together(after)]
