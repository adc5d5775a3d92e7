"""The equations on the faces, both as a residual and as rows of a matrix.

Between leaves, the outward fluxes of the two sides sum to zero. On a wall, the condition is
`sum(coefficient * quantity) - value = 0`. A quantity is the equation's own `"flux"` per area, or a
sum of traces of one component: `"u"`, `"du/dn"`, `"regular"`, or a trace by its own name.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from ..backend import Array, Backend, to_host
from ..geometry.traces import sort_points
from ..model.coupling import diffusing, face_partners, with_flux
from ..model.entries import Entry, is_number
from ..model.field import Field
from ..model.sampling import Sampler
from .conditions import Patch, selector
from .equation import Equation
from .fluxform import Factors, Part, accumulate, unit_flux
from .system import WallRows, real_if_possible

_ROUNDING = 1e-14

# By component and trace, the factors of a row: `(members or 1, wall faces, face_size)`.
Traces = dict[tuple[int, str], np.ndarray]


# An equation, a component, a trace, and the row and quantity of a coefficient that varies in time.
Key = tuple[int, int, str, Any]


@dataclass(frozen=True, eq=False)
class Row:
    """One condition, on some wall faces of one equation.

    Attributes:
        component: The one that its quantities measure.
        faces: Their numbers among the wall faces.
        index: The same, as an index on the backend.
        coefficients: By quantity; `None` stands for 1.
        value: Its value, if that depends on `u`. Other values come as `data`.
        patch: The user's condition, if it is one.
        points: If given, it holds only at these points, in place of an earlier row.
    """

    equation: int
    component: int
    faces: np.ndarray
    index: Any
    coefficients: Mapping[str, Sampler | None]
    value: Sampler | None = None
    patch: Patch | None = None
    points: Array = field(default=None, repr=False)


# By row and component, the derivative of a value that depends on `u`, on the faces of that row.
Changes = Mapping[tuple[Row, int], np.ndarray]
FaceMatrix = tuple[Factors, list[WallRows]]


class FaceRows:
    """All equations on the faces of a problem. `rows` are those of the walls."""

    def __init__(self, equation: Equation) -> None:
        layout, operators = equation.layout, equation.statement.operators
        self._equation, self._layout, self._walls = equation, layout, equation.walls
        self.rows = [self._row(i, patch) for i, own in enumerate(equation.patches) for patch in own]
        self.rows += list(self._clamped_corners())
        # By equation, the component whose du/dn is continuous, in place of a flux.
        self._smooth: dict[int, int] = {}
        for i, (forms, partner) in enumerate(zip(operators, face_partners(operators), strict=True)):
            second = [j for j, form in forms.items() if form.diffuses]
            if len(second) == 1 and not forms[second[0]].conserves:
                self._smooth[i] = second[0]
            if i not in with_flux(operators):
                self._smooth[i], every = partner, np.arange(self._walls.count)
                self.rows.append(Row(i, partner, every, slice(None), {"extrapolation": None}))
        # Likewise those that have no flux. At a contact, each side extrapolates by itself.
        self._apart = dict(self._smooth) if layout.contacts else {}
        self._unit_flux = unit_flux(layout)
        areas = self._walls.of(layout.area)
        self._per_area = 1 / np.where(areas == 0, 1, areas)

    @cached_property
    def _at_contacts(self) -> np.ndarray:
        return self._layout.at_contacts.repeat(self._layout.face_size, 1)

    def _row(self, number: int, patch: Patch) -> Row:
        equation, wall = self._equation, patch.wall

        def sampler(given: Field, count: int | None = None, *, shared: bool = False) -> Sampler:
            place = self._walls.sites(patch.faces), equation.backend, equation.real
            return Sampler(given, *place, count, shared=shared)

        coefficients = {name: sampler(given) if given else None for name, given in wall.row.items()}
        value = None
        if "u" in wall.value.names:
            value = sampler(wall.value, equation.statement.count, shared=True)
        index = selector(patch.faces, self._walls)
        return Row(number, wall.component, patch.faces, index, coefficients, value, patch)

    def make_regular(self, rows: set[Row]) -> None:
        """Replace these rows by `Regular`. Call it before any row is evaluated."""
        smooth = {"regular": None}
        self.rows = [replace(row, coefficients=smooth) if row in rows else row for row in self.rows]

    def _clamped_corners(self) -> Iterator[Row]:
        """The rows that replace a redundant condition.

        Where `u` and `du/dn` of one component are both given on two walls that meet, they say the
        same thing twice at the corner, and another component has a free mode there. So one row
        gives way to the continuity of that other component round the corner.
        """
        walls, layout, statement = self._walls, self._layout, self._equation.statement
        if len(statement.operators) == 1:
            return
        holder = {q: np.full((len(statement.operators), walls.count), -1) for q in ("u", "du/dn")}
        for row in self.rows:
            if (name := " ".join(row.coefficients)) in holder:
                holder[name][row.component, row.faces] = row.equation
        on_face = sort_points(layout.p, layout.ndim)[1].reshape(layout.ndim, layout.sides, -1)
        for values, slopes in zip(*holder.values(), strict=True):
            clamped = (values >= 0) & (slopes >= 0)
            is_given = (np.maximum(*holder.values())[:, clamped] >= 0).any(axis=1)
            free = [k for k in diffusing(statement.operators) if not is_given[k]]
            taken = np.zeros((walls.count, layout.face_size), bool)
            for axis in range(layout.ndim - 1 if free and clamped.any() else 0):
                points = np.zeros_like(taken)
                for end, beside in enumerate((1, layout.p - 2)):
                    sides = walls.leaf * layout.sides + 2 * axis + end
                    meets = np.isin(sides, walls.index[clamped])
                    faces = clamped & meets & (walls.side // 2 > axis)
                    points |= faces[:, None] & (on_face[axis, walls.side] == beside) & ~taken
                taken |= points
                for i in map(int, np.unique(slopes[points.any(axis=1)])):
                    own = layout.backend.asarray(points & (slopes == i)[:, None])
                    every, trace = np.arange(walls.count), {f"corner {axis}": None}
                    yield Row(i, free[0], every, slice(None), trace, points=own)

    def _traces(self, quantity: str) -> dict[str, np.ndarray | None]:
        """A quantity as a sum of traces, with factors on the wall faces; `None` stands for 1."""
        walls = self._walls
        if quantity == "du/dn":
            return {name: walls.of(f) * self._per_area for name, f in self._unit_flux.items()}
        if quantity == "regular":
            # On a line that is regular at both ends, the last two coefficients must vanish.
            regular = [walls.index[r.faces] for r in self.rows if quantity in r.coefficients]
            both = np.isin(walls.index ^ 1, np.concatenate(regular))[:, None]
            if both.any():
                return {"regular": 1.0 * ~both, "extrapolation": 1.0 * both}
        return {"value" if quantity == "u" else quantity: None}

    def weights(self) -> tuple[dict[Key, np.ndarray], np.ndarray]:
        """All rows as sums of traces, and where they have a value to subtract.

        Arrays are `(leaves, faces_size)`. The `"flux"` of an equation counts as one of its traces.
        """
        shape = self._equation.shape[0], self._layout.count, self._layout.faces_size
        found: dict[Key, np.ndarray] = {}
        for i in range(shape[0]):
            between = self._unit_flux if i in self._smooth else {"flux": np.ones((1, 1))}
            for name, factor in between.items():
                found[i, self._smooth.get(i, i), name, None] = factor * np.ones(shape[1:])
        for i, j in self._apart.items():
            found |= {key: f * ~self._at_contacts for key, f in found.items() if key[0] == i}
            found[i, j, "extrapolation", None] = 1.0 * self._at_contacts
        has_value = np.zeros(shape)
        for row in self.rows:
            i, own = (
                row.equation,
                self._spread(row, 1 if row.points is None else to_host(row.points)),
            )
            found |= {key: f * (1 - own) for key, f in found.items() if key[0] == i}
            has_value[i] = np.where(own, bool(row.patch), has_value[i])
            for key, factor in self._weights_of(row):
                accumulate(found, key, own * self._spread(row, factor))
        return {key: f for key, f in found.items() if f.any()}, has_value

    def _weights_of(self, row: Row) -> Iterator[tuple[Key, Any]]:
        for quantity, coefficient in row.coefficients.items():
            moving = (row, quantity) if coefficient and not coefficient.steady else None
            value = _on_host(coefficient(0)[0]) if coefficient and not moving else 1.0
            if quantity == "flux":
                yield (
                    (row.equation, row.equation, quantity, moving),
                    value * self._per_area[row.faces],
                )
                continue
            for name, f in self._traces(quantity).items():
                yield (
                    (row.equation, row.component, name, moving),
                    value * (1 if f is None else f[row.faces]),
                )

    def _spread(self, row: Row, factor: Any) -> np.ndarray:
        """From the faces of a row to those of all leaves."""
        whole = np.zeros(
            (self._layout.count, self._layout.faces_size), np.result_type(factor, float)
        )
        whole.reshape(-1, self._layout.face_size)[self._walls.index[row.faces]] = factor
        return whole

    def value_of(self, row: Row, t: float, on_walls: Array) -> Entry:
        """The value of a row that depends on `u`, from `u` on all wall faces."""
        assert row.value
        return row.value(t, self.state(row, on_walls))[row.component]

    def state(self, row: Row, on_walls: Array) -> dict[str, Array]:
        """What the value of a row takes. It may change this copy."""
        u = on_walls[:, :, row.index]
        return {"u": u.copy() if self._equation.statement.count else u[0].copy()}

    @property
    def is_steady(self) -> bool:
        """Whether `matrix` depends on nothing but the flux."""
        coefficients = (c for row in self.rows for c in row.coefficients.values() if c)
        return all(c.steady for c in coefficients) and not any(row.value for row in self.rows)

    def matrix(self, t: float, flux: Factors, changes: Changes, home: Backend) -> FaceMatrix:
        """The derivative of the rows, as the traces and the wall rows of a `LinearSystem`.

        `flux` is the derivative of the outward flux, at `home`. It has an axis of members in front,
        and so have both results.
        """
        walls, layout = self._walls, self._layout
        traces = {part: f for part, f in flux.items() if part.equation not in self._smooth}
        for (i, j), (name, f) in product(self._smooth.items(), self._unit_flux.items()):
            f = f * ~self._at_contacts if self._apart else f
            traces[Part("trace", i, j, name)] = home.asarray(f[None])
        for i, j in self._apart.items():
            traces[Part("trace", i, j, "extrapolation")] = home.asarray(
                1.0 * self._at_contacts[None]
            )
        members = max(map(len, (*flux.values(), *changes.values())), default=1)
        members = max(members, self._equation.columns * (not self.is_steady))
        zero, rows = np.zeros((members, walls.count, layout.face_size)), []
        for i in range(self._equation.shape[0]):
            between = {part[2:]: walls.of(f) for part, f in traces.items() if part.equation == i}
            wanted, *row = self._like(i, between, self._wanted(i, t, flux, changes, zero), zero)
            rows.append(row)
            for key, values in wanted.items():
                part = Part("trace", i, *key)
                spread = home.zeros((members, layout.count, layout.faces_size), values.dtype)
                spread = traces[part] = spread + traces.get(part, 0)
                spread.reshape(members, -1, layout.face_size)[:, walls.index] = home.asarray(values)
        kept = {p: f[:, :1] if (f == f[:, :1]).all() else f for p, f in traces.items() if f.any()}
        robin, weight, is_dirichlet = (np.array(a).swapaxes(0, 1) for a in zip(*rows, strict=True))
        return kept, list(map(WallRows, robin, weight, is_dirichlet))

    def _wanted(
        self, i: int, t: float, flux: Factors, changes: Changes, zero: np.ndarray
    ) -> Traces:
        """The rows of one equation on all wall faces, in the units of their values."""
        wanted: Traces = {}

        def put(row: Row, key: tuple[int, str], factor: Any) -> None:
            spread = zero.astype(np.result_type(factor, float))
            spread[:, row.faces] = factor
            accumulate(wanted, key, spread if row.points is None else spread * to_host(row.points))

        for row in (row for row in self.rows if row.equation == i):
            if row.points is not None:
                wanted.update({key: f * ~to_host(row.points) for key, f in wanted.items()})
            values = {q: _on_host(c(t)[0]) if c else 1.0 for q, c in row.coefficients.items()}
            if row.patch and row.patch.wall.robin and not np.all(sum(map(np.abs, values.values()))):
                raise ValueError(
                    f"Robin's alpha and beta are both zero on side {row.patch.name!r}, which "
                    "imposes nothing. Make one of them nonzero at every point."
                )
            for quantity, value in values.items():
                if quantity == "flux":
                    for part in (part for part in flux if part.equation == i):
                        put(
                            row,
                            part[2:],
                            (self._walls.of(flux[part]) * self._per_area)[:, row.faces],
                        )
                else:
                    for name, f in self._traces(quantity).items():
                        factor = value if f is None else value * f[row.faces]
                        put(row, (row.component, name), factor)
            for (changed, k), change in changes.items():
                if changed is row:
                    put(row, (k, "value"), -change)
        return wanted

    def _like(
        self, i: int, between: Traces, wanted: Traces, zero: np.ndarray
    ) -> tuple[Traces, np.ndarray, np.ndarray, np.ndarray]:
        """Write the `wanted` rows of equation `i` as `traces + robin * u = weight * data`.

        Where they can, the traces equal those `between` leaves. A leaf at a wall then equals its
        neighbours, and shares their operators. Returns the traces that differ, and the rest as in
        `WallRows`.
        """
        own = wanted.pop((i, "value"), zero)
        normals = [key for key in between if key[1] == "normal"] or [(i, "normal")]
        key = (i, "normal") if (i, "normal") in normals else normals[0]
        present, asked = between.get(key, zero), wanted.get(key, zero)
        matches = (present != 0) & (asked != 0)
        weight = np.where(matches, present / np.where(matches, asked, 1), zero + 1)
        robin = _change(weight * own, between.get((i, "value"), zero))

        # Where the row has nothing but `u`, a large factor makes the traces negligible.
        alone = (own != 0) & (sum(map(np.abs, wanted.values()), zero) == 0)
        if alone.any():
            sizes = reduce(np.maximum, map(np.abs, between.values()), zero)
            size = sizes.max(axis=(1, 2), keepdims=True)
            penalty = (size + (size == 0)) / float(
                np.finfo(self._equation.precision.stored).eps
            ) ** 2
            robin = np.where(alone, penalty, robin)
            weight = np.where(alone, penalty / np.where(alone, own, 1), weight)

        traces = {}
        for key in (between | wanted).keys() - {(i, "value")}:
            old, new = between.get(key, zero), weight * wanted.get(key, zero)
            differs = (_change(new, old) != 0) & ~alone
            if differs.any():
                traces[key] = real_if_possible(np.where(differs, new, old))
        return traces, robin, weight, self._worth_eliminating((alone & (own == 1)).all(axis=2))

    def _worth_eliminating(self, is_dirichlet: np.ndarray) -> np.ndarray:
        """On a device, that adds three launches to a solve. It pays only for a whole side."""
        walls, layout = self._walls, self._layout
        if not layout.backend.is_device:
            return is_dirichlet
        others = walls.wall[~is_dirichlet.all(axis=0)]
        whole = np.setdiff1d(walls.wall, others)
        return is_dirichlet & bool(whole.size)


def _change(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """`new - old`, and 0 where they differ by rounding alone."""
    return np.where(np.abs(new - old) > _ROUNDING * np.abs(old), new - old, 0)


def _on_host(entry: Entry) -> np.ndarray:
    """Without its axis of members, unless it has several."""
    if is_number(entry):
        return np.asarray(entry)
    return to_host(entry)[0] if entry.shape[:1] == (1,) else to_host(entry)
