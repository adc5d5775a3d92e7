"""Elliptic problems: `factorize`, and the `Factorization` that it returns."""

from __future__ import annotations

import math
import os
import pickle
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, cast

import numpy as np

from .._checks import instance
from ..backend import Array, Portable, Routines, Step, on_device, select_ranks, to_host
from ..direct.separable.costs import Workload
from ..discrete.conditions import DirichletCorners, Patch, WallValues, patches
from ..discrete.equation import Equation
from ..discrete.linearization import Linearization
from ..discrete.nullspace import FixedMean, is_floating, require_anchored_pieces, responses
from ..discrete.residual import Residual
from ..discrete.scales import largest
from ..discrete.solvers import Inverter
from ..discrete.system import LinearSystem
from ..errors import SingularOperatorError
from ..geometry.base import Geometry
from ..geometry.kinds import Space, geometry_of
from ..model.boundary import BoundaryReader, Sides, named_walls
from ..model.entries import is_complex, is_number
from ..model.field import Field, one_number, require_finite
from ..model.function import SPACE
from ..model.operator import Operator, form_of
from ..model.precision import Precision
from ..model.sampling import sample_scalar
from ..model.statement import Statement
from .choice import Choice
from .elliptic import Solved
from .memory import require_room, state_bytes
from .resolution import ResolutionWatch
from .setup import plan_layout, replan_layout

_EXPECTED = Workload(solves=200, separable_share=1.4)
_CHECK_EVERY = 64  # solves between the checks of an array, which cost as much as one
_FIELDS_PER_SOLVE = 10  # arrays the size of the grid that a solve holds, indices included


def factorize(
    grid: Space,
    operator: Operator,
    boundary: Any = None,
    *,
    backend: str = "cpu",
    dtype: Any = None,
    comm: Any = None,
    mean: complex | None = None,
    solver: str = "auto",
    factor_dtype: Any = None,
) -> Factorization:
    """Build the direct solver of `L u = rhs`.

    `backend`, `dtype`, `comm`, `solver` and `factor_dtype` are as in `solve`.

    Args:
        grid: A `Grid` or a `Mesh`.
        operator: `L`.
        boundary: One condition for all sides, or a dict of them by side.
        mean: That of `u`, where only Neumann, Flux or periodic sides leave it free.

    Raises:
        SingularOperatorError: If the problem, or a leaf or box of it, is singular.
        MemoryError: If the factorization would not fit.

    Examples:
        >>> poisson = hps.factorize(grid, hps.Operator(1), cold)
    """
    ranks, precision = select_ranks(comm), Precision(dtype, factor_dtype)
    with ranks.together():
        choice = Choice(solver, precision, _EXPECTED)
        domain = geometry_of(grid).cut_by(named_walls(boundary))
        instance(operator, "operator", Operator)
        form, sides = form_of(operator, domain), _read(boundary, domain)
        _require_linear(form.fields)
        one, zero = Field(1, "capacity", SPACE), Field(0, "initial", SPACE)
        statement = Statement(domain, None, None, ({0: form},), (sides,), (one,), zero)
        layout = plan_layout(statement, backend, ranks)
        with layout.backend.working():
            return Factorization(grid, Equation(statement, layout, precision), choice, mean)


@dataclass(frozen=True)
class _Boundary:
    """The values on the wall faces (`None` if they vanish), and at the corners."""

    data: Array
    corners: DirichletCorners
    at_corners: list[Array]


