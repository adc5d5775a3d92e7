"""The sum of 1D operators that a system is, or that comes nearest to it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...discrete.lines import DoesNotFitError, Lines, lines_of
from ...discrete.system import LinearSystem
from ...geometry import chebyshev
from ...geometry.layout import Layout

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Model:
    """`weight * (scale * (coupling * sum(A) + reaction) + shift * mass)`, with one `A` per axis.

    Attributes:
        operators: Per axis, `A` on each leaf along it: `(leaves, n, p)`.
        lines: The equations of the faces.
        coupling: `(components, components)`.
        reaction: The same.
        mass: `(components,)`.
        weight: `(leaves, interior_size)`, or `None` for 1.
        has_exact_derivatives: Whether it differs from the system in reaction and mass at most.
        is_exact: Whether it is the system.
    """

    operators: list[np.ndarray]
    lines: Lines
    coupling: np.ndarray
    reaction: np.ndarray
    mass: np.ndarray
    weight: np.ndarray | None
    has_exact_derivatives: bool
    is_exact: bool


def model_of(given: LinearSystem) -> Model:
    """The model of a system. Raises `DoesNotFitError` if none would come near it."""
    system, layout = given.expanded(), given.layout
    if any(len(set(axes)) > 1 for _, _, axes in system.terms):
        raise DoesNotFitError("the operator has a mixed derivative, or its grid is not orthogonal")
    coupling, block = _coupling(system)
    lines = lines_of(system, *block)
    terms = {axes: factor for (i, j, axes), factor in system.terms.items() if (i, j) == block}
    by_axis = [[terms.get((axis,) * order) for order in (1, 2)] for axis in range(layout.ndim)]
    if any(second is None for _, second in by_axis):
        raise DoesNotFitError("a component does not diffuse")

    def separate(divisor: Any, orders: slice = slice(None)) -> bool:
        factors = ((axis, f) for axis, pair in enumerate(by_axis) for f in pair[orders])
        return all(f is None or _profile(layout, f / divisor, axis)[1] for axis, f in factors)

    weight, mass = None, system.mass[0]
    if system.components == 1 and mass.size > 1 and separate(mass):
        weight = mass
    separates = weight is not None or separate(1)
    keeps_slopes = separates or separate(1, slice(1, None))
    if not keeps_slopes:
        if layout.domain.is_curved:
            raise DoesNotFitError("on this curved grid, a coefficient varies along another axis")
        # Divided by the diffusion, the highest derivatives are those of a Laplacian.
        weight = terms[0, 0] / layout.stretch[0] ** 2
    divisor = 1 if weight is None else weight

    first, second = chebyshev.derivatives(layout.p)
    operators = []
    for axis, (slope, curvature) in enumerate(by_axis):
        assert curvature is not None
        operator = _profile(layout, curvature / divisor, axis)[0][..., None] * second[1:-1]
        if slope is not None and keeps_slopes:
            operator = (
                operator + _profile(layout, slope / divisor, axis)[0][..., None] * first[1:-1]
            )
        operators.append(operator)

    components = range(system.components)
    zero = np.zeros((1, 1))
    levels = [
        [system.terms.get((i, j, ()), zero) / divisor for j in components] for i in components
    ]
    masses = [mass / divisor for mass in system.mass]
    constant = all(_is_near(f, f.mean()) for f in (*masses, *(f for row in levels for f in row)))
    if (
        system.components == 1
        and separates
        and not constant
        and _is_near(masses[0], masses[0].mean())
    ):
        constant = _absorb(layout, levels[0][0], operators)
    others = any(axes and (i, j) != block for i, j, axes in system.terms)
    exact_derivatives = (
        separates and lines.exact and (not others or _follow(system, coupling, block))
    )
    return Model(
        operators,
        lines,
        coupling,
        np.array([[level.mean() for level in row] for row in levels]),
        np.array(list(map(_typical, masses))),
        weight,
        exact_derivatives,
        exact_derivatives and constant and not given.flows,
    )


def _is_near(values: np.ndarray, model: np.ndarray) -> bool:
    return bool(np.abs(values - model).max() <= _ROUNDING * np.abs(values).max())


def _typical(values: np.ndarray) -> np.ndarray:
    """The geometric mean, which is as many times too large somewhere as too small elsewhere."""
    if np.iscomplexobj(values) or not (values > 0).all() or values.size == 1:
        return np.asarray(values.mean())
    return np.asarray(np.exp(np.log(values).mean()))


def _as_tensor(layout: Layout, factor: np.ndarray) -> np.ndarray:
    leaves = layout.shape if len(factor) > 1 else (1,) * layout.ndim
    return factor.reshape(*leaves, *(layout.p - 2 if factor.shape[1] > 1 else 1,) * layout.ndim)


def _mean_across(layout: Layout, tensor: np.ndarray, axis: int) -> np.ndarray:
    others = tuple(a for a in range(tensor.ndim) if a % layout.ndim != axis)
    return np.asarray(tensor.mean(axis=others, keepdims=True))


def _on_line(layout: Layout, mean: np.ndarray, axis: int) -> np.ndarray:
    profile = mean.reshape(mean.shape[axis], mean.shape[layout.ndim + axis])
    return np.broadcast_to(profile, (layout.shape[axis], layout.p - 2))


def _profile(layout: Layout, factor: np.ndarray | None, axis: int) -> tuple[np.ndarray, bool]:
    """The mean `(leaves, n)` of a factor across `axis`, and whether that is all there is to it."""
    tensor = _as_tensor(layout, np.zeros((1, 1)) if factor is None else factor)
    mean = _mean_across(layout, tensor, axis)
    return _on_line(layout, mean, axis), _is_near(tensor, mean)


def _absorb(layout: Layout, reaction: np.ndarray, operators: list[np.ndarray]) -> bool:
    """If the reaction is a sum of functions of one axis, move all but its mean into `operators`."""
    tensor = _as_tensor(layout, reaction)
    parts = [_mean_across(layout, tensor, axis) - tensor.mean() for axis in range(layout.ndim)]
    if not _is_near(tensor, sum(parts, tensor.mean())):
        return False
    for axis, part in enumerate(parts):
        operators[axis] = (
            operators[axis] + _on_line(layout, part, axis)[..., None] * np.eye(layout.p)[1:-1]
        )
    return True


def _coupling(system: LinearSystem) -> tuple[np.ndarray, tuple[int, int]]:
    """The size of each block's second derivatives relative to one block's, and that block."""
    sizes = np.zeros((system.components, system.components), complex)
    for (i, j, axes), factor in system.terms.items():
        if axes == (0, 0):
            sizes[i, j] = factor.mean()
    if not sizes.any(axis=0).all() or not sizes.any(axis=1).all():
        raise DoesNotFitError("a component does not diffuse")
    if system.components == 1:
        return np.ones((1, 1)), (0, 0)
    balanced = sizes / np.abs(sizes).max(axis=0)
    if np.linalg.cond(balanced / np.abs(balanced).max(axis=1, keepdims=True)) > 1e8:
        raise DoesNotFitError("the matrix of diffusions is singular")
    i, j = map(int, np.argwhere(sizes)[0])
    coupling = sizes / sizes[i, j]
    closure = system.closure
    if closure.loss.any() or not _follow_in_flux(system, coupling, (i, j)):
        raise DoesNotFitError(
            "coupled components must share their eigenvectors: diffusions in proportion, and on "
            "each side Dirichlet for all or Flux for all"
        )
    return coupling if coupling.imag.any() else coupling.real, (i, j)


def _follow_in_flux(system: LinearSystem, coupling: np.ndarray, block: tuple[int, int]) -> bool:
    reference = system.flux[*block, "normal"]
    return all(
        trace == "normal"
        and np.abs(factor - coupling[i, j] * reference).max() <= 1e-9 * np.abs(factor).max()
        for (i, j, trace), factor in system.flux.items()
    )


def _follow(system: LinearSystem, coupling: np.ndarray, block: tuple[int, int]) -> bool:
    """Whether all blocks have the derivatives of one, in proportion."""
    zero = np.zeros((1, 1))
    return all(
        _is_near(
            system.terms.get((i, j, axes), zero) + zero,
            coupling[i, j] * system.terms.get((*block, axes), zero),
        )
        for i, j in np.ndindex(coupling.shape)
        for axes in {axes for _, _, axes in system.terms if axes}
    )
