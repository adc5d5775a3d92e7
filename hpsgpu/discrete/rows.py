"""The equations on the faces of a system that is solved by iteration."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array
from ..geometry.traces import sort_points
from ..model.boundary import Condition, Dirichlet, Flux, Neumann, Regular
from ..model.coupling import diffusing, face_partners, with_flux
from ..model.entries import Entry, require_storable
from ..model.sampling import Sampler
from .collocation import reaches_interior
from .conditions import Patch, selector
from .equation import Equation
from .reference import area, unit_flux


@dataclass(frozen=True, eq=False)
class Row:
    """One condition on some wall faces.

    Attributes:
        equation: Whose face equation it replaces.
        faces: `patch.faces`, as an index on the backend.
        robin: `alpha` and `beta`.
        value: Its value, if that depends on `u`.
    """

    equation: int
    patch: Patch
    faces: Any
    robin: tuple[Sampler, ...]
    value: Sampler | None

    @property
    def kind(self) -> type[Condition]:
        """The class of its condition."""
        return self.patch.wall.kind

    @property
    def component(self) -> int:
        """The one that it speaks of."""
        return self.patch.wall.component

    @property
    def holds_own(self) -> bool:
        """Whether it gives its own equation's component a known value."""
        return self.kind is Dirichlet and self.component == self.equation and not self.value


@dataclass(frozen=True, eq=False)
class Corner:
    """Wall points `(faces, face_size)` whose condition is redundant, and what holds instead.

    Where one component has both its value and its slope given on two walls that meet, the slopes
    say the same thing twice at the corner, and another component's wall values have a free mode
    there. So one equation gives way to that component's continuity round the corner.
    """

    equation: int
    component: int
    trace: str
    points: np.ndarray


class FaceRows:
    """Between leaves, the flux out of each. On a wall, what its condition lacks.

    Attributes:
        rows: All conditions.
        plain: By equation, the component whose `du/dn` is continuous in place of its flux.
        smooth: The equations without a flux. On walls their faces are extrapolated.
        unit: The flux under a diffusion of 1.
        area: That of the wall faces.
    """

    def __init__(self, equation: Equation) -> None:
        statement, layout, walls = equation.statement, equation.layout, equation.walls
        self._equation, self._backend, self._walls = equation, layout.backend, walls
        operators, partners = statement.operators, face_partners(statement.operators)
        self.smooth = [i for i in range(len(operators)) if i not in with_flux(operators)]
        self.plain = {i: partners[i] for i in self.smooth}
        for i, forms in enumerate(operators):
            second = [j for j, form in forms.items() if form.diffuses]
            if len(second) == 1 and not forms[second[0]].divergence:
                self.plain[i] = second[0]
        self.rows = [self._row(i, patch) for i, own in enumerate(equation.patches) for patch in own]
        self.corners = list(self._corners())
        self.unit, self.area = unit_flux(layout), walls.of(area(layout))

        upload = layout.backend.asarray
        self._unit = {trace: upload(factor, equation.real) for trace, factor in self.unit.items()}
        self._area = upload(self.area, equation.real)
        self._per_area = upload(1 / np.where(self.area == 0, 1, self.area), equation.real)
        self._redundant = [upload(corner.points) for corner in self.corners]

    def _row(self, number: int, patch: Patch) -> Row:
        equation, wall = self._equation, patch.wall
        sites, place = self._walls.sites(patch.faces), (equation.backend, equation.real)
        robin = tuple(Sampler(field, sites, *place) for field in wall.robin or ())
        value = None
        if "u" in wall.value.names:
            value = Sampler(wall.value, sites, *place, equation.statement.count, shared=True)
        return Row(number, patch, selector(patch.faces, self._walls), robin, value)

    def _corners(self) -> Iterator[Corner]:
        walls, layout = self._walls, self._equation.layout
        components = self._equation.shape[0]
        holder = {kind: np.full((components, walls.count), -1) for kind in (Dirichlet, Neumann)}
        for row in self.rows:
            if row.kind in holder:
                holder[row.kind][row.component, row.patch.faces] = row.equation
        on_face = sort_points(layout.p, layout.ndim)[1].reshape(layout.ndim, layout.sides, -1)
        for j in range(components):
            clamped = (holder[Dirichlet][j] >= 0) & (holder[Neumann][j] >= 0)
            if not clamped.any():
                continue
            spoken = (np.maximum(*holder.values())[:, clamped] >= 0).any(axis=1)
            free = [k for k in diffusing(self._equation.statement.operators) if not spoken[k]]
            taken = np.zeros((walls.count, layout.face_size), bool)
            for axis in range(layout.ndim - 1 if free else 0):
                points = np.zeros_like(taken)
                for end, beside in enumerate((1, layout.p - 2)):
                    meets = np.isin(walls.leaf * layout.sides + 2 * axis + end, walls.slot[clamped])
                    faces = clamped & meets & (walls.side // 2 > axis)
                    points |= faces[:, None] & (on_face[axis, walls.side] == beside) & ~taken
                taken |= points
                for i in np.unique(holder[Neumann][j][points.any(axis=1)]):
                    own = points & (holder[Neumann][j] == i)[:, None]
                    yield Corner(int(i), free[0], f"corner {axis}", own)

    def value_of(self, row: Row, t: float, on_walls: Array) -> Entry:
        """The value of a row that depends on `u`, from `u` on all wall faces."""
        assert row.value
        u = on_walls[:, :, row.faces]
        state = {"u": u.copy() if self._equation.statement.count else u[0].copy()}
        return row.value(t, state)[row.component]

    def finish(self, t: float, interior: Array, faces: Array, data: Array, out: Array) -> None:
        """Turn the flux in `out (components, members, leaves, faces_size)` into the residual."""
        walls, leaf = self._walls, self._equation.layout.leaf(interior.dtype)
        known: dict[tuple[str, int], Array] = {}

        def trace(name: str, j: int) -> Array:
            if (name, j) not in known:
                if name == "unit":
                    known[name, j] = sum(
                        factor * trace(part, j) for part, factor in self._unit.items()
                    )
                else:
                    known[name, j] = leaf.trace_of_faces(faces[j], name)
                    if reaches_interior(name):
                        known[name, j] += leaf.trace_of_interior(interior[j], name)
            return known[name, j]

        lacking = walls.take(out)
        for i, j in self.plain.items():
            out[i] = trace("unit", j)
        if not walls.count:
            return
        u = walls.take(faces)
        for i in self.smooth:
            lacking[i] = walls.take(trace("reach", self.plain[i]))
        for row in self.rows:
            i, j, here = row.equation, row.component, row.faces
            value = self.value_of(row, t, u) if row.value else data[i][:, here]
            if row.kind is Flux:
                found = lacking[i][:, here] - self._area[here] * value
            elif row.kind is Dirichlet:
                found = u[j][:, here] - value
            elif row.kind is Regular:
                found = walls.take(trace("regular", j))[:, here]
            else:
                found = walls.take(trace("unit", j))[:, here] * self._per_area[here]
                if row.robin:
                    alpha, beta = (sampler(t)[0] for sampler in row.robin)
                    found = alpha * u[j][:, here] + beta * found
                found = found - value
            lacking[i][:, here] = require_storable(found, out.dtype, row.patch.wall.label)
        for corner, points in zip(self.corners, self._redundant, strict=True):
            mismatch = walls.take(trace(corner.trace, corner.component))
            lacking[corner.equation] = self._backend.xp.where(
                points, mismatch, lacking[corner.equation]
            )
        walls.put(lacking, out)
