"""The way to the modes along one axis and back, in parts where the axis has a `symmetry`.

A line's *entries* are its interior points and then some extra layers, which carry the right-hand
sides of the faces' equations in, and the face values out. Sums of mirrored entries involve only
the even modes, and differences only the odd ones, which saves half of the flops. A periodic line's
shift saves half again.
"""

from dataclasses import dataclass

import numpy as np

from .spectrum import Spectrum
from .symmetry import orbits, signs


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
class Part:
    """Matrices on columns. After the modes come any layers that pass through unchanged."""

    forward: np.ndarray
    backward: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Transform:
    """One part for each class of modes.

    Attributes:
        inputs: `(parts, count)`: the entries that go in, and in further rows their images.
        outputs: The same for those that come out.
    """

    parts: list[Part]
    inputs: np.ndarray
    outputs: np.ndarray


def transform(spectrum: Spectrum, layers: list[int], faces: bool, folds: bool) -> Transform:
    """That of an axis, in parts if it `folds` and is symmetric."""
    size, count = len(spectrum.values), len(layers)
    forward = np.hstack([spectrum.inverse, -spectrum.lifting[:, layers]])
    backward = spectrum.vectors
    if faces:
        passing = np.hstack([np.zeros((count, size)), np.eye(count)])
        inside = np.hstack([spectrum.vectors, np.zeros((size, count))])
        on_faces = np.hstack([spectrum.to_faces, spectrum.face_solver[:, layers]])
        forward, backward = np.vstack([forward, passing]), np.vstack([inside, on_faces])
    whole = Part(forward, backward, spectrum.values)
    # The layers count a periodic line's first face twice, so the shift does not permute them.
    classes = spectrum.classes % (2 if faces or layers else 4)
    folded = _folded(whole, classes) if folds and classes.any() else None
    inputs, outputs = np.arange(size + count)[None], np.arange(len(backward))[None]
    return folded or Transform([whole], inputs, outputs)


def _folded(whole: Part, classes: np.ndarray) -> Transform | None:
    size, order = len(whole.values), int(classes.max()) + 1
    inputs, passed, outputs = (
        np.hstack([orbits(size, order), size + orbits(entries - size, order)])
        for entries in (whole.forward.shape[1], len(whole.forward), len(whole.backward))
    )
    passed, parts = passed[:, passed[0] >= size], []
    for number, sign in enumerate(signs(order)):
        modes = np.flatnonzero(classes == number)
        passing = np.tensordot(sign, whole.forward[passed], 1) / _repeats(passed)[:, None]
        forward = np.vstack([whole.forward[modes], passing])
        backward = np.hstack([whole.backward[:, modes], sign @ whole.backward[:, passed] / order])
        if not (_has_signs(forward, inputs, sign) and _has_signs(backward.T, outputs, sign)):
            return None
        folded = forward[:, inputs[0]] / _repeats(inputs)
        parts.append(Part(folded, backward[outputs[0]], whole.values[modes]))
    return Transform(parts, inputs, outputs)


def _repeats(entries: np.ndarray) -> np.ndarray:
    """How often each entry is among its own images."""
    return np.asarray((entries == entries[0]).sum(axis=0))


def _has_signs(rows: np.ndarray, entries: np.ndarray, sign: np.ndarray) -> bool:
    """The operator has them, but the faces' equations might be scaled differently at the ends."""
    images = (np.cos(np.arange(len(rows)) ** 2) @ rows)[entries]  # of a mix of all rows
    return bool(np.abs(images[0] - sign[:, None] * images).max() <= 1e-9 * np.abs(images).max())
