"""What the equations ask of whoever inverts them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..backend import Array
from .collocation import Collocation
from .system import LinearSystem


class LinearSolver(Protocol):
    """The inverse of `scale * L + shift * mass` under a system's boundary conditions."""

    @property
    def stored(self) -> list[Array]:
        """The operators that this rank keeps."""

    def solve(
        self, rhs: Array, data: Array, out: Array, offset: Array = None, faces: bool = True
    ) -> Array:
        """Write the solution's interior to `out`, and return its faces until the next solve.

        Args:
            rhs: `(..., leaves, interior_size)`, contiguous.
            data: Boundary values that broadcast to `(..., wall faces, face_size)`; `None` for 0.
            out: Like `rhs`, and apart from it.
            offset: Added to each leaf's flux, `(..., leaves, faces_size)`.
            faces: Whether they are wanted. If not, the result may be anything.
        """


class DiagonalSolver(LinearSolver, Protocol):
    """One that works on the modes of a scalar system, with zero on its walls."""

    def to_modes(self, values: Array) -> Any:
        """The amplitudes of interior values `(..., leaves, interior_size)`."""

    def from_modes(self, modes: Any, coefficients: tuple[float, ...], out: Array) -> None:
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


class Solvers(Protocol):
    """Chooses the solver for each system, and counts their work in `tally`."""

    tally: Tally

    def exact(self, system: LinearSystem, columns: int) -> Inverter:
        """What solves `system` to rounding error, for this many right-hand sides at a time."""

    def approximate(self, system: LinearSystem, columns: int) -> Inverter:
        """An inverter of `system`, or of one that is near it."""

    def insist(self) -> bool:
        """Make `approximate` give only exact inverters. False if that changes nothing."""

    def faces(self, equations: Collocation) -> FaceSolver:
        """What restores the faces of a system."""


@dataclass
class Tally:
    """The work done so far."""

    factorizations: int = 0
    iterations: int = 0
