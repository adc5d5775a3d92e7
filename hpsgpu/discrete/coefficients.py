"""The coefficients and capacities of a problem on this rank's leaves.

A residual takes them at the nodes. A linear system takes them *by point*: in double precision, as
`(leaves, interior + faces)`. Both have length 1 along any axis where they are constant. A *dynamic*
coefficient depends on `t` or `u`.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, Backend, Routines, host
from ..backend.kernels import Kernel, Sum, Term, by_column
from ..geometry import traces
from ..geometry.layout import Layout, Sites, compact
from ..geometry.leaf import WHOLE
from ..model.entries import Entry, is_complex, is_number
from ..model.field import Field
from ..model.sampling import Sampler, sample_scalar
from ..model.statement import Statement
from .derivatives import Products
from .fluxform import Factors, Part, accumulate, needs_corners, pull_back, tidy
from .terms import derivatives_of

Values = Mapping[Field, Entry]


class Coefficients:
    """Gives their values, and the factors of `fluxform`, at any time and state.

    Attributes:
        steady: The host values of those that depend on position alone.
        dynamic: What evaluates the others.
        floors: For diffusions that vanish with `u`, the value that they are kept above.
        in_flux: Those that are needed on the faces too.
        needs_corners: Whether any derivative is taken along a face.
        directions: As in `Term`, for all of them.
    """

    def __init__(self, statement: Statement, layout: Layout, real: np.dtype) -> None:
        self._layout, self._real, self._is_scalar = layout, real, statement.count is None
        self._unit: dict[Field, Factors] = {}  # the factors that the value 1 gives
        self.in_flux: set[Field] = set()
        for i, forms in enumerate(statement.operators):
            for j, form in forms.items():
                self.in_flux |= {*form.second.values(), *form.drift.values()}
                for given, factors in pull_back(form, i, j, layout):
                    self._unit.setdefault(given, {}).update(factors)
        self.needs_corners = any(map(needs_corners, self._unit.values()))
        self.steady: dict[Field, np.ndarray] = {}
        self.dynamic: dict[Field, Sampler] = {}
        self.floors: dict[Field, float] = {}
        for given in dict.fromkeys(statement.coefficients()):
            if given.is_dynamic:
                self.dynamic[given] = Sampler(given, self._nodes, layout.backend, real)
            else:
                self.steady[given] = _sample(given, layout, on_faces=given in self.in_flux)
        each = (derivatives_of(given, layout) for given in self.dynamic)
        self.directions = {name: factors for own in each for name, factors in own.items()}
        self._routines = Routines(layout.backend)
        self._of_time: tuple[float, dict[Field, Entry]] = np.nan, {}
        self._uploaded: dict[Field, Entry] = {}
        self._inside: dict[Field, Entry] = {}

    @cached_property
    def _nodes(self) -> Sites:
        layout = self._layout
        nearest = traces.nearest_points(layout.p, layout.ndim)
        inside = layout.sites(np.hstack(layout.sorted_points[:2])[:, nearest])
        points, place = (
            tuple(a[None] for a in each) for each in (inside.points, inside.coordinates)
        )
        return Sites(layout.domain, points, place, layout.labels)

    def state(self, u: Array, slopes: Mapping[str, Array] | None = None) -> dict[str, Any]:
        """What a coefficient's function takes, from `u` at the nodes: copies that it may change."""
        given = {"u": u, **(self.slopes(u) if slopes is None else slopes)}
        return {name: (each[0] if self._is_scalar else each).copy() for name, each in given.items()}

    def slopes(self, u: Array) -> dict[str, Array]:
        """The derivatives that they take. Those hold until the next call."""
        return self._routines(self.plan_slopes, u) if self.directions else {}

    def plan_slopes(self, u: Array) -> tuple[list[Kernel], dict[str, Array]]:
        """The same as kernels. They give the corners of `u` their true values."""
        layout, leaf = self._layout, self._layout.leaf(u.dtype)
        backend, nodes, whole = layout.backend, by_column(u), (WHOLE,) * layout.ndim
        slopes = {name: backend.empty(u.shape, u.dtype) for name in self.directions}
        kernels = [leaf.plan_true_corners(nodes)] if layout.ndim > 1 else []
        for name, factors in self.directions.items():
            terms = []
            for axis, factor in factors.items():
                along = Term(
                    leaf.box(nodes, whole), matrix=leaf.matrix("first"), axis=axis - leaf.ndim
                )
                at_nodes = upload(layout, factor, self._real)
                if not is_number(at_nodes):
                    at_nodes = leaf.box(backend.asarray(at_nodes, u.dtype), whole)
                terms.append(along.times(at_nodes))
            kernels.append(
                Sum(terms or [Term(leaf.zero())], leaf.box(by_column(slopes[name]), whole))
            )
        return kernels, slopes

    def of_state(
        self, t: float, u: Array, slopes: Mapping[str, Array] | None = None
    ) -> dict[Field, Entry]:
        """The coefficients that depend on `u`, which is given at the nodes."""
        slopes = self.slopes(u) if slopes is None else slopes
        own = {given: sampler for given, sampler in self.dynamic.items() if "u" in given.names}
        return {given: sampler(t, self.state(u, slopes))[0] for given, sampler in own.items()}

    def values(self, t: float, u: Array) -> dict[Field, Entry]:
        """All dynamic coefficients, as the user's functions give them."""
        if self._of_time[0] != t:
            self._of_time = t, {f: s(t)[0] for f, s in self.dynamic.items() if "u" not in f.names}
        return self._of_time[1] | self.of_state(t, u)

    def forget_time(self) -> None:
        self._of_time = np.nan, {}

    def floored(self, values: dict[Field, Entry]) -> dict[Field, Entry]:
        """`values`, with `sqrt(max(k, 0)^2 + floor^2)` in place of each `k` that has a floor."""
        for given, floor in self.floors.items():
            positive = (values[given] + abs(values[given])) / 2
            values = values | {given: (positive**2 + floor**2) ** 0.5}
        return values

    def uploaded(self, given: Field) -> Entry:
        """A steady coefficient on the backend."""
        if given not in self._uploaded:
            self._uploaded[given] = upload(self._layout, self.steady[given], self._real)
        return self._uploaded[given]

    def inside(self, given: Field, dynamic: Values) -> Entry:
        """Any coefficient at the interior points, from the `dynamic` ones there."""
        if given.is_dynamic:
            return dynamic[given]
        if given not in self._inside:
            self._inside[given] = interior_of(self._layout, self.uploaded(given))
        return self._inside[given]

    def by_point(self, values: Values, home: Backend) -> dict[Field, Array]:
        """All coefficients at `home`, with an axis of members in front, from the dynamic ones."""
        steady = self._on_device[0] if home.is_device else self.steady
        dynamic = {given: by_point(self._layout, each, home) for given, each in values.items()}
        return {given: each[None] for given, each in steady.items()} | dynamic

    def factors(self, values: Values, home: Backend) -> Factors:
        """The factors that these values by point give."""
        return _combine(self._on_device[1] if home.is_device else self._unit, values)

    @cached_property
    def _on_device(self) -> tuple[dict[Field, Array], dict[Field, Factors]]:
        """`steady` and `_unit`."""

        def there(arrays: Mapping[Any, np.ndarray]) -> dict[Any, Array]:
            return {key: self._layout.backend.asarray(each) for key, each in arrays.items()}

        return there(self.steady), {given: there(each) for given, each in self._unit.items()}

    def parts(self) -> list[tuple[Part, Field | None, Entry]]:
        """All parts of `L` on the backend, each with any dynamic coefficient that multiplies it."""
        steady = upload_all(self._layout, tidy(self.factors(self.steady, host())), self._real)
        units = [(None, steady), *self._uploaded_unit.items()]
        return [(part, given, f) for given, unit in units for part, f in unit.items()]

    def products(self, values: Values) -> Products:
        """The same, given arrays for the dynamic coefficients."""
        return [(p, (values[given], f) if given else (f,)) for p, given, f in self.parts()]

    def change_in_factors(self, changes: Values) -> Factors:
        """The factors are linear in the coefficients, so this is their change."""
        return _combine(self._uploaded_unit, changes)

    @cached_property
    def _uploaded_unit(self) -> dict[Field, Factors]:
        dynamic = [given for given in self.dynamic if given in self._unit]
        return {given: upload_all(self._layout, self._unit[given], self._real) for given in dynamic}


