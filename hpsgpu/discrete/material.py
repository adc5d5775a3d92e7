"""Coefficients that may depend on time and state, and the fluxes that they give, point by point.

Values are held in *boxes* `(components, members, leaves, p^d)`: all points of each leaf in C order,
so that a derivative is one product. The rim only repeats its nearest face point.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..geometry import chebyshev, traces
from ..geometry.layout import Layout, Sites
from ..model.entries import Entry, is_complex, is_number
from ..model.field import Field
from ..model.operator import Form
from ..model.sampling import Sampler
from ..model.statement import Statement
from .coefficients import sample_capacity, sample_coefficient

Values = Mapping[Field, Entry]


@dataclass(frozen=True)
class Local:
    """`u` in boxes, its physical gradient by direction, and where needed its second derivatives."""

    u: Array
    gradient: dict[int, Array]
    hessian: dict[tuple[int, int], Array]


@dataclass
class Balance:
    """One equation's `div(flux) + rate`, with physical components by direction.

    Attributes:
        conormal: The flux of second derivatives that are in `rate`, for the faces alone.
    """

    flux: dict[int, Array] = field(default_factory=dict)
    conormal: dict[int, Array] = field(default_factory=dict)
    rate: dict[int, Array] = field(default_factory=dict)  # at most the key 0


def balance(forms: Mapping[int, Form], values: Values, local: Local) -> Balance:
    """What the coefficients in `values` contribute. It is linear in them."""
    result = Balance()

    def add(to: dict[int, Array], key: int, given: Field, sign: float, operand: Array) -> None:
        if given in values:
            term = (values[given] if sign == 1 else sign * values[given]) * operand
            to[key] = to[key] + term if key in to else term

    for j, form in forms.items():
        for (a, b), given in form.second.items():
            if form.divergence:
                add(result.flux, a, given, 1, local.gradient[b][j])
                continue
            add(result.rate, 0, given, 1, local.hessian[a, b][j])
            for row, column in {(a, b), (b, a)}:
                add(result.conormal, row, given, 1 if a == b else 0.5, local.gradient[column][j])
        for a, given in form.drift.items():
            add(result.flux, a, given, -1, local.u[j])
        for a, given in form.first.items():
            add(result.rate, 0, given, -1 if form.divergence else 1, local.gradient[a][j])
        add(result.rate, 0, form.zeroth, 1, local.u[j])
    return result


@cache
def box_order(p: int, ndim: int) -> np.ndarray:
    """For each point of a box, the nearest among the interior and face points."""
    number = np.full(p**ndim, -1)
    places = traces.places_in_box(p, ndim)
    number[places] = np.arange(len(places))
    rim = traces.sort_points(p, ndim)[2]
    nearest = rim.clip(1, p - 2)
    first_end = (rim != nearest).argmax(axis=0), np.arange(rim.shape[1])
    nearest[first_end] = rim[first_end]
    shape = (p,) * ndim
    number[np.ravel_multi_index(tuple(rim), shape)] = number[
        np.ravel_multi_index(tuple(nearest), shape)
    ]
    return number


class Boxes:
    """Calculus on boxes.

    Args:
        layout: The leaves.
        real: The real dtype of the run.
        mixed: Whether any coefficient takes a derivative along a face.
    """

    def __init__(self, layout: Layout, real: np.dtype, mixed: bool) -> None:
        self._layout, self._backend, self._real = layout, layout.backend, real
        p, ndim, upload = layout.p, layout.ndim, layout.backend.asarray
        self.order = box_order(p, ndim)
        self._order, self._places = upload(self.order), traces.places_in_box(p, ndim)
        self._interior = upload(self._places[: layout.interior_size])
        self._ends = [upload(f) for f in self._places[layout.interior_size :].reshape(ndim, -1)]
        self._outward = upload(np.repeat([-1, 1], layout.face_size), real)
        self._stretch = [upload(stretch, real) for stretch in layout.stretch]
        self._matrices: dict[np.dtype, tuple[Array, Array, Array]] = {}
        self._with_rim = None
        if ndim > 1 and (mixed or layout.domain.positions is not None):
            within = np.hstack(layout.sorted_points)
            self._with_rim = upload(np.argsort(np.ravel_multi_index(tuple(within), (p,) * ndim)))
        metric = layout.metric
        self.volume = None if metric is None else self.upload(metric.volume)
        self._metric = {
            key: self.upload(f) for key, f in (metric.gradient if metric else {}).items()
        }

    def upload(self, values: np.ndarray) -> Entry:
        """A host array on the interior and face points, for use with boxes."""
        if values.size == 1:
            return values.item()
        dtype = np.result_type(self._real, 1j if is_complex(values) else 1)
        return self._backend.asarray(
            values if values.shape[1] == 1 else values[:, self.order], dtype
        )

    def download(self, entry: Entry) -> np.ndarray:
        """The inverse, with an axis of members in front."""
        values = np.array(
            to_host(entry),
            np.result_type(entry if is_number(entry) else entry.dtype, float),
            ndmin=3,
        )
        return values if values.shape[2] == 1 else values[..., self._places]

    def interior(self, entry: Entry) -> Entry:
        """The interior points of what broadcasts against boxes."""
        if is_number(entry) or entry.shape[-1:] in ((), (1,)):
            return entry
        return self._backend.take(self._backend.asarray(entry), self._interior, -1)

    def _along(self, boxes: Array, axis: int) -> Array:
        layout, backend = self._layout, self._backend
        cubes = boxes.reshape(-1, *(layout.p,) * layout.ndim)
        out = backend.empty(boxes.shape, boxes.dtype)
        backend.along(self._of(boxes.dtype)[:2], cubes, 1 + axis, out.reshape(cubes.shape))
        out *= self._stretch[axis]
        return out

    def _of(self, dtype: np.dtype) -> tuple[Array, Array, Array]:
        """The derivative, its transpose, and the matrix from faces to rim."""
        if dtype not in self._matrices:
            p, ndim = self._layout.p, self._layout.ndim
            first, to_rim = chebyshev.derivatives(p)[0], np.zeros(0)
            if self._with_rim is not None:  # the mean of the faces' extrapolations
                touched = (traces.sort_points(p, ndim)[2] % (p - 1) == 0).sum(axis=0)
                to_rim = traces.rim_matrices(p, ndim)[1] / touched
            upload = self._backend.asarray
            self._matrices[dtype] = (
                upload(first, dtype),
                upload(first.T, dtype),
                upload(to_rim, dtype),
            )
        return self._matrices[dtype]

    def values(self, x: Array) -> Array:
        """A state `(..., interior + faces)` in boxes."""
        return self._backend.take(x, self._order, -1)

    def local(self, x: Array, faces: Array, hessian: bool) -> Local:
        """From a state `x (..., interior + faces)`."""
        backend, axes = self._backend, range(self._layout.ndim)
        u = smooth = self.values(x)
        if self._with_rim is not None:
            rim = backend.times(faces, self._of(x.dtype)[2])
            smooth = backend.take(backend.xp.concat([x, rim], axis=-1), self._with_rim, -1)
        gradient = along = {axis: self._along(smooth, axis) for axis in axes}
        if self._metric:
            gradient = dict.fromkeys(range(len(self._layout.domain.coordinates.directions)), 0 * u)
            for (c, axis), factor in self._metric.items():
                gradient[c] = gradient[c] + factor * along[axis]
        pairs = [(a, b) for a in axes for b in axes[a:] if hessian]
        return Local(u, gradient, {(a, b): self._along(along[a], b) for a, b in pairs})

    def add_divergence(self, flux: Mapping[int, Array], total: Array, faces: Array) -> Array:
        """Add `J div(flux)` to `total` unless that is `False`, and the outward flux to `faces`."""
        size = 2 * self._layout.face_size
        for axis, values in self._across(flux).items():
            target = faces[..., axis * size : (axis + 1) * size]
            target += self._backend.take(values, self._ends[axis], -1) * self._outward
            if total is None:
                total = self._along(values, axis)
            elif total is not False:
                total += self._along(values, axis)
        return total

    def _across(self, flux: Mapping[int, Array]) -> Mapping[int, Array]:
        if not self._metric:
            return flux
        across: dict[int, Array] = {}
        for (c, axis), factor in self._metric.items():
            if c in flux:
                across[axis] = across.get(axis, 0) + factor * flux[c]
        return {axis: self.volume * values for axis, values in across.items()}


class Material:
    """All coefficients of a problem, capacities included, in boxes.

    Attributes:
        steady: On the host, at the interior and face points, those that depend on position alone.
        live: The others.
        floors: For those that vanish with `u`, what they are kept above.
    """

    def __init__(self, statement: Statement, layout: Layout, real: np.dtype) -> None:
        forms = [form for row in statement.operators for form in row.values()]
        mixed = any(a != b for form in forms for a, b in form.second)
        self.has_hessian = not all(form.divergence for form in forms)
        self.boxes = Boxes(layout, real, mixed or self.has_hessian)
        self._scalar = statement.count is None
        inside = layout.sites(np.hstack(layout.sorted_points[:2])[:, self.boxes.order])
        self.sites = Sites(layout.domain, (), tuple(c[None] for c in inside.coordinates))
        self.steady: dict[Field, np.ndarray] = {}
        self.live: dict[Field, Sampler] = {}
        self.floors: dict[Field, float] = {}
        in_flux = {f for form in forms for f in (*form.second.values(), *form.drift.values())}
        for given in dict.fromkeys(statement.coefficients()):
            if given.is_live:
                self.live[given] = Sampler(given, self.sites, layout.backend, real)
            elif given in statement.capacity:
                self.steady[given] = _padded(sample_capacity(given, layout), layout)
            else:
                self.steady[given] = _padded(
                    sample_coefficient(given, layout, given in in_flux), layout
                )
        self._uploaded = {f: self.boxes.upload(v) for f, v in self.steady.items() if v.any()}
        self._of_time: tuple[float, dict[Field, Entry]] = np.nan, {}

    def state(self, u: Array) -> dict[str, Any]:
        """What a coefficient's function takes. It may change this copy."""
        return {"u": u[0].copy() if self._scalar else u.copy()}

    def of_state(self, t: float, u: Array, floored: bool = True) -> dict[Field, Entry]:
        """The coefficients that depend on `u`."""
        values = {f: s(t, self.state(u))[0] for f, s in self.live.items() if "u" in f.names}
        for given, floor in self.floors.items() if floored else ():
            positive = (values[given] + abs(values[given])) / 2
            values[given] = (positive**2 + floor**2) ** 0.5
        return values

    def values(self, t: float, u: Array, floored: bool = True) -> dict[Field, Entry]:
        """All that are not zero."""
        if self._of_time[0] != t:
            timed = {f: s(t)[0] for f, s in self.live.items() if "u" not in f.names}
            self._of_time = t, self._uploaded | timed
        return self._of_time[1] | self.of_state(t, u, floored)


def _padded(values: np.ndarray, layout: Layout) -> np.ndarray:
    """Interior values, with ones on the faces, where they are of no use."""
    if values.shape[1] in (1, layout.interior_size + layout.faces_size):
        return values
    return np.pad(values, ((0, 0), (0, layout.faces_size)), constant_values=1)
