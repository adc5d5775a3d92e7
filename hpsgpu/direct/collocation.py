"""The collocation equations of each leaf, on the backend and without matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import Array
from ..spectral.layout import Layout
from .coefficients import Coefficients


class Collocation:
    """`L` at the interior points and the flux on the faces, for arrays `(..., leaves, points)`."""

    def __init__(self, layout: Layout, coefficients: Coefficients, dtype: np.dtype) -> None:
        self.layout, self.backend, self.dtype = layout, layout.backend, dtype
        self.leaf = layout.leaf(dtype)
        flux = coefficients.flux
        self.terms = {axes: self.backend.asarray(v, dtype) for axes, v in coefficients.terms.items()}
        self.normal = self.backend.asarray(flux.normal, dtype)
        self.tangential = [self.backend.asarray(values, dtype) for values in flux.tangential]

    def apply(self, interior: Array, faces: Array) -> Array:
        """`L u`."""
        leaf = self.layout.leaf(interior.dtype)
        total = self.backend.zeros(interior.shape, interior.dtype)
        for axes, factor in self.terms.items():
            total += factor * leaf.derivative(interior, faces, axes)
        return total

    def flux(self, interior: Array, faces: Array) -> Array:
        """The flux out of each leaf."""
        leaf, times = self.layout.leaf(interior.dtype), self.backend.times
        flux = times(faces, leaf.normal_of_faces, times(interior, leaf.normal), add=True)
        flux *= self.normal
        by_side = faces.reshape(-1, self.layout.face_size)
        for matrix, factor in zip(leaf.tangents, self.tangential, strict=False):
            flux += factor * times(by_side, matrix).reshape(faces.shape)
        return flux

    def finish_dtn(self, dtn: Array, leaves: np.ndarray) -> None:
        """Complete the DtN operators of `leaves`, given the interior's part of their `d/dn`."""
        dtn += self.leaf.normal_of_faces
        dtn *= self.of(self.normal, leaves)[:, None]
        f = self.layout.face_size
        for matrix, factor in zip(self.leaf.tangents, self.tangential, strict=False):
            factors = self.of(factor, leaves)
            for side in (slice(s * f, (s + 1) * f) for s in range(self.layout.sides)):
                dtn[:, side, side] += matrix * factors[:, None, side]

    def of(self, values: Array, leaves: np.ndarray) -> Any:
        """The rows for `leaves` of a coefficient, which may have one row for all."""
        return values if len(values) == 1 else self.backend.take(values, self.backend.asarray(leaves))
