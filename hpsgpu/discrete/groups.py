"""The components of a Jacobian that must be solved for together, and the units to do it in."""

import numpy as np

from .system import LinearSystem

_ALIKE = 1e4  # sizes within this ratio need no units


def coupled_groups(system: LinearSystem) -> list[list[int]]:
    """The sets of components that must be solved for together."""
    linked = np.eye(system.components, dtype=bool)
    for _, i, j, _ in system.factors:
        linked[i, j] = linked[j, i] = True
    linked = system.layout.ranks.maximum(linked)
    for _ in range(system.components.bit_length()):
        linked = linked @ linked
    groups = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked)
    return [list(group) for group in groups]


def units_of(system: LinearSystem, sizes: np.ndarray) -> np.ndarray | None:
    """Pivoting compares the components, so those of very different `sizes` get units of their own.

    One that is still 0 counts as large enough to balance the others in some equation.
    """
    if not sizes.any():
        return None
    if not sizes.all():
        weights = np.zeros((system.components,) * 2)
        for (i, j, _), factor in system.frozen.items():
            weights[i, j] = max(weights[i, j], np.abs(factor).max())
        weights = system.layout.ranks.maximum(weights)
        others = (weights * sizes).max(axis=1, keepdims=True)
        balancing = np.full_like(weights, np.inf)
        np.divide(others, weights, out=balancing, where=weights * others > 0)
        sizes = np.where(sizes > 0, sizes, np.nan_to_num(balancing.min(axis=0), posinf=sizes.max()))
    if sizes.max() < _ALIKE * sizes.min():
        return None
    return np.asarray(2.0 ** np.round(np.log2(sizes / sizes.max())))