class Factorization(Portable):
    """The stored inverse of an elliptic operator. Made by `factorize`; it can be pickled.

    Attributes:
        grid: The grid.

    Examples:
        >>> hps.factorize(grid, hps.Operator(1), cold).solver
        'hps'
    """

    def __init__(
        self, grid: Space, equation: Equation, choice: Choice, mean: complex | None
    ) -> None:
        self.grid, self._equation, self._choice = grid, equation, choice
        layout, precision = equation.layout, equation.precision
        self._layout, self._precision, self._routines = layout, precision, Routines(layout.backend)
        # Solves share their buffers. Each process has a lock, since a fork may inherit one held.
        self._locks: dict[int, threading.Lock] = {}
        self._solves = 0
        self._mean: FixedMean | None = None
        self._boundary = self._boundary_values(equation.boundary, equation.corners)
        residual = Residual(equation)
        if not equation.statement.operators[0][0].divergence:
            residual.guard.allow_any_sign()
        residual.start()
        system = Linearization(residual).system().per_mass()
        del residual  # its coefficients are large
        self._dtype = precision.of(system.dtype(precision.real).kind == "c" or is_complex(mean))
        inverter = self._inverter(system, mean)
        fields = _FIELDS_PER_SOLVE * state_bytes(layout.domain, layout.ranks, self._dtype)
        needed = inverter.footprint.peak + fields
        require_room(layout, needed, f"Factorizing on {grid}")
        self._solver = inverter.factor(1, 0)

    def _rebuild(self, old: Any) -> None:
        if not hasattr(old, "_equation"):
            raise pickle.UnpicklingError(
                "This Factorization was pickled by an early release of hpsgpu, which did not store "
                "the operator with it. Make it again with factorize."
            )
        statement, precision, backend = old._equation.statement, old._precision, old._layout.backend
        choice = Choice(vars(old._choice)["_asked"], precision, _EXPECTED)
        mean = old._mean and vars(old).get("_level", old._mean.mean)
        with backend.working():
            equation = Equation(statement, replan_layout(statement, backend), precision)
            Factorization.__init__(self, old.grid, equation, choice, mean)

    def _inverter(self, system: LinearSystem, mean: complex | None) -> Inverter:
        require_anchored_pieces(system)
        if is_floating(system) and mean is None:
            raise SingularOperatorError(
                "The operator is singular: with only Neumann, Flux or periodic sides and no "
                "reaction term, any constant can be added to u. Fix it with mean=0, give one side "
                "a Dirichlet or Robin condition, or add a reaction term."
            )
        if mean is None:
            return self._choice.exact(system, 1, remembers=False)
        value = one_number(mean, "mean")
        if not is_floating(system):
            raise ValueError(
                "mean is given, but no constant can be added to u: a wall, a reaction or a drift "
                "prevents that. Leave mean out; for a drift between closed walls, use steady, "
                "which keeps the mass of initial."
            )
        self._mean, self._level = FixedMean(self._layout, self._precision.real), value
        self._responses = responses(system)
        return self._choice.with_mean(system, self._mean)

    @property
    def nbytes(self) -> int:
        """The size of the stored operators; with `comm`, of this rank's."""
        return sum(int(operators.nbytes) for operators in self._solver.stored)

    @property
    def solver(self) -> str:
        """`"hps"` or `"separable"`: the one in use."""
        return self._choice.name

    def __repr__(self) -> str:
        where = self._layout.backend.name
        return f"Factorization({self.grid}, {self._dtype}, {self.nbytes / 1e6:.3g} MB on {where})"

    def solve(self, rhs: Any, boundary: Any = None) -> Array:
        """Solve `L u = rhs`.

        Args:
            rhs: A number, a function of position, or an array on the grid, which may have
                leading batch axes.
            boundary: New values, in the same kinds of condition. By default the original ones.

        Returns:
            A backend array on the grid. With `comm`, a NumPy array on rank 0 and `None` elsewhere.

        Examples:
            >>> u = hps.factorize(grid, hps.Operator(1), cold).solve(lambda x: -6 * x)
        """
        layout, backend, part = self._layout, self._layout.backend, self._equation.part
        lock = self._locks.setdefault(os.getpid(), threading.Lock())
        with lock, layout.ranks.together(), backend.working():
            values = self._boundary if boundary is None else self._new_values(boundary)
            field = Field(rhs, "rhs", SPACE, keep=False)
            # Between the full checks, NaN is looked for only once the result shows it.
            checks = bool(self._mean) or self._solves % _CHECK_EVERY == 0
            field = field.on(layout.domain, checks=checks)
            is_resident = on_device(field.array) and self._solves > 0
            source = self._right_hand_side(field, self._routines.latest[0])
            self._solves += 1
            any_complex = any(map(is_complex, (source, values.data, *values.at_corners)))
            dtype = self._precision.complex if layout.ranks.maximum(any_complex) else self._dtype
            source = backend.asarray(source, dtype)
            if not source.size:
                shape = *source.shape[:-2], *map(len, part.owned)
                return part.collect(backend.empty(shape, dtype))
            data = None if values.data is None else backend.asarray(values.data, dtype)
            found = (self._solve_with_mean if self._mean else self._solve)(source, data)
            if not (is_resident or found.is_clear()):
                if isinstance(field.array, np.ndarray):
                    require_finite(field.array, field.role)
                state = (a.reshape(1, -1, *a.shape[-2:]) for a in (found.interior, found.faces))
                ResolutionWatch(self._equation).check("", *map(backend.asarray, state))
            values.corners.impose(values.at_corners, found.corners[None])
            return part.collect(part.from_leaves(found.room))

    def _solve(self, source: Array, data: Array) -> Solved:
        def plan(*arrays: Array) -> tuple[list[Step], Solved]:
            found = Solved(self._solver, self._equation.part, *arrays)
            return found.steps, found

        return cast(Solved, self._routines(plan, source, data))

    def _solve_with_mean(self, source: Array, data: Array) -> Solved:
        """The sources must balance, to what the grid can tell."""
        assert self._mean
        layout, eps = self._layout, float(np.finfo(source.dtype).eps)
        size = largest(layout, source) * self._responses[0]
        if data is not None:
            on_walls = float(layout.backend.largest(data)) if data.size else 0.0
            size = size + float(layout.ranks.maximum(on_walls)) * self._responses[1]
        self._mean.size = size = size.reshape(-1, 1, 1)  # the solver sees one axis of columns
        found = self._solve(source, data)
        interior, faces = (a.reshape(-1, *a.shape[-2:]) for a in (found.interior, found.faces))
        tails = layout.leaf(source.dtype).tail(interior, faces)[..., None]
        allowed = eps**0.6 * (size + largest(layout, interior)) + 10 * largest(layout, tails)
        if bool((self._mean.imbalance > allowed).any()):
            raise ValueError(
                "There is no solution: with only Neumann, Flux or periodic sides, the integral of "
                "rhs must equal the flux through the walls, and it does not. Subtract the "
                "difference from rhs, spread over the volume."
            )
        found.room += self._level  # only now, since extrapolation would amplify its rounding
        return found

    def _right_hand_side(self, field: Field, room: Array = None) -> Array:
        layout, domain = self._layout, self._layout.domain
        if field.array is not None and field.array.shape[-domain.rank :] == domain.shape:
            count = math.prod(field.array.shape[: -domain.rank])
            if count > 1:
                needed = count * _FIELDS_PER_SOLVE * state_bytes(domain, layout.ranks, self._dtype)
                what = f"Solving for {count} right-hand sides"
                require_room(layout, needed, what, "Pass fewer at a time.")
            part = self._equation.part
            values = part.interior(layout.backend.asarray(field.array[(..., *part.slices)]), room)
            if self._solves % _CHECK_EVERY == 0 and count and not on_device(field.array):
                self._equation.warn_of_dropped_values(field)
                if not field.is_point_mass:
                    by_leaf = values.reshape(-1, *layout.leaf_shape, layout.interior_size)
                    self._equation.probes.check_array(field, to_host(by_leaf[:1]))
            return values
        if field.parts and all(each.array is not None for each in field.parts):  # device arrays
            return layout.backend.xp.stack(list(map(self._right_hand_side, field.parts)))
        (values,) = self._equation.probes.sample(field.checked(domain), None)
        dtype = self._precision.complex if is_complex(values) else self._dtype
        out = layout.backend.empty((1, *layout.leaf_shape, layout.interior_size), dtype)
        out[...] = values if is_number(values) else layout.backend.asarray(values)
        return out.reshape(layout.count, -1)

    def _new_values(self, boundary: Any) -> _Boundary:
        if self._layout.domain.cut_by(named_walls(boundary)) is not self._layout.domain:
            raise ValueError(
                "boundary has a condition on a wall inside, but this was factorized without one. "
                "Only the values may change: call factorize again."
            )
        given = patches(self._equation.walls, _read(boundary, self._layout.domain))
        for old, new in zip_longest(self._equation.patches[0], given):
            if not (old and new and self._agree(old, new)):
                raise ValueError(
                    f"boundary has {new and new.wall.label} on side {(old or new).name!r}, but "
                    f"this was factorized for {old and old.wall.label}. Only the values may "
                    "change: call factorize again."
                )
        place = self._equation.walls, [given], None, self._precision.real
        return self._boundary_values(WallValues(*place), DirichletCorners(*place))

    def _agree(self, old: Patch, new: Patch) -> bool:
        if old.wall.kind is not new.wall.kind or not np.array_equal(old.faces, new.faces):
            return False
        sites = self._equation.walls.sites(old.faces)
        return all(
            a.key == b.key or (sample_scalar(a, sites) == sample_scalar(b, sites)).all()
            for a, b in zip(old.wall.robin or (), new.wall.robin or (), strict=True)
        )

    def _boundary_values(self, on_faces: WallValues, corners: DirichletCorners) -> _Boundary:
        any_complex = on_faces.is_complex(0) or corners.values.is_complex(0)
        precision = self._precision
        dtype = precision.complex if self._layout.ranks.maximum(any_complex) else precision.real
        data = None if on_faces.is_zero else on_faces.at(0, dtype)[0, 0]
        return _Boundary(data, corners, corners.means(corners.values.at(0, dtype)))


def _read(boundary: Any, domain: Geometry) -> Sides:
    reader = BoundaryReader(domain)
    sides = reader.complete(reader.sides(boundary))
    _require_linear([f for walls in sides for w in walls for f in w.fields])
    return sides


def _require_linear(fields: Iterable[Field]) -> None:
    for field in fields:
        if "u" in field.names:
            raise ValueError(
                f"{field.role} takes u, but factorize is for linear problems. State a Problem, and "
                "pass it to steady."
            )
        if "t" in field.names:
            raise ValueError(
                f"{field.role} takes t, but an elliptic problem has no time. Remove the "
                "parameter, or fix it with functools.partial."
            )
