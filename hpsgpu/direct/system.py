"""An operator with its boundary conditions, on this rank's leaves."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..errors import SingularOperatorError
from ..model.boundary import Sides
from ..model.operator import Operator, form_of
from .coefficients import Coefficients
from .collocation import Collocation
from .faces import FaceSolver
from .footprint import Footprint, footprint
from .leaves import is_diagonalized
from .sharing import classify
from .solver import Solver
from .soundness import require_sound
from .tree import Tree
from .walls import Closure, DirichletRim, Walls
from .workspace import Workspace

_WORKSPACES_KEPT = 3


class System:
    """All that the factorizations of `scale * L + shift` have in common.

    Args:
        walls: The wall faces, and through them the layout.
        operator: `L`.
        sides: The boundary conditions, whose values play no part here.
        real: The real dtype to work in; its complex twin is used if the operator is complex.
        parabolic: Whether `L` is to be stepped in time, which fixes the sign of its diffusion.
    """

    def __init__(
        self, walls: Walls, operator: Operator, sides: Sides, real: np.dtype, parabolic: bool
    ) -> None:
        self.walls, self.layout = walls, walls.layout
        backend = self.layout.backend
        self.coefficients = Coefficients(
            form_of(operator, self.layout.grid), self.layout, parabolic
        )
        self.closure = closure = Closure(walls, sides, self.coefficients, real)
        anchored = closure.anchored or () in self.coefficients.terms
        flags = [self.coefficients.is_complex or closure.is_complex, anchored]
        self.is_complex, self._anchored = map(bool, self.layout.ranks.maximum(flags))
        self.dtype: np.dtype = np.result_type(real, 1j if self.is_complex else 1)
        self.equations = Collocation(self.layout, self.coefficients, closure.flux, self.dtype)
        self.rim = DirichletRim(walls, closure, real)
        self.wall_loss = backend.asarray(closure.loss, self.dtype)
        # A Dirichlet value is used as it is; any other is a share of the flux on its face.
        self.wall_factor = backend.asarray(
            np.where(closure.fixed[:, None], 1, -closure.weight), self.dtype
        )
        alpha = np.where(closure.fixed[:, None], 1, closure.loss / closure.weight)
        self.wall_alpha = backend.asarray(alpha, self.dtype)
        self._workspaces: dict[int, Workspace] = {}
        self._kept = math.inf if parabolic else _WORKSPACES_KEPT

    @cached_property
    def tree(self) -> Tree:
        """The plan of the merges."""
        classes = classify(
            self.layout.count, self.coefficients.classes, *self.closure.flux.tangential
        )
        return Tree(self.walls, self.closure, classes)

    @cached_property
    def face_solver(self) -> FaceSolver:
        """What restores face values from interior ones."""
        return FaceSolver(self.equations, self.walls, self.closure)

    @cached_property
    def footprint(self) -> Footprint:
        """The memory that one factorization takes."""
        diagonalized = is_diagonalized(self.equations, self.tree.groups[0].batches)
        lifted = np.unique(self.walls.leaf[self.closure.fixed]).size
        return footprint(self.tree, diagonalized, lifted, self.dtype.itemsize)

    def workspace(self, columns: int) -> Workspace:
        """The buffers for solves with this many right-hand sides."""
        space = self._workspaces.pop(columns, None)
        if space is None:
            if len(self._workspaces) >= self._kept:
                del self._workspaces[next(iter(self._workspaces))]
            space = Workspace(self.tree, self.walls, self.closure, columns, self.dtype)
        self._workspaces[columns] = space
        return space

    def prepare(self, dtype: np.dtype, columns: int) -> None:
        """Upload now what restoring faces, and solving for `columns` of `dtype`, would later."""
        self.layout.leaf(dtype)
        self.face_solver.equations.tangents(dtype)
        if columns:
            self.workspace(columns if dtype == self.dtype else 2 * columns)

    def factor(self, scale: float = 1.0, shift: float = 0.0) -> Solver:
        """Factorize `scale * L + shift`, and check the result."""
        if not (shift or self._anchored):
            raise SingularOperatorError(
                "The operator is singular: with only Neumann, Flux or periodic sides and no "
                "reaction term, any constant can be added to u. Give one side a Dirichlet or Robin "
                "condition, or add a reaction term."
            )
        solver = Solver(self, scale, shift)
        require_sound(self, solver, scale, shift)
        return solver
