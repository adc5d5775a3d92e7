"""From a problem and the name of a method to a scheme that is ready to step."""

import math
from dataclasses import dataclass

from .._checks import one_of
from ..backend import Array, Backend, Ranks, select_backend
from ..direct.separable.costs import Workload
from ..discrete.equation import Equation
from ..discrete.residual import Residual
from ..errors import warn
from ..geometry.kinds import layout_of
from ..geometry.layout import Layout
from ..iterative.newton import Newton
from ..model.precision import Precision
from ..model.statement import Statement
from ..stepping.fronts import FrontScheme, may_have_fronts
from ..stepping.iterated import IteratedScheme
from ..stepping.linear import LinearPart
from ..stepping.methods import METHODS
from ..stepping.modal import ModalScheme
from ..stepping.scheme import Scheme
from ..stepping.slope import SlopeScheme
from ..stepping.stage import StageScheme
from .choice import Choice
from .memory import require_room, require_room_to_plan, state_bytes

FORMULATIONS = ("corrected", "stage", "slope")


def plan_layout(statement: Statement, backend: str, ranks: Ranks) -> Layout:
    """This rank's leaves, on the backend of that name."""
    chosen = select_backend(backend, ranks.turn)
    require_room_to_plan(statement.domain, ranks)
    return layout_of(statement.domain, chosen, ranks)


@dataclass(frozen=True)
class Start:
    """How a run begins.

    Attributes:
        span: A typical time of the run.
        window: See `Equation.keep_within`.
        kept: How many more states the caller will hold on the backend.
        reserved: The host memory that it will take besides.
        adapts: Whether the steps do.
    """

    t: float
    span: float
    window: tuple[float, float] = (-math.inf, math.inf)
    kept: int = 0
    reserved: float = 0
    adapts: bool = False


class Setup:
    """Checks the arguments at once. `build` does the work, and estimates the memory `needed`."""

    def __init__(
        self, stated: Statement, method: str, formulation: str, layout: Layout, precision: Precision
    ) -> None:
        self.statement, self.layout, self.precision = stated, layout, precision
        self._method, self.tableau = method, METHODS[one_of(method, "method", METHODS)]
        self._formulation = one_of(formulation, "formulation", FORMULATIONS)
        self.iterates = bool(stated.is_coupled or stated.scalars or not stated.is_linear)
        if formulation == "slope":
            self._require_slopes()
        _warn_of_borrowed_names(stated)

    def moved(self, stated: Statement) -> "Setup":
        """The same for the problem on another mesh."""
        layout = layout_of(stated.domain, self.layout.backend, self.layout.ranks)
        return Setup(stated, self._method, self._formulation, layout, self.precision)

    @property
    def may_use_modes(self) -> bool:
        """Whether `ModalScheme` fits. In single precision, only stages keep a constant exact."""
        stated = self.statement
        data = *stated.on_faces(), *stated.sources()
        is_steady = not any(field.is_dynamic for field in data)
        is_plain = not (self.iterates or stated.nonlinear or self._formulation == "slope")
        return is_steady and is_plain and self.precision.real.itemsize == 8

    def workload(self, steps: float, factorizations: float) -> Workload:
        """What so many steps will ask of a solver."""
        stages = self.tableau.stages - 1
        if not self.statement.is_linear:
            return Workload(2 * steps * stages, factorizations + steps / 20)
        on_modes = min(1, 1.5 / stages) if self.may_use_modes else 1
        takes_slopes = bool(self.statement.nonlinear and self.statement.nonlinear.derivatives)
        has_faces = self.iterates or takes_slopes or self._formulation == "slope"
        return Workload(steps * stages, factorizations, on_modes, has_faces)

    def _require_slopes(self) -> None:
        for name in ("interfaces", "scalars"):
            if getattr(self.statement, name):
                raise ValueError(
                    f"formulation='slope' cannot be combined with {name}. Use "
                    "formulation='corrected'."
                )
        if self.iterates:
            raise ValueError(
                "formulation='slope' cannot take implicit, coupled components, constraints, or "
                "coefficients in t or u. Use formulation='corrected'."
            )
        if self.statement.nonlinear and any("t" in w.value.names for w in self.statement.walls()):
            raise ValueError(
                "formulation='slope' cannot take a nonlinear term together with time-dependent "
                "boundary values: nothing says how to divide their rate of change between the "
                "implicit and the explicit slopes. Use formulation='corrected'."
            )

    def build(self, choice: Choice, start: Start) -> tuple[Scheme, Array, Array]:
        """The scheme, loaded with the initial data; and this rank's part of that data, twice.

        The first is as users see it, and the second is a state with its faces.
        """
        # A constraint makes the equation stiff on all scales, and an explicit term then costs the
        # steps most of their order. Adaptive steps would pay for that tenfold.
        all_implicit = start.adapts and bool(self.statement.constraints)
        equation = Equation(self.statement, self.layout, self.precision, all_implicit=all_implicit)
        equation.keep_within(*start.window)
        make = self._iterated if self.iterates else self._linear
        scheme, values = make(equation, choice, start)
        values = equation.backend.asarray(values, equation.dtype)
        scheme.load(start.t, values)
        x = scheme.state.copy() if self.iterates else equation.part.state(values)
        return scheme, with_constraints(scheme, start.t, equation.part.to_owned(values)), x

    def _linear(self, equation: Equation, choice: Choice, start: Start) -> tuple[Scheme, Array]:
        linear = LinearPart(Residual(equation), choice)
        self._require_room(equation, linear.footprint.peak, start.kept)
        first, values = equation.dtype, equation.start(start.t)
        if equation.nonlinear:
            interior = equation.part.interior(equation.backend.asarray(values, equation.dtype))
            faces = None
            if equation.nonlinear.directions:
                faces = linear.restore(interior, equation.boundary_at(start.t))
            equation.try_out(start.t, interior, faces)
        linear.prepare()
        if equation.dtype != first:  # it has turned complex
            self._require_room(equation, linear.footprint.peak, start.kept)
        reserved = start.reserved * (not equation.backend.is_device)
        linear.promised = self.needed - linear.footprint.stored + reserved
        if self._formulation == "slope":
            return SlopeScheme(linear, self.tableau), values
        if self.may_use_modes and linear.is_diagonal:
            return ModalScheme(linear, self.tableau), values
        return StageScheme(linear, self.tableau, self._formulation == "corrected"), values

    def _iterated(self, equation: Equation, choice: Choice, start: Start) -> tuple[Scheme, Array]:
        self._require_room(equation, 0, start.kept + 3 * self.tableau.stages + 40)
        residual = Residual(equation)
        choice.allows_rough = not self.statement.is_linear and self.precision.stored.itemsize == 8
        residual.guard.has_fallback = may_have_fronts(self.statement, self.precision)
        values, newton = start_residual(residual, start.t), Newton(residual, choice)
        kind = FrontScheme if residual.guard.has_fallback else IteratedScheme
        return kind(newton, self.tableau, self._formulation == "corrected", start.span), values

    def _require_room(self, equation: Equation, operators: float, kept: int) -> None:
        layout, nonlinear = self.layout, equation.nonlinear
        components, members, _, m = equation.shape
        stack = self.tableau.stages * (2 if nonlinear else 1) + 1 + kept
        # Work arrays, and what users' functions typically make along the way.
        passing = 3 + (3 + len(nonlinear.directions) if nonlinear else 0)
        # A slope carries its faces; a solve and the restoring of faces hold several more sets.
        faces = 8 + (stack if self._formulation == "slope" or self.iterates else 0)
        by_leaf = layout.count * ((stack + passing) * m + faces * layout.faces_size)
        on_grid = 3 * state_bytes(layout.domain, layout.ranks, equation.dtype)
        per_field = by_leaf * equation.dtype.itemsize + on_grid
        self.needed = operators + components * members * per_field
        require_room(layout, self.needed, f"Stepping on {layout.domain}")


