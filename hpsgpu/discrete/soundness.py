"""The check that a factorization can be trusted: it must recover a known solution."""

import math
from functools import partial

import numpy as np

from ..errors import SingularOperatorError, warn
from ..geometry.faces import SideMap
from .collocation import Collocation
from .coupling import loops
from .solvers import LinearSolver
from .system import LinearSystem

# By bytes in a real number: the error that is refused where boxes can resonate, and otherwise
# warned of; and the error that is always refused.
_LIMITS = {8: (1e-8, 1e-4), 4: (1e-2, 1e-1)}


def trial_error(
    equations: Collocation,
    solver: LinearSolver,
    scale: float,
    shift: float,
    wanted: float = math.inf,
) -> float:
    """The relative error of one solve. It reveals a singular problem, leaf or box alike.

    If that is above the `wanted` one, it is the error after a step of iterative refinement.
    """
    system, trial = equations.system, partial(_trial, equations, solver, scale, shift, wanted)
    error = trial(np.ones(system.components, bool))
    is_final = system.components == 1 or wanted < math.inf
    if is_final or is_sound(error, np.finfo(equations.dtype).dtype):
        return error
    # What an error does to components that never act back is a matter of their units.
    return float(np.max([trial(group) for group in loops(system)]))


def _trial(
    equations: Collocation,
    solver: LinearSolver,
    scale: float,
    shift: float,
    wanted: float,
    tested: np.ndarray,
) -> float:
    """`trial_error` in the `tested` components, for a solution that is 0 in the others."""
    on_faces = not scale  # then the interior is given, and only the faces are solved for
    layout, backend, system = equations.layout, equations.backend, equations.system
    lead = () if system.components == 1 else (system.components, 1)
    # Rough, so that it holds every mode; not near 0 on average; a function of the face alone.
    rough = np.cos(np.arange(layout.interior_size) ** 2)
    inside = 1 + rough * np.cos(layout.faces[:, :1])
    values = 1 + np.cos(layout.faces)[..., None] * rough[: layout.face_size]
    values.reshape(-1, layout.face_size)[system.walls.index] = 0
    mask = tested.reshape(*lead, 1, 1)
    tiled = (mask * each.reshape(layout.count, -1) for each in (inside, values))
    interior, faces = (backend.asarray(each, equations.dtype) for each in tiled)

    faces, data = SideMap(layout)("to_side", faces), None
    may_refine = wanted < math.inf
    for _ in range(1 + may_refine):
        x = backend.xp.concat([interior, faces], axis=-1)
        rhs, offset = equations.apply(x, scale, shift), -equations.rows(interior, faces)
        found = backend.empty(interior.shape, faces.dtype)
        found_faces = solver.solve(rhs, data, found, offset, on_faces or may_refine)
        interior -= found
        if found_faces is not None:
            faces -= found_faces
        left = faces if on_faces else interior
        left = left if tested.all() else left * backend.asarray(mask)
        error = float(layout.ranks.maximum(float(backend.largest(left))))
        if not error > wanted:
            break
        data = equations.alpha * system.walls.take(faces)
    return error


def is_sound(error: float, real: np.dtype) -> bool:
    """Whether this error of a test solve passes without a word."""
    return error <= _LIMITS[real.itemsize][0]


def require_sound(
    system: LinearSystem, error: float, scale: float, shift: float, real: np.dtype
) -> None:
    """Raise `SingularOperatorError` unless the `error` of a test solve is small."""
    if is_sound(error, real):
        return
    doubtful, hopeless = _LIMITS[real.itemsize]
    finding = "a test solve fails"
    if np.isfinite(error):
        finding = f"a test solve has the relative error {error:.0e}"
    if system.layout.ranks.maximum(system.can_resonate(scale, shift)):
        remedy = "Unless the whole domain is at an eigenvalue, change the leaves' number or breaks."
        if shift:
            remedy = "Use a smaller dt."
        raise SingularOperatorError(
            f"The operator is singular, or nearly, on the domain or on one of its leaves or boxes "
            f"({finding}): the reaction coefficient is at a resonance. {remedy}"
        )
    advice = (
        "Check that a Dirichlet or Robin condition or a reaction term fixes the mean of u, and "
        "avoid extreme Peclet numbers, or contrasts in diffusion or leaf size"
        + (", or use float64." if doubtful > 1e-8 else ".")
    )
    if not error <= hopeless:
        raise SingularOperatorError(
            f"The operator is singular to working precision ({finding}). {advice}"
        )
    warn(f"The operator is ill-conditioned: {finding}. {advice}", error=error)
