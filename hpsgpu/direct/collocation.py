"""The collocation equations of each leaf, on the backend and without matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import Array
from ..spectral.layout import Layout
from ..spectral.leaf import tangent_matrices
from .coefficients import Coefficients, FaceDerivative


class Collocation:
    """`L` at the interior points and the flux on the faces, for arrays `(..., leaves, points)`."""

    def __init__(
        self, layout: Layout, coefficients: Coefficients, flux: FaceDerivative, dtype: np.dtype
    ) -> None:
        self.layout, self.backend, self.dtype = layout, layout.backend, dtype
        self.leaf = layout.leaf(dtype)
        self.terms = {
            axes: self.backend.asarray(v, dtype) for axes, v in coefficients.terms.items()
        }
        self.normal = self.backend.asarray(flux.normal, dtype)
        self.tangential = [self.backend.asarray(values, dtype) for values in flux.tangential]
        self._tangents: dict[np.dtype, list[Array]] = {}

    def tangents(self, dtype: np.dtype) -> list[tuple[Array, Array]]:
        """The tangential terms of the flux, each `factor * (faces @ matrix)`."""
        if self.tangential and dtype not in self._tangents:
            matrices = tangent_matrices(self.layout.grid.p, self.layout.grid.ndim)
            self._tangents[dtype] = [self.backend.asarray(matrix, dtype) for matrix in matrices]
        return list(zip(self.tangential, self._tangents.get(dtype, []), strict=True))

    def apply(self, interior: Array, faces: Array) -> Array:
        """`L u`."""
        leaf = self.layout.leaf(interior.dtype)
        total = self.backend.zeros(interior.shape, interior.dtype)
        for axes, factor in self.terms.items():
            total += factor * leaf.derivative(interior, faces, axes)
        return total

    def flux(self, interior: Array, faces: Array) -> Array:
        """The flux out of each leaf."""
        return self.flux_of_interior(interior) + self.flux_of_faces(faces)

    def flux_of_interior(self, interior: Array) -> Array:
        """The flux if the faces are zero."""
        flux = self.backend.times(interior, self.layout.leaf(interior.dtype).normal)
        flux *= self.normal
        return flux

    def flux_of_faces(self, faces: Array) -> Array:
        """The flux if the interior is zero."""
        flux = self.backend.times(faces, self.layout.leaf(faces.dtype).normal_of_faces)
        flux *= self.normal
        for factor, matrix in self.tangents(faces.dtype):
            flux += factor * self.backend.times(faces, matrix)
        return flux

    def finish_dtn(self, dtn: Array, leaves: np.ndarray) -> None:
        """Complete the DtN operators of `leaves`, given the interior's part of their `d/dn`."""
        dtn += self.leaf.normal_of_faces
        dtn *= self.of(self.normal, leaves)[:, None]
        for factor, matrix in self.tangents(self.dtype):
            dtn += matrix * self.of(factor, leaves)[:, None]

    def of(self, values: Array, leaves: np.ndarray) -> Any:
        """The rows for `leaves` of a coefficient, which may have one row for all."""
        return (
            values if len(values) == 1 else self.backend.take(values, self.backend.asarray(leaves))
        )
