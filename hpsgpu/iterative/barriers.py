"""Rates that are slow because a flow and diffusion all but cancel, as across a barrier.

The rounding of each flux is larger than what is left of both, so such a rate may be lost. It then
looks like one more total that is conserved. But by the maximum principle, a single real equation
with no gain has at most one, and none if anything leaves.
"""

import numpy as np

from ..backend import Array, to_host
from ..discrete.coupling import linked
from ..discrete.residual import Residual
from ..discrete.system import LinearSystem
from .jacobian import least_rate
from .roots import Flags, Roots


def zero_rates(residual: Residual, system: LinearSystem) -> np.ndarray:
    """Per component, how many rates can be 0. It is infinite but for such equations with a flow."""
    equation, anywhere = residual.equation, system.layout.ranks.maximum
    counts, is_alone = np.full(system.components, np.inf), linked(system).sum(axis=1) == 1
    if equation.dtype.kind == "c" or any("integral" in term.field.names for term in equation.terms):
        return counts
    for i in np.flatnonzero(is_alone).tolist():
        orders = [len(axes) for (j, _, axes), f in system.frozen.items() if j == i and f.any()]
        flows, diffuses = anywhere(np.isin([1, 2], orders))
        reaction = system.terms.get((i, i, ()), np.zeros(1))
        has_mass = not anywhere(not system.mass[i].all())
        if flows and diffuses and has_mass and anywhere(reaction.max()) <= 0:
            leaks = anywhere(reaction.any() or system.wall_rows.is_dirichlet[i].any())
            # What reaches a side where the diffusion vanishes may stay there.
            rows = (row for row in residual.face_rows.rows if "regular" in row.coefficients)
            traps = [equation.walls.side[row.faces] for row in rows if row.equation == i]
            is_trap = np.isin(range(system.layout.sides), np.concatenate([[], *traps]))
            counts[i] = max(not leaks, anywhere(is_trap).sum())
    return counts


def headway(roots: Roots, x: Array, system: LinearSystem, among: Flags) -> np.ndarray:
    """The share by which the slowest process decays in the longest step that can be factorized.

    It is found for such equations `among` these blocks, with the Jacobian `system` at `x`, and is 1
    for all others. Take one more state than there are totals: after a few steps, each step shrinks
    the volume between them by that share.
    """
    newton, equation, layout = roots.newton, roots.equation, roots.equation.layout
    counts, shares = zero_rates(newton.residual, system), np.ones(among.shape)
    weights = layout.weights / layout.ranks.total(layout.weights.sum())

    def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(layout.ranks.total((weights * first * second).sum((2, 3), keepdims=True)))

    for i in np.flatnonzero(among.any(axis=1) & np.isfinite(counts)).tolist():
        rate = least_rate(system.part([i]), equation.precision.stored)
        jacobian = newton.refresh(roots.stage(x, 1 / rate), x)
        numbers = layout.faces[:, :1] + np.zeros(equation.shape)
        states = [np.cos((numbers + k) ** 2) for k in range(int(counts[i]) + 1)]
        for _ in range(3):
            volume = np.ones((*among.shape, 1, 1))
            for k, state in enumerate(states):
                given = equation.backend.asarray(state, equation.dtype)
                image = to_host(jacobian.respond(newton.residual.times_capacity(roots.t, x, given)))
                for other in states[:k]:
                    image = image - other * product(other, image)
                length = np.sqrt(product(image, image))
                volume, states[k] = volume * length, image / (length + 1e-300)
        shares[i] = np.where(among[i], 1 - volume[i, :, 0, 0], 1)
    return shares
