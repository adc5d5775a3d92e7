"""Elliptic problems: `factorize`, and the `Factorization` that it returns."""

from __future__ import annotations

import math
import threading
from typing import Any

from .._checks import instance
from ..backend import Array, Ranks, select_backend, select_ranks
from ..model.boundary import SIDES, Sides, by_side, kinds
from ..model.field import Field
from ..model.function import SPACE
from ..model.operator import Operator, form_of
from ..model.precision import Precision
from ..model.sampling import is_complex, sample
from ..spectral.grid import Grid
from ..spectral.layout import Layout
from .footprint import require_room, require_room_to_plan, state_bytes
from .system import System
from .walls import Walls, WallValues

_FIELDS_PER_SOLVE = 10  # arrays the size of the grid that a solve holds, indices included


def factorize(
    grid: Grid,
    operator: Operator,
    boundary: Any = None,
    *,
    backend: str = "cpu",
    dtype: Any = None,
    comm: Any = None,
) -> Factorization:
    """Build the direct solver of `L u = rhs`.

    Args:
        grid: The grid.
        operator: `L`.
        boundary: One condition for all sides, or a dict of them by side.
        backend: `"cpu"`, `"cuda"`, `"cuda:N"` or `"auto"`.
        dtype: By default float64, or complex128 for complex data; or float32 or complex64.
        comm: An mpi4py communicator whose ranks each take a subtree.

    Raises:
        SingularOperatorError: If the problem, or a leaf or box of it, is singular.
        MemoryError: If the factorization would not fit.
    """
    ranks = select_ranks(comm)
    with ranks.together():
        return Factorization(grid, operator, boundary, backend, Precision(dtype), ranks)


class Factorization:
    """The stored inverse of an elliptic operator. Made by `factorize`.

    Attributes:
        grid: The grid.
    """

    def __init__(
        self,
        grid: Grid,
        operator: Operator,
        boundary: Any,
        backend: str,
        precision: Precision,
        ranks: Ranks,
    ) -> None:
        instance(grid, "grid", Grid)
        instance(operator, "operator", Operator)
        form_of(operator, grid)
        self.grid, self._precision = grid, precision
        self._sides = by_side(boundary, grid)
        self._layout = layout = Layout(grid, select_backend(backend, ranks.turn), ranks)
        self._lock = threading.Lock()  # solves share a workspace
        require_room_to_plan(grid, ranks)
        with layout.backend.working():
            self._walls = Walls(layout)
            self._values = self._boundary_values(self._sides)
            self._system = system = System(
                self._walls, operator, self._sides, precision.real, False
            )
            self._dtype = precision.of(system.is_complex)
            fields = _FIELDS_PER_SOLVE * state_bytes(grid, ranks, self._dtype)
            require_room(
                layout.backend, ranks, system.footprint.peak + fields, f"Factorizing on {grid}"
            )
            self._solver = system.factor()

    @property
    def nbytes(self) -> int:
        """The size of the stored operators; with `comm`, of this rank's."""
        return self._solver.nbytes

    def __repr__(self) -> str:
        where = self._layout.backend.name
        return f"Factorization({self.grid}, {self._dtype}, {self.nbytes / 1e6:.3g} MB on {where})"

    def solve(self, rhs: Any, boundary: Any = None) -> Array:
        """Solve `L u = rhs`.

        Args:
            rhs: A number, a function of `x, y, z`, or an array on the grid, which may have
                leading batch axes.
            boundary: New values, in the same kinds of condition. By default the original ones.

        Returns:
            A backend array on the grid. With `comm`, a NumPy array on rank 0 and `None` elsewhere.
        """
        layout, backend = self._layout, self._layout.backend
        with self._lock, layout.ranks.together(), backend.working():
            values = self._values if boundary is None else self._new_values(boundary)
            source = self._right_hand_side(rhs)
            any_complex = is_complex(source) or any(map(is_complex, values))
            dtype = self._precision.complex if layout.ranks.maximum(any_complex) else self._dtype
            source = backend.asarray(source, dtype)
            if not source.size:
                return layout.collect(
                    backend.empty((*source.shape[:-2], *map(len, layout.owned)), dtype)
                )
            interior, room = layout.empty_interior(source.shape[:-2], dtype)
            faces = self._solver.solve(source, values[0], interior)
            rim = layout.rim(interior, faces)
            self._system.rim.impose(values[1], rim)
            return layout.collect(layout.to_grid(interior, faces, rim, room))

    def _right_hand_side(self, rhs: Any) -> Array:
        layout, grid = self._layout, self.grid
        field = Field(rhs, "rhs", SPACE, keep=False)
        if field.array is not None and field.array.shape[-grid.ndim :] == grid.shape:
            count = math.prod(field.array.shape[: -grid.ndim])
            if count > 1:
                needed = count * _FIELDS_PER_SOLVE * state_bytes(grid, layout.ranks, self._dtype)
                require_room(
                    layout.backend,
                    layout.ranks,
                    needed,
                    f"Solving for {count} right-hand sides",
                    "Pass fewer at a time.",
                )
            return layout.to_leaves(layout.backend.asarray(field.array[(..., *layout.block)]))
        if field.parts and all(part.array is not None for part in field.parts):  # device arrays
            return layout.backend.xp.stack([self._right_hand_side(p.array) for p in field.parts])
        field.check(grid)
        shape = layout.count, layout.interior_size
        if field.is_number:
            values = sample(field, grid, ())[0]
        else:
            values = layout.backend.asarray(
                sample(field, grid, layout.points(layout.sorted_points[0]))[0]
            )
        out = layout.backend.empty(
            shape, self._precision.complex if is_complex(values) else self._dtype
        )
        out[...] = values
        return out

    def _new_values(self, boundary: Any) -> tuple[Array, Array]:
        sides = by_side(boundary, self.grid)
        for side, (old, new) in enumerate(zip(self._sides, sides, strict=True)):
            if kinds((old,)) != kinds((new,)) and not self._walls.agree(side, old, new):
                raise ValueError(
                    f"boundary has {new} on side {SIDES[side]!r}, but this was factorized for "
                    f"{old}. Only the values may change: call factorize again."
                )
        return self._boundary_values(sides)

    def _boundary_values(self, sides: Sides) -> tuple[Array, Array]:
        """The values on the wall faces (`None` if they vanish) and on their rims."""
        arrays = []
        for rim in (False, True):
            values = WallValues(self._walls, [sides], None, self._precision.real, rim)
            if not values.steady:
                raise ValueError(
                    "A boundary value takes t, but an elliptic problem has no time. Remove the "
                    "parameter, or fix it with functools.partial."
                )
            dtype = self._precision.complex if values.is_complex(0) else self._precision.real
            out = values.write(0, self._layout.backend.zeros(values.shape, dtype))[0, 0]
            arrays.append(None if values.is_zero and not rim else out)
        return arrays[0], arrays[1]
