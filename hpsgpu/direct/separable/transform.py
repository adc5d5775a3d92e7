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
    """Matrices on rows. After the modes come any layers that pass through unchanged."""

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
    forward, backward = spectrum.inverse, spectrum.vectors
    if layers:
        forward = np.hstack([forward, -spectrum.lifting[:, layers]])
    if faces:
        passing = np.hstack([np.zeros((count, size)), np.eye(count)])
        inside = np.hstack([spectrum.vectors, np.zeros((size, count))])
        on_faces = np.hstack([spectrum.to_faces, spectrum.face_solver[:, layers]])
        forward, backward = np.vstack([forward, passing]), np.vstack([inside, on_faces])
    whole = Part(forward.T, backward.T, spectrum.values)
    # The layers count a periodic line's first face twice, so the shift does not permute them.
    classes = spectrum.classes % (2 if faces or layers else 4)
    folded = _folded(whole, classes) if folds and classes.any() else None
    inputs, outputs = np.arange(size + count)[None], np.arange(len(backward))[None]
    return folded or Transform([whole], inputs, outputs)


def _folded(whole: Part, classes: np.ndarray) -> Transform | None:
    size, order = len(whole.values), int(classes.max()) + 1
    sign, inside = signs(order), orbits(size, order)
    inputs, passed, outputs = (
        np.hstack([inside, size + orbits(entries - size, order)]) if entries > size else inside
        for entries in (*whole.forward.shape, whole.backward.shape[1])
    )
    passed, owns = passed[:, inside.shape[1] :], classes == np.arange(order)[:, None]
    mixes = np.zeros((order, len(whole.backward)))  # for each part, of all that it has
    mixes[:, :size] = owns * np.cos(np.arange(size) ** 2)
    np.add.at(mixes, (slice(None), passed), sign[..., None] * np.cos(passed[0] ** 2))
    mixed = (mixes @ whole.forward.T)[:, inputs], (mixes @ whole.backward)[:, outputs]
    if not all(_has_signs(images, sign) for images in mixed):
        return None
    forward = (whole.forward[inputs[0]] / _repeats(inputs)[:, None]).T
    backward = whole.backward[:, outputs[0]]
    going = sign @ forward[passed.T] / _repeats(passed)[:, None, None]
    coming = sign @ backward[passed.T] / order
    parts = [
        Part(
            np.concatenate([forward[:size][own], going[:, number]]).T,
            np.concatenate([backward[:size][own], coming[:, number]]),
            whole.values[own],
        )
        for number, own in enumerate(owns)
    ]
    return Transform(parts, inputs, outputs)


def _repeats(entries: np.ndarray) -> np.ndarray:
    """How often each entry is among its own images."""
    return np.asarray((entries == entries[0]).sum(axis=0))


def _has_signs(images: np.ndarray, sign: np.ndarray) -> bool:
    """The operator has them, but the faces' equations might be scaled differently at the ends."""
    gaps = np.abs(images[:, :1] - sign[..., None] * images)
    return bool((gaps <= 1e-9 * np.abs(images).max(axis=(1, 2), keepdims=True)).all())
