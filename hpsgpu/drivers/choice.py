"""From the arguments `solver` and `factor_dtype` to what inverts each system."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._checks import one_of
from ..backend import Array, Backend
from ..direct.hps.kinds import Use
from ..direct.hps.skeleton import Plan
from ..direct.hps.solver import HPS
from ..direct.jacobi import JacobiContacts, JacobiFaces
from ..direct.separable.costs import Workload, iterated_cost, separable_cost, tree_cost
from ..direct.separable.faces import LineFaces
from ..direct.separable.lines import DoesNotFitError, lattice_shape
from ..direct.separable.model import Model, model_of
from ..direct.separable.solver import Separable
from ..direct.separable.spectrum import Spectra
from ..discrete.collocation import Collocation
from ..discrete.nullspace import FixedMean, regularized
from ..discrete.solvers import FaceSolver, Inverter, LinearSolver, MatrixSolver, Tally
from ..discrete.soundness import trial_error
from ..discrete.system import LinearSystem, WallRows
from ..errors import SingularOperatorError, warn
from ..geometry.faces import SideMap
from ..geometry.walls import Walls
from ..iterative.refinement import Refined, Refinement
from ..iterative.rough import LEAF_TOLERANCE, Rough
from ..iterative.verified import Verified
from ..model.precision import Precision
from .memory import require_room

SOLVERS = ("auto", "hps", "separable")
_WORST_CONTRAST = 1e3  # in the diffusion, up to which "auto" iterates
_PATIENCE = {True: 3, False: 25}  # of an iteration, by whether its inverse is exact
_ROUGH_FROM = 100_000  # numbers in the inverses of all leaves
_LONGEST_AXIS = 6000  # points: beyond, the eigenvectors alone take minutes
_COPIES = 5  # of each leaf's whole matrix, that a front holds at once


class Choice:
    """Chooses the solvers for all the systems of one call. See `Solvers`.

    Attributes:
        allows_rough: Whether Jacobians serve the steps of a nonlinear problem; see `Rough`.
    """

    def __init__(self, solver: str, precision: Precision, workload: Workload) -> None:
        self._asked = one_of(solver, "solver", SOLVERS)
        self._precision, self.workload = precision, workload
        self._spectra, self.tally = Spectra(), Tally()
        self._plans: dict[Hashable, Plan] = {}
        self._used: set[str] = set()
        self._insists = self.allows_rough = False

    def anew(self, workload: Workload) -> "Choice":
        """One that has chosen nothing yet, for a mesh that `refine` has made."""
        if self._asked == "separable":
            raise ValueError(
                "solver='separable' cannot be combined with refine, which makes a mesh. Use "
                "solver='auto' or 'hps'."
            )
        return Choice(self._asked, self._precision, workload)

    @property
    def name(self) -> str:
        """The solver that ran: the tree, if it took any part."""
        return "separable" if (self._used or {self._asked}) == {"separable"} else "hps"

    def exact(self, system: LinearSystem, columns: int, *, remembers: bool = True) -> Inverter:
        """What solves `system` to rounding error, and says so if it cannot."""
        stored = self._precision.stored
        near = self._separable(system, columns) or self._tree(system, stored, self._use(columns))
        if near.is_exact and (stored == self._precision.real or near.name == "separable"):
            return self._verified(near, system)
        may_change = near.is_exact or self._asked != "separable"
        fallback = partial(self._fallback, system, near.is_exact) if may_change else None
        how = Refinement(_PATIENCE[near.is_exact], remembers=remembers, fallback=fallback)
        return Refined(system, self._precision.real, near, how, self.tally)

    def with_mean(self, system: LinearSystem, mean: FixedMean) -> Inverter:
        """The same where a constant can be added to the solution; see `nullspace`."""
        real, regular = self._precision.real, regularized(system, 0, 0)
        near = self._separable(regular, 1) or self._tree(regular, real)
        how = Refinement(_PATIENCE[near.is_exact], mean=mean)
        return Refined(system, real, near, how, self.tally)

    def _verified(self, inverter: Inverter, system: LinearSystem) -> Inverter:
        real = self._precision.real
        tree = partial(self._tree, stored=real, purpose="For so fast a flow, a second tree")
        return Verified(inverter, system, real, tree, self.tally)

    def faces(self, equations: Collocation) -> FaceSolver:
        """What restores the faces of a system from its interior: the quickest that fits."""
        with suppress(DoesNotFitError):
            return LineFaces(equations)
        with suppress(SingularOperatorError):
            return (JacobiContacts if equations.system.contacts else JacobiFaces)(equations)
        solver = HPS(
            equations.system, self._precision.real, self._precision.real, {}, Use()
        ).factor(0, 1)
        if not trial_error(equations, solver, 0, 1) < 1e-3:
            raise SingularOperatorError(
                "The boundary conditions do not determine the values on the walls. Check that "
                "Robin's alpha and beta have the same sign, or use more leaves between the walls."
            )
        return _FactorizedFaces(equations.backend, solver)

    def approximate(self, system: LinearSystem, columns: int) -> Inverter:
        """What preconditions `system` within an iteration."""
        inverter = None if self._insists else self._separable(system, columns, in_iteration=True)
        use = replace(self._use(columns), is_renewed=True)
        exact = partial(self._tree, system, self._precision.stored, use, "A Jacobian")
        if inverter or not self.allows_rough or self._insists or not _is_large(system):
            return inverter or exact()
        rough = replace(self._use(columns), tolerance=LEAF_TOLERANCE)
        tree = self._tree(system, np.dtype(np.float32), rough, "A Jacobian")
        return Rough(tree, system, exact, has_dense_leaves=tree.has_dense_leaves)

    def by_matrices(self, walls: Walls, components: int, sides: SideMap) -> MatrixSolver:
        """The tree, for a system whose leaves all differ, and whose faces are all unknown."""
        self._used.add("hps")
        layout, double = walls.layout, np.dtype(float)
        robin = np.zeros((components, walls.count, layout.face_size))
        rows, mass = WallRows(robin, robin + 1, robin[..., 0] > 0), np.c_[1.0 : layout.count + 1]
        system = LinearSystem(walls, rows, {}, (mass,) * components, {})
        tree, size = (
            HPS(system, double, double, self._plans, Use()),
            components * layout.p**layout.ndim,
        )
        needed = tree.footprint.peak + _COPIES * layout.count * size**2 * double.itemsize
        what, remedy = f"A front on {layout.domain}", "Use a lower p, on more leaves if need be."
        require_room(layout, needed, what, remedy)
        return tree.by_matrices(sides)

    def insist(self) -> bool:
        """Precondition with the tree from now on, if the user leaves that open."""
        changes = self._asked == "auto" and not self._insists
        self._insists = self._asked == "auto"
        return changes

    def _use(self, columns: int) -> Use:
        return Use(self.workload.solves / self.workload.factorizations, columns)

    def _tree(
        self, system: LinearSystem, stored: np.dtype, use: Use | None = None, purpose: str = ""
    ) -> HPS:
        """One that has a `purpose` is not in the run's plan of its memory, so that is checked."""
        self._used.add("hps")
        tree = self._plan_tree(system, stored, use or self._use(1))
        if purpose:
            require_room(system.layout, tree.footprint.peak, f"{purpose} on {system.layout.domain}")
        return tree

    def _plan_tree(self, system: LinearSystem, stored: np.dtype, use: Use) -> HPS:
        return HPS(system, self._precision.real, stored, self._plans, use)

    def _fallback(self, system: LinearSystem, for_precision: bool) -> Inverter:
        if for_precision:
            warn(
                "factor_dtype='float32' is too coarse for this problem, so the operators are "
                "stored in double precision after all. Leave it out."
            )
        purpose = "Since an iteration has failed, the tree"
        return self._verified(self._tree(system, self._precision.real, None, purpose), system)

    def _separable(
        self, system: LinearSystem, columns: int, *, in_iteration: bool = False
    ) -> Inverter | None:
        # On a line the tree's build is all but free, and needs no eigenvectors.
        if self._asked == "hps" or (self._asked == "auto" and system.layout.ndim == 1):
            return None
        forced, layout = self._asked == "separable", system.layout
        try:
            if max(lattice_shape(layout)) * layout.p > _LONGEST_AXIS:
                raise DoesNotFitError(f"an axis has more than {_LONGEST_AXIS:,} points")
            if not (forced or self._may_win(system, columns, is_complex=False)):
                return None
            model = model_of(system, may_differ=forced or layout.ndim == 3)
            direct = model.is_exact or (in_iteration and model.has_exact_derivatives)
            if not (forced or direct or self._iteration_wins(system, columns, model, in_iteration)):
                return None
            separable = Separable(system, model, self._spectra, self._precision.real)
        except DoesNotFitError as error:
            if forced:
                raise ValueError(
                    f"solver='separable' does not fit this problem: {error}. Use solver='auto' or "
                    "'hps'."
                ) from None
            return None
        if not forced and model.is_exact and not separable.is_exact and not in_iteration:
            return None
        is_known_to_win = forced or separable.has_real_vectors
        if not (is_known_to_win or self._may_win(system, columns, is_complex=True)):
            return None
        self._used.add("separable")
        return separable

    def _may_win(self, system: LinearSystem, columns: int, is_complex: bool) -> bool:
        work = self.workload
        ours = separable_cost(system, columns, is_complex, work.has_faces)
        ours = replace(ours, solve=ours.solve * work.separable_share)
        return ours.total(work) < tree_cost(system, columns).total(work)

    def _iteration_wins(
        self, system: LinearSystem, columns: int, model: Model, in_iteration: bool
    ) -> bool:
        layout = system.layout
        sizes = np.abs(np.ones(1) if model.weight is None else model.weight)
        contrast = float(sizes.max() / sizes.min())
        if layout.ndim < 3 or contrast > _WORST_CONTRAST:
            return False
        # On a device, iterating makes every solve wait for the host, which the tree never does.
        if in_iteration or not layout.backend.is_device:
            ours, tree = iterated_cost(system, columns, contrast), tree_cost(system, columns)
            if ours.total(self.workload) / (1 + 3 * in_iteration) < tree.total(self.workload):
                return True
        tree_bytes = self._plan_tree(
            system, self._precision.stored, self._use(columns)
        ).footprint.peak
        return tree_bytes > 0.8 * layout.free_bytes()


def _is_large(system: LinearSystem) -> bool:
    """Whether the leaves' inverses would outgrow the cache, where kernels are compiled."""
    layout = system.layout
    numbers = layout.count * (system.components * layout.interior_size) ** 2
    return bool(layout.ranks.maximum(layout.backend.fuses and numbers > _ROUGH_FROM))


@dataclass(frozen=True)
class _FactorizedFaces:
    """A `FaceSolver` from the factorization of the identity, which leaves the interior as it is."""

    backend: Backend
    solver: LinearSolver

    def solve(self, interior: Array, data: Array, offset: Array = None) -> Array:
        out = self.backend.empty(interior.shape, interior.dtype)
        return self.solver.solve(self.backend.asarray(interior), data, out, offset).copy()
