"""The factorizations of a Jacobian: one for each member and each group of coupled components."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from ..backend import Array, to_host
from ..discrete import nullspace
from ..discrete.groups import coupled_groups, units_of
from ..discrete.linearization import Linearization
from ..discrete.nullspace import FixedMean
from ..discrete.solvers import Choose, Inverter, LinearSolver, Tally
from ..discrete.system import LinearSystem
from .balance import Balance
from .refinement import Corrector


@dataclass
class Group:
    """Components that are solved for together, in some members."""

    components: list[int]
    members: slice
    units: Array | None  # those of its components in the factorization
    inverter: Inverter
    system: LinearSystem
    solvers: dict[Hashable, tuple[LinearSolver, Balance | None]] = field(default_factory=dict)


class Jacobian:
    """Turns a residual into a correction. `rate` times the capacity is subtracted from it.

    Attributes:
        whole: The system of all components, for the first member.
        floating: The components that a constraint fixes only up to a constant. They get the mean 0.
    """

    def __init__(
        self, linearization: Linearization, choose: Choose, tally: Tally, *, rate: complex = 0
    ) -> None:
        equation = linearization.equation
        self._equation, self._tally = equation, tally
        columns = equation.shape[1] // linearization.members
        self._correct = Corrector(equation.layout, equation.real, equation.precision.stored)
        self.groups: list[Group] = []
        self.floating: dict[int, FixedMean] = {}
        self._decays: dict[tuple[int, int], Array] = {}
        for member in reversed(range(linearization.members)):
            self.whole = linearization.system(member, rate)
            system = self._regular(self.whole)
            members = slice(member * columns, (member + 1) * columns)
            for components in coupled_groups(system):
                part = system.part(components)
                units = units_of(part, to_host(linearization.sizes)[components, member, 0, 0])
                if units is not None:
                    part = part.in_units(units)
                    units = equation.backend.asarray(units.reshape(-1, 1, 1, 1), equation.real)
                self.groups.append(Group(components, members, units, choose(part, columns), part))
        self.is_exact = all(group.inverter.is_exact for group in self.groups)
        self.is_cheap = all(group.inverter.is_cheap for group in self.groups)

    def _regular(self, system: LinearSystem) -> LinearSystem:
        """`system`, regularized for its floating components; see `nullspace`."""
        equation, constraints = self._equation, self._equation.statement.constraints
        floating = [j for j in constraints if nullspace.is_floating(system, j)]
        self.floating = {j: FixedMean(equation.layout, equation.real) for j in floating}
        for j in constraints:
            if j not in floating:
                nullspace.require_anchored_pieces(system, j, equation.statement.name(j))
                continue
            rows = [i for i in constraints if nullspace.slowest_rate(system, i, j) is not None]
            for i in [j] if j in rows else rows[:1]:
                system = nullspace.regularized(system, i, j)
                self._decays[i, j] = system.terms[i, j, ()]
        return system

    def factor(self, scale: float, shift: float, kept: int = 1) -> bool:
        """Have `scale * L + shift * mass` ready, among at most `kept`. True if it is new."""
        self._key = scale, shift
        if self._key in self.groups[0].solvers:
            return False
        for group in self.groups:
            while len(group.solvers) >= kept:
                del group.solvers[next(iter(group.solvers))]
            balance = None
            is_closed = self._equation.statement.is_closed
            if shift and not group.inverter.conserves and is_closed(group.components):
                balance = Balance(group.system, scale, shift, self._equation.dtype)
            group.solvers[self._key] = group.inverter.factor(scale, shift), balance
        self._tally.factorizations += 1
        return True

    @property
    def stored(self) -> list[Array]:
        """The operators of the latest factorization."""
        return [a for group in self.groups for a in group.solvers[self._key][0].stored]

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
            data = -equation.walls.take(flux)
            if not group.system.wall_rows.fixed.all():  # the data hold their residual already
                equation.walls.put(0, flux)
            if group.units is not None:
                data /= group.units
            solver, balance = group.solvers[self._key]
            found = self._correct(solver, own[..., :m], data, flux)
            if balance:
                balance(own[..., :m], data, flux, found)
            if group.units is not None:
                found *= group.units
            if change is None:
                return found
            for i, values in zip(group.components, found, strict=True):
                change[i, group.members] = values
        return change

    def solve_exactly(self, rows: Array) -> Array:
        """`solve` for a factorization of `L` itself, without the error of the regularization."""
        m, backend = self._equation.layout.interior_size, self._equation.backend
        change = self.keep_means(0 * rows, self.solve(rows))
        for _ in range(3 * bool(self._decays)):
            corrected = rows.copy()
            for (i, j), decay in self._decays.items():
                part = corrected[i, ..., :m]
                part += backend.asarray(decay) * change[j, ..., :m]
            change = self.keep_means(0 * rows, self.solve(corrected))
        return change

    def keep_means(self, x: Array, change: Array) -> Array:
        """`change`, minus the constants that would move the mean of a floating component from 0."""
        for j, mean in self.floating.items():
            mean.restore(x[j], change[j])
        return change

    def contradiction(self, x: Array) -> tuple[int, float] | None:
        """The floating component whose constraint the data miss most, and by what share."""
        xp, sizes = self._equation.backend.xp, self._equation.largest(x)
        shares = {
            j: float(xp.max(mean.imbalance / (sizes[j] + 1e-9 * xp.max(sizes, axis=0) + 1e-300)))
            for j, mean in self.floating.items()
            if mean.imbalance is not None
        }
        return max(shares.items(), key=lambda item: item[1], default=None)
