"""A solve by diagonalization: to the eigenvectors along each axis, divide, and back.

The interior points form a tensor. Extra layers along each axis carry the right-hand sides of the
faces' equations in, and the face values out, so that `2 d` products do everything.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ...backend import Array
from ...discrete.lines import DoesNotFitError
from ...discrete.solvers import Footprint
from ...discrete.system import LinearSystem
from ..parts import solve_by_parts
from .model import Model
from .spectrum import Spectra, Spectrum
from .tensor import Tensor

_EXACT = 3e-11  # a test solve's error, up to which no iteration is needed
_USEFUL = 1e-3  # and up to which one converges

Pair = tuple[Array, Array]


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


class Separable:
    """Inverts a `Model` for any scale and shift, with no build. See `Inverter`.

    Args:
        system: The equations.
        model: Theirs.
        spectra: Eigenvectors that may be known already.
        real: The real dtype to work in.
    """

    name = "separable"
    is_cheap = True

    def __init__(
        self, system: LinearSystem, model: Model, spectra: Spectra, real: np.dtype
    ) -> None:
        self.system, self.model, self.layout = system, model, system.layout
        self.spectra = list(map(spectra.of, model.operators, model.lines.axes))
        error = max(spectrum.error for spectrum in self.spectra)
        if not error < _USEFUL:
            raise DoesNotFitError(
                f"its eigenvectors are too inaccurate (a test solve is off by {error:.0e}), as "
                "strong convection or grading makes them"
            )
        self.is_exact = model.is_exact and error < _EXACT
        self.dtype = system.dtype(real)
        # Real eigenvectors take the two parts of complex values as two right-hand sides.
        self.has_real_vectors = all(np.isrealobj(s.vectors) for s in self.spectra)
        self.working = self.dtype if self.has_real_vectors else np.result_type(real, 1j)
        backend, lines = self.layout.backend, model.lines
        self.slot_gain = backend.asarray(-lines.gain, self.dtype)
        self.wall_gain = backend.asarray(lines.wall_gain, self.dtype)
        self.row_gain = (
            None if model.weight is None else backend.asarray(1 / model.weight, self.dtype)
        )
        self.coupling = backend.asarray(model.coupling, self.dtype)
        self.fixed = backend.asarray(system.closure.fixed[:, None])
        self._transforms: dict[Variant, tuple[list[Pair], list[Pair]]] = {}
        self._tensors: dict[tuple[Variant, int], Tensor] = {}

    @property
    def footprint(self) -> Footprint:
        """One factorization is a number for each mode; a solve has three tensors besides."""
        size = math.prod(self.layout.domain.shape) * self.working.itemsize
        components = self.system.components
        return Footprint(components**2 * size, components * (components + 3) * size)

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        """Upload the transforms of every variant."""
        if self.layout.backend.is_device:
            for given in ("none", "walls", "faces"):
                for faces in (False, True):
                    self.transforms(Variant(given, faces))

    def factor(self, scale: float, shift: float) -> SeparableSolver:
        """Divide by the eigenvalues of `scale * L + shift * mass`."""
        return SeparableSolver(self, scale, shift)

    def transforms(self, variant: Variant) -> tuple[list[Pair], list[Pair]]:
        """Per axis, the matrix to the modes and the one back, each with its transpose."""
        if variant not in self._transforms:
            pairs = zip(self.spectra, self.layout.shape, self.layout.domain.periodic, strict=True)
            matrices = [
                _transforms(s, variant.layers(n, wraps), variant.faces) for s, n, wraps in pairs
            ]
            forward, backward = ([self._pair(m[k]) for m in matrices] for k in (0, 1))
            self._transforms[variant] = forward, backward
        return self._transforms[variant]

    def _pair(self, matrix: np.ndarray) -> Pair:
        upload = self.layout.backend.asarray
        return upload(matrix, self.working), upload(matrix.T, self.working)

    def tensor(self, variant: Variant, columns: int) -> Tensor:
        """The buffers for this many right-hand sides."""
        if (variant, columns) not in self._tensors:
            if len(self._tensors) >= 3 or math.prod(self.layout.domain.shape) > 2e6:
                self._tensors.clear()
            forward, backward = self.transforms(variant)
            self._tensors[variant, columns] = Tensor(
                self.layout, columns, forward, backward, self.working
            )
        return self._tensors[variant, columns]


def _transforms(
    spectrum: Spectrum, layers: list[int], faces: bool
) -> tuple[np.ndarray, np.ndarray]:
    size, count = len(spectrum.values), len(layers)
    forward = np.hstack([spectrum.inverse, -spectrum.lifting[:, layers]])
    if not faces:
        return forward, spectrum.vectors
    passing = np.hstack([np.zeros((count, size)), np.eye(count)])
    inside = np.hstack([spectrum.vectors, np.zeros((size, count))])
    on_faces = np.hstack([spectrum.to_faces, spectrum.face_solver[:, layers]])
    return np.vstack([forward, passing]), np.vstack([inside, on_faces])


class SeparableSolver:
    """See `LinearSolver`."""

    def __init__(self, separable: Separable, scale: float, shift: float) -> None:
        self._separable, self._scale, self._shift = separable, scale, shift
        backend, dtype = separable.layout.backend, separable.working
        self._wall_gain, self._slot_gain = scale * separable.wall_gain, scale * separable.slot_gain
        self._values = [backend.asarray(scale * s.values, dtype) for s in separable.spectra]
        model = separable.model
        self._level = backend.asarray(scale * model.reaction + shift * np.diag(model.mass), dtype)
        self._passing = backend.asarray(np.linalg.inv(model.coupling) / scale, dtype)
        self._gains: dict[tuple[int, ...], Array] = {}

    @property
    def stored(self) -> list[Array]:
        """The eigenvectors, and the gain of each mode."""
        forward, backward = self._separable.transforms(Variant("none", False))
        return [*(pair[0] for pair in forward + backward), *list(self._gains.values())[:1]]

    def solve(
        self, rhs: Array, data: Array, out: Array, offset: Array = None, faces: bool = True
    ) -> Array:
        """See `LinearSolver.solve`."""
        separable, backend = self._separable, self._separable.layout.backend
        coupled = separable.system.components > 1
        if rhs.dtype != separable.dtype and rhs.dtype != separable.working:
            return solve_by_parts(self, backend, coupled, (rhs, data, out, offset), faces)
        if data is not None and not data.size:
            data = None
        given = "faces" if offset is not None else "none" if data is None else "walls"
        tensor = separable.tensor(Variant(given, faces), math.prod(rhs.shape[:-2]))

        tensor.write_interior(rhs if separable.row_gain is None else rhs * separable.row_gain)
        if data is not None:
            data = self._coupled(data) if coupled else data
        if offset is not None:
            tensor.write_faces(self._on_slots(offset, data))
        elif data is not None:
            tensor.write_walls(data, self._wall_gain, rhs.shape[:-2])
        modes = tensor.to_modes()
        self._divide(modes)
        tensor.from_modes()
        tensor.read_interior(out)
        return tensor.read_faces(out.shape[:-1], out.dtype) if faces else None

    def _coupled(self, data: Array) -> Array:
        """A flux holds the coupling of the components already, but a fixed value does not."""
        separable, backend = self._separable, self._separable.layout.backend
        mixed = backend.times(separable.coupling, backend.asarray(data).reshape(len(data), -1))
        return backend.xp.where(separable.fixed, mixed.reshape(data.shape), data)

    def _on_slots(self, offset: Array, data: Array) -> Array:
        walls, known = self._separable.system.walls, offset * self._slot_gain
        if data is not None:
            walls.put(walls.take(known) + data * self._wall_gain, known)
        return known

    def _divide(self, modes: Array) -> None:
        backend, components = self._separable.layout.backend, self._separable.system.components
        shape = modes.shape[1:]
        if shape not in self._gains:
            if math.prod(shape) > 2e6:
                self._gains.clear()
            self._gains[shape] = self._gains_for(shape)
        gains = self._gains[shape]
        if components == 1:
            backend.multiply(modes, gains[0, 0], modes)
        else:
            apart = modes.reshape(components, -1, *shape)
            backend.xp.sum(gains[:, :, None] * apart, axis=1, out=apart)

    def _gains_for(self, shape: tuple[int, ...]) -> Array:
        """`(components, components, *shape)`. The extra layers only lose the scale again."""
        separable, backend = self._separable, self._separable.layout.backend
        ndim, count = len(shape), separable.system.components
        spread: list[Any] = [
            v.reshape(-1, *(1,) * (ndim - 1 - a)) for a, v in enumerate(self._values)
        ]
        eigenvalues = reduce(backend.xp.add, spread)
        gains = backend.empty((count, count, *shape), separable.working)
        gains[...] = self._passing.reshape(count, count, *(1,) * ndim)
        inside = gains[(..., *map(slice, eigenvalues.shape))]
        if count == 1:
            inside[...] = 1 / (eigenvalues + self._level[0, 0])
        else:
            blocks = eigenvalues.reshape(-1, 1, 1) * separable.coupling + self._level
            inverses = backend.empty(blocks.shape, blocks.dtype)
            backend.invert(blocks, inverses)
            inside[...] = inverses.transpose(1, 2, 0).reshape(inside.shape)
        return gains
