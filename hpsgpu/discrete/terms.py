"""The terms that users give as functions at the interior points: source, implicit and nonlinear."""

from functools import partial
from typing import Any

import numpy as np

from ..backend import Array, Routines, Step
from ..backend.kernels import Chain, Kernel, Sum, Together, copy, variable, view
from ..geometry.layout import Layout, Sites
from ..geometry.leaf import INNER
from ..model.entries import Entry, is_number, require_storable
from ..model.field import Field
from ..model.sampling import Sampler
from ..model.statement import Statement
from ..model.writer import Writer
from .nullspace import Integral
from .probes import Probes


class Term:
    """One of them, for values `(components, members, leaves, points)`. A source has `probes`.

    Attributes:
        directions: For each derivative that it takes, such as `"ux"`, its factor by axis.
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
        self.directions = derivatives_of(field, layout)
        self._integral = _Integrator(layout, real) if "integral" in field.names else None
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
            for axis, whole in direction.items():
                inner = whole[:, : self._layout.interior_size]
                factor = (
                    whole.item()
                    if whole.size == 1
                    else leaf.cubes(backend.asarray(inner, leaf.dtype))
                )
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


class Source(Term):
    """The source, with any point sources. Its `sampler` is that of the rest."""

    def __init__(
        self, statement: Statement, layout: Layout, real: np.dtype, probes: Probes | None
    ) -> None:
        assert statement.source
        super().__init__(statement.source, layout, real, statement.count, probes)
        anywhere = Sites(layout.domain, (), (np.zeros((1, 1, 1)),) * len(layout.domain.names))
        self._points = []
        inside, upload = layout.points(layout.sorted_points[0]), layout.backend.asarray
        for point in statement.points:
            count = statement.count if point.component is None else None
            sampler = Sampler(point.strength, anywhere, layout.backend, real, count, shared=True)
            leaves = np.flatnonzero((mass := point.mass[inside]).any(axis=1))
            self._points.append(
                (sampler, point.component or 0, upload(leaves), upload(mass[leaves], real))
            )
            self.steady &= sampler.steady

    def entries(self, t: float) -> list[tuple[str, Entry]]:
        """Each piece of its values at time `t`, with its name."""
        samplers = self.sampler, *(sampler for sampler, *_ in self._points)
        return [(each.field.role, entry) for each in samplers for entry in each(t)]

    def plan(
        self, time: np.ndarray, u: Any, out: Array, *, weight: np.ndarray | None = None, **_: Any
    ) -> list[Step]:
        points = partial(
            _add_points, self._points, time, variable(1) if weight is None else weight, out
        )
        return [*super().plan(time, u, out, weight=weight), *[points] * bool(self._points)]

    def write(
        self, t: float, state: dict[str, Any] | None, out: Array, factor: float = 1.0
    ) -> None:
        super().write(t, state, out, factor)
        _add_points(self._points, t, factor, out)


def _add_points(
    points: list[tuple[Sampler, int, Array, Array]], t: Any, weight: Any, out: Array
) -> None:
    for sampler, first, leaves, mass in points:
        for i, strength in enumerate(sampler(float(t)), first):
            require_storable(strength, out.dtype, sampler.field.role)
            out[i][:, leaves] += float(weight) * strength * mass


def derivatives_of(field: Field, layout: Layout) -> dict[str, dict[int, np.ndarray]]:
    """`Layout.derivative` of those that a field takes.

    On a curved grid, a Cartesian one binds only a parameter that has no default.
    """
    coordinates = layout.domain.coordinates
    own, cartesian = (
        [f"u{c}" for c in each] for each in (coordinates.directions, coordinates.cartesian)
    )
    asked = [name for name in cartesian if any(f.requires(name) for f in field.functions())]
    return {name: layout.derivative(name) for name in (*own, *asked) if name in field.derivatives}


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
