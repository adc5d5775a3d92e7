"""A steady state that refines: *cycles* of solving and adapting, each on one mesh."""

from dataclasses import replace

import numpy as np

from ..backend import Array, Backend, Ranks
from ..discrete.equation import Equation
from ..discrete.growth import growth_rates, may_hide_barrier
from ..errors import ConvergenceError, Held
from ..geometry.kinds import layout_of
from ..geometry.meshes.forest import Forest
from ..geometry.meshes.mesh import mesh_of
from ..model.precision import Precision
from ..model.statement import Statement
from ..results.header import Header
from ..results.solution import Solution
from .choice import Choice
from .refiner import ROUGH, Recent, Refiner, in_units_of_size
from .rest import Rest, find_rest

_MOST_MESHES = 200
_MOST_HALVINGS = 5
_NEWTON_TRIES, _MOST_TRIES = 18, 40  # meshes in a row on which the search is given up
_MOST_MARCHES = 10  # those of them on which it has gone on in time
_PATIENCE = 40  # attempts at a step in time, after which the state must be resolved


class _TooCoarseError(Exception):
    """Unwinds a search that has no hope on its mesh."""


class _Lookout:
    """The `Watch` of the search for a steady state. A mesh that does not resolve it may have none.

    Attributes:
        marks: Where to split, if the search has been given up or has failed.
    """

    def __init__(self, refiner: Refiner) -> None:
        self._refiner, self._reached = refiner, 0.0
        self._tries = self._marches = 0

    def begin(self, equation: Equation, forest: Forest) -> None:
        """The next search is on this mesh."""
        self._tries += 1
        self._equation, self._due = equation, _PATIENCE
        self._can_split = self._refiner.can_split(forest) & (self._tries < _MOST_TRIES)
        self.marks = self._can_split & False

    def _mark(self, x: Array) -> None:
        errors = self._refiner.errors(self._equation, *self._equation.layout.split(x))
        self.marks = self._refiner.marks(errors, 1, self._can_split) & (errors > ROUGH)

    def stalled(self, x: Array) -> None:
        self._mark(x)
        if 1 < self._tries < _NEWTON_TRIES and self.marks.any():
            raise _TooCoarseError  # that is far cheaper to try again than the way in time

    def marched(self, x: Array, elapsed: float, attempts: int) -> None:
        self._mark(x)
        if attempts < self._due:
            return
        self._due = attempts + _PATIENCE
        # A guess that misses a wall's value makes a layer that passes, later on each finer mesh.
        if not self.marks.any() or (elapsed <= self._reached and attempts < 10 * _PATIENCE):
            return
        if abs(elapsed - self._reached) < 0.01 * elapsed:  # it blows up then on any mesh
            self._can_split = self.marks = self.marks & False
            return
        self._reached, self._marches = elapsed, self._marches + 1
        if self._marches <= _MOST_MARCHES:
            raise _TooCoarseError
        where = self._equation.layout.describe(int(self.marks.any(axis=1).argmax()))
        self.marks = self.marks & False
        raise ConvergenceError(
            "No steady state was found: Newton's method fails from initial, and in time a sharp "
            f"front or peak keeps outrunning the mesh, in the leaf at {where}. There may be none. "
            "Give an initial that meets the walls' values; or run solve with refine, whose leaves "
            "follow a front, and start from its result."
        )


