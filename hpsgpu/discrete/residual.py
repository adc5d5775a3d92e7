"""The implicit part of any problem, evaluated without matrices.

A state `x` is `(components, members, leaves, interior + faces)`. Equations are per unit of the
coordinates. `div(k grad u)` is `D(k D u)` along each grid line, which keeps what it conserves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..model.entries import Entry, is_number, require_storable
from .equation import Equation
from .material import Local, Material, Values, balance
from .rows import FaceRows
from .survey import Survey

_DENSE = 400  # unknowns


@dataclass(frozen=True)
class Stage:
    """`capacity * (x - base) = step * F(t, x)`, with the conditions on the faces.

    Attributes:
        step: Infinite for a steady state.
        data: The boundary values.
        lag: Added to the rows without a time derivative, or `None`.
    """

    t: float
    step: float
    base: Array
    data: Array
    lag: Array = None

    @property
    def is_steady(self) -> bool:
        """Whether it is `F = 0`."""
        return math.isinf(self.step)


@dataclass(frozen=True)
class Evaluation:
    """`F` at the interior points followed by the faces' residuals; and each equation's capacity."""

    rows: Array
    capacity: list[Entry]


class Residual:
    """Evaluates stages.

    Args:
        equation: The problem.
        whole: Whether `nonlinear` counts as implicit too.
    """

    def __init__(self, equation: Equation, whole: bool = False) -> None:
        self.equation, self._backend = equation, equation.backend
        self.material = Material(equation.statement, equation.layout, equation.real)
        self.face_rows = FaceRows(equation)
        self.terms = [t for t in (equation.implicit, equation.nonlinear if whole else None) if t]
        self._m = equation.layout.interior_size
        boxes = self.material.boxes
        self._volume = 1 if boxes.volume is None else boxes.interior(boxes.volume)
        self._capacity: list[Entry] = []
        self._source: tuple[float, Array] = math.nan, None
        self._matrix: Array = None
        layout = equation.layout
        unknowns = equation.shape[0] * layout.count * (self._m + layout.faces_size)
        is_live = self.material.live or any(wall.is_live for wall in equation.statement.walls())
        is_local = layout.ranks.size == 1 and not self._backend.is_device
        self._is_small = unknowns <= _DENSE and is_local and not is_live

    def split(self, x: Array) -> tuple[Array, Array]:
        """Copies of the interior and of the faces."""
        return x[..., : self._m].copy(), x[..., self._m :].copy()

    def local(self, x: Array, faces: Array) -> Local:
        """The state and its derivatives in boxes."""
        return self.material.boxes.local(x, faces, self.material.has_hessian)

    def try_out(self, t: float, x: Array) -> None:
        """Try every function on the initial data, which may turn the equation's `dtype` complex."""
        equation, material, time = self.equation, self.material, self.equation.inside(t)
        interior, faces = self.split(x)
        equation.try_out(t, interior, faces)
        u, on_walls = self.local(x, faces).u, equation.walls.take(faces)
        found = [(given.role, values) for given, values in material.steady.items()]
        for given, sampler in material.live.items():
            state = material.state(u) if "u" in given.names else None
            found.append((f"{given.role}, on the initial data,", sampler(time, state)[0]))
            sampler.try_out(time, material.state(u) if state else None)
        for row in self.face_rows.rows:
            found += [(sampler.field.role, sampler(time)[0]) for sampler in row.robin]
            if row.value:
                survey = Survey.of_walls(equation.walls, row.patch.faces, equation.real)
                equation.check_function(survey, row.value.field, t, interior)
                value = self.face_rows.value_of(row, time, on_walls)
                found.append((f"{row.value.field.role}, on the initial data,", value))
        equation.admit(found, t)

    def evaluate(self, t: float, x: Array, data: Array) -> Evaluation:
        """`F(t, x)` and the faces' residuals, under the boundary values `data`."""
        interior, faces = self.split(x)
        if self._is_small and x.shape[1] == 1:
            rows, capacity = self._by_matrix(x, data), self.capacity_at(t, x)
        else:
            rows, values = self._operator(self.equation.inside(t), x, interior, faces, data)
            capacity = self.capacity(values)
        self._add_terms(t, interior, faces, rows[..., : self._m])
        return Evaluation(rows, capacity)

    def _by_matrix(self, x: Array, data: Array) -> Array:
        """`_operator` where it is linear, and so small that one product beats its many calls."""
        if self._matrix is None:
            unit = np.eye(x.size + data.size, dtype=x.dtype)
            states, walls = (
                part.reshape(len(unit), len(like), *like.shape[2:]).swapaxes(0, 1).copy()
                for part, like in zip(np.hsplit(unit, [x.size]), (x, data), strict=True)
            )
            rows = self._operator(0, states, *self.split(states), walls)[0]
            self._matrix = rows.swapaxes(0, 1).reshape(len(unit), -1)
        return np.concatenate([x.ravel(), data.ravel()]).dot(self._matrix).reshape(x.shape)

    def _operator(
        self, time: float, x: Array, interior: Array, faces: Array, data: Array
    ) -> tuple[Array, Values]:
        """The rows of `L` and of the faces, and the coefficients that they were made with."""
        equation, backend, boxes = self.equation, self._backend, self.material.boxes
        local = self.local(x, faces)
        values = self.material.values(time, local.u)
        for given, entry in values.items() if self.material.live else ():
            require_storable(entry, x.dtype, given.role)

        rows, flux = backend.empty(x.shape, x.dtype), backend.zeros(faces.shape, x.dtype)
        for i, forms in enumerate(equation.statement.operators):
            found = balance(forms, values, local)
            rate = found.rate.get(0)
            if rate is not None and boxes.volume is not None:
                rate = rate * boxes.volume
            total = boxes.add_divergence(found.flux, rate, flux[i])
            boxes.add_divergence(found.conormal, False, flux[i])
            rows[i, ..., : self._m] = 0 if total is None else boxes.interior(total)
        self.face_rows.finish(time, interior, faces, data, flux)
        rows[..., self._m :] = flux
        return rows, values

    def capacity(self, values: Values) -> list[Entry]:
        """That of each equation at the interior points, per unit of the coordinates."""
        interior = self.material.boxes.interior
        return [
            interior(values[given]) * self._volume if given in values else 0
            for given in self.equation.statement.capacity
        ]

    def capacity_at(self, t: float, x: Array) -> list[Entry]:
        """`capacity`, at this time and state."""
        live = any(given.is_live for given in self.equation.statement.capacity)
        if live or not self._capacity:
            values = self.material.values(self.equation.inside(t), self.material.boxes.values(x))
            self._capacity = self.capacity(values)
        return self._capacity

    def _add_terms(self, t: float, interior: Array, faces: Array, out: Array) -> None:
        equation, total = self.equation, self.source_at(t)
        for term in self.terms:
            values = self._backend.empty(interior.shape, interior.dtype)
            spare = interior if term is self.terms[-1] else interior.copy()
            equation.write_term(term, t, spare, faces, values)
            total = values if total is None else total + values
        if total is not None:
            out += total if is_number(self._volume) else total * self._volume

    def source_at(self, t: float) -> Array:
        """The source, for all members; `None` if there is none."""
        equation = self.equation
        if equation.source:
            time = 0 if equation.source.steady else equation.inside(t)
            if time != self._source[0]:
                values = self._backend.empty(
                    (equation.shape[0], 1, *equation.shape[2:]), equation.dtype
                )
                equation.write_source(t, values)
                self._source = time, values
        return self._source[1]

    def per_capacity(self, values: Array, capacity: list[Entry], per_volume: bool) -> None:
        """Turn rates into slopes, in place. They are physical unless `per_volume`."""
        for i, each in enumerate(capacity):
            if is_number(each) and each == 0:
                values[i] = 0
            else:
                part = values[i]
                part /= each if per_volume else each / self._volume

    def __call__(self, x: Array, stage: Stage) -> Array:
        """What a correction must supply inside the leaves, and cancel on their faces."""
        found = self.evaluate(stage.t, x, stage.data)
        rows = found.rows
        if stage.lag is not None:
            rows += stage.lag
        if not stage.is_steady:
            inside, change = rows[..., : self._m], (x - stage.base)[..., : self._m]
            inside *= stage.step
            for i, capacity in enumerate(found.capacity):
                part = inside[i]
                part -= capacity * change[i]
        return rows
