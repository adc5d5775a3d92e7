"""The way to the modes along one axis and back, in two halves where the axis has a mirror.

A line's *entries* are its interior points and then some extra layers, which carry the right-hand
sides of the faces' equations in, and the face values out. Sums of mirrored entries involve only
the even modes, and differences only the odd ones, which saves half of the flops.
"""

from dataclasses import dataclass

import numpy as np

from .spectrum import Spectrum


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
    """One part, or an even and an odd one.

    Attributes:
        inputs: `(parts, count)`: the entries that go in, and in a second row their mirror images.
        outputs: The same for those that come out.
    """

    parts: list[Part]
    inputs: np.ndarray
    outputs: np.ndarray


def transform(spectrum: Spectrum, layers: list[int], faces: bool, folds: bool) -> Transform:
    """That of an axis, in halves if it `folds` and is symmetric."""
    size, count = len(spectrum.values), len(layers)
    forward = np.hstack([spectrum.inverse, -spectrum.lifting[:, layers]])
    backward = spectrum.vectors
    if faces:
        passing = np.hstack([np.zeros((count, size)), np.eye(count)])
        inside = np.hstack([spectrum.vectors, np.zeros((size, count))])
        on_faces = np.hstack([spectrum.to_faces, spectrum.face_solver[:, layers]])
        forward, backward = np.vstack([forward, passing]), np.vstack([inside, on_faces])
    whole = Part(forward, backward, spectrum.values)
    halves = _halves(whole, spectrum.even) if folds and spectrum.even else None
    inputs, outputs = np.arange(size + count)[None], np.arange(len(backward))[None]
    return halves or Transform([whole], inputs, outputs)


def _pairs(size: int, layers: int) -> np.ndarray:
    """Half of the entries above their mirror images. One in the middle is its own."""
    points, extra = np.arange((size + 1) // 2), np.arange((layers + 1) // 2)
    mirrored = np.append(size - 1 - points, size + layers - 1 - extra)
    return np.array([np.append(points, size + extra), mirrored])


def _halves(whole: Part, even: int) -> Transform | None:
    size = len(whole.values)
    inputs = _pairs(size, whole.forward.shape[1] - size)
    outputs = _pairs(size, len(whole.backward) - size)
    near, far = _pairs(size, len(whole.forward) - size)[:, (size + 1) // 2 :]
    parts = []
    for sign, modes in ((1, slice(even)), (-1, slice(even, size))):
        passing = whole.forward[near] + sign * whole.forward[far]
        passed = whole.backward[:, near] + sign * whole.backward[:, far]
        forward = np.vstack([whole.forward[modes], passing / (1 + (near == far))[:, None]])
        backward = np.hstack([whole.backward[:, modes], passed / 2])
        if not (_has_parity(forward, inputs, sign) and _has_parity(backward.T, outputs, sign)):
            return None
        weights = 1 / (1 + (inputs[0] == inputs[1]))
        folded = forward[:, inputs[0]] * weights
        parts.append(Part(folded, backward[outputs[0]], whole.values[modes]))
    return Transform(parts, inputs, outputs)


def _has_parity(rows: np.ndarray, pairs: np.ndarray, sign: int) -> bool:
    """The operator has it, but the faces' equations might be scaled differently at the two ends."""
    asymmetry = np.abs(rows[:, pairs[0]] - sign * rows[:, pairs[1]]).max()
    return bool(asymmetry <= 1e-9 * np.abs(rows).max())
