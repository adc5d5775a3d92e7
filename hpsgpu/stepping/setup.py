"""From a problem and the name of a method to a scheme that is ready to step."""

from __future__ import annotations

import math

from .._checks import instance, one_of
from ..backend import Array, Ranks, select_backend
from ..direct.footprint import require_room, require_room_to_plan, state_bytes
from ..model.precision import Precision
from ..model.problem import Problem
from ..spectral.layout import Layout
from .equation import Equation
from .methods import METHODS
from .scheme import Scheme
from .slope import SlopeScheme
from .stage import StageScheme

FORMULATIONS = ("corrected", "stage", "slope")


class Setup:
    """Checks the arguments at once; `build` does the work.

    Attributes:
        needed: The estimate of the run's peak memory on this rank, once it is built.
    """

    def __init__(
        self,
        problem: Problem,
        method: str,
        formulation: str,
        backend: str,
        precision: Precision,
        ranks: Ranks,
    ) -> None:
        instance(problem, "problem", Problem)
        self.problem, self.precision = problem, precision
        self.tableau = METHODS[one_of(method, "method", METHODS)]
        self._formulation = one_of(formulation, "formulation", FORMULATIONS)
        nonlinear = problem._nonlinear is not None and not problem._nonlinear.is_zero
        conditions = [c for sides in problem._sides for c in sides if c is not None]
        if formulation == "slope" and nonlinear and any("t" in c._value.names for c in conditions):
            raise ValueError(
                "formulation='slope' cannot take a nonlinear term together with time-dependent "
                "boundary values: nothing says how to divide their rate of change between the "
                "implicit and the explicit slopes. Use formulation='corrected'."
            )
        self.layout = Layout(problem.grid, select_backend(backend, ranks.turn), ranks)
        require_room_to_plan(problem.grid, ranks)

    def build(
        self, t: float, window: tuple[float, float] = (-math.inf, math.inf), kept: int = 0
    ) -> tuple[Scheme, Array]:
        """The scheme, loaded with the initial data, and that data on this rank's part of the grid.

        Args:
            t: The initial time.
            window: See `Equation.window`.
            kept: How many more states the caller will hold on the backend.
        """
        equation = Equation(self.problem, self.layout, self.precision)
        equation.window = window
        self._require_room(equation, kept)
        block = equation.start(t)
        self._require_room(equation, kept)  # the data may have turned out complex
        if self._formulation == "slope":
            scheme: Scheme = SlopeScheme(equation, self.tableau)
        else:
            scheme = StageScheme(equation, self.tableau, self._formulation == "corrected")
        scheme.load(t, self.layout.to_leaves(block))
        return scheme, equation.to_public(self.layout.to_owned(block))

    def _require_room(self, equation: Equation, kept: int) -> None:
        layout, (components, members, _, m) = self.layout, equation.shape
        stack = self.tableau.stages * (2 if equation.nonlinear else 1) + 1 + kept
        # Work arrays, and what users' functions typically make along the way.
        passing = 3 + 3 * bool(equation.nonlinear) + len(equation.derivatives)
        # A slope carries its faces; a solve and the restoring of faces hold several more sets.
        faces = 8 + (stack if self._formulation == "slope" else 0)
        by_leaf = layout.count * ((stack + passing) * m + faces * layout.faces_size)
        on_grid = 3 * state_bytes(layout.grid, layout.ranks, equation.dtype)
        states = components * members * (by_leaf * equation.dtype.itemsize + on_grid)
        self.needed = equation.linear.footprint.peak + states
        require_room(layout.backend, layout.ranks, self.needed, f"Stepping on {layout.grid}")
