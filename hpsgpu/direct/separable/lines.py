"""The equations of the faces along whole grid lines, where all parallel lines have the same."""

import math
from dataclasses import dataclass

import numpy as np

from ...backend import host, to_host
from ...discrete.system import LinearSystem
from ...geometry.domain import Domain
from ...geometry.layout import Layout
from ...geometry.traces import ALONG_LINES, line_weights


class DoesNotFitError(ValueError):
    """A problem is not of the kind that a solver takes. The message says why."""


def lattice_shape(layout: Layout) -> tuple[int, ...]:
    """The number of leaves along each axis, if they fill the whole grid in C order."""
    if layout.ranks.size > 1:
        raise DoesNotFitError("its lines cross the ranks of comm")
    if not isinstance(layout.domain, Domain):
        raise DoesNotFitError("it is on a mesh")
    if layout.domain.holes is not None:
        raise DoesNotFitError("the grid has holes")
    if layout.lattice is None:
        raise DoesNotFitError("its leaves are not a lattice")
    return layout.lattice.shape


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Those of a batch on the host. A singular matrix yields inf or NaN."""
    found = np.empty(matrices.shape, matrices.dtype)
    host().invert(np.ascontiguousarray(matrices), found)
    return found


@dataclass(frozen=True)
class Line:
    """The `leaves + 1` faces on a line along one axis. On a periodic one, the last is the first.

    `weights (leaves, 2, p)` is each leaf's share in the equations of its two faces.
    """

    weights: np.ndarray
    periodic: bool

    def solver(self) -> np.ndarray:
        """The matrix from the right-hand sides of the faces' equations to their values."""
        leaves = len(self.weights)
        count = leaves + 1 - self.periodic
        face = (np.arange(leaves)[:, None] + np.arange(2)) % count
        matrix = np.zeros((count, count), self.weights.dtype)
        np.add.at(matrix, (face[:, :, None], face[:, None, :]), self.weights[:, :, [0, -1]])
        size = np.abs(matrix).max(axis=1, keepdims=True) + 1e-300
        (inverse,) = inverses((matrix / size)[None])
        if not np.abs(inverse).sum(axis=1).max() < 1e10:
            raise DoesNotFitError("the conditions do not determine the values on the walls")
        wrapped = np.arange(leaves + 1) % count
        return np.asarray((inverse / size.T)[wrapped[:, None], wrapped])

    def of_interior(self) -> np.ndarray:
        """The matrix from the line's interior points to their part in the faces' equations."""
        leaves, _, p = self.weights.shape
        matrix = np.zeros((leaves + 1, leaves, p - 2), self.weights.dtype)
        for end in (0, 1):
            matrix[np.arange(leaves) + end, np.arange(leaves)] = self.weights[:, end, 1:-1]
        return matrix.reshape(leaves + 1, -1)


@dataclass(frozen=True)
class Lines:
    """One `Line` per axis.

    Attributes:
        gain: `(leaves or 1, faces_size)`: what turns a side's flux into its line's units.
        wall_gain: `(components, wall faces, face_size)`: the same for boundary data.
        exact: Whether they are the system's equations, and not merely their mean.
    """

    axes: list[Line]
    gain: np.ndarray
    wall_gain: np.ndarray
    exact: bool


def lines_of(system: LinearSystem, equation: int = 0, component: int = 0) -> Lines:
    """The face equations of one block of `system`, averaged over parallel lines."""
    layout, walls, rows = system.layout, system.walls, system.wall_rows
    lattice_shape(layout)
    block = equation, component
    flux = {key[2]: to_host(f) for key, f in system.traces.items() if key[:2] == block}
    if not set(flux) <= set(ALONG_LINES):
        raise DoesNotFitError("the flux has a part along the faces, from a mixed derivative")

    sides = layout.count * layout.sides, layout.face_size
    dtype = np.result_type(rows.robin, *flux.values())
    factors = {trace: np.zeros(sides, dtype) for trace in ("value", "normal", *flux)}
    for trace, factor in flux.items():
        factors[trace].reshape(layout.count, -1)[...] = factor
        factors[trace][walls.index[rows.fixed]] = 0
    factors["value"][walls.index] += rows.robin[equation] + rows.fixed[:, None]

    size = _row_sizes(system, factors)
    axes, exact = [], True
    for axis in range(layout.ndim):
        weights = 0
        for trace, factor in ((t, f) for t, f in factors.items() if t == "normal" or f.any()):
            by_line = along(layout, factor / size, axis)
            mean = by_line.sum(axis=-1) / by_line.shape[-1]
            spread = np.abs(by_line - mean[..., None]).max(axis=-1)
            on_walls = 0 if layout.domain.periodic[axis] else max(spread[0, 0], spread[-1, 1])
            if on_walls > 0.49 and trace != "normal":
                raise DoesNotFitError("the kind of condition changes along a side")
            exact &= bool(spread.max() < 1e-13)
            weights = weights + mean[..., None] * line_weights(layout.p, trace)
        axes.append(Line(np.asarray(weights), layout.domain.periodic[axis]))
    gain = 1 / size
    wall_gain = rows.weight * gain[walls.index]
    gain[walls.index[rows.fixed]] = 0
    return Lines(axes, gain.reshape(layout.count, -1), wall_gain, exact)


def _row_sizes(system: LinearSystem, factors: dict[str, np.ndarray]) -> np.ndarray:
    """Per side, a size for the equation of its face, on which the face's two sides agree."""
    normal, walls = factors["normal"], system.walls
    points = system.layout.faces.reshape(-1, 1) * normal.shape[1] + np.arange(normal.shape[1])
    size = np.zeros(points.max() + 1, normal.dtype)
    np.add.at(size, points.ravel(), normal.ravel())  # quick only in one dimension
    size = size[points]
    others = sum(factor[walls.index] for trace, factor in factors.items() if trace != "normal")
    own = normal[walls.index]
    size[walls.index] = np.where(own == 0, others, own * (1 + np.abs(others / own)))
    if not size.all():
        raise DoesNotFitError("the diffusion vanishes on a face")
    return size


def along(layout: Layout, by_side: np.ndarray, axis: int) -> np.ndarray:
    """The sides across `axis`, as `(leaves along it, 2, lines)`."""
    shape = lattice_shape(layout)
    sides = by_side.reshape(
        math.prod(shape[:axis]), shape[axis], -1, layout.ndim, 2, by_side.shape[1]
    )
    return sides[:, :, :, axis].transpose(1, 3, 0, 2, 4).reshape(shape[axis], 2, -1)
