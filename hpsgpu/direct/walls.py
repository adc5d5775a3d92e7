"""Boundary conditions on the faces that lie on a wall."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ..backend import Array
from ..errors import warn
from ..model.boundary import SIDES, Condition, Dirichlet, Flux, Robin, Sides
from ..model.field import Field
from ..model.sampling import Sampler, is_complex, sample_scalar, store
from ..spectral.layout import Layout, Points
from .coefficients import Coefficients, FaceDerivative
from .sharing import classify

_TOO_OBLIQUE = 0.5  # |a_nt| / sqrt(a_nn a_tt) beyond which a du/dn wall can have growing modes


class Walls:
    """This rank's wall faces, numbered side after side.

    Attributes:
        leaf: The leaf of each face.
        side: The side of each face.
        slot: Its number among the faces of all leaves, `leaf * sides + side`.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, grid = layout, layout.grid
        leaves = [
            np.flatnonzero(
                (layout.positions[a] == end * (grid.leaves[a] - 1)) & (not grid.periodic[a])
            )
            for a in range(grid.ndim)
            for end in (0, 1)
        ]
        self.leaf = np.concatenate(leaves)
        self.side = np.repeat(np.arange(layout.sides), list(map(len, leaves)))
        self.slot = self.leaf * layout.sides + self.side
        self.count = len(self.leaf)
        rim = layout.sorted_points[2]
        ends = [(axis, end) for axis in range(grid.ndim) for end in (0, grid.p - 1)]
        self.rim_of_side = np.array([np.flatnonzero(rim[axis] == end) for axis, end in ends])

    def span(self, first_side: int, last_side: int) -> slice:
        """The faces on a run of sides."""
        return slice(*map(int, np.searchsorted(self.side, [first_side, last_side + 1])))

    def agree(self, side: int, first: Condition | None, second: Condition | None) -> bool:
        """Whether two conditions are Robin's with the same coefficients on `side`."""
        if not (isinstance(first, Robin) and isinstance(second, Robin)):
            return False
        grid, points = self.layout.grid, self.points(self.span(side, side))
        return not points[0].size or all(
            (sample_scalar(a, grid, points) == sample_scalar(b, grid, points)).all()
            for a, b in ((first._alpha, second._alpha), (first._beta, second._beta))
        )

    def points(self, faces: slice, rim: bool = False) -> Points:
        """The grid points `(faces, count)` of these faces, or of their rims."""
        layout = self.layout
        _, on_faces, on_rim = layout.sorted_points
        if rim:
            within = on_rim[:, self.rim_of_side]
        else:
            within = on_faces.reshape(layout.grid.ndim, layout.sides, -1)
        return layout.points(within[:, self.side[faces]], self.leaf[faces])


class Closure:
    """The conditions other than Dirichlet's, each written as `flux + loss * u = weight * value`.

    Attributes:
        dirichlet: Per side, whether `u` itself is given.
        fixed: The same per wall face.
        weight: `(faces, face_size)`; 1 on Dirichlet faces.
        loss: `(faces, face_size)`.
        flux: The operator's flux, with the tangential terms that each condition wants on its wall.
        classes: Per wall face, a number that those with equal loss share.
        anchored: Whether any condition involves `u` itself.
    """

    def __init__(
        self, walls: Walls, sides: Sides, coefficients: Coefficients, real: np.dtype
    ) -> None:
        layout, f = walls.layout, walls.layout.face_size
        self.dirichlet = tuple(isinstance(condition, Dirichlet) for condition in sides)
        self.fixed = np.array(self.dirichlet)[walls.side]
        weight = np.ones((walls.count, f), complex)
        loss = np.zeros_like(weight)
        along = np.zeros((layout.grid.ndim - 1, *weight.shape), complex)  # to add to the flux
        for side, condition in enumerate(sides):
            faces = walls.span(side, side)
            if isinstance(condition, Dirichlet) or faces.start == faces.stop:
                continue
            conormal = isinstance(condition, Flux)
            flux = _on_faces(coefficients.flux, walls, faces)
            wanted = _on_faces(
                coefficients.conormal if conormal else coefficients.plain, walls, faces
            )
            weight[faces] = np.where(flux[0] == wanted[0], 1, flux[0] / wanted[0])
            along[:, faces] = weight[faces] * wanted[1:] - flux[1:]
            if isinstance(condition, Robin):
                alpha, beta = (
                    sample_scalar(field, layout.grid, walls.points(faces))
                    for field in (condition._alpha, condition._beta)
                )
                if ((alpha == 0) & (beta == 0)).any():
                    raise ValueError(
                        f"Robin's alpha and beta are both zero on side {SIDES[side]!r}, which "
                        "imposes nothing. Make one of them nonzero at every point."
                    )
                # Where beta is 0, one far below rounding keeps the condition in the same form.
                weight[faces] /= np.where(
                    beta == 0, alpha / wanted[0] * np.finfo(real).eps ** 2, beta
                )
                loss[faces] = weight[faces] * alpha
            if (
                not conormal
                and coefficients.obliqueness[side][walls.leaf[faces]].max() > _TOO_OBLIQUE
            ):
                warn(
                    f"Side {SIDES[side]!r} prescribes du/dn under a strongly anisotropic "
                    "diffusion, which can give growing modes. For an insulated or heated wall "
                    "use Flux."
                )
        self.anchored = bool(self.fixed.any() or loss.any())
        self.is_complex = any(values.imag.any() for values in (weight, loss, along))
        if not self.is_complex:
            weight, loss, along = weight.real, loss.real, along.real
        self.weight, self.loss = weight, loss
        self.classes = classify(walls.count, loss)
        self.flux = coefficients.flux
        if along.any():
            change = np.zeros((len(along), layout.count * layout.sides, f), along.dtype)
            change[:, walls.slot] = along
            terms = change.reshape(len(along), layout.count, -1)
            before = self.flux.tangential or list(0 * terms)
            self.flux = FaceDerivative(self.flux.normal, list(map(np.add, before, terms)))


