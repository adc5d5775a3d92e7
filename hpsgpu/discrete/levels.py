"""Components whose level nothing fixes: any constant can be added to them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..backend import Array, to_host
from ..errors import SingularOperatorError
from ..geometry.layout import Layout
from .system import LinearSystem

# A reaction this far below the slowest decay makes the system regular, and changes all but the
# constant by as little. An iteration removes the rest.
LEAK = 1e-4


def _anchors(system: LinearSystem, component: int) -> np.ndarray:
    """Per leaf, whether any equation there involves the component itself, not just its slope."""
    layout, walls, closure = system.layout, system.walls, system.closure
    anchored = np.zeros(layout.count, bool)
    anchored[walls.leaf[closure.fixed | closure.loss[component].any(axis=1)]] = True
    factors = [f for (_, j, axes), f in system.terms.items() if j == component and not axes]
    factors += [f for (_, j, _, order), f in system.flows.items() if j == component and not order]
    factors += [
        f for (_, j, trace), f in system.flux.items() if j == component and trace == "value"
    ]
    for factor in factors:
        anchored |= factor.any(axis=1)
    return anchored


def is_floating(system: LinearSystem, component: int = 0) -> bool:
    """Whether a constant can be added to the component everywhere, leaving the mass aside."""
    return not system.layout.ranks.maximum(_anchors(system, component).any())


def require_anchored_pieces(system: LinearSystem, component: int = 0, name: str = "u") -> None:
    """Refuse a piece that holes cut off from all that fixes its level."""
    layout, domain = system.layout, system.layout.domain
    if domain.holes is None:
        return
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    parts = layout.ranks.everyone(
        (layout.face_numbers, layout.positions.T, _anchors(system, component))
    )
    faces, positions, anchored = map(np.concatenate, zip(*parts, strict=True))
    leaves = np.repeat(np.arange(len(faces)), layout.sides)
    incidence = coo_array((np.ones(faces.size), (leaves, faces.ravel()))).tocsr()
    count, piece = connected_components(incidence @ incidence.T, directed=False)
    loose = ~np.isin(piece, piece[anchored])
    if count > 1 and loose.any():
        raise SingularOperatorError(
            f"The holes cut off a piece, with the leaf at "
            f"{domain.describe_leaf(positions[loose.argmax()])}, where nothing fixes the level of "
            f"{name}. Give one of its walls a Dirichlet or Robin condition, or remove it too."
        )


def slowest_rate(system: LinearSystem, equation: int, component: int) -> np.ndarray | None:
    """About the factor that the second derivatives have for the smoothest mode, point by point."""
    layout, terms = system.layout, system.expanded().terms
    rates = [
        terms[equation, component, (axis, axis)] / (stretch * np.ptp(edges)) ** 2
        for axis, (stretch, edges) in enumerate(
            zip(layout.stretch, layout.domain.breaks, strict=True)
        )
        if (equation, component, (axis, axis)) in terms
    ]
    if not rates:
        return None
    every = np.array(np.broadcast_arrays(*rates))
    return np.take_along_axis(every, np.abs(every).argmin(axis=0)[None], 0)[0]


def leaking(system: LinearSystem, equation: int, component: int) -> LinearSystem:
    """`system` with a faint decay of a floating component, in an equation where it diffuses."""
    rate = slowest_rate(system, equation, component)
    assert rate is not None
    return replace(system, terms=system.terms | {(equation, component, ()): -LEAK * rate})


class Integral:
    """The integral over the whole domain of values at the interior points."""

    def __init__(self, layout: Layout, real: np.dtype) -> None:
        self._layout = layout
        self._weights = layout.backend.asarray(layout.weights, real)
        self.volume = float(layout.ranks.total(layout.weights.sum()))

    def __call__(self, values: Array) -> Array:
        """From `(..., leaves, interior_size)` to `(..., 1, 1)`."""
        backend, ranks = self._layout.backend, self._layout.ranks
        total = backend.xp.sum(values * self._weights, axis=(-2, -1), keepdims=True)
        return total if ranks.size == 1 else backend.asarray(ranks.total(to_host(total)))