def with_constraints(scheme: Scheme, t: float, shown: Array) -> Array:
    """The state that a scheme has just loaded, as users see it: with its constraints solved."""
    equation = scheme.equation
    if equation.statement.constraints:
        solved = equation.from_public(equation.on_grid(t, *scheme.settled(t, scheme.moment)))
        for i in equation.statement.constraints:
            shown[i] = solved[i]
    return equation.to_public(shown)


def start_residual(residual: Residual, t: float, *, is_guess: bool = False) -> Array:
    """Start a residual on the initial data, and return this rank's part of that data."""
    equation, as_array = residual.equation, residual.equation.backend.asarray
    values = equation.start(t, is_guess=is_guess)
    given = as_array(values, equation.dtype)
    residual.start(t, equation.within(equation.part.state(given), given))
    return as_array(values, equation.dtype)


def replan_layout(statement: Statement, backend: Backend) -> Layout:
    """The leaves for what another release has pickled. Its functions will be called again."""
    fields = *statement.coefficients(), *statement.on_faces(), *statement.sources()
    once = {f.label: 0 for field in fields for f in field.functions() if not f.names & {"t", "u"}}
    if once:
        warn(
            f"This was pickled by another release of hpsgpu, so it is built again, and calls "
            f"{', '.join(once)} again. If a variable that they read had changed before the "
            "pickling, as a loop's does, the results are wrong: make it again from its problem."
        )
    return layout_of(statement.domain, backend, Ranks())


def _warn_of_borrowed_names(statement: Statement) -> None:
    fields = dict.fromkeys(wall.value for wall in statement.walls())
    for field in filter(None, (*fields, statement.source)):
        for function in field.functions():
            if function.is_named_by_a_library:
                warn(
                    f"{function.label} is read as a function of position, because its library "
                    "calls its parameter x. If it is one of time, write `lambda t: f(t)`; if of "
                    "position, `lambda x: f(x)`."
                )
