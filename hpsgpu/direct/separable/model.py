"""The sum of 1D operators that a system is, or that comes nearest to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backend import Array, to_host
from ...discrete.system import LinearSystem
from ...geometry import chebyshev, traces
from ...geometry.layout import Layout
from .lines import DoesNotFitError, Lines, lattice_shape, lines_of

_ROUNDING = 1e-12
_VARIES = "a coefficient varies along another axis"


@dataclass(frozen=True)
class Model:
    """`weight * (scale * (coupling * sum(A) + reaction) + shift * mass)`, with one `A` per axis.

    Attributes:
        operators: Per axis, `A` on each leaf along it: `(leaves, n, p)`.
        lines: The equations of the faces.
        coupling: `(components, components)`.
        reaction: The same.
        mass: `(components,)`.
        weight: `(leaves, interior_size)` at the system's home, or `None` for 1.
        has_exact_derivatives: Whether it differs from the system in reaction and mass at most.
        is_exact: Whether it is the system.
    """

    operators: list[np.ndarray]
    lines: Lines
    coupling: np.ndarray
    reaction: np.ndarray
    mass: np.ndarray
    weight: Array
    has_exact_derivatives: bool
    is_exact: bool


@dataclass(frozen=True)
class _Piece:
    """A part of `L` along one axis: `outer * C(inner * D^(order - 1) u)`.

    Attributes:
        outer: At the interior points.
        inner: On the grid lines, `(*leaves, n, ..., p, ..., n)`; `None` for 1.
    """

    axis: int
    order: int
    outer: Array
    inner: Array | None = None

    def separates(self, layout: Layout, divisor: Any) -> bool:
        """Whether it is the same on all parallel grid lines, once it is divided by `divisor`."""
        tensors = [_as_tensor(layout, self.outer / divisor), self.inner]
        return all(t is None or _is_near(t, _mean_across(layout, t, self.axis)) for t in tensors)

    def matrices(self, layout: Layout, divisor: Any) -> np.ndarray:
        """Its mean over those lines, on each leaf along the axis: `(leaves, n, p)`."""
        first, second = chebyshev.derivatives(layout.p)
        conservative = chebyshev.conservative_derivative(layout.p)[1:-1]
        matrix = conservative if self.order == 1 else second[1:-1]
        if self.inner is not None:
            matrix = conservative * _profile(layout, self.inner, self.axis)[:, None]
            matrix = matrix if self.order == 1 else matrix @ first
        outer = _profile(layout, _as_tensor(layout, self.outer / divisor), self.axis)
        return np.asarray(outer[..., None] * matrix)


def _pieces(system: LinearSystem, block: tuple[int, int]) -> list[_Piece]:
    """Those of one block of `L`."""
    layout, p, ndim = system.layout, system.layout.p, system.layout.ndim
    scale = 1 if system.row_scale is None else system.row_scale
    pieces = []
    for (kind, i, j, axes), factor in system.factors.items():
        if (i, j) == block and kind == "term" and axes:
            pieces.append(_Piece(axes[0], len(axes), factor * scale))
        elif (i, j) == block and kind == "flux":
            leaves = lattice_shape(layout) if len(factor) > 1 else (1,) * ndim
            nodes = factor[:, traces.nearest_points(p, ndim)].reshape(*leaves, *(p,) * ndim)
            across = [slice(None) if a == axes[0] else slice(1, -1) for a in range(ndim)]
            lines = nodes[(..., *across)]
            # The size of each line goes outside, where the mass can cancel it.
            size = np.abs(lines).max(axis=ndim + axes[0], keepdims=True)
            outer = np.broadcast_to(size, (*leaves, *(p - 2,) * ndim)).reshape(len(factor), -1)
            unit = lines / np.where(size > 0, size, 1)
            pieces.append(_Piece(axes[0], len(axes), outer * scale, unit))
    return pieces


def model_of(system: LinearSystem, *, may_differ: bool = True) -> Model:
    """The model of a system. Raises `DoesNotFitError` if none would come near it.

    Unless its derivatives `may_differ`, that is raised as soon as they are seen to.
    """
    layout, axes = system.layout, range(system.layout.ndim)
    if any(len(set(axes)) > 1 for _, _, axes in system.frozen):
        raise DoesNotFitError("the operator has a mixed derivative, or its grid is not orthogonal")
    coupling, block = _coupling(system)
    if any((*block, (axis, axis)) not in system.frozen for axis in axes):
        raise DoesNotFitError("a component does not diffuse")

    weight: Array = None
    mass = system.mass[0]
    may_divide = system.components == 1 and mass.size > 1
    highest = [_Piece(axis, 2, system.frozen[*block, (axis, axis)]) for axis in axes]
    if not (may_differ or may_divide or highest[0].separates(layout, 1)):  # a quick first look
        raise DoesNotFitError(_VARIES)
    pieces = _pieces(system, block)
    if may_divide and all(each.separates(layout, mass) for each in pieces):
        weight = mass
    separates = weight is not None or all(each.separates(layout, 1) for each in pieces)
    if not (separates or may_differ):
        raise DoesNotFitError(_VARIES)
    lines = lines_of(system, *block)
    if not (separates or all(each.separates(layout, 1) for each in pieces if each.order == 2)):
        if layout.domain.is_curved:
            raise DoesNotFitError(f"on this curved grid, {_VARIES}")
        # Divided by the diffusion, the highest derivatives are those of a Laplacian.
        pieces, weight = highest, highest[0].outer / system.home.asarray(layout.scales[0] ** 2)
    divisor: Any = 1 if weight is None else weight
    operators = [
        np.sum([each.matrices(layout, divisor) for each in pieces if each.axis == axis], axis=0)
        for axis in axes
    ]

    every, zero = range(system.components), system.home.zeros((1, 1), float)
    reactions = [[system.frozen.get((i, j, ()), zero) / divisor for j in every] for i in every]
    masses = [mass / divisor for mass in system.mass]
    constant = all(_is_near(f, f.mean()) for f in (*masses, *(f for row in reactions for f in row)))
    is_scalar = system.components == 1
    if is_scalar and separates and not constant and _is_near(masses[0], masses[0].mean()):
        constant = _absorb(layout, reactions[0][0], operators)
    exact_derivatives = separates and lines.exact and _follow(system, coupling, block)
    reaction = np.array([[to_host(each.mean()) for each in row] for row in reactions])
    typical, is_exact = np.array(list(map(_typical, masses))), exact_derivatives and constant
    return Model(operators, lines, coupling, reaction, typical, weight, exact_derivatives, is_exact)


def _is_near(values: Array, model: Array) -> bool:
    return bool(np.abs(values - model).max() <= _ROUNDING * np.abs(values).max())


def _typical(values: Array) -> np.ndarray:
    """The geometric mean, which is as many times too large somewhere as too small elsewhere."""
    if values.dtype.kind == "c" or not (values > 0).all() or values.size == 1:
        return to_host(values.mean())
    return to_host(np.exp(np.log(values).mean()))


def _as_tensor(layout: Layout, factor: Array) -> Array:
    leaves = lattice_shape(layout) if len(factor) > 1 else (1,) * layout.ndim
    return factor.reshape(*leaves, *(layout.p - 2 if factor.shape[1] > 1 else 1,) * layout.ndim)


def _mean_across(layout: Layout, tensor: Array, axis: int) -> Array:
    others = tuple(a for a in range(tensor.ndim) if a % layout.ndim != axis)
    return tensor.mean(axis=others, keepdims=True)


def _profile(layout: Layout, tensor: Array, axis: int) -> np.ndarray:
    """The mean of a tensor across `axis`: `(leaves, points)`."""
    mean = to_host(_mean_across(layout, tensor, axis))
    points = max(layout.p - 2, mean.shape[layout.ndim + axis])
    shape = lattice_shape(layout)[axis], points
    return np.broadcast_to(mean.reshape(mean.shape[axis], -1), shape)


def _absorb(layout: Layout, reaction: Array, operators: list[np.ndarray]) -> bool:
    """If the reaction is a sum of functions of one axis, move all but its mean into `operators`."""
    tensor = _as_tensor(layout, reaction)
    parts = [_mean_across(layout, tensor, axis) - tensor.mean() for axis in range(layout.ndim)]
    if not _is_near(tensor, sum(parts, tensor.mean())):
        return False
    for axis, part in enumerate(parts):
        diagonal = _profile(layout, part, axis)[..., None] * np.eye(layout.p)[1:-1]
        operators[axis] = operators[axis] + diagonal
    return True


def _coupling(system: LinearSystem) -> tuple[np.ndarray, tuple[int, int]]:
    """The size of each block's second derivatives relative to one block's, and that block."""
    sizes = np.zeros((system.components, system.components), complex)
    for (i, j, axes), factor in system.frozen.items():
        if axes == (0, 0):
            sizes[i, j] = to_host(factor.mean())
    if not sizes.any(axis=0).all() or not sizes.any(axis=1).all():
        raise DoesNotFitError("a component does not diffuse")
    if system.components == 1:
        return np.ones((1, 1)), (0, 0)
    balanced = sizes / np.abs(sizes).max(axis=0)
    if np.linalg.cond(balanced / np.abs(balanced).max(axis=1, keepdims=True)) > 1e8:
        raise DoesNotFitError("the matrix of diffusions is singular")
    i, j = map(int, np.argwhere(sizes)[0])
    coupling = sizes / sizes[i, j]
    if system.wall_rows.robin.any() or not _follow_in_flux(system, coupling, (i, j)):
        raise DoesNotFitError(
            "coupled components must share their eigenvectors: diffusions in proportion, and on "
            "each side Dirichlet for all or Flux for all"
        )
    return coupling if coupling.imag.any() else coupling.real, (i, j)


def _follow_in_flux(system: LinearSystem, coupling: np.ndarray, block: tuple[int, int]) -> bool:
    reference = system.traces[*block, "normal"]
    return all(
        trace == "normal" and np.abs(f - coupling[i, j] * reference).max() <= 1e-9 * abs(f).max()
        for (i, j, trace), f in system.traces.items()
    )


def _follow(system: LinearSystem, coupling: np.ndarray, block: tuple[int, int]) -> bool:
    """Whether all blocks have the derivatives of one, in proportion."""
    zero = system.home.zeros((1, 1), float)
    return all(
        _is_near(
            factors.get((i, j, axes), zero) + zero,
            coupling[i, j] * factors.get((*block, axes), zero),
        )
        for factors in (system.terms, system.fluxes)
        for i, j in np.ndindex(coupling.shape)
        for axes in {axes for _, _, axes in factors if axes and (i, j) != block}
    )
