"""A linear system, solved to double precision by iterating with an inverse that is only near it.

That inverse may be separable, stored in single precision, or of a regularized system.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..backend import Array, Program, Step
from ..backend.kernels import Sum
from ..discrete.collocation import Collocation
from ..discrete.nullspace import FixedMean
from ..discrete.scales import largest
from ..discrete.solvers import Footprint, Inverter, LinearSolver, Solve, Tally
from ..discrete.system import LinearSystem
from ..errors import ConvergenceError, warn
from ..geometry.layout import Layout
from .anderson import Anderson, Correction
from .span import Span, as_real

_TOLERANCE = 2e-12  # on the relative error
_DEPTH = 16
_REMEMBERED = 8  # earlier solves, from which the next one is guessed
_MOST = 400


@dataclass(frozen=True)
class Refinement:
    """How to iterate.

    Attributes:
        patience: It has stalled after so many iterations that gain nothing.
        least_rate: See `Anderson`.
        usable: The error up to which a stalled result is returned, with a warning.
        remembers: Whether successive right-hand sides are alike, as a run's stages are.
        fallback: Makes an exact inverter, should the iteration fail.
        mean: If a constant can be added to the solution, what holds its mean.
    """

    patience: int
    least_rate: float = 0
    usable: float = 0
    remembers: bool = False
    fallback: Callable[[], Inverter] | None = None
    mean: FixedMean | None = None


class Refined:
    """An exact `Inverter` made from an approximate one."""

    is_exact = conserves = True
    is_diagonal = False

    def __init__(
        self, system: LinearSystem, real: np.dtype, near: Inverter, how: Refinement, tally: Tally
    ) -> None:
        self.equations, self.near, self.how = Collocation(system, system.dtype(real)), near, how
        self.name, self.is_cheap = near.name, near.is_cheap
        self.anderson = Anderson(system.layout, _DEPTH, tally)
        self.anderson.least_rate, self.anderson.is_joint = how.least_rate, system.components > 1
        rows, on_walls = system.wall_rows, self.equations.on_walls
        self.is_fixed = on_walls(1.0 * rows.fixed[None, :, None])
        self.weight = on_walls(rows.weight * ~rows.fixed[:, None])
        self._work: _Work | None = None
        self.exact: Inverter | None = None
        self._columns = 1

    @property
    def footprint(self) -> Footprint:
        """That of the approximate inverse, and the iterates."""
        layout, near = self.equations.layout, self.near.footprint
        points = layout.count * (layout.interior_size + layout.faces_size)
        size = points * self.equations.dtype.itemsize
        depth = 2 if self.near.is_exact else _DEPTH
        vectors = 2 * (depth + _REMEMBERED * self.how.remembers) + 8
        return Footprint(near.stored, max(near.peak, near.stored + vectors * size * self._columns))

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        self._columns = columns
        self.near.prepare(columns, dtype)

    def work(self, rhs: Array) -> "_Work":
        """The arrays of the iteration for right-hand sides like this one."""
        if self._work is None or self._work.kind != (rhs.shape, rhs.dtype):
            self._work = _Work(self.equations.layout, rhs, remembers=self.how.remembers)
        return self._work

    def factor(self, scale: float, shift: float) -> LinearSolver:
        if self.exact:
            return self.exact.factor(scale, shift)
        return RefinedSolver(self, self.near.factor(scale, shift), scale, shift)


class _Work:
    """The arrays of a `Correction`, and earlier solves."""

    def __init__(self, layout: Layout, rhs: Array, *, remembers: bool) -> None:
        self._backend, self.kind = layout.backend, (rhs.shape, rhs.dtype)
        shape = *rhs.shape[:-1], layout.interior_size + layout.faces_size
        self.x, self.found = (layout.backend.empty(s, rhs.dtype) for s in (shape, (2, *shape)))
        key, value = self._vector(rhs), self._vector(self.x)
        self._span = (
            Span(layout, _REMEMBERED, key.shape, value.shape, key.dtype) if remembers else None
        )
        self._programs: dict[tuple[int, int], Program] = {}

    def _vector(self, values: Array) -> Array:
        return as_real(self._backend.asarray(values).reshape(-1, *values.shape[-2:]))

    def guess(self, rhs: Array) -> bool:
        """Start `x` at what earlier solves suggest. False if there are none, and it is 0."""
        if (span := self._span) is None or not span.count:
            self.x[...] = 0
            return False
        if span.place not in self._programs:
            combine = Sum([span.combination()], self._vector(self.x)[:, :, None])
            self._programs[span.place] = Program(self._backend, [*span.plan_fit(), combine])
        span.target[...] = self._vector(rhs)
        self._programs[span.place]()
        return True

    def remember(self, rhs: Array, x: Array) -> None:
        if (span := self._span) is not None:
            row = span.advance()[0]
            span.keys[row], span.values[row] = self._vector(rhs), self._vector(x)


class RefinedSolver(LinearSolver):
    """It iterates `x <- x + near.solve(residual of x)`."""

    def __init__(self, owner: Refined, near: LinearSolver, scale: float, shift: float) -> None:
        super().__init__(owner.equations.system)
        self._owner, self._near, self._scale, self._shift = owner, near, scale, shift
        self._is_exact = False

    @property
    def stored(self) -> list[Array]:
        return self._near.stored

    def plan(self, solve: Solve) -> list[Step]:
        return [partial(self._solve_on, solve)]

    def _solve_on(self, solve: Solve) -> None:
        own = solve if self.system.components > 1 else (a if a is None else a[0] for a in solve)
        rhs, data, offset, out, faces = own
        found = self.solve(rhs, data, out, offset, faces is not None)
        if faces is not None:
            faces[...] = found

    def solve(
        self, rhs: Array, data: Array, out: Array, offset: Array = None, faces: bool = True
    ) -> Array:
        if self._is_exact:
            return self._near.solve(rhs, data, out, offset, faces)
        owner, layout = self._owner, self._owner.equations.layout
        m, how = layout.interior_size, owner.how
        work = owner.work(rhs)
        x, change, is_zero = work.x, work.found[1], not work.guess(rhs)

        def correct() -> None:
            nonlocal is_zero
            given = (rhs, data, offset) if is_zero else self._residual(x, rhs, data, offset)
            change[..., m:], is_zero = (
                self._near.solve(*given[:2], change[..., :m], given[2]),
                False,
            )
            if how.mean:
                how.mean.restore(x, change)

        negligible = how.mean.size * 10 * float(np.finfo(rhs.dtype).eps) if how.mean else 0
        correction = Correction(Program(layout.backend, [correct]), x, work.found)
        outcome = owner.anderson.run(correction, _TOLERANCE, _MOST, how.patience, negligible)
        if not outcome.converged:
            if math.isinf(outcome.size) and not math.isfinite(float(largest(layout, rhs).max())):
                out[...] = math.nan  # the run has diverged, and its own checks will say so
                return math.nan * x[..., m:]
            if how.mean and how.mean.is_gross():  # the caller names the cause
                out[...] = 0
                return 0 * x[..., m:]
            if not outcome.size < how.usable:
                self._give_up(outcome.iterations, outcome.size)
                return self.solve(rhs, data, out, offset, faces)
            owner.anderson.floor = 2 * outcome.size
            warn(
                f"The operator is ill-conditioned: a solve has the relative error "
                f"{outcome.size:.0e}. In so fast a flow, use shorter leaves or an odd p."
            )
        work.remember(rhs, outcome.x)
        out[...] = outcome.x[..., :m]
        return outcome.x[..., m:].copy() if faces else None

    def _residual(
        self, x: Array, rhs: Array, data: Array, offset: Array
    ) -> tuple[Array, Array, Array]:
        equations = self._owner.equations
        interior, faces = equations.layout.split(x)
        residual = equations.apply(x, -self._scale, -self._shift)
        residual += rhs
        flux = equations.rows(interior, faces)
        if offset is not None:
            flux += offset
        owner, walls = self._owner, equations.system.walls
        missing = -equations.alpha * walls.take(faces)
        if data is not None:
            missing += data
        if walls.count:  # the flux and the data cancel too, so that is done here
            walls.put(walls.take(flux) * (1 - owner.is_fixed) - owner.weight * missing, flux)
        return residual, missing * owner.is_fixed, flux

    def _give_up(self, iterations: int, size: float) -> None:
        owner = self._owner
        if owner.how.fallback is None:
            cause = (
                "The coefficients are too far from separable, or the problem is singular: use "
                "solver='hps', or 'auto'."
            )
            if owner.name == "hps":
                cause = "The problem is singular, or its flow is too fast: use shorter leaves."
            raise ConvergenceError(
                f"The iteration with the {owner.name} solver stalled at a relative error of "
                f"{size:.0e} after {iterations} iterations. {cause}"
            )
        owner.exact = owner.exact or owner.how.fallback()
        self._near, self._is_exact = owner.exact.factor(self._scale, self._shift), True
