"""The terms that users give as functions at the interior points: source, implicit and nonlinear."""

from functools import partial
from typing import Any

import numpy as np

from ..backend import Array, Routines, Step
from ..backend.kernels import Chain, Kernel, Sum, Together, copy, variable, view
from ..geometry.layout import Layout
from ..geometry.leaf import INNER
from ..model.entries import is_number
from ..model.field import Field
from ..model.sampling import Sampler
from ..model.writer import Writer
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
        how: dict[str, Any] = {"evaluate": probes.sample} if probes else {"dynamic": True}
        self.sampler = Sampler(field, layout.interior_sites, self._backend, real, components, **how)
        self.steady = self.sampler.steady
        every = (f"u{name}" for name in layout.domain.coordinates.directions)
        self.directions = {name: c for c, name in enumerate(every) if name in field.derivatives}
        self._integral = _Integrator(layout, real) if "integral" in field.names else None
        wanted, m = self.directions.values(), layout.interior_size
        factors = {k: f[:, :m] for k, f in layout.gradient.items() if k[0] in wanted}
        self._factors = {k: f.item() if f.size == 1 else f for k, f in factors.items()}
        self._routines = Routines(self._backend)
        self._slopes: dict[tuple[int, ...], dict[str, Array]] = {}  # plans of a shape share them
        points = -1, *layout.leaf_shape, layout.interior_size
        self._shape = (components, *points) if components else points

    def state(self, interior: Array, faces: Array, derivative: str = "first") -> dict[str, Any]:
        """What its functions may take besides time and position. `u` is a view of `interior`.

        An implicit term takes the `"conservative"` derivative, as a velocity in `L` does.
        """
        gradient = {}
        if self.directions:
            plan = partial(self._plan_gradient, derivative=derivative, gradient={})
            gradient = self._routines(plan, interior, faces, key=derivative)
        return self._state(interior, gradient)

    def _state(self, u: Array, gradient: dict[str, Array]) -> dict[str, Any]:
        state = {name: view(each, *self._shape) for name, each in ({"u": u} | gradient).items()}
        return state | ({"integral": self._integral} if self._integral else {})

    def _plan_gradient(
        self, interior: Array, faces: Array, derivative: str, gradient: dict[str, Array]
    ) -> tuple[list[Kernel], dict[str, Array]]:
        """`gradient` gets its arrays here, unless it has them."""
        backend, leaf = self._backend, self._layout.leaf(interior.dtype)
        for name in self.directions.keys() - gradient.keys():
            gradient[name] = backend.empty(interior.shape, leaf.dtype)
        inside, ends = (view(each, -1, *each.shape[-2:]) for each in (interior, faces))
        sums = []
        for name, direction in self.directions.items():
            terms = []
            for axis, factor in ((a, f) for (c, a), f in self._factors.items() if c == direction):
                if not is_number(factor):
                    factor = leaf.cubes(backend.asarray(factor, leaf.dtype))
                along = leaf.on_lines(derivative, INNER, inside, ends, axis)
                terms += [term.times(factor) for term in along]
            out = leaf.cubes(gradient[name].reshape(inside.shape))
            sums.append(Sum(terms, out) if terms else copy(leaf.zero(), out))
        return [Chain([Together(sums)])], gradient

    def plan(
        self,
        time: np.ndarray,
        u: tuple[Array, Array] | None,
        out: Array,
        *,
        weight: np.ndarray | None = None,
        derivative: str = "first",
    ) -> list[Step]:
        """`write` as steps; see `Writer`. `u` is a contiguous interior, and its faces."""
        kernels, gradient = list[Kernel](), dict[str, Array]()
        if u and self.directions:
            slopes = self._slopes.setdefault(u[0].shape, {})
            kernels, gradient = self._plan_gradient(*u, derivative, slopes)
        state, target = u and self._state(u[0], gradient), view(out, *self._shape)
        return [*kernels, Writer(self._backend, self.sampler, (time, state), target, weight=weight)]

    def write(
        self, t: float, state: dict[str, Any] | None, out: Array, factor: float = 1.0
    ) -> None:
        """Write `factor` times its values to `out`. The user's function may change `state`."""
        arguments, target = (variable(t), state), out.reshape(self._shape)
        Writer(self._backend, self.sampler, arguments, target, weight=variable(factor))()


class _Integrator:
    """What users get as `integral`."""

    def __init__(self, layout: Layout, real: np.dtype) -> None:
        self._layout, self._integral = layout, Integral(layout, real)

    def __call__(self, values: Any) -> Any:
        layout = self._layout
        if is_number(values) or not values.ndim:
            return values * self._integral.volume
        points = *layout.leaf_shape, layout.interior_size
        lead = values.shape[: -len(points)]
        dense = layout.backend.xp.broadcast_to(values, (*lead, *points))
        total = self._integral(dense.reshape(*lead, layout.count, -1))
        return total.reshape(*lead, *(1,) * len(points))
