"""A linear system, solved to double precision by iterating with an inverse that is only near it.

That inverse may be separable, stored in single precision, or of a regularized system.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..backend import Array
from ..discrete.collocation import Collocation
from ..discrete.nullspace import FixedMean
from ..discrete.scales import largest
from ..discrete.solvers import Footprint, Inverter, LinearSolver, Tally
from ..discrete.system import LinearSystem
from ..errors import ConvergenceError, warn
from ..geometry.faces import SharedFaces
from ..geometry.layout import Layout
from .anderson import Anderson, Span

_TOLERANCE = 2e-12  # on the relative error
_DEPTH = 16
_REMEMBERED = 8  # earlier solves, from which the next one is guessed
_MOST = 400


@dataclass(frozen=True)
class Refinement:
    """How to iterate.

    Attributes:
        stored: The real dtype in which the approximate inverse works.
        patience: It has stalled after so many iterations that gain nothing.
        least_rate: See `Anderson`.
        usable: The error up to which a stalled result is returned, with a warning.
        remembers: Whether successive right-hand sides are alike, as a run's stages are.
        fallback: Makes an exact inverter, should the iteration fail.
        mean: If a constant can be added to the solution, what holds its mean.
    """

    stored: np.dtype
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
        self.correct = Corrector(system.layout, real, how.stored)
        rows, on_walls = system.wall_rows, self.equations.on_walls
        self.is_fixed = on_walls(1.0 * rows.fixed[None, :, None])
        self.weight = on_walls(rows.weight * ~rows.fixed[:, None])
        self.history = Span(system.layout, _REMEMBERED)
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

    def factor(self, scale: float, shift: float) -> LinearSolver:
        if self.exact:
            return self.exact.factor(scale, shift)
        return RefinedSolver(self, self.near.factor(scale, shift), scale, shift)


class RefinedSolver:
    """A `LinearSolver` that iterates `x <- x + near.solve(residual of x)`."""

    def __init__(self, owner: Refined, near: LinearSolver, scale: float, shift: float) -> None:
        self._owner, self._near, self._scale, self._shift = owner, near, scale, shift
        self._is_exact = False

    @property
    def stored(self) -> list[Array]:
        return self._near.stored

    def solve(
        self, rhs: Array, data: Array, out: Array, offset: Array = None, faces: bool = True
    ) -> Array:
        if self._is_exact:
            return self._near.solve(rhs, data, out, offset, faces)
        owner, layout = self._owner, self._owner.equations.layout
        m, how = layout.interior_size, owner.how
        x = layout.backend.zeros((*rhs.shape[:-1], m + layout.faces_size), rhs.dtype)
        guessed = how.remembers and owner.history.fits(rhs)
        if guessed:
            x = owner.history.match(rhs, x)
        zero = None if guessed else x

        def correction(x: Array) -> Array:
            residual = (rhs, data, offset) if x is zero else self._residual(x, rhs, data, offset)
            change = owner.correct(self._near, *residual)
            if how.mean:
                how.mean.restore(x, change)
            return change

        negligible = how.mean.size * 10 * float(np.finfo(rhs.dtype).eps) if how.mean else 0
        outcome = owner.anderson.run(correction, x, _TOLERANCE, _MOST, how.patience, negligible)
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
        if how.remembers:
            owner.history.add(rhs, outcome.x)
        out[...] = outcome.x[..., :m]
        return outcome.x[..., m:].copy() if faces else None

    def _residual(
        self, x: Array, rhs: Array, data: Array, offset: Array
    ) -> tuple[Array, Array, Array]:
        equations = self._owner.equations
        interior, faces = equations.layout.split(x)
        residual = equations.apply(x, -self._scale, -self._shift)
        residual += rhs
        flux = equations.flux(interior, faces)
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


class Corrector:
    """Applies solvers that work in the real dtype `stored` to residuals that may be finer."""

    def __init__(self, layout: Layout, real: np.dtype, stored: np.dtype) -> None:
        self._layout, self._stored = layout, stored
        self._shared = None if stored == real else SharedFaces(layout)

    def __call__(self, solver: LinearSolver, rhs: Array, data: Array, offset: Array) -> Array:
        """The solution: interior, and then faces."""
        layout, backend, dtype = self._layout, self._layout.backend, rhs.dtype
        m = layout.interior_size
        working = np.result_type(self._stored, 1j if dtype.kind == "c" else 1)
        interior = backend.empty(rhs.shape, working)
        if self._shared is None:
            faces = solver.solve(backend.asarray(rhs), data, interior, offset)
            return backend.xp.concat([interior, faces], axis=-1)
        # The fluxes of two leaves must cancel before they are rounded, and the rest not underflow.
        offset = None if offset is None else self._shared.net(offset)
        parts = [backend.largest(a) for a in (rhs, data, offset) if a is not None and a.size]
        size = reduce(backend.xp.maximum, parts)
        if layout.ranks.size > 1:
            size = backend.asarray(layout.ranks.maximum(float(size)))
        size = backend.xp.where(size > 0, size, 1.0)

        def rounded(values: Array) -> Array:
            if values is None:
                return None
            out = backend.empty(values.shape, working if values.dtype == dtype else self._stored)
            backend.multiply(values, 1 / size, out)
            return out

        faces = solver.solve(rounded(rhs), rounded(data), interior, rounded(offset))
        joined = backend.empty((*rhs.shape[:-1], m + layout.faces_size), dtype)
        backend.multiply(interior, size, joined[..., :m])
        backend.multiply(faces, size, joined[..., m:])
        return joined
