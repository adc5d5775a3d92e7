"""The factorizations of a Jacobian: one for each group of coupled components."""

from collections import defaultdict
from collections.abc import Hashable
from functools import cached_property, partial
from itertools import zip_longest

import numpy as np

from ..backend import Array, Program, Routines, Step, run
from ..discrete import nullspace
from ..discrete.coupling import Coupling, coupled_groups
from ..discrete.linearization import Linearization
from ..discrete.nullspace import FixedMean
from ..discrete.solvers import Choose, LinearSolver, Tally
from ..discrete.system import LinearSystem
from .balance import Balance
from .groups import Block, Factorized, Group, inverted
from .rough import Rough
from .woodbury import Woodbury

_LONG = 1e-6  # what rounding takes from the totals in a step that needs a `Balance`
_OUTWEIGHS = 1e3  # by how much the mass in a factorization must exceed that rounding
_SLIGHT = 5e-7  # a correction so small that a fine `Rough` moves the totals by mere rounding


class Jacobian:
    """Turns a residual into a correction. `rate` times the capacity is subtracted from it.

    Args:
        pace: The rate of the changes that it is made for.
        across: The linearization along the imaginary axis, if that differs. Then `u` and its
            conjugate are solved for together.

    Attributes:
        couplings: One for each member that has a Jacobian of its own.
        floating: The components that a constraint fixes only up to a constant. They get the mean 0.
        fastest: The largest rate at which a component reacts to itself.
        is_long: Whether the latest step is so long that its residual must not round the totals.
    """

    def __init__(
        self,
        linearization: Linearization,
        choose: Choose,
        tally: Tally,
        *,
        pace: float,
        rate: complex = 0,
        across: Linearization | None = None,
    ) -> None:
        equation = linearization.equation
        self._equation, self._tally = equation, tally
        columns = equation.shape[1] // linearization.members
        self._routines = Routines(equation.backend)
        self._programs: dict[Hashable, tuple[Program, Program]] = {}
        self.groups: list[Group] = []
        self.couplings: list[Coupling] = []
        self.floating: dict[int, FixedMean] = {}
        self._decays: dict[tuple[int, int], Array] = {}
        self._rank_ones = linearization.rank_ones
        self._woodbury: Woodbury | None = None
        self._unbalanced: list[Group] = []  # until `keep_totals` finds that they need to be
        self._wall_gains, self._is_reversed = linearization.wall_gains(), dict[Hashable, bool]()
        self.fastest = 0.0
        self.is_long, known = False, linearization.known_totals()
        blocks: dict[tuple[int, ...], dict[int, Block]] = defaultdict(dict)
        systems, others = linearization.systems(rate), across.systems(rate) if across else []
        self._first = systems[0]
        for member, whole in enumerate(systems):
            self.couplings.append(Coupling(whole, pace))
            self.fastest = max(self.fastest, _fastest_reaction(whole))
            system, count = self._regular(whole, is_first=not member), whole.components
            if others:
                other = self._regular(others[member % len(others)], is_first=not member)
                system = system.with_conjugates(other)
            for numbers in coupled_groups(system, count):
                part = system.part(numbers)
                units = (self.couplings[-1] if part is whole else Coupling(part, pace)).units
                blocks[*numbers][member] = Block(
                    part if units is None else part.in_units(units), units
                )
        for key, alike in blocks.items():
            balanced = [n for n, i in enumerate(key) if i % count in known]
            own = [i for i in key if i < count]
            for members, (part, units), inverter in inverted(alike, choose, columns):
                self.groups.append(Group(own, members, part, units, balanced, inverter))
        self.is_exact = all(group.inverter.is_exact for group in self.groups)
        self.is_cheap = all(group.inverter.is_cheap for group in self.groups)

    @cached_property
    def whole(self) -> LinearSystem:
        """On the host, the system of all components for the first member."""
        return self._first.on_host()

    def _regular(self, system: LinearSystem, *, is_first: bool) -> LinearSystem:
        """`system`, regularized for its floating components; see `nullspace`.

        Those of the first member are noted.
        """
        equation, constraints = self._equation, self._equation.statement.constraints
        floating = [j for j in constraints if nullspace.is_floating(system, j)]
        if is_first:
            self.floating = {j: FixedMean(equation.layout, equation.real) for j in floating}
        for j in constraints:
            if j not in floating:
                nullspace.require_anchored_pieces(system, j, equation.statement.name(j))
                continue
            rows = [i for i in constraints if nullspace.slowest_rate(system, i, j) is not None]
            for i in [j] if j in rows else rows[:1]:
                system = nullspace.regularized(system, i, j)
                if is_first:
                    self._decays[i, j] = system.terms[i, j, ()]
        return system

    def factor(self, scale: float, shift: float, kept: int = 1) -> bool:
        """Have `scale * L + shift * mass` ready, among at most `kept`. True if it is new."""
        self._key = scale, shift
        if self._key in self.groups[0].solvers:
            return False
        self._routines = Routines(self._equation.backend)  # its programs would keep old operators
        spent: list[Factorized] = []
        self._unbalanced = []
        while len(known := self.groups[0].solvers) >= kept:
            oldest = next(iter(known))
            spent = [group.solvers.pop(oldest) for group in self.groups]
            program = self._programs.pop(oldest, None)
            if not all(solver.refactor for solver, _ in spent):
                spent, program = [], None  # their memory is needed
        found = [self._factor(g, scale, shift, old) for g, old in zip_longest(self.groups, spent)]
        for group, each in zip(self.groups, found, strict=True):
            group.solvers[self._key] = each
        if found == spent and program:
            self._programs[self._key] = program
        if self._rank_ones:
            self._programs.clear()
            self._woodbury = Woodbury(self._equation, self._rank_ones, scale, self._solve_locally)
        self._tally.factorizations += 1
        return True

    def _factor(
        self, group: Group, scale: float, shift: float, spent: Factorized | None
    ) -> Factorized:
        system, stored, lifted = group.system, self._equation.precision.stored, shift
        has_totals = bool(shift and group.balanced)
        is_long = has_totals and float(np.finfo(stored).eps) * abs(scale) * system.stiffness > _LONG
        if is_long:
            self.is_long, lifted = True, max(shift, abs(scale) * least_rate(system, stored))
        if spent and (solver := spent[0]).refactor:
            solver.refactor(scale, lifted)
        else:
            solver = group.inverter.factor(scale, lifted)
        if not has_totals or (group.inverter.conserves and not is_long):
            return solver, None
        if not is_long and isinstance(group.inverter, Rough) and group.inverter.is_fine:
            self._unbalanced.append(group)
            return solver, None
        return self._balanced(group, solver)

    def _balanced(self, group: Group, solver: LinearSolver) -> Factorized:
        backend, dtype = self._equation.backend, self._equation.dtype

        def solve(rows: Array) -> Array:
            z = backend.empty(rows.shape, dtype)
            run(backend, *group.plan_solve(solver, backend.asarray(rows, dtype), z))
            return z

        return solver, Balance(group.system, group.balanced, self._key, group.per_data, solve)

    def keep_totals(self, size: float) -> bool:
        """Whether a last correction of this `size` may have moved a total. The next mends that."""
        if size <= _SLIGHT or not self._unbalanced:
            return False
        for group in self._unbalanced:
            group.solvers[self._key] = self._balanced(group, group.solvers[self._key][0])
        self._unbalanced, self._programs = [], {}
        return True

    @property
    def is_reversed(self) -> bool:
        """Whether a wall gains more with `u` than is conducted away, so that an inflow cools it.

        Of the two roots of a wall such as `k (1 - u)^2`, that holds at the unstable one.
        """
        if self._wall_gains is None:
            return False
        if self._key not in self._is_reversed:
            equation, walls = self._equation, self._equation.walls
            layout, backend, dtype = equation.layout, equation.backend, equation.dtype
            gains = backend.asarray(self._wall_gains, dtype)
            faces = backend.zeros((*equation.shape[:-1], layout.faces_size), dtype)
            walls.put(-gains, faces)
            change = self.solve(
                backend.xp.concat([backend.zeros(equation.shape, dtype), faces], axis=-1)
            )
            is_cooled = (walls.take(layout.split(change)[1]) < 0) & (gains > 0)
            self._is_reversed[self._key] = layout.ranks.anywhere(is_cooled)
        return self._is_reversed[self._key]

    @property
    def stored(self) -> list[Array]:
        """The operators of the latest factorization."""
        return [a for group in self.groups for a in group.solvers[self._key][0].stored]

    def solve(self, rows: Array) -> Array:
        """The change in a state that removes the residual `rows`, were the problem linear."""
        change = self._solve_locally(rows)
        return self._woodbury(change) if self._woodbury else change

    def _solve_locally(self, rows: Array) -> Array:
        def plan(rows: Array) -> tuple[list[Step], Array]:
            change = self._equation.backend.empty(rows.shape, rows.dtype)
            return self._plan(rows, change), change

        return self._routines(plan, rows, key=self._key).copy()

    def _plan(self, rows: Array, change: Array) -> list[Step]:
        return [step for group in self.groups for step in group.plan(self._key, rows, change)]

    def program(self, residual: Program, x: Array, rows: Array, change: Array) -> Program:
        """`residual`, `solve` and `keep_means`, on arrays that are the same at every call."""
        known = self._programs.get(self._key)
        if known is None or known[0] is not residual:
            steps = [residual, *self._plan(rows, change)]
            if self._woodbury:
                steps.append(partial(_in_place, self._woodbury, change))
            steps += [partial(mean.restore, x[j], change[j]) for j, mean in self.floating.items()]
            known = self._programs[self._key] = residual, Program(self._equation.backend, steps)
        return known[1]

    def respond(self, interior: Array) -> Array:
        """`solve` for the interior alone, which leaves the means of floating components be."""
        layout = self._equation.layout
        faces = layout.backend.zeros((*interior.shape[:-1], layout.faces_size), interior.dtype)
        change = self.solve(layout.backend.xp.concat([interior, faces], axis=-1))
        for j in self.floating:
            FixedMean(layout, self._equation.real).restore(0, change[j])
        return layout.backend.asarray(change[..., : layout.interior_size])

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


def _in_place(function: Woodbury, values: Array) -> None:
    values[...] = function(values)


def least_rate(system: LinearSystem, real: np.dtype) -> float:
    """That of the longest step whose mass outweighs the rounding of a factorization."""
    rate = _OUTWEIGHS * float(np.finfo(real).eps) * system.mean_stiffness
    return min(rate, nullspace.slowest_decay(system) / 10)


def _fastest_reaction(system: LinearSystem) -> float:
    pairs = ((system.terms.get((i, i, ())), mass) for i, mass in enumerate(system.mass))
    rates = [float(abs(f / mass).max()) for f, mass in pairs if f is not None and mass.all()]
    return float(system.layout.ranks.maximum(max(rates, default=0.0)))
