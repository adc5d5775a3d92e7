"""The check that a factorization can be trusted: it must recover a known solution."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import SingularOperatorError, warn
from .solver import Solver

if TYPE_CHECKING:
    from .system import System

# By bytes in a real number: the error that is refused where boxes can resonate, and otherwise
# warned of; and the error that is always refused.
_LIMITS = {8: (1e-8, 1e-4), 4: (1e-2, 1e-1)}


def require_sound(system: System, solver: Solver, scale: float, shift: float) -> None:
    """Raise `SingularOperatorError` unless `solver` inverts `scale * L + shift`.

    One solve reveals a singular problem, a resonant leaf and a resonant box alike.
    """
    layout, backend, equations = system.layout, system.layout.backend, system.equations
    # Rough, so that it holds every mode; not near 0 on average; a function of the face alone.
    rough = np.cos(np.arange(layout.interior_size) ** 2)
    interior = backend.asarray(1 + rough * np.cos(system.tree.leaf_faces[:, :1]), system.dtype)
    values = 1 + np.cos(system.tree.leaf_faces)[..., None] * rough[: layout.face_size]
    values.reshape(-1, layout.face_size)[system.walls.slot] = 0
    faces = backend.asarray(values.reshape(layout.count, -1), system.dtype)

    rhs = equations.apply(interior, faces)
    rhs *= scale
    rhs += shift * interior
    found = backend.empty(rhs.shape, rhs.dtype)
    solver.solve(rhs, None, found, -equations.flux(interior, faces))
    found -= interior
    miss = float(backend.xp.max(backend.xp.abs(found)))
    error, resonant = layout.ranks.maximum([miss, system.coefficients.can_resonate(scale, shift)])

    doubtful, hopeless = _LIMITS[np.finfo(system.dtype).dtype.itemsize]
    if error <= doubtful:
        return
    finding = (
        f"a test solve has the relative error {error:.0e}"
        if np.isfinite(error)
        else "a test solve fails"
    )
    if resonant:
        remedy = "Unless the whole domain is at an eigenvalue, change the leaves' number or breaks."
        if shift:
            remedy = "Use a smaller dt."
        raise SingularOperatorError(
            f"The operator is singular, or nearly, on the domain or on one of its leaves or boxes "
            f"({finding}): the reaction coefficient is at a resonance. {remedy}"
        )
    advice = (
        "Check that a Dirichlet or Robin condition or a reaction term fixes the level of u, and "
        "avoid extreme contrasts in diffusion or leaf size"
        + (", or use float64." if doubtful > 1e-8 else ".")
    )
    if not error <= hopeless:
        raise SingularOperatorError(
            f"The operator is singular to working precision ({finding}). {advice}"
        )
    warn(f"The operator is ill-conditioned: {finding}. {advice}")