def _on_faces(derivative: FaceDerivative, walls: Walls, faces: slice) -> np.ndarray:
    """The normal factor and then the tangential ones, `(ndim, faces, face_size)`."""
    layout = walls.layout
    factors = np.zeros((layout.grid.ndim, faces.stop - faces.start, layout.face_size), complex)
    for out, values in zip(factors, [derivative.normal, *derivative.tangential], strict=False):
        by_side = values.reshape(len(values), layout.sides, -1)
        out[...] = by_side[walls.leaf[faces] % len(values), walls.side[faces]]
    return factors


class WallValues:
    """The boundary values of all components on the wall faces, `(components, 1, faces, points)`.

    With `rim`, the Dirichlet values on the rims of those faces.
    """

    def __init__(
        self,
        walls: Walls,
        sides: Sequence[Sides],
        components: int | None,
        real: np.dtype,
        rim: bool = False,
    ) -> None:
        layout = walls.layout
        width = walls.rim_of_side.shape[1] if rim else layout.face_size
        self.shape = (len(sides), 1, walls.count, width)
        # A function is called once for all the adjacent sides and the components that share it.
        users: dict[tuple[Field, int, int], list[int]] = {}
        for component, conditions in enumerate(sides):
            fields = [
                c._value if c and (not rim or isinstance(c, Dirichlet)) else None
                for c in conditions
            ]
            for field, run in itertools.groupby(range(layout.sides), fields.__getitem__):
                if field is not None:
                    numbers = list(run)
                    users.setdefault((field, numbers[0], numbers[-1]), []).append(component)
        self.steady = not any("t" in field.names for field, _, _ in users)
        self._pieces = []
        for (field, first, last), sharers in users.items():
            faces = walls.span(first, last)
            if faces.stop > faces.start and width:
                points = walls.points(faces, rim)
                sampler = Sampler(
                    field, layout.grid, points, layout.backend, real, components, shared=True
                )
                self._pieces.append((sampler, faces, sharers))
        self.is_zero = all(sampler.is_zero for sampler, _, _ in self._pieces)

    def entries(self, t: float) -> list[tuple[str, Array]]:
        """Each piece of the values at time `t`, with its name."""
        return [(sampler.field.role, e) for sampler, _, _ in self._pieces for e in sampler(t)]

    def is_complex(self, t: float) -> bool:
        """Whether any value at time `t` is complex."""
        return any(is_complex(entry) for _, entry in self.entries(t))

    def write(self, t: float, out: Array) -> Array:
        """Fill in the values at time `t`. Faces that have none keep what `out` held."""
        for sampler, faces, sharers in self._pieces:
            entries = sampler(t)
            for component in sharers:
                store(entries[component], out[component, 0, faces], sampler.field.role)
        return out


class DirichletRim:
    """Puts Dirichlet values on the rim points of walls: their mean, where walls meet."""

    def __init__(self, walls: Walls, closure: Closure, real: np.dtype) -> None:
        layout, self._backend = walls.layout, walls.layout.backend
        rim_size = layout.sorted_points[2].shape[1]
        point = walls.leaf[:, None] * rim_size + walls.rim_of_side[walls.side]
        given = np.arange(point.size).reshape(point.shape)
        targets, sources = tabulate(point[closure.fixed].ravel(), given[closure.fixed].ravel())
        self._targets = self._backend.asarray(targets)
        self._sources = self._backend.asarray(np.maximum(sources, 0))
        self._weights = self._backend.asarray((sources >= 0) / (sources >= 0).sum(axis=0), real)

    def impose(self, values: Array, rim: Array) -> None:
        """Write `values (..., faces, points)` into `rim (..., leaves, rim_size)`."""
        if self._targets.size:
            found = self._backend.take(values.reshape(*values.shape[:-2], -1), self._sources, -1)
            mean = self._backend.xp.sum(found * self._weights, axis=-2)
            rim.reshape(*rim.shape[:-2], -1)[..., self._targets] = mean


def tabulate(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `keys`, and a table with each one's `values` in a column, padded with -1."""
    order = np.argsort(keys, kind="stable")
    distinct, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    table = np.full((counts.max(initial=1), len(distinct)), -1, np.intp)
    column = np.repeat(np.arange(len(distinct)), counts)
    table[np.arange(len(keys)) - starts[column], column] = values[order]
    return distinct, table
