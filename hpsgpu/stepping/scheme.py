"""What the formulations of a Runge-Kutta step have in common.

The state and all that a step computes lie in one *stack*, in the order that they arise. Anything
linear in them (a stage's right-hand side, the new state, its error) is then one product of a row of
weights with the top of the stack. Slopes are stored times `dt`, so the weights suit any step size.
A *slot* is one named entry of the stack.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Program, Step, to_host
from ..backend.kernels import Largest, Sum, Term, by_column
from ..discrete.equation import Equation
from ..discrete.instant import Gauges, Instant
from ..discrete.linearization import find_cancellation
from ..discrete.outflow import Outflow
from ..discrete.scales import over_ranks
from ..discrete.system import LinearSystem
from .accuracy import Accuracy, FrontRecord
from .consistency import put_wall_values
from .scalars import ScalarSteps
from .tableau import Tableau, Weights

Terms = Mapping[Hashable, float]
Row = tuple[float, ...]  # weights for the top of the stack

SAFETY = 0.25  # the share of the tolerance that one step may use
_ERRATIC = 0.02  # an error above this share of a step's change may be rounding error


class Moment(NamedTuple):
    """A state of a scheme, with any scalars; and at a front, which leaves were `monotone`."""

    state: Array
    scalars: Array = None
    monotone: np.ndarray | None = None

    def copy(self) -> "Moment":
        """One that later steps leave alone. They change only the `state` in place."""
        return self._replace(state=self.state.copy())


class SourceJumps:
    """The `error` that a jump in the source within a step would make, and what it `supplied`."""

    def __init__(self, equation: Equation, tableau: Tableau) -> None:
        self._equation, self._weights = equation, tableau.jump_weights.tolist()
        self.error = equation.backend.empty(equation.shape, equation.dtype)

    def note(self, stage: int, values: Array, scale: float) -> None:
        """Record the source at a stage; `values` are `scale * dt` times it."""
        if stage == 0:
            self.error[...] = 0
        self.error += self._weights[stage] / scale * values
        if stage == len(self._weights) - 1:
            self.supplied = self._equation.largest(values) / scale


class Scheme(ABC):
    """One method on one equation.

    Attributes:
        state: `(components, members, leaves, width)`; its first `interior_size` points are the
            interior.
        result: The same after the latest `attempt`.
        record: That of its steps with monotone fluxes.
        scalars: Their part of its steps, if there are any.
    """

    scalars: ScalarSteps | None = None

    def __init__(
        self, outflow: Outflow, tableau: Tableau, slots: Sequence[Hashable], width: int
    ) -> None:
        equation, self._outflow, self._gauges = outflow.equation, outflow, Gauges(outflow.equation)
        self.equation, self.tableau, self.backend = equation, tableau, equation.backend
        self._slots = {slot: number for number, slot in enumerate(slots)}
        shape = (*equation.shape[:-1], width)
        self._stack = self.backend.zeros((len(slots), *shape), equation.dtype)
        self._sizes = self.backend.empty((2, *shape[:2], 1, 1), equation.real)  # of `errors`
        self._sums: dict[Hashable, Any] = {}
        self._sum = self.backend.empty(shape, equation.dtype)
        self._work = self.backend.empty(shape, equation.dtype)
        self.state, self.result = self._stack[0], self._work
        final = dict(self._increment(tableau.weights))
        final["u"] = final.get("u", 0) + 1
        self._final = self._row(final)
        self._error: Row | None = None
        if tableau.embedded is not None:
            implicit, explicit = (weights - tableau.embedded for weights in tableau.weights)
            self._error = self._row(self._increment((implicit, explicit)))
        self._jumps: SourceJumps | None = None
        self._has_zeros, self._doubts, self.record = True, 0, FrontRecord(0)

    @property
    def front(self) -> Accuracy | None:
        """That of the latest attempt, if it was a `MonotoneStep`."""
        return None

    @property
    def is_monotone(self) -> bool:
        """Whether any leaf was, in that attempt. All ranks must ask."""
        return bool(self.front and self.equation.layout.ranks.maximum(self.front.monotone.any()))

    @property
    def order(self) -> int:
        """The power of the step by which the latest attempt's estimated error falls."""
        return self.tableau.order

    @property
    def allowance(self) -> float:
        """The relative error that the latest attempt may have in any case, given that in space."""
        return 0

    @property
    def steps_are_free(self) -> bool:
        """Whether a new step size needs no factorization."""
        return False

    @property
    @abstractmethod
    def stored(self) -> list[Array]:
        """The operators of the latest step."""

    @abstractmethod
    def load(self, t: float, values: Array) -> None:
        """Start from a state on this rank's part of the grid."""

    @abstractmethod
    def amend(self, t: float, values: Array) -> None:
        """Continue from a state that the user may have changed."""

    def restart(self, t: float) -> None:
        """Go on from the present state, after the data has jumped."""
        return

    def prepare(self, dt: float, slack: float = 0) -> float:
        """Get ready for steps within `slack` of `dt`, and return their size."""
        return dt

    def warm_up(self, t: float, dt: float) -> None:
        """Upload and allocate all that steps will need."""
        return

    @abstractmethod
    def attempt(self, t: float, dt: float) -> None:
        """Compute `result`. The state stays as it is."""

    @abstractmethod
    def settled(self, t: float, moment: Moment) -> tuple[Array, Array]:
        """The interior of a state, and the faces that go with it at time `t`.

        The scalars that go with it are then the present ones.
        """

    @abstractmethod
    def inflow(self, t: float, x: Array, monotone: np.ndarray | None = None) -> Array:
        """That at a state with its faces, under the present scalars; see `Outflow`."""

    def outflow(self, t: float, x: Array, monotone: np.ndarray | None = None) -> np.ndarray:
        """The same by wall."""
        return self._outflow.by_wall(self.inflow(t, x, monotone))

    def first_outflow(self, t: float, x: Array) -> np.ndarray:
        """The same for initial data."""
        return self._outflow.at_start(t, x, partial(self.inflow, t))

    @property
    def moment(self) -> Moment:
        """That of the `state`."""
        return Moment(
            self.state, self.scalars and self.scalars.state, self.front and self.front.monotone
        )

    @property
    def attempted(self) -> Moment:
        """That of the `result`."""
        return Moment(
            self.result, self.scalars and self.scalars.result, self.front and self.front.monotone
        )

    def instant(self, t: float, moment: Moment, *, ends_a_step: bool) -> Instant:
        """What functions of `state` take. Its scalars are then the present ones."""
        if self.scalars and moment.scalars is not None:
            self.scalars.show(moment.scalars)
        is_whole = ends_a_step and moment.state.shape[-1] > self.equation.shape[-1]

        @cache
        def x() -> Array:
            return (
                moment.state
                if is_whole
                else self.backend.xp.concat(self.settled(t, moment), axis=-1)
            )

        if self.scalars:
            x()
        return Instant(self._gauges, x, lambda: self.outflow(t, x(), moment.monotone))

    def first_instant(self, t: float, x: Array) -> Instant:
        """The same for initial data. A wall that gives a value has it at once, as in a quench."""
        put_wall_values(self._outflow.residual, x := x.copy(), self.equation.boundary_at(t))
        return Instant(self._gauges, lambda: x, partial(self.first_outflow, t, x))

    @abstractmethod
    def smoothed(self, interior: Array) -> Array:
        """`inv(I - gamma dt L)` of interior values, with the latest attempt's `dt`."""

    def as_rows(self, term: np.ndarray) -> np.ndarray:
        """Host values of a term, in the units of the rows of its `systems`."""
        return np.asarray(term * self.equation.layout.volume)

    def respond(self, rows: Array) -> Array:
        """The change in the interior of a stage that these rows of its `systems` make."""
        return self.smoothed(rows)

    def forget_time(self) -> None:  # noqa: B027
        """Between two steps, the user may have changed what the functions of time read."""

    def fall_back(self, t: float) -> bool:
        """No step from `t` will do. True if there is a more robust kind, to take from now on."""
        return False

    def overshoots(self) -> bool:
        """Whether the first slope of a failed attempt changes `u` by more than its size."""
        return False

    def probe(self, t: float) -> None:  # noqa: B027
        """Check that the grid resolves the moving coefficients at the end `t` of an attempt."""

    def breach(self) -> np.ndarray:
        """`Confinement.breach` of the state."""
        return np.zeros(len(self.state))

    @abstractmethod
    def systems(self) -> list[tuple[slice, LinearSystem]]:
        """What the stages solve, for some components each. A scalar system may serve several."""

    def _increment(self, weights: Weights) -> Terms:
        """`dt sum_j (b_j K_j + b_hat_j G_j)`, for the implicit and explicit slopes `K` and `G`."""
        return named("K", weights[0]) | named("G", weights[1])

    def _stage_rows(self) -> list[Row]:
        """For each stage, the row that gives what is known of it before its solve."""
        known = zip(np.tril(self.tableau.a, -1), self.tableau.a_hat, strict=True)
        start = "stored" if self.equation.stored else "u"
        return [self._row({start: 1, **self._increment(weights)}) for weights in known]

    def accept(self) -> None:
        """Make `result` the state."""
        self.backend.scale(self.result, 1.0, self.state)

    def go_on(self, t: float, dt: float, ends: list[float]) -> Iterator[float]:
        """Take more steps like the latest one, and yield each of their `ends` as it is reached."""
        for end in ends:
            self.attempt(t, dt)
            self.accept()
            yield (t := end)

    def interior(self, state: Array) -> Array:
        """The interior values of a state, contiguous."""
        return self.backend.asarray(state[..., : self.equation.shape[-1]])

    def extension(self) -> list[Moment] | None:
        """The latest attempt's continuous extension; see `Tableau.extension`.

        It is `None` where states must not be interpolated. `step_aside` then serves.
        """
        if self.equation.stored:  # its total would change
            return None
        scalars = self.scalars.extension() if self.scalars else [None] * len(self._extension)
        return list(map(Moment, map(self._combine, self._extension), scalars))

    def step_aside(self, t: float, start: Moment, dt: float, *, has_front: bool) -> Moment:
        """The result of one step from an earlier state. The present one stays.

        It `has_front` if the step that it cuts short had one.
        """
        kept, scalars = (self.state.copy(), self.result.copy()), self.scalars
        values = scalars and (scalars.state, scalars.result, scalars.error)
        try:
            self.go_back(start)
            self.attempt(t, dt)
            return self.attempted.copy()
        finally:
            self.state[...], self.result[...] = kept
            if scalars and values:
                scalars.state, scalars.result, scalars.error = values

    def go_back(self, moment: Moment) -> None:
        """Make it the `state`."""
        self.state[...] = moment.state
        if self.scalars and moment.scalars is not None:
            self.scalars.state = moment.scalars
            self.scalars.show(moment.scalars)

    @cached_property
    def _extension(self) -> list[Row]:
        return [self._row(self._increment(weights)) for weights in self.tableau.extension]

    def adapt(self, rtol: float) -> None:
        """Get ready for steps that adapt to this tolerance."""
        if self.equation.source and not self.equation.source.steady:
            self._jumps = SourceJumps(self.equation, self.tableau)

    def keep_noise_below(self, tolerance: float) -> None:  # noqa: B027
        """Have an iteration leave less than this, relative, whatever the error of the steps."""

    def estimate(self) -> Array:
        """The embedded method's estimate of the latest attempt's error, at the interior points."""
        assert self._error
        return self.interior(self._combine(self._error))

    def errors(self) -> tuple[Array, Array]:
        """The latest attempt's error and the size of its result, each as `Equation.largest`."""
        if "errors" not in (programs := self._programs()):
            programs["errors"] = Program(self.backend, self._plan_errors())
        programs["errors"]()
        error, size = self._sizes.copy()
        if (levels := self.equation.levels) and levels.may_differ:
            shares = self.backend.asarray(levels.shares(self.interior(self.result)), error.dtype)
            error = self.equation.largest(self.interior(self._sum) / shares[..., None])
        if self._jumps is not None:
            # The embedded method can miss nearly all of the error from a jump in the source.
            # Where dt * source exceeds u, diffusion removes the excess within the step.
            supplied, xp = self._jumps.supplied, self.backend.xp
            share = xp.where(supplied > size, size / supplied, 1.0)
            error = xp.maximum(error, self.equation.largest(self._jumps.error) * share)
        return error, size

    def _plan_errors(self) -> Iterator[Step]:
        assert self._error
        by_leaf = self.backend.empty((2, *self.state.shape[:3]), self.equation.real)
        yield from self._plan_sum(self._error, self._sum)
        for values, out in zip((self._sum, self.result), by_leaf, strict=True):
            interior = by_column(values)[..., : self.equation.shape[-1]]
            yield Largest(interior, out.reshape(interior.shape[:2]))
        yield Largest(by_leaf, self._sizes[..., 0, 0])
        yield from over_ranks(self.equation.layout, "maximum", self._sizes)

    def learn_scales(self, t: float, elapsed: float, errors: Array) -> bool:
        """Before an attempt is rejected: a component may have no scale yet, or be only rounding."""
        scales, xp = self.equation.scales, self.backend.xp
        has_learnt = False
        if self._has_zeros:
            has_learnt = self._has_zeros = not to_host(scales.peak).all()
        if has_learnt:
            scales.note(xp.where(scales.peak > 0, 0, self._onset()))
        return self.learn_cancellation(t, elapsed, errors) or has_learnt

    def _onset(self) -> Array:
        """The size that the latest attempt suggests for a component that was 0 before it.

        An unstable attempt can give any size. The first stage that is not 0 has not grown so yet.
        """
        xp, size = self.backend.xp, self.equation.largest(self.result)
        first = size
        for slot in reversed(self._slots):
            if isinstance(slot, tuple) and slot[1] > 0:
                own = self.equation.largest(self._slot(slot))
                first = xp.where(own > 0, own, first)
        return xp.where(xp.isfinite(size), xp.minimum(first, size), 0)

    def learn_cancellation(self, t: float, elapsed: float, errors: Array) -> bool:
        """`Scales.note_terms` for the latest attempt, if its `errors` could be rounding."""
        equation, xp = self.equation, self.backend.xp
        if len(errors) == 1:
            return False
        change = equation.largest(self.interior(self.result - self.state))
        if not bool(xp.any(errors > _ERRATIC * change + equation.scales.floor(0))):
            return False
        self._doubts += 1
        if self._doubts.bit_count() > 1:  # it costs a Jacobian, so it is done ever more seldom
            return False
        x = xp.concat(self.with_faces(t, self.result), axis=-1)
        return find_cancellation(equation, t, x, elapsed, errors)

    def with_faces(self, t: float, state: Array) -> tuple[Array, Array]:
        """The interior of a state that a step has given, and its faces."""
        if state.shape[-1] > self.equation.shape[-1]:
            interior, faces = self.equation.layout.split(state)
            return interior, self.equation.own_faces(interior, faces)
        return self.settled(t, Moment(state))

    def _row(self, terms: Terms) -> Row:
        """Weights for the stack. Terms that it does not hold are zero."""
        row = [float(terms.get(slot, 0)) for slot in self._slots]
        row = [weight * (abs(weight) >= 1e-14) for weight in row]
        while not row[-1]:
            row.pop()
        return tuple(row)

    def _plan_sum(self, row: Row, out: Array) -> list[Step]:
        """What writes a row's product with the stack to `out`."""
        top = self._stack[: len(row)].reshape(len(row), -1, *out.shape[2:]).transpose(1, 2, 0, 3)
        weights = self.backend.asarray(np.array(row)[:, None], out.dtype)
        return [Sum([Term(top, matrix=weights, axis=-2)], out.reshape(*top.shape[:2], 1, -1))]

    def _programs(self) -> dict[Hashable, Any]:
        """Where the programs of rows are kept."""
        return self._sums

    def _combine(self, row: Row, out: Array = None) -> Array:
        """That product, in `out` or in a new array."""
        if row not in (programs := self._programs()):
            programs[row] = Program(self.backend, self._plan_sum(row, self._sum))
        programs[row]()
        if out is None:
            return self._sum.copy()
        self.backend.scale(self._sum, 1.0, out)
        return out

    def _slot(self, slot: Hashable) -> Array:
        return self._stack[self._slots[slot]] if slot in self._slots else None


def explicit_stages(equation: Equation, tableau: Tableau) -> range:
    """The stages at which `nonlinear` is needed."""
    if not equation.nonlinear:
        return range(0)
    return range(np.flatnonzero(tableau.weights[1]).max() + 1)


def slope_slots(equation: Equation, tableau: Tableau) -> list[Hashable]:
    """`u`, any `stored`, and each stage's implicit slope `K` and, if needed, explicit slope `G`."""
    explicit, stages = explicit_stages(equation, tableau), range(tableau.stages)
    slopes = [(name, i) for i in stages for name in "KG" if name == "K" or i in explicit]
    return ["u", *["stored"] * bool(equation.stored), *slopes]


def named(name: str, weights: np.ndarray, start: int = 0) -> dict[Hashable, float]:
    """`weights` as terms in the slots `(name, stage)`."""
    return {(name, stage): weight for stage, weight in enumerate(weights.tolist(), start)}
