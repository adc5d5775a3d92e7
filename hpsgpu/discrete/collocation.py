"""A linear system's equations on the backend, without matrices."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array
from ..geometry.traces import ALONG_LINES, from_interior
from .system import Flow, LinearSystem, Term, Trace


class Collocation:
    """`L` at the interior points and the flux on the faces, for arrays `(..., leaves, points)`.

    Args:
        system: The equations.
        dtype: That of their factors. Arrays may be its complex twin.
    """

    def __init__(self, system: LinearSystem, dtype: np.dtype) -> None:
        self.system, self.dtype = system, dtype
        self.layout, self.backend = system.layout, system.layout.backend

    def _upload(self, factors: dict[Any, np.ndarray]) -> dict[Any, Array]:
        return {key: self.backend.asarray(values, self.dtype) for key, values in factors.items()}

    @cached_property
    def terms(self) -> dict[Term, Array]:
        """As in the system."""
        return self._upload(self.system.terms)

    @cached_property
    def flows(self) -> dict[Flow, Array]:
        """As in the system."""
        return self._upload(self.system.flows)

    @cached_property
    def traces(self) -> dict[Trace, Array]:
        """The system's `flux`."""
        return self._upload(self.system.flux)

    @cached_property
    def mass(self) -> dict[int, Array]:
        """As in the system."""
        return self._upload(dict(enumerate(self.system.mass)))

    @cached_property
    def alpha(self) -> Array:
        """The factor of `u` in each wall's condition, in the units of its data."""
        closure = self.system.closure
        weight = np.where(closure.weight == 0, 1, closure.weight)
        return self.on_walls(np.where(closure.fixed[:, None], 1, closure.loss / weight))

    def on_walls(self, factors: np.ndarray) -> Array:
        """`(components, faces, face_size)`, uploaded so that it broadcasts against data."""
        return self.backend.asarray(
            factors[0] if len(factors) == 1 else factors[:, None], self.dtype
        )

    def apply(self, interior: Array, faces: Array, scale: float = 1, shift: float = 0) -> Array:
        """`(scale * L + shift * mass) u`."""
        leaf, part = self.layout.leaf(interior.dtype), self._part
        total = self.backend.zeros(interior.shape, interior.dtype)
        for (i, j, axes), factor in self.terms.items():
            values = leaf.derivative(part(interior, j), part(faces, j), axes)
            if axes:
                self.backend.multiply(values, factor, values)
            _add(part(total, i), values if axes else values * factor)
        for (i, j, axis, order), factor in self.flows.items():
            _add(part(total, i), leaf.flow(part(interior, j), part(faces, j), factor, axis, order))
        if scale != 1:
            total *= scale
        for i, mass in self.mass.items() if shift else ():
            _add(part(total, i), (shift * mass) * part(interior, i))
        return total

    def flux(self, interior: Array, faces: Array) -> Array:
        """The flux out of each leaf."""
        flux = self.flux_of_interior(interior)
        flux += self.flux_of_faces(faces)
        return flux

    def flux_of_interior(self, interior: Array, out: Array = None) -> Array:
        """The flux if the faces are zero."""
        leaf = self.layout.leaf(interior.dtype)
        if self._to_flux is not None and interior.dtype == self.dtype:
            return self.backend.times(interior, self._to_flux, out)
        if self.has_only_normal:
            out = leaf.trace_of_interior(interior, "normal", out)
            out *= self.traces[0, 0, "normal"]
            return out
        if out is None:
            out = self.backend.empty((*interior.shape[:-1], self.layout.faces_size), interior.dtype)
        out[...] = 0
        for (i, j, trace), factor in self.traces.items():
            if reaches_interior(trace):
                _add(
                    self._part(out, i),
                    factor * leaf.trace_of_interior(self._part(interior, j), trace),
                )
        return out

    @cached_property
    def _to_flux(self) -> Array:
        """The matrix of `flux_of_interior`, where all leaves have the same small one."""
        layout, factor = self.layout, self.system.flux.get((0, 0, "normal"), ())
        if not self.has_only_normal or len(factor) > 1 or layout.ndim > 2:
            return None
        matrix = from_interior(layout.p, layout.ndim, "normal") * factor
        return self.backend.asarray(matrix, self.dtype)

    def flux_of_faces(self, faces: Array) -> Array:
        """The flux if the interior is zero."""
        leaf, flux = self.layout.leaf(faces.dtype), self.backend.zeros(faces.shape, faces.dtype)
        for (i, j, trace), factor in self.traces.items():
            _add(self._part(flux, i), factor * leaf.trace_of_faces(self._part(faces, j), trace))
        return flux

    @cached_property
    def has_only_normal(self) -> bool:
        """Whether it is scalar, and `du/dn` is all that the flux takes from the interior."""
        inner = [key for key in self.system.flux if reaches_interior(key[2])]
        return self.system.components == 1 and inner == [(0, 0, "normal")]

    def _part(self, array: Array, component: int) -> Array:
        return array if self.system.components == 1 else array[component]

    def of(self, values: Array, leaves: np.ndarray) -> Array:
        """The rows for `leaves` of a factor, which may have one row for all."""
        if len(values) == 1:
            return values
        return self.backend.take(values, self.backend.asarray(leaves))


def reaches_interior(trace: str) -> bool:
    """Whether a trace takes more than the faces."""
    return trace in ALONG_LINES and trace != "value"


def _add(target: Array, values: Array) -> None:
    target += values
