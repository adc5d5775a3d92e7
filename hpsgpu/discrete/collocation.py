"""A linear system on the backend, applied without matrices."""

from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array
from ..geometry.traces import from_interior, uses_interior
from .coefficients import upload_all
from .fluxform import Derivatives, Factors, evaluate, needs_corners
from .system import LinearSystem


class Collocation:
    """`L` at the interior points and the traces on the faces, for arrays `(..., leaves, points)`.

    `dtype` is that of the factors. Arrays may be its complex twin.
    """

    def __init__(self, system: LinearSystem, dtype: np.dtype) -> None:
        self.system, self.dtype = system, dtype
        self.layout, self.backend = system.layout, system.layout.backend

    def _upload(self, factors: dict[Any, np.ndarray]) -> dict[Any, Array]:
        return {key: self.backend.asarray(values, self.dtype) for key, values in factors.items()}

    # The system's attributes of the same names, each uploaded when it is first needed.
    terms = cached_property(lambda self: self._upload(self.system.terms))
    fluxes = cached_property(lambda self: self._upload(self.system.fluxes))
    traces = cached_property(lambda self: self._upload(self.system.traces))
    dealiased = cached_property(lambda self: self._upload(self.system.dealiased))
    mass = cached_property(lambda self: self._upload(dict(enumerate(self.system.mass))))

    @cached_property
    def row_scale(self) -> Array | None:
        scale = self.system.row_scale
        return None if scale is None else self.backend.asarray(scale, self.dtype)

    @cached_property
    def at_nodes(self) -> Factors:
        """The factors of `L`, as `fluxform.evaluate` takes them."""
        inside = {part: f for part, f in self.system.factors.items() if part.kind != "trace"}
        return upload_all(self.layout, inside, np.finfo(self.dtype).dtype)

    @cached_property
    def alpha(self) -> Array:
        """The factor of `u` in each wall's row, in the units of its data."""
        rows = self.system.wall_rows
        return self.on_walls(np.where(rows.fixed[:, None], 1, rows.robin / rows.weight))

    def on_walls(self, factors: np.ndarray) -> Array:
        """`(components, faces, face_size)`, uploaded so that it broadcasts against data."""
        shaped = factors[0] if len(factors) == 1 else factors[:, None]
        return self.backend.asarray(shaped, self.dtype)

    def apply(self, x: Array, scale: float = 1, shift: float = 0) -> Array:
        """`(scale * L + shift * mass) u`, for a state `x (..., interior + faces)`."""
        leaf, m = self.layout.leaf(x.dtype), self.layout.interior_size
        each = x[None] if self.system.components == 1 else x
        if needs_corners(self.at_nodes):
            u = Derivatives(leaf, leaf.nodes_with_corners(each, each[..., m:].copy()))
        else:
            u = Derivatives(leaf, leaf.nodes(each))
        rows = []
        for i, own in enumerate(each):
            rate = evaluate(self.at_nodes, i, u, self.dealiased)[0]
            row = 0 * own[..., :m] if rate is None else leaf.interior(rate)
            if self.row_scale is not None:
                row *= self.row_scale
            if scale != 1:
                row *= scale
            if shift:
                row += (shift * self.mass[i]) * own[..., :m]
            rows.append(row)
        return rows[0] if len(rows) == 1 else self.backend.xp.stack(rows)

    def flux(self, interior: Array, faces: Array) -> Array:
        """The sum of the traces. Between leaves, it is the outward flux."""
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
            if uses_interior(trace):
                target = self._part(out, i)
                target += factor * leaf.trace_of_interior(self._part(interior, j), trace)
        return out

    @cached_property
    def _to_flux(self) -> Array:
        """The matrix of `flux_of_interior`, where all leaves have the same small one."""
        layout, factor = self.layout, self.system.traces.get((0, 0, "normal"), ())
        if not self.has_only_normal or len(factor) > 1 or layout.ndim > 2:
            return None
        matrix = from_interior(layout.p, layout.ndim, "normal") * factor
        return self.backend.asarray(matrix, self.dtype)

    def flux_of_faces(self, faces: Array) -> Array:
        """The flux if the interior is zero."""
        leaf, flux = self.layout.leaf(faces.dtype), self.backend.zeros(faces.shape, faces.dtype)
        for (i, j, trace), factor in self.traces.items():
            target = self._part(flux, i)
            target += factor * leaf.trace_of_faces(self._part(faces, j), trace)
        return flux

    @cached_property
    def has_only_normal(self) -> bool:
        """Whether it is scalar, and `du/dn` is all that the flux takes from the interior."""
        inner = [key for key in self.system.traces if uses_interior(key[2])]
        return self.system.components == 1 and inner == [(0, 0, "normal")]

    def _part(self, array: Array, component: int) -> Array:
        return array if self.system.components == 1 else array[component]

    def of(self, values: Array, leaves: np.ndarray) -> Array:
        """The rows for `leaves` of a factor, which may be a number or have one row for all."""
        if np.ndim(values) == 0 or len(values) == 1:
            return values
        return self.backend.take(values, self.backend.asarray(leaves))
