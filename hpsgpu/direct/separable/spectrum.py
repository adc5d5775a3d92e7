"""One axis: eliminate its faces, and diagonalize the matrix that is left on the interior points."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...backend import host
from .lines import DoesNotFitError, Line, inverses
from .symmetry import Symmetry

_WORST_CONDITION = 1e6
_WORTH_A_THREAD = 40  # modes in a class


@dataclass(frozen=True)
class Spectrum:
    """With `b` the right-hand sides of the faces' equations, and matrices acting on columns:

        A u = vectors (values * (inverse u) + lifting b),
        faces = to_faces (inverse u) + face_solver b.

    Attributes:
        error: That of a test solve, relative.
        classes: For each mode, the number of its class of `symmetry`.
    """

    values: np.ndarray
    vectors: np.ndarray
    inverse: np.ndarray
    lifting: np.ndarray
    to_faces: np.ndarray
    face_solver: np.ndarray
    error: float
    symmetry: Symmetry
    classes: np.ndarray

    @property
    def amplification(self) -> float:
        """How much the way to the modes and back magnifies rounding: 1 if they are orthogonal."""
        squares = np.abs(self.vectors) ** 2 @ np.linalg.norm(self.inverse, axis=1) ** 2
        return float(squares.max() ** 0.5)

    def scaled(self, factor: complex) -> Spectrum:
        """That of `factor * A`."""
        return replace(self, values=factor * self.values, lifting=factor * self.lifting)


class Spectra:
    """Diagonalizes each operator once, though it serve several axes, components or Jacobians."""

    def __init__(self) -> None:
        self._known: list[tuple[np.ndarray, Line, Spectrum]] = []

    def of(self, operator: np.ndarray, line: Line) -> Spectrum:
        """The spectrum of `operator (leaves, n, p)` under the face equations `line`."""
        size = -operator[0, 0, 1]
        unit = operator / size  # which makes an imaginary diffusion real
        unit = unit if np.abs(unit.imag).max() > 1e-15 else unit.real
        for known, its_line, spectrum in self._known:
            same_ends = its_line.periodic == line.periodic
            same_faces = same_ends and _agree(its_line.weights, line.weights)
            if same_faces and _agree(known, unit):
                return spectrum.scaled(size)
        spectrum = _diagonalize(unit, line)
        self._known = [*self._known[-5:], (unit, line, spectrum)]
        return spectrum.scaled(size)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    return bool((np.abs(first - second) <= 1e-14 * np.abs(first).max(axis=-1, keepdims=True)).all())


def _diagonalize(operator: np.ndarray, line: Line) -> Spectrum:
    leaves, n, _ = operator.shape
    if np.iscomplexobj(line.weights) and np.abs(line.weights.imag).max() < 1e-14:
        line = Line(line.weights.real, line.periodic)
    leaf, face_solver = np.arange(leaves), line.solver()
    inner = np.zeros((leaves, n, leaves, n), operator.dtype)
    inner[leaf, :, leaf] = operator[:, :, 1:-1]
    lift = np.zeros((leaves, n, leaves + 1), operator.dtype)
    lift[leaf, :, leaf], lift[leaf, :, leaf + 1] = operator[:, :, 0], operator[:, :, -1]
    lift, to_faces = lift.reshape(leaves * n, -1), -face_solver @ line.of_interior()
    matrix = inner.reshape(leaves * n, -1) + lift @ to_faces

    symmetry = Symmetry.of(matrix, leaves if line.periodic else 1)
    values, vectors, inverse, classes = _by_class(matrix, symmetry)
    lifting, error = inverse @ lift @ face_solver, _test(matrix, values, vectors, inverse)
    return Spectrum(
        values, vectors, inverse, lifting, to_faces @ vectors, face_solver, error, symmetry, classes
    )


def _by_class(matrix: np.ndarray, symmetry: Symmetry) -> tuple[np.ndarray, ...]:
    """`_eigen` in each class, which is quicker; and the class of each mode."""
    size = len(matrix)
    if not symmetry.cells:
        return *(each[0] for each in _eigen(matrix[None])), np.zeros(size, int)
    basis, classes = symmetry.basis()
    batches: dict[tuple[int, int], list[np.ndarray]] = {}
    for number in np.unique(classes):
        own = np.flatnonzero(classes == number)
        batches.setdefault((len(own), number % 2 * (len(own) > _WORTH_A_THREAD)), []).append(own)

    def solve(members: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        rows = np.array(members)
        spans = basis[rows]
        applied = (spans.reshape(-1, size) @ matrix).reshape(spans.shape)
        values, vectors, inverse = _eigen(applied @ spans.mT)
        return values, vectors.mT @ spans, inverse @ spans, classes[rows]

    found = zip(*host().side_by_side(solve, list(batches.values())), strict=True)
    values, vectors, inverse, classes = (
        np.concatenate([each.reshape(-1, *each.shape[2:]) for each in parts]) for parts in found
    )
    return values, vectors.T, inverse, classes


def _eigen(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues, eigenvectors and their inverse, for each in a batch."""
    values, vectors = np.linalg.eig(matrices)
    if np.isrealobj(matrices) and np.abs(values.imag).max() < 1e-15 * np.abs(values).max():
        # A double eigenvalue that rounding has split: the two parts of its vector span its space.
        vectors = np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    inverse = inverses(vectors)
    condition = np.linalg.norm(inverse, axis=2).max()
    if not condition < _WORST_CONDITION:
        raise DoesNotFitError(
            f"its eigenvectors are ill-conditioned ({condition:.0e}), as strong convection "
            "makes them"
        )
    # QR's error is relative to the largest eigenvalue. A first-order correction, whose rounding
    # is that of one product, gives the small ones their digits.
    nearly = inverse @ (matrices @ vectors)
    values = nearly.diagonal(0, 1, 2).copy()
    gaps = values[:, None] - values[..., None]
    apart = np.abs(nearly) < 1e-5 * np.abs(gaps)
    vectors = vectors + vectors @ np.divide(nearly, gaps, out=np.zeros_like(nearly), where=apart)
    return values, vectors, inverses(vectors)


def _test(
    matrix: np.ndarray, values: np.ndarray, vectors: np.ndarray, inverse: np.ndarray
) -> float:
    """The error in recovering a known vector, for a step as long as the slowest mode lives."""
    sizes = np.sort(np.abs(values))
    shift = sizes[min(1, len(sizes) - 1)] + max(0, 2 * values.real.max())
    known = 1 + 0.01 * np.cos(np.arange(len(matrix)) ** 2)
    rhs = shift * known - matrix @ known
    return float(np.abs(vectors @ (inverse @ rhs / (shift - values)) - known).max())