class Cycles:
    """Solves at time `t`, and adapts the mesh to the result, until its estimate meets `refine`."""

    def __init__(
        self,
        statement: Statement,
        backend: Backend,
        precision: Precision,
        choice: Choice,
        header: Header,
        t: float,
    ) -> None:
        self._statement, self._backend, self._precision = statement, backend, precision
        self._choice, self._header, self._t = choice, header, t
        self._refiner = Refiner(statement, header.settings["refine"], precision)
        self._work = dict.fromkeys(("factorizations", "iterations"), 0)

    def run(self) -> Solution:
        """The steady state."""
        return self._refiner.within_limits(self._run)

    def _run(self) -> Solution:
        """Where errors can be amplified, the result must also agree with that on halved leaves."""
        refiner = self._refiner
        with Held(refiner.tolerance) as self._held:
            rest = self._adapt(refiner.for_data(refiner.base, self._t), None)
            for _ in range(_MOST_HALVINGS if self._may_amplify(rest) else 0):
                if (finer := refiner.halved(self._forest)) is self._forest:
                    break
                earlier, guess = rest.solution, self._guess(rest, finer)
                rest = self._adapt(finer, guess, may_join=False)
                if refiner.agree(earlier, rest.solution):
                    break
        stats, leaf = rest.solution.stats, int(self._errors.max(axis=1).argmax())
        stats["error"] = max(stats["error"], refiner.features.missed)
        place = f", in the leaf at {self._equation.layout.describe(leaf)}"
        refiner.report(stats["error"], self._forest, place * (not refiner.is_amplified))
        return rest.solution

    def _may_amplify(self, rest: Rest) -> bool:
        statement = self._statement
        if self._errors.max() > self._refiner.tolerance:  # out of reach, and halving is no help
            return False
        is_doubtful = statement.is_coupled or may_hide_barrier(statement)
        return is_doubtful or growth_rates(self._equation, self._t, rest.x)[0] > 0

    def _adapt(self, forest: Forest, guess: np.ndarray | None, *, may_join: bool = True) -> Rest:
        refiner, seen = self._refiner, set[int]()
        for _ in range(_MOST_MESHES):
            coarse, rest = forest, self._solve(forest, guess)
            forest, equation, stats = self._forest, self._equation, rest.solution.stats
            errors = self._errors = refiner.errors(equation, *equation.layout.split(rest.x))
            stats["error"] = max(stats["error"], float(errors.max()))
            can_split = refiner.can_split(forest)
            is_stuck = (errors > refiner.goal)[~can_split].any()
            worst = float(errors.max(where=can_split, initial=0))
            if worst <= refiner.goal and not is_stuck and refiner.tighten(stats["error"]):
                refiner.goal = min(refiner.goal, worst / 2)
            marks, recent = refiner.marks(errors, 1, can_split), None
            may_join &= forest is coarse  # or the search could fail again
            if may_hide_barrier(self._statement):
                marks, may_join = marks | (can_split & self._is_rough_for_its_size(rest)), False
            if may_join and marks.any() and len(forest.boxes) not in seen:  # nor go in a circle
                recent = Recent(in_units_of_size(equation, rest.solution.u[0]), errors)
            seen.add(len(forest.boxes))
            following = refiner.adapted(forest, marks, self._t, recent)
            if not rest.is_isolated:
                following = refiner.for_data(following, self._t, initial=True)
            if following is forest:
                break
            forest, guess = following, self._guess(rest, following)
        return rest

    def _is_rough_for_its_size(self, rest: Rest) -> np.ndarray:
        """`(leaves, axes)`. Rounding hides what is below about 1e-12 of the largest value."""
        sizes = abs(in_units_of_size(self._equation, rest.solution.u[0]))
        by_leaf = sizes.reshape(*self._equation.shape[:3], -1).max(axis=-1).min(axis=(0, 1))
        return np.asarray(self._errors > ROUGH * np.maximum(by_leaf, 1e-9)[:, None])

    def _guess(self, rest: Rest, forest: Forest) -> np.ndarray | None:
        if self._statement.is_linear or not rest.is_isolated or self._errors.max() > 10 * ROUGH:
            return None
        return self._refiner.remeshing.state(rest.solution.u[0], self._forest, forest)

    def _solve(self, forest: Forest, guess: np.ndarray | None) -> Rest:
        """On this mesh; or on a finer one, if the search fails for want of leaves."""
        refiner, lookout = self._refiner, _Lookout(self._refiner)
        while True:
            self._held.drop()
            layout = layout_of(forest, self._backend, Ranks())
            statement = refiner.statement(forest, guess)
            equation = Equation(statement, layout, self._precision, all_implicit=True)
            self._forest, self._equation = forest, equation
            header = replace(self._header, grid=mesh_of(forest.plain))
            choice = self._choice.anew(self._choice.workload)
            lookout.begin(equation, forest)
            try:
                rest = find_rest(equation, choice, header, self._t, lookout)
            except (ConvergenceError, _TooCoarseError):
                if not lookout.marks.any():
                    raise
                forest, guess = refiner.adapted(forest, lookout.marks, self._t), None
                continue
            stats = rest.solution.stats
            self._work = {name: count + stats[name] for name, count in self._work.items()}
            stats |= self._work
            return rest
