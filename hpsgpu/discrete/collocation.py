"""A linear system on the backend, applied without matrices."""

from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, Routines, Step
from ..backend.kernels import Kernel, Sum, Term, Together
from ..geometry.leaf import Trace
from ..geometry.traces import uses_interior
from .coefficients import upload_all
from .derivatives import Derivatives, as_products
from .fluxform import Factors, needs_corners
from .jumps import Jumps
from .system import LinearSystem


class Collocation:
    """`L` at the interior points and the traces on the faces, for arrays `(..., leaves, points)`.

    `dtype` is that of the factors. Arrays may be its complex twin. The methods `plan_...` take
    them as `(components, columns, leaves, points)`.
    """

    def __init__(self, system: LinearSystem, dtype: np.dtype) -> None:
        self.system, self.dtype = system, dtype
        self.layout, self.backend = system.layout, system.layout.backend
        self._routines = Routines(self.backend)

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

        def plan(x: Array) -> tuple[list[Kernel], Array]:
            out = self.backend.empty((*x.shape[:-1], self.layout.interior_size), x.dtype)
            given, found = map(self.system.by_component, (x, out))
            return self.plan_apply(given, found, scale, shift), out

        return self._routines(plan, x, key=(scale, shift)).copy()

    def plan_apply(self, x: Array, out: Array, scale: float, shift: float) -> list[Kernel]:
        """The kernels of `apply`."""
        layout, leaf, as_array = self.layout, self.layout.leaf(x.dtype), self.backend.asarray
        nodes = self.backend.empty((*x.shape[:-1], layout.p**layout.ndim), x.dtype)
        corners = needs_corners(self.at_nodes)
        gathers = [
            leaf.plan_nodes(*pair, true_corners=corners) for pair in zip(x, nodes, strict=True)
        ]
        u, products, sums = Derivatives(leaf, nodes), as_products(self.at_nodes), []
        dealiased = {key: as_array(each, x.dtype) for key, each in self.dealiased.items()}
        for i, own in enumerate(x[..., : layout.interior_size]):
            terms = [term.times(scale) for term in u.rate(products, i, dealiased)]
            if self.row_scale is not None:
                terms = [t.times(leaf.cubes(as_array(self.row_scale, x.dtype))) for t in terms]
            if shift:
                mass = leaf.cubes(as_array(self.mass[i], x.dtype))
                terms.append(Term(leaf.cubes(own), shift, (mass,)))
            sums.append(Sum(terms, leaf.cubes(out[i])))
        return [*gathers, u.chain(Together(sums))]

    def flux(self, interior: Array, faces: Array) -> Array:
        """The sum of the traces: between leaves, the outward flux. Either array may be `None`."""

        def plan(*given: Array) -> tuple[list[Kernel], Array]:
            like = given[given[0] is None]
            out = self.backend.empty((*like.shape[:-1], self.layout.faces_size), like.dtype)
            return self.plan_flux(*map(self.system.by_component, (*given, out))), out

        return self._routines(plan, interior, faces).copy()

    def rows(self, interior: Array, faces: Array) -> Array:
        """`flux`, with the rows of `jumps` at any contacts."""
        if not self.system.contacts:
            return self.flux(interior, faces)

        def plan(*given: Array) -> tuple[list[Step], Array]:
            out = self.backend.empty(faces.shape, faces.dtype)
            inside, ends, rows = map(self.system.by_component, (*given, out))
            return [*self.plan_flux(inside, ends, rows), *self.plan_contacts(ends, rows)], out

        return self._routines(plan, interior, faces, key="rows").copy()

    def plan_contacts(self, faces: Array, rows: Array, source: Array = None) -> list[Step]:
        """From the flux in `rows` to those of `jumps`. `faces` may be `None` for zero."""
        jumps, contacts = Jumps(self.layout, rows.shape[:2], rows.dtype), self.system.contacts
        assert contacts
        terms = []
        for i, on_flux in enumerate(contacts.flux):
            pairs = [(jumps.flux[i], on_flux)]
            if faces is not None:
                pairs += zip(
                    (*jumps.u, *jumps.v), (*contacts.own[i], *contacts.other[i]), strict=True
                )
            terms.append(
                [Term(each, factors=(self.backend.asarray(f, rows.dtype),)) for each, f in pairs]
            )
        values = [] if faces is None else jumps.plan_values(faces)
        return [*values, *jumps.plan_flux(rows, source), *jumps.plan_rows(terms, rows)]

    def plan_flux(
        self, interior: Array, faces: Array, out: Array, leaves: Any = None
    ) -> list[Kernel]:
        """The kernels of `flux`, on all leaves or on these."""
        leaf, kernels = self.layout.leaf(out.dtype), []
        for equation, target in enumerate(out):
            own = []
            for (i, j, name), factor in self.traces.items():
                if i == equation:
                    factor = factor if leaves is None else self.of(factor, leaves)
                    inside, ends = (None if each is None else each[j] for each in (interior, faces))
                    own.append(
                        Trace(name, inside, ends, (self.backend.asarray(factor, out.dtype),))
                    )
            kernels += leaf.plan_traces(own, target)
        return kernels

    @cached_property
    def has_only_normal(self) -> bool:
        """Whether it is scalar, and `du/dn` is all that the flux takes from the interior."""
        inner = [key for key in self.system.traces if uses_interior(key[2])]
        return self.system.components == 1 and inner == [(0, 0, "normal")]

    def of(self, values: Array, leaves: np.ndarray) -> Array:
        """The rows for `leaves` of a factor, which may be a number or have one row for all.

        All leaves are always in their own order.
        """
        if np.ndim(values) == 0 or len(values) == 1 or len(leaves) == len(values):
            return values
        return self.backend.take(values, self.backend.asarray(leaves))
