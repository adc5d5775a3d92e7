"""The terms that users give as functions at the interior points: source, implicit and nonlinear."""

from typing import Any

import numpy as np

from ..backend import Array
from ..geometry.layout import Layout
from ..model.entries import Rows, is_number, store
from ..model.field import Field
from ..model.sampling import Sampler
from .fluxform import added
from .nullspace import Integral
from .probes import Probes


class Term:
    """One of them, for values `(components, members, leaves, points)`. A source has `probes`.

    Attributes:
        directions: For each derivative that it takes, such as `"ux"`, the direction.
    """

    def __init__(
        self,
        field: Field,
        layout: Layout,
        real: np.dtype,
        components: int | None,
        probes: Probes | None,
    ) -> None:
        self.field, self._layout, self._backend = field, layout, layout.backend
        self._components = components
        how: dict[str, Any] = {"evaluate": probes.sample} if probes else {"dynamic": True}
        self.sampler = Sampler(field, layout.interior_sites, self._backend, real, components, **how)
        self.steady = self.sampler.steady
        every = enumerate(layout.domain.coordinates.directions)
        self.directions = {f"u{name}": c for c, name in every if f"u{name}" in field.names}
        self._integral = Integral(layout, real) if "integral" in field.names else None
        wanted, m = self.directions.values(), layout.interior_size
        factors = {k: f[:, :m] for k, f in layout.gradient.items() if k[0] in wanted}
        axes = [axis for _, axis in factors]
        self._scales = dict.fromkeys(axes, 1.0)
        self._factors: dict[tuple[int, int], Array] = dict.fromkeys(factors)
        for (c, axis), factor in factors.items():
            if factor.size == 1 and axes.count(axis) == 1:  # it goes into the derivative's matrix
                self._scales[axis] = factor.item()
            else:
                self._factors[c, axis] = self._backend.asarray(factor, real)
        self._jobs: dict[tuple[np.dtype, str], list[tuple[int, Any, Array]]] = {}
        points = -1, *layout.leaf_shape, layout.interior_size
        self._shape = (components, *points) if components else points

    def state(self, interior: Array, faces: Array, derivative: str = "first") -> dict[str, Any]:
        """What its functions may take besides time and position. `u` is a view of `interior`.

        An implicit term takes the `"conservative"` derivative, as a velocity in `L` does.
        """
        state = {"u": interior.reshape(self._shape)}
        if self.directions:
            for name, values in self._gradient(interior, faces, derivative).items():
                state[name] = values.reshape(self._shape)
        if self._integral:
            state["integral"] = self._integrate
        return state

    def _gradient(self, interior: Array, faces: Array, derivative: str) -> dict[str, Array]:
        backend, leaf = self._backend, self._layout.leaf(interior.dtype)
        if (key := (leaf.dtype, derivative)) not in self._jobs:
            self._jobs[key] = [
                (a, leaf.inner_rows(derivative, scale), backend.empty(interior.shape, leaf.dtype))
                for a, scale in self._scales.items()
            ]
        leaf.gradient(interior, faces, self._jobs[key])
        along, gradient = {axis: values for axis, _, values in self._jobs[key]}, {}
        for name, direction in self.directions.items():
            parts = [(along[axis], f) for (c, axis), f in self._factors.items() if c == direction]
            terms = [values if f is None else f * values for values, f in parts]
            gradient[name] = added(terms or [0 * interior])
        return gradient

    def _integrate(self, values: Any) -> Any:
        assert self._integral
        layout = self._layout
        if is_number(values) or not values.ndim:
            return values * self._integral.volume
        points = *layout.leaf_shape, layout.interior_size
        lead = values.shape[: -len(points)]
        dense = self._backend.xp.broadcast_to(values, (*lead, *points))
        total = self._integral(dense.reshape(*lead, layout.count, -1))
        return total.reshape(*lead, *(1,) * len(points))

    def write(
        self, t: float, state: dict[str, Any] | None, out: Array, factor: float = 1.0
    ) -> None:
        """Write `factor` times its values to `out`. The user's function may change `state`."""
        entries = self.sampler(t, state)
        if not self._components or isinstance(entries, Rows):
            whole = entries.whole if isinstance(entries, Rows) else entries[0]
            store(self._backend, whole, out.reshape(self._shape), self.field.role, factor)
            return
        for entry, part in zip(entries, out.reshape(self._shape), strict=True):
            store(self._backend, entry, part, self.field.role, factor)