def _combine(unit: Mapping[Field, Factors], values: Values) -> Factors:
    sums: Factors = {}
    for given, value in values.items():
        for part, factor in unit.get(given, {}).items():
            accumulate(sums, part, value * factor)
    return sums


def upload(layout: Layout, values: Array, real: np.dtype) -> Entry:
    """From points to nodes. If it has the interior points alone, the others are arbitrary."""
    if values.size == 1:
        return values.item()
    if values.shape[1] > 1:
        values = values[
            :, np.minimum(traces.nearest_points(layout.p, layout.ndim), values.shape[1] - 1)
        ]
    return layout.backend.asarray(values, np.result_type(real, 1j if is_complex(values) else 1))


def upload_all(layout: Layout, factors: Factors, real: np.dtype) -> Factors:
    return {part: upload(layout, values, real) for part, values in factors.items()}


def by_point(layout: Layout, entry: Entry, home: Backend) -> Array:
    """The inverse of `upload`, with an axis of members in front."""
    values = home.asarray(entry, complex if is_complex(entry) else float)
    values = values[(None,) * (3 - values.ndim)]
    if values.shape[2] == 1:
        return values.copy()
    return home.take(values, home.asarray(traces.node_numbers(layout.p, layout.ndim)), 2)


def interior_of(layout: Layout, entry: Entry) -> Entry:
    """The interior points of what broadcasts against the nodes."""
    if is_number(entry) or entry.shape[-1:] in ((), (1,)):
        return entry
    return layout.leaf(entry.dtype).interior(entry)


def _sample(given: Field, layout: Layout, *, on_faces: bool) -> np.ndarray:
    """A steady coefficient, as each leaf sees it from inside.

    Unless it is needed `on_faces`, it is not evaluated there: it may be singular on a wall.
    """
    if given.is_number:
        return sample_scalar(given, Sites(layout.domain, (), (np.zeros((1, 1)),)))
    within = np.hstack(layout.sorted_points[: 1 + on_faces])
    values = compact(sample_scalar(given, layout.sites(within)))
    if values.shape[1] == 1 or (on_faces and not given.has_arrays and layout.has_exact_faces):
        return values
    leaf, interior = layout.leaf_for(values), values[:, : layout.interior_size]
    change = interior - interior[:, :1]
    faces = leaf.extrapolated(change) + interior[:, :1]
    if on_faces:
        # An array has one value on an edge. If that does not continue this leaf, it is the
        # neighbour's. So it is for a function whose jump the faces follow only nearly.
        own, slack = values[:, layout.interior_size :], 10 * layout.p * leaf.tail(change)[:, None]
        faces = np.where(np.abs(own - faces) > slack, faces, own)
    return compact(np.hstack([interior, faces]))
