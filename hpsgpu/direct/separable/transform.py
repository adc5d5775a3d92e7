"""The way to the modes along one axis and back, class by class where the axis has a `symmetry`.

A line's *entries* are its interior points and then some extra layers, which carry the right-hand
sides of the faces' equations in, and the face values out. Sums of mirrored entries involve only
the even modes, and differences only the odd ones, which saves half of the flops. The shifts of a
periodic line save more, the longer it is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...backend import Array, Backend
from ...backend.kernels import Chain, Sum, Term
from .spectrum import Spectrum
from .symmetry import Symmetry


@dataclass(frozen=True)
class Variant:
    """Which extra layers a solve needs.

    Attributes:
        given: `"none"`, `"walls"` for boundary data, or `"faces"` for an offset too.
        faces: Whether the face values are wanted.
    """

    given: str
    faces: bool

    def layers(self, leaves: int, periodic: bool) -> list[int]:
        """The faces of a line whose equations have a right-hand side."""
        if self.given == "faces":
            return list(range(leaves + 1))
        return [0, leaves] if self.given == "walls" and not periodic else []


@dataclass(frozen=True)
class Transform:
    """Matrices on rows. Among the modes are any layers that pass through unchanged.

    Attributes:
        inputs: The entries that go in, image after image; and `outputs`, those that come out.
        mixes: From the images to the classes, and back; nothing if there is one class.
        forward: For each class, the matrix to its modes; and `backward`, the one from them.
        values: The eigenvalue of each mode.
        passes: Whether it is a layer instead.
    """

    inputs: np.ndarray
    outputs: np.ndarray
    mixes: list[Array]
    forward: list[Array]
    backward: list[Array]
    values: np.ndarray
    passes: np.ndarray

    def on(self, backend: Backend, dtype: Any, *, by_columns: bool) -> Transform:
        """With its matrices on a backend."""

        def upload(matrices: list[Array]) -> list[Array]:
            if by_columns:
                return [backend.asarray(each.T, dtype).T for each in matrices]
            return [backend.asarray(each, dtype) for each in matrices]

        mixes, forward, backward = map(upload, (self.mixes, self.forward, self.backward))
        return replace(self, mixes=mixes, forward=forward, backward=backward)

    def to_modes(
        self, backend: Backend, values: Array, axis: int, out: Array, *factors: Array
    ) -> Chain:
        """From the inputs along `axis` to the modes, times `factors`."""
        if not self.mixes:
            return Chain(_by_class(self.forward, values, axis, out, factors))
        mixed = backend.empty(values.shape, values.dtype)
        products = _by_class(self.forward, mixed, axis, out, factors)
        return Chain([*_mixing(self.mixes[0], values, axis, mixed), *products], [mixed])

    def from_modes(self, backend: Backend, modes: Array, axis: int, out: Array) -> Chain:
        """From the modes along `axis` to the outputs."""
        if not self.mixes:
            return Chain(_by_class(self.backward, modes, axis, out, ()))
        mixed = backend.empty(out.shape, out.dtype)
        products = _by_class(self.backward, modes, axis, mixed, ())
        return Chain([*products, *_mixing(self.mixes[1], mixed, axis, out)], [mixed])


def _mixing(mix: Array, values: Array, axis: int, out: Array) -> list[Sum]:
    place = values.ndim + axis
    shape = *values.shape[:place], len(mix), -1, *values.shape[place + 1 :]
    values, out = values.reshape(shape), out.reshape(shape)
    if len(mix) > 2:
        return [Sum([Term(values, matrix=mix, axis=axis - 1)], out)]
    # A product this shallow would take longer than its sums.
    halves, sums = (np.moveaxis(each, place, 0) for each in (values, out))
    return [
        Sum(list(map(Term, halves, weights.real.tolist())), own)
        for weights, own in zip(mix.T, sums, strict=True)
    ]


def _by_class(
    matrices: list[Array], values: Array, axis: int, out: Array, factors: tuple[Array, ...]
) -> list[Sum]:
    """The product with the block-diagonal matrix that has these blocks."""
    sums, later, old, new = [], (slice(None),) * (-1 - axis), slice(0), slice(0)
    for matrix in matrices:
        old = slice(old.stop, old.stop + matrix.shape[0])
        new = slice(new.stop, new.stop + matrix.shape[1])
        own = tuple(factor[..., new, *later] for factor in factors)
        term = Term(values[..., old, *later], 1.0, own, matrix, axis)
        sums.append(Sum([term], out[..., new, *later]))
    return sums


def transform(spectrum: Spectrum, layers: list[int], faces: bool, folds: bool) -> Transform:
    """That of an axis, class by class if it `folds` and is symmetric."""
    size, cells = len(spectrum.values), spectrum.symmetry.cells * folds
    if not (faces or layers):
        symmetry = spectrum.symmetry if folds else Symmetry(size, 0)
        found = _folded(spectrum, symmetry, [], False)
    else:  # the layers count a periodic line's first face twice, so no shift permutes them
        found = _folded(spectrum, Symmetry(size, min(cells, 1)), layers, faces)
    return found or transform(spectrum, layers, faces, folds=False)


def _folded(
    spectrum: Spectrum, symmetry: Symmetry, layers: list[int], faces: bool
) -> Transform | None:
    size, forward, backward = symmetry.size, spectrum.inverse.T, spectrum.vectors
    classes = spectrum.classes % (symmetry.classes[-1] + 1)
    if layers:
        forward = np.vstack([forward, -spectrum.lifting[:, layers].T])
    if faces:
        passing, its_classes = Symmetry(len(layers), symmetry.cells).basis()
        zeros, classes = np.zeros((size, len(layers))), np.append(classes, its_classes)
        forward = np.hstack([forward, np.vstack([zeros, passing.T])])
        on_faces = spectrum.to_faces, spectrum.face_solver[:, layers] @ passing.T
        backward = np.block([[backward, zeros], [*on_faces]])
    inputs, outputs = (_images(symmetry, len(each)) for each in (forward, backward))
    forward = _mixed(symmetry, forward / np.bincount(inputs.ravel())[:, None], inputs)
    backward = _mixed(symmetry, backward, outputs)
    if faces or layers:  # the faces' equations might be scaled differently at the two ends
        is_foreign = (symmetry.classes[:, None] != classes)[:, None]
        if any((a * is_foreign).max() > 1e-9 * a.max() for a in map(np.abs, (forward, backward))):
            return None
    order = classes.argsort(kind="stable")
    passes = order >= size
    return Transform(
        inputs.ravel(),
        outputs.ravel(),
        [symmetry.mix.T, symmetry.mix] if symmetry.cells else [],
        _blocks(symmetry, forward, classes),
        [block.T for block in _blocks(symmetry, backward, classes)],
        spectrum.values[np.where(passes, 0, order)],
        passes,
    )


def _images(symmetry: Symmetry, entries: int) -> np.ndarray:
    """Those of the interior points, and beside them those of the layers."""
    if entries == symmetry.size:
        return symmetry.images
    layers = Symmetry(entries - symmetry.size, symmetry.cells)
    return np.hstack([symmetry.images, symmetry.size + layers.images])


def _mixed(symmetry: Symmetry, matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
    """From `(entries, modes)` to `(*images.shape, modes)`, with waves in place of images."""
    return np.tensordot(symmetry.mix, matrix[images], 1)


def _blocks(symmetry: Symmetry, mixed: np.ndarray, classes: np.ndarray) -> list[np.ndarray]:
    """For each class, `(its entries, its modes)`."""
    firsts = np.flatnonzero(np.diff(symmetry.classes)) + 1
    return [
        waves.reshape(-1, len(classes))[:, classes == number]
        for number, waves in enumerate(np.split(mixed, firsts))
    ]
