"""The factorizations of a Jacobian: one for each member and each group of coupled components."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

from ..backend import Array, to_host
from ..discrete.groups import coupled_groups, subsystem, units_of
from ..discrete.levels import (
    LEAK,
    Integral,
    is_floating,
    leaking,
    require_anchored_pieces,
    slowest_rate,
)
from ..discrete.linearization import Linearization
from ..discrete.residual import Residual
from ..discrete.solvers import Inverter, LinearSolver, Tally
from ..discrete.system import LinearSystem
from .refinement import Corrector


class Approximate(Protocol):
    """Finds what to precondition a system with."""

    def approximate(self, system: LinearSystem, columns: int) -> Inverter:
        """An inverter of `system`, or of one that is near it."""

    def insist(self) -> bool:
        """Give only exact inverters from now on. False if that changes nothing."""


@dataclass
class Group:
    """Components that are solved for together, in some members."""

    components: list[int]
    members: slice
    units: Array | None  # those of its components in the factorization
    inverter: Inverter
    solvers: dict[tuple[float, float], LinearSolver] = field(default_factory=dict)


class Jacobian:
    """Turns a residual into a correction.

    Args:
        residual: Whose Jacobian it is.
        linearization: Its derivatives at some state.
        choice: Of solvers.
        tally: Counts the factorizations.

    Attributes:
        whole: The system of all components, for the first member.
        floating: The components that a constraint fixes up to a constant. They get the mean 0.
        drift: Per floating component, the constant that the latest correction had to lose.
    """

    def __init__(
        self, residual: Residual, linearization: Linearization, choice: Approximate, tally: Tally
    ) -> None:
        self._equation, self._tally = residual.equation, tally
        statement, columns = (
            self._equation.statement,
            self._equation.shape[1] // linearization.members,
        )
        precision = self._equation.precision
        self._correct = Corrector(self._equation.walls, precision.real, precision.stored)
        self.groups: list[Group] = []
        self.drift: dict[int, Array] = {}
        self._leaks: dict[tuple[int, int], Array] = {}
        for member in reversed(range(linearization.members)):
            self.whole = system = linearization.system(member)
            self.floating = [j for j in statement.constraints if is_floating(system, j)]
            for j in statement.constraints:
                if j in self.floating:
                    rows = [
                        i for i in statement.constraints if slowest_rate(system, i, j) is not None
                    ]
                    for i in [j] if j in rows else rows[:1]:
                        system = leaking(system, i, j)
                        self._leaks[i, j] = system.terms[i, j, ()]
                else:
                    require_anchored_pieces(system, j, statement.name(j))
            members = slice(member * columns, (member + 1) * columns)
            for components in coupled_groups(system):
                part = subsystem(system, components, list(statement.sides))
                units = units_of(part, to_host(linearization.sizes)[components, member, 0, 0])
                if units is not None:
                    part = part.in_units(units)
                    units = self._equation.backend.asarray(
                        units.reshape(-1, 1, 1, 1), self._equation.real
                    )
                self.groups.append(
                    Group(components, members, units, choice.approximate(part, columns))
                )
        self.is_exact = all(group.inverter.is_exact for group in self.groups)
        self.is_cheap = all(group.inverter.is_cheap for group in self.groups)
        self._integral = (
            Integral(self._equation.layout, self._equation.real) if self.floating else None
        )

    def factor(self, scale: float, shift: float, kept: int = 1) -> bool:
        """Have `scale * L + shift * mass` ready, among at most `kept`. True if it is new."""
        self._key = scale, shift
        if self._key in self.groups[0].solvers:
            return False
        for group in self.groups:
            while len(group.solvers) >= kept:
                del group.solvers[next(iter(group.solvers))]
            group.solvers[self._key] = group.inverter.factor(scale, shift)
        self._tally.factorizations += 1
        return True

    @property
    def stored(self) -> list[Array]:
        """The operators of the latest factorization."""
        return [a for group in self.groups for a in group.solvers[self._key].stored]

    def solve(self, rows: Array) -> Array:
        """The change in a state that removes the residual `rows`, were the problem linear."""
        equation, layout = self._equation, self._equation.layout
        m, backend = layout.interior_size, layout.backend
        change = backend.empty(rows.shape, rows.dtype) if len(self.groups) > 1 else None
        for group in self.groups:
            first, count = group.components[0], len(group.components)
            if group.components[-1] - first < count:
                own = rows[first : first + count, group.members]
            else:
                own = backend.xp.stack([rows[i, group.members] for i in group.components])
            flux = own[..., m:].copy()
            data = -equation.walls.take(flux)  # it counts only where a value is held
            if group.units is not None:
                data /= group.units
            found = self._correct(group.solvers[self._key], own[..., :m], data, flux)
            if group.units is not None:
                found *= group.units
            if change is None:
                return found
            for i, values in zip(group.components, found, strict=True):
                change[i, group.members] = values
        return change

    def solve_without_leak(self, rows: Array) -> Array:
        """`solve` for a factorization of `L` itself, with the floating components exact."""
        m, backend = self._equation.layout.interior_size, self._equation.backend
        change = self.level(0 * rows, self.solve(rows))
        for _ in range(3 * bool(self._leaks)):
            mended = rows.copy()
            for (i, j), leak in self._leaks.items():
                part = mended[i, ..., :m]
                part += backend.asarray(leak) * change[j, ..., :m]
            change = self.level(0 * rows, self.solve(mended))
        return change

    def level(self, x: Array, change: Array) -> Array:
        """`change`, less the constants that would move a floating component's mean from 0."""
        m = self._equation.layout.interior_size
        for j in self.floating:
            assert self._integral
            self.drift[j] = self._integral((x[j] + change[j])[..., :m]) / self._integral.volume
            part = change[j]
            part -= self.drift[j]
        return change

    def contradiction(self, x: Array) -> tuple[int, float] | None:
        """The floating component whose constraint the data miss most, and by what share."""
        xp, sizes = self._equation.backend.xp, self._equation.largest(x)
        shares = {
            j: float(xp.max(LEAK * abs(drift) / (sizes[j] + 1e-9 * xp.max(sizes, axis=0) + 1e-300)))
            for j, drift in self.drift.items()
        }
        return max(shares.items(), key=lambda item: item[1], default=None)
