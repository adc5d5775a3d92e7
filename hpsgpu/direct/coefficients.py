"""An operator's coefficients on each leaf, sampled and checked on the host."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..backend import host
from ..errors import ResolutionWarning, warn
from ..model.field import Field
from ..model.operator import Form
from ..model.sampling import sample_scalar
from ..spectral.layout import Layout, compact
from ..spectral.leaf import Leaf
from .sharing import classify

_ROUGH = 1e-3  # a coefficient's last Chebyshev coefficients, relative to its size

Matrix = dict[tuple[int, int], np.ndarray]


@dataclass(frozen=True)
class FaceDerivative:
    """`normal * d/dn + sum(tangential[j] * d/dt_j)` on faces, with reference-leaf derivatives."""

    normal: np.ndarray  # (leaves or 1, faces_size)
    tangential: list[np.ndarray]  # the same for each axis along a face; empty if all vanish


class Coefficients:
    """The operator on each leaf. An array has length 1 along any axis where it is constant.

    Attributes:
        terms: By the axes of a reference-leaf derivative, its factor `(leaves, interior_size)`.
        plain: `du/dn`.
        conormal: `n . diffusion grad u`.
        flux: Whichever of these two is continuous between leaves.
        classes: Per leaf, a number that equal leaves share.
        obliqueness: Per side, the largest `|a_nt| / sqrt(a_nn a_tt)` of each leaf.
    """

    def __init__(self, form: Form, layout: Layout, parabolic: bool) -> None:
        self._layout = layout
        self._leaves: dict[np.dtype, Leaf] = {}
        sampled = {field: self._sample_to_faces(field) for field in set(form.second.values())}
        second = {axes: sampled[field] for axes, field in form.second.items()}
        if not form.divergence:  # uxy is the sum of two entries of a symmetric matrix
            mixed = {axes: values / 2 for axes, values in second.items() if axes[0] != axes[1]}
            second |= mixed | {(b, a): values for (a, b), values in mixed.items()}
        first = {axis: self._sample(field) for axis, field in form.first.items()}
        zeroth = self._sample(form.zeroth)
        self._require_elliptic(
            second, form.divergence, either_sign=not (form.divergence or parabolic)
        )

        self.classes = classify(
            layout.count, *sampled.values(), *first.values(), zeroth, *layout.stretch
        )
        self.terms = self._terms(second, first, zeroth, form.divergence)
        self.plain = self._across({(a, a): np.ones((1, 1)) for a in range(layout.grid.ndim)})
        self.conormal = self._across(second)
        self.flux = self.conormal if form.divergence else self.plain
        self.obliqueness = [self._obliqueness(second, side) for side in range(layout.sides)]
        self.is_complex = any(map(np.iscomplexobj, self.terms.values()))

    def can_resonate(self, scale: float, shift: float) -> bool:
        """Whether `scale * L + shift` is of Helmholtz's kind, so that a box can be singular."""
        ratio = (self.terms.get((), 0) + shift / scale) / self.terms[0, 0]
        return bool((ratio.real > 1e-3 * np.abs(ratio.imag)).any())

    def _leaf(self, values: np.ndarray) -> Leaf:
        if values.dtype not in self._leaves:
            grid = self._layout.grid
            self._leaves[values.dtype] = Leaf(grid.p, grid.ndim, host(), values.dtype)
        return self._leaves[values.dtype]

    def _sample(self, field: Field) -> np.ndarray:
        """A coefficient at the interior points."""
        layout = self._layout
        if field.is_number:
            return compact(sample_scalar(field, layout.grid, (np.zeros((1, 1), int),)))
        points = layout.points(layout.sorted_points[0])
        values = compact(sample_scalar(field, layout.grid, points))
        if values.shape[1] > 1:
            self._warn_if_rough(field, self._leaf(values).tail(values), values)
        return values

    def _sample_to_faces(self, field: Field) -> np.ndarray:
        """A coefficient at the interior points and then the faces, as seen from inside the leaf."""
        if field.is_number:
            return self._sample(field)
        layout, grid, m = self._layout, self._layout.grid, self._layout.interior_size
        within = np.hstack(layout.sorted_points[:2])
        points = layout.points(within)
        inward = (within == 0).astype(float) - (within == grid.p - 1)
        coordinates = [
            axis[index] + step * 8 * np.spacing(np.abs(axis).max())
            for axis, index, step in zip(grid.axes, points, inward, strict=True)
        ]
        values = compact(sample_scalar(field, grid, points, coordinates=coordinates))
        if values.shape[1] == 1:
            return values
        leaf, interior, faces = self._leaf(values), values[:, :m], values[:, m:]
        if field.array is not None:
            # An array has one value on an edge. Where it does not continue this leaf's, it is
            # the neighbour's.
            inside = leaf.extrapolated(interior - interior[:, :1]) + interior[:, :1]
            slack = 10 * grid.p * leaf.tail(interior - interior[:, :1])[:, None]
            faces[...] = np.where(np.abs(faces - inside) > slack, inside, faces)
        self._warn_if_rough(field, leaf.tail(interior, faces), values)
        return compact(values)

    def _warn_if_rough(self, field: Field, tails: np.ndarray, values: np.ndarray) -> None:
        size = np.abs(values).max(axis=1)
        roughness = tails / np.maximum(size, 1e-3 * size.max())
        if roughness.max() > _ROUGH:
            warn(
                f"The coefficient {field.role} jumps or varies too fast inside the leaf at "
                f"{self._layout.describe(int(roughness.argmax()))}: its last Chebyshev "
                f"coefficients are {roughness.max():.0e} of its size. Put a leaf edge on each "
                "jump with Grid.from_breaks, or raise leaves or p.",
                ResolutionWarning,
            )

    def _require_elliptic(self, second: Matrix, divergence: bool, either_sign: bool) -> None:
        d = self._layout.grid.ndim
        # Turning by 45 degrees either way admits an imaginary diffusion, as in Schroedinger's.
        turns = (
            np.exp(0.25j * np.pi * np.arange(8)) if either_sign else np.array([1, 1 + 1j, 1 - 1j])
        )

        def lowest(turn: complex) -> np.ndarray:
            """The least eigenvalue of the real symmetric part, relative to its diagonal."""
            scales = [np.abs(second[a, a]).max(axis=1, keepdims=True) + 1e-300 for a in range(d)]
            if len(second) == d:
                parts = [(turn * second[a, a]).real / scales[a] for a in range(d)]
                return np.asarray(reduce(np.minimum, parts))
            matrix = np.zeros((*np.broadcast_shapes(*(v.shape for v in second.values())), d, d))
            for (a, b), values in second.items():
                matrix[..., a, b] = (turn * values).real / np.sqrt(scales[a]) / np.sqrt(scales[b])
            return np.linalg.eigvalsh(matrix + matrix.swapaxes(-1, -2))[..., 0] / 2

        unturned = lowest(1)
        if unturned.min() > 1e-11 or (either_sign and lowest(-1).min() > 1e-11):
            return
        good = max((lowest(turn) > 1e-11 for turn in turns), key=np.count_nonzero)
        good = good if either_sign else good & (unturned > -1e-11)
        if not good.all():
            where = self._layout.describe(int(good.all(axis=1).argmin()))
            name = "diffusion" if divergence else "The diffusion (uxx, uyy, ...)"
            raise ValueError(
                f"{name} must be positive (as a matrix, positive definite; if complex, nonzero "
                f"with no negative real part), but is negative or zero in the leaf at {where}. "
                "For a component that does not diffuse, give the operator None."
            )

    def _terms(
        self, second: Matrix, first: dict[int, np.ndarray], zeroth: np.ndarray, divergence: bool
    ) -> dict[tuple[int, ...], np.ndarray]:
        stretch, m = self._layout.stretch, self._layout.interior_size
        terms: dict[tuple[int, ...], np.ndarray] = {(): zeroth}

        def add(axes: tuple[int, ...], values: np.ndarray) -> None:
            scaled = reduce(np.multiply, (stretch[axis] for axis in axes), values)
            terms[axes] = terms.get(axes, 0) + scaled

        for axis, values in first.items():
            add((axis,), -values if divergence else values)
        for (a, b), values in second.items():
            add((min(a, b), max(a, b)), values[:, :m])
            if divergence and values.shape[1] > 1:  # the product rule
                change = values - values[:, :1]
                slope = self._leaf(values).derivative(change[:, :m], change[:, m:], (a,))
                add((b,), stretch[a] * slope)
        return {axes: compact(values) for axes, values in terms.items() if values.any()}

    def _on_side(self, values: np.ndarray, side: int) -> np.ndarray:
        start = self._layout.interior_size + side * self._layout.face_size
        return values if values.shape[1] == 1 else values[:, start : start + self._layout.face_size]

    def _across(self, matrix: Matrix) -> FaceDerivative:
        """`n . matrix grad u`."""
        layout, d = self._layout, self._layout.grid.ndim

        def factors(column: list[int], signs: tuple[int, int]) -> np.ndarray:
            """On the faces across axis `a`, the factor of the derivative along `column[a]`."""
            sides = [
                sign
                * self._on_side(matrix.get((a, b), np.zeros((1, 1))), 2 * a + end)
                * layout.stretch[b]
                for a, b in enumerate(column)
                for end, sign in enumerate(signs)
            ]
            shape = max(map(len, sides)), layout.face_size
            return np.hstack([np.broadcast_to(side, shape) for side in sides])

        tangential = [factors([j + (j >= a) for a in range(d)], (-1, 1)) for j in range(d - 1)]
        oblique = any(values.any() for values in tangential)
        return FaceDerivative(factors(list(range(d)), (1, 1)), tangential if oblique else [])

    def _obliqueness(self, second: Matrix, side: int) -> np.ndarray:
        a, worst = side // 2, np.zeros(self._layout.count)
        for (row, b), values in second.items():
            if row == a != b:
                mixed, own, other = (
                    self._on_side(v, side) for v in (values, second[a, a], second[b, b])
                )
                worst = np.maximum(worst, np.abs(mixed / np.sqrt(np.abs(own * other))).max(axis=1))
        return worst
