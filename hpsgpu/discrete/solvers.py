"""What the equations ask of whoever inverts them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..backend import Array, Routines, Step
from ..backend.kernels import Kernel, Together, copy
from ..geometry.faces import SideMap
from ..geometry.walls import Walls
from .collocation import Collocation
from .system import ContactRows, LinearSystem


class Solve(NamedTuple):
    """The arrays of a solve, as `(components, columns, ...)`. Their last axis is contiguous.

    Attributes:
        rhs: `(..., leaves, interior_size)`.
        data: The boundary values, `(..., wall faces, face_size)`; `None` for 0. One column may
            stand for all.
        offset: Added to each leaf's flux, `(..., leaves, faces_size)`; `None` for 0. At a
            contact, it is added to the rows of `jumps`.
        out: Like `rhs`, and apart from it: the solution.
        faces: Like `offset`: the solution there; `None` if that is not wanted.
    """

    rhs: Array
    data: Array
    offset: Array
    out: Array
    faces: Array


class LinearSolver(ABC):
    """The inverse of `scale * L + shift * mass` under a system's boundary conditions.

    Attributes:
        refactor: If it is offered, it takes another scale and shift, and all plans stay valid.
    """

    refactor: Callable[[float, float], None] | None = None

    def __init__(self, system: LinearSystem) -> None:
        self.system, self.backend = system, system.layout.backend
        self._routines = Routines(self.backend)

    @property
    @abstractmethod
    def stored(self) -> list[Array]:
        """The operators that this rank keeps."""

    @abstractmethod
    def plan(self, solve: Solve) -> list[Step]:
        """The steps that solve on these very arrays."""

    def solve(
        self, rhs: Array, data: Array, out: Array, offset: Array = None, faces: bool = True
    ) -> Array:
        """Solve once. The faces are returned if they are wanted, and hold until the next solve.

        The arrays are as in `Solve`, but a scalar system's may have any leading axes.
        """
        if data is not None and data.shape[:-2] != rhs.shape[:-2]:
            data = self.backend.xp.broadcast_to(data, (*rhs.shape[:-2], *data.shape[-2:]))

        def plan(*given: Array) -> tuple[list[Step], tuple[Array, Array]]:
            shape = *rhs.shape[:-1], self.system.layout.faces_size
            own = self.backend.empty(rhs.shape, rhs.dtype)
            found = own, self.backend.empty(shape, rhs.dtype) if faces else None
            return self.plan(Solve(*map(self.system.by_component, (*given, *found)))), found

        given = (
            None if a is None else self.backend.asarray(a, rhs.dtype) for a in (rhs, data, offset)
        )
        interior, on_faces = self._routines(plan, *given, key=faces)
        self.backend.scale(interior, 1.0, out)
        return on_faces

    def plan_by_parts(self, solve: Solve) -> list[Step]:
        """`plan` for complex arrays under a real operator: two right-hand sides for each."""
        columns, real = solve.rhs.shape[1], np.finfo(solve.rhs.dtype).dtype
        pairs, copies = list[Array](), []
        for name, values in solve._asdict().items():
            if values is None:
                pairs.append(None)
                continue
            pairs.append(self.backend.empty((len(values), 2 * columns, *values.shape[2:]), real))
            ends = (pairs[-1][:, :columns], values.real), (pairs[-1][:, columns:], values.imag)
            copies += [(name, own, part) for own, part in ends]
        before = [copy(part, own) for name, own, part in copies if name not in ("out", "faces")]
        after = [copy(own, part) for name, own, part in copies if name in ("out", "faces")]
        return [Together(before), *self.plan(Solve(*pairs)), Together(after)]


class DiagonalSolver(Protocol):
    """A solver that works on the modes of a scalar system, with zero on its walls."""

    def plan_modes(self, values: Array) -> tuple[list[Kernel], Array]:
        """What finds the amplitudes of values `(..., leaves, interior_size)`; and those."""

    def plan_polynomial(
        self, modes: Array, coefficients: tuple[float, ...], out: Array
    ) -> list[Kernel]:
        """Write to `out` a polynomial in `solve - identity`, applied to those values."""


@dataclass(frozen=True)
class Footprint:
    """Bytes on this rank."""

    stored: float  # the operators that are kept
    peak: float  # the most held at once during the build, those included


class Inverter(Protocol):
    """All that the factorizations of one system have in common.

    Attributes:
        name: `"hps"` or `"separable"`.
        is_exact: Whether its solvers invert the system itself, and not one that is near it.
        conserves: Whether they keep the totals between closed walls, even so.
        is_cheap: Whether a factorization costs no more than a few solves.
        is_diagonal: Whether each of its solvers is a `DiagonalSolver`.
    """

    name: str
    is_exact: bool
    conserves: bool
    is_cheap: bool
    is_diagonal: bool

    @property
    def footprint(self) -> Footprint:
        """The memory that one factorization takes."""

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Upload now what solving for this many right-hand sides of `dtype` would later."""

    def factor(self, scale: float, shift: float) -> LinearSolver:
        """Factorize `scale * L + shift * mass`."""


# From a system, and the number of right-hand sides at a time, to what inverts it.
Choose = Callable[[LinearSystem, int], Inverter]


class FaceSolver(Protocol):
    """Finds the faces of a scalar system from its interior values."""

    def solve(self, interior: Array, data: Array, offset: Array = None) -> Array:
        """The faces `(..., leaves, faces_size)`. See `LinearSolver.solve` for the arguments."""


class MatrixSolver(Protocol):
    """Solves `rows + change @ M = 0`, for a matrix `M` in each leaf. On a face, the rows add up.

    A leaf's unknowns are its interior, component by component, and then its sides, each likewise.
    """

    def update(self, leaves: Array, matrices: Array) -> None:
        """Take in those of some leaves, `(leaves, unknowns, rows)`."""

    def merge(self, is_changed: np.ndarray | None, contacts: ContactRows | None) -> None:
        """Get ready to solve, once these leaves have changed, or all. All ranks must call it."""

    def solve(self, rows: Array) -> Array:
        """The change `(leaves, unknowns)`. It holds until the next solve."""


class Solvers(Protocol):
    """Chooses the solver for each system, and counts their work in `tally`."""

    tally: Tally

    def exact(self, system: LinearSystem, columns: int) -> Inverter:
        """What solves `system` to rounding error, for this many right-hand sides at a time."""

    def approximate(self, system: LinearSystem, columns: int) -> Inverter:
        """An inverter of `system`, or of one that is near it."""

    def by_matrices(self, walls: Walls, components: int, sides: SideMap) -> MatrixSolver:
        """What solves on the leaves of these `walls`, which meet their faces through `sides`."""

    def insist(self) -> bool:
        """Make `approximate` give only exact inverters. False if that changes nothing."""

    def faces(self, equations: Collocation) -> FaceSolver:
        """What restores the faces of a system."""


@dataclass
class Tally:
    """The work done so far."""

    factorizations: int = 0
    iterations: int = 0
