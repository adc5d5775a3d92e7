"""The components of a Jacobian that must be solved for together, and the units to do it in."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .closure import whole_dirichlet
from .system import Closure, LinearSystem

_ALIKE = 1e4  # sizes within this ratio need no units


def coupled_groups(system: LinearSystem) -> list[list[int]]:
    """The sets of components that must be solved for together."""
    linked = np.eye(system.components, dtype=bool)
    keys: list[tuple[Any, ...]] = [*system.terms, *system.flows, *system.flux]
    for i, j, *_ in keys:
        linked[i, j] = linked[j, i] = True
    linked = system.layout.ranks.maximum(linked)
    for _ in range(system.components.bit_length()):
        linked = linked @ linked
    return [
        list(group)
        for group in dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked)
    ]


def subsystem(system: LinearSystem, group: list[int], sides: list[Any]) -> LinearSystem:
    """The part of a Jacobian for a group, with the sides fixed where all of it is given."""

    def renumbered(factors: dict[Any, np.ndarray]) -> dict[Any, np.ndarray]:
        return {
            (group.index(i), group.index(j), *rest): factor
            for (i, j, *rest), factor in factors.items()
            if i in group
        }

    dirichlet = whole_dirichlet([sides[i] for i in group], system.layout.sides, group)
    fixed = np.isin(system.walls.wall, np.flatnonzero(dirichlet))
    loss = system.closure.loss[group] * ~fixed[:, None]
    return replace(
        system,
        closure=Closure(dirichlet, fixed, loss, loss + fixed[:, None]),
        mass=tuple(system.mass[i] for i in group),
        terms=renumbered(system.terms),
        flux=renumbered(system.flux),
        flows=renumbered(system.flows),
    )


def units_of(system: LinearSystem, sizes: np.ndarray) -> np.ndarray | None:
    """Pivoting compares the components, so those of very different `sizes` get units of their own.

    One that is still 0 counts as large enough to balance the others in some equation.
    """
    if not sizes.any():
        return None
    if not sizes.all():
        weights = np.zeros((system.components,) * 2)
        for (i, j, _), factor in system.expanded().terms.items():
            weights[i, j] = max(weights[i, j], np.abs(factor).max())
        weights = system.layout.ranks.maximum(weights)
        others = (weights * sizes).max(axis=1, keepdims=True)
        balancing = np.full_like(weights, np.inf)
        np.divide(others, weights, out=balancing, where=weights * others > 0)
        sizes = np.where(sizes > 0, sizes, np.nan_to_num(balancing.min(axis=0), posinf=sizes.max()))
    if sizes.max() < _ALIKE * sizes.min():
        return None
    return np.asarray(2.0 ** np.round(np.log2(sizes / sizes.max())))
