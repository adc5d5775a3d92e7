"""Boundary values for the stages of a step.

A stage is a poor approximation of the solution at its own time, so holding it to the exact
boundary value makes a layer at the wall, and costs an order. The *corrected* value is the one that
the method itself would produce there:

    f(t) + dt sum_j a_ij f'_j + dt sum_j (a_hat_ij - a_ij) G_j

`f'` is the derivative of the polynomial through `f` at the stage times, and `G` is the nonlinear
term on the Dirichlet data. With `stored`, the same holds for `stored(f)` in place of `f`.
"""

import numpy as np

from ..backend import Array
from ..discrete.equation import Equation
from ..model.entries import store
from ..model.field import Field
from ..model.sampling import Sampler, sample_scalar
from .tableau import Tableau

# The correction for f' is cut back to this share of the change in f over the step. For smooth data
# it is far smaller; across a jump it would be a hundred times the jump.
_LARGEST_CORRECTION = 0.25
_KINKED = 0.05  # a correction for `stored` beyond this share has met a kink, and is left out


class StageBoundary:
    """The data of each stage's solve.

    Args:
        plain: From the values of `f` at the stage times to the data, uncorrected.
        correction: What the correction adds to that matrix; `None` for no correction.
    """

    def __init__(
        self, equation: Equation, tableau: Tableau, plain: np.ndarray, correction: np.ndarray | None
    ) -> None:
        self._equation, self._tableau = equation, tableau
        self._nodes = tableau.c.tolist()
        backend, dtype, values = equation.backend, equation.dtype, equation.boundary
        self._values = backend.zeros((tableau.stages, *values.shape), dtype)
        self._plain = backend.asarray(plain, dtype)
        self._correction = self._steady = None
        self._nonlinear: Sampler | None = None
        self._stored: Sampler | None = None
        if values.steady:
            for row in self._values:
                values.write(0, row)
            nothing = [None] * tableau.stages
            self._steady = nothing if values.is_zero else self._mixed(self._plain, self._values)
        if correction is None or tableau.order == 1:
            return
        if not values.steady:
            change = np.eye(tableau.stages) - np.eye(tableau.stages)[0]
            limits = _LARGEST_CORRECTION * change, stage_defect(tableau) @ change
            stacked = np.vstack([plain, correction @ change, *limits])
            self._correction = backend.asarray(stacked, dtype)
            if equation.statement.stored:
                self._stored = self._where_given(equation.statement.stored)
                self._defect = backend.asarray(correction @ change, dtype)
        self._prepare_nonlinear()

    def _where_given(self, field: Field) -> Sampler | None:
        """A function of `u`, on the walls that give the value of every component."""
        equation = self._equation
        given = np.zeros((equation.shape[0], equation.walls.count), bool)
        for i, patches in enumerate(equation.patches):
            for wall, faces in ((patch.wall, patch.faces) for patch in patches):
                given[i, faces] = wall.gives_value and wall.component == i
        known = np.flatnonzero(given.all(axis=0))
        if not known.size:
            return None
        self._known, self._sites = equation.backend.asarray(known), equation.walls.sites(known)
        count = equation.statement.count
        return Sampler(field, self._sites, equation.backend, equation.real, count, dynamic=True)

    def _prepare_nonlinear(self) -> None:
        """`G` is known where every component is given, and it needs nothing but their values."""
        equation = self._equation
        statement, term = equation.statement, equation.nonlinear
        if term is None or term.directions or term.steady or "integral" in term.field.names:
            return
        if statement.constraints or any(capacity.is_dynamic for capacity in statement.capacity):
            return
        if equation.boundary.steady and "t" not in term.field.names:
            return  # a constant G cancels, since the rows of both tables have equal sums
        self._nonlinear, backend = self._where_given(term.field), equation.backend
        if self._nonlinear is None:
            return
        self._difference = backend.asarray(self._tableau.a_hat - self._tableau.a, equation.dtype)
        self._capacity = None
        if any(capacity.key != 1 for capacity in statement.capacity):
            sites = self._sites
            sampled = (sample_scalar(c, sites) for c in statement.capacity)
            each = [np.broadcast_to(values, sites.shape) for values in sampled]
            self._capacity = backend.asarray(np.array(each), equation.dtype)
        self._steady = None

    @property
    def is_steady(self) -> bool:
        """Whether the data are the same in every step."""
        return self._steady is not None

    def __call__(self, t: float, dt: float) -> Array:
        """`(stages, components, columns, wall faces, face_size)`; a stage's `None` is zero."""
        if self._steady is not None:
            return self._steady
        times = [t + c * dt for c in self._nodes]
        if not self._equation.boundary.steady:
            for time, row in zip(times, self._values, strict=True):
                self._equation.boundary.write(self._equation.inside(time), row)
        is_plain = self._correction is None
        data = self._mixed(self._plain, self._values) if is_plain else self._corrected()
        if self._nonlinear is not None:
            data[..., self._known, :] += self._mixed(self._difference, self._wall_slopes(times, dt))
        if self._stored is not None:
            data[..., self._known, :] = self._for_stored(data[..., self._known, :])
        return data

    def corrections(self, data: Array) -> Array:
        """What the latest `data` have besides the boundary values at their stages' times."""
        return 0 * self._values if self._steady is not None else data - self._values

    def _corrected(self) -> Array:
        xp, values = self._equation.backend.xp, self._values
        parts = self._mixed(self._correction, values).reshape(4, *values.shape)
        allowed, wanted = xp.max(xp.abs(parts[2:]), axis=1)
        return parts[0] + parts[1] * np.fmin(allowed / wanted, 1.0)

    def _for_stored(self, u: Array) -> Array:
        """From values that are corrected as if `stored` were linear, by Jacobi's iteration."""
        xp, f = (
            self._equation.backend.xp,
            self._equation.backend.take(self._values, self._known, -2),
        )

        def held(values: Array) -> Array:
            assert self._stored
            return self._sampled(self._stored, [0.0] * len(values), values.copy(), 1)

        given, change, found = held(f), abs(f - f[0]).max(axis=0), u
        wanted, slopes = given + self._mixed(self._defect, given), xp.zeros_like(f)
        for i in range(count := f.shape[1]):
            varied = f.copy()
            varied[:, i] += 1e-3 * (f.mean(axis=0) - f)[:, i]  # inwards, to stay in their range
            slopes[:, i] = (held(varied) - given)[:, i] / (varied - f)[:, i]
        for _ in range(count):
            found = found + xp.nan_to_num((wanted - held(found)) / slopes, posinf=0, neginf=0)
        return xp.where((abs(found - u) < _KINKED * change).all(axis=0), found, u)

    def _sampled(self, sampler: Sampler, times: list[float], values: Array, scale: float) -> Array:
        equation, found = self._equation, self._equation.backend.empty(values.shape, values.dtype)
        for time, u, out in zip(times, values, found, strict=True):
            state = {"u": u if equation.statement.components else u[0]}
            for entry, part in zip(sampler(equation.inside(time), state), out, strict=True):
                store(equation.backend, entry, part, sampler.field.role, scale)
        return found

    def _wall_slopes(self, times: list[float], dt: float) -> Array:
        """`dt * G` at each stage."""
        assert self._nonlinear
        backend = self._equation.backend
        slopes = self._sampled(
            self._nonlinear, times, backend.take(self._values, self._known, -2), dt
        )
        if self._capacity is not None:
            slopes /= self._capacity
        # A term such as u log u, or 1 / x, may be undefined on the wall alone.
        return backend.xp.where(backend.xp.all(backend.xp.isfinite(slopes), axis=0), slopes, 0)

    def _mixed(self, matrix: Array, values: Array) -> Array:
        flat = values.reshape(len(values), values.size // len(values))
        return self._equation.backend.times(matrix, flat).reshape(len(matrix), *values.shape[1:])


def stage_defect(tableau: Tableau) -> np.ndarray:
    """From `f` at the stage times to `f(t) + dt sum_j a_ij f'_j - f_i`."""
    unit = np.eye(tableau.stages)
    return np.asarray(unit[0] + tableau.a @ tableau.differentiation - unit)
