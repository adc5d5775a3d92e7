"""The terms that users give as functions at the interior points: source, implicit and nonlinear."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import Array
from ..geometry.layout import Layout
from ..model.entries import Entry, Rows, is_number, store
from ..model.field import Field
from ..model.sampling import Sampler
from .levels import Integral
from .survey import Survey


class Term:
    """One of them, for values `(components, members, leaves, points)`.

    Args:
        field: What the user gave.
        layout: The leaves.
        real: The real dtype of the run.
        components: Their number; `None` for a scalar.
        survey: For a source, what checks that the points see all of it.

    Attributes:
        directions: By name, those along which it takes a derivative.
    """

    def __init__(
        self,
        field: Field,
        layout: Layout,
        real: np.dtype,
        components: int | None,
        survey: Survey | None = None,
    ) -> None:
        self.field, self._layout, self._backend = field, layout, layout.backend
        self._components = components
        evaluate = survey.sample if survey else None
        self.sampler = Sampler(
            field,
            layout.open_interior(),
            self._backend,
            real,
            components,
            False,
            not survey,
            evaluate,
        )
        every = enumerate(layout.domain.coordinates.directions)
        self.directions = {f"u{name}": c for c, name in every if f"u{name}" in field.names}
        self._integral = Integral(layout, real) if "integral" in field.names else None
        factors = _gradient_factors(layout)
        factors = {key: f for key, f in factors.items() if key[0] in self.directions.values()}
        # On equal leaves, the factor goes into the derivative's matrix.
        self._scales = {axis: 1.0 for _, axis in factors}
        if layout.metric is None:
            self._scales |= {axis: f.item() for (_, axis), f in factors.items() if f.size == 1}
            factors = {key: f for key, f in factors.items() if f.size > 1}
        self._factors = {key: self._backend.asarray(f, real) for key, f in factors.items()}
        self._jobs: dict[np.dtype, list[tuple[int, Any, Array]]] = {}
        points = -1, *layout.box, layout.interior_size
        self._shape = (components, *points) if components else points

    @property
    def steady(self) -> bool:
        """Whether its values never change."""
        return self.sampler.steady

    def state(self, interior: Array, faces: Array) -> dict[str, Any]:
        """What its functions may take besides time and position. `u` is a view of `interior`."""
        state = {"u": interior.reshape(self._shape)}
        if self.directions:
            for name, values in self._gradient(interior, faces).items():
                state[name] = values.reshape(self._shape)
        if self._integral:
            state["integral"] = self._integrate
        return state

    def _gradient(self, interior: Array, faces: Array) -> dict[str, Array]:
        backend, leaf = self._backend, self._layout.leaf(interior.dtype)
        if leaf.dtype not in self._jobs:
            self._jobs[leaf.dtype] = [
                (axis, leaf.first_derivative(scale), backend.empty(interior.shape, leaf.dtype))
                for axis, scale in self._scales.items()
            ]
        leaf.gradient(interior, faces, self._jobs[leaf.dtype])
        along, gradient = {axis: values for axis, _, values in self._jobs[leaf.dtype]}, {}
        for name, direction in self.directions.items():
            parts = [(axis, f) for (c, axis), f in self._factors.items() if c == direction]
            if self._layout.domain.positions is not None:
                gradient[name] = sum((f * along[axis] for axis, f in parts), 0 * interior)
                continue
            axis, factor = parts[0] if parts else (direction, None)
            if factor is not None:
                backend.multiply(along[axis], factor, along[axis])
            gradient[name] = along[axis]
        return gradient

    def _integrate(self, values: Any) -> Any:
        assert self._integral
        layout = self._layout
        if is_number(values) or not values.ndim:
            return values * self._integral.volume
        points = *layout.box, layout.interior_size
        lead = values.shape[: -len(points)]
        dense = self._backend.xp.broadcast_to(values, (*lead, *points))
        total = self._integral(dense.reshape(*lead, layout.count, -1))
        return total.reshape(*lead, *(1,) * len(points))

    def write(self, entries: list[Entry], out: Array, factor: float = 1.0) -> None:
        """Write `factor` times its `entries` to `out`."""
        if not self._components or isinstance(entries, Rows):
            whole = entries.whole if isinstance(entries, Rows) else entries[0]
            store(self._backend, whole, out.reshape(self._shape), self.field.role, factor)
            return
        for entry, part in zip(entries, out.reshape(self._shape), strict=True):
            store(self._backend, entry, part, self.field.role, factor)


def _gradient_factors(layout: Layout) -> dict[tuple[int, int], np.ndarray]:
    """By `(direction, axis)`, the factor of a reference-leaf derivative in the gradient."""
    if layout.metric is None:
        return {(axis, axis): stretch for axis, stretch in enumerate(layout.stretch)}
    return {
        (c, axis): factor[:, : layout.interior_size] * layout.stretch[axis]
        for (c, axis), factor in layout.metric.gradient.items()
    }
