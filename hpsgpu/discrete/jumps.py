"""The rows of the faces at contacts, as kernels.

With `u` the values on one of the `ContactSides`, `v` those of its face and `F` its outward flux,

    that side's row   = own * u + other * v + flux * (F - s / 2) + value,
    the holder's row  = the holder's flux + the sum of F - s over the sides that it holds.

`s` is the source. So each unknown has one row, and what leaves one region enters the other.
"""

from collections.abc import Sequence

import numpy as np

from ..backend import Array, Step
from ..backend.kernels import Gather, Scatter, Sum, Term, Together, view
from ..geometry.faces import tabulate
from ..geometry.layout import Layout
from .scales import over_ranks


class Jumps:
    """Plans on contiguous arrays `(components, columns, leaves, points)` that end with the faces.

    Attributes:
        u: Room for `(components, columns, sides, face_size)`, as are `v` and `flux`.
    """

    def __init__(self, layout: Layout, lead: tuple[int, ...], dtype: np.dtype) -> None:
        assert layout.contacts
        self._layout, self._contacts, self._backend = layout, layout.contacts, layout.backend
        self._lead, self._dtype, self._count = lead, dtype, len(layout.contacts.sides)
        self.u, self.v, self.flux = (self._room(self._count) for _ in range(3))

    def _room(self, count: int) -> Array:
        return self._backend.zeros((*self._lead, count, self._layout.face_size), self._dtype)

    def _places(self, values: Array, sides: np.ndarray) -> tuple[Array, Array]:
        """`values` in rows as long as a side, and the rows of these `sides`; -1 stays."""
        layout, per_leaf = self._layout, values.shape[-1] // self._layout.face_size
        leaf, side = np.divmod(sides, layout.sides)
        rows = np.where(sides < 0, -1, (leaf + 1) * per_leaf - layout.sides + side)
        return view(values, *self._lead, -1, layout.face_size), self._backend.asarray(rows)

    def _through(self, name: str, values: Array, out: Array) -> Sum:
        """The product with each side's own matrix."""
        matrices = self._backend.asarray(getattr(self._contacts.mortars, name), self._dtype)
        rows, found = (each.reshape(-1, self._count, 1, each.shape[-1]) for each in (values, out))
        return Sum([Term(rows, matrix=matrices)], found)

    def plan_values(self, x: Array) -> list[Step]:
        """Write `u` and `v`."""
        contacts, on_faces = self._contacts, self._room(len(self._contacts.holders))
        steps: list[Step] = [Gather(*self._places(x, contacts.holders), on_faces)]
        steps += over_ranks(self._layout, "total", on_faces)
        if self._count:
            v = self._room(self._count) if contacts.mortars else self.v
            own = Gather(*self._places(x, contacts.sides), self.u)
            steps.append(Together([own, Gather(on_faces, self._backend.asarray(contacts.face), v)]))
            steps += [self._through("to_side", v, self.v)] if contacts.mortars else []
        return steps

    def plan_flux(self, rows: Array, source: Array = None) -> list[Step]:
        """Write `flux`, less half of any `source` per area; and add to the holders' `rows`."""
        layout, contacts, upload = self._layout, self._contacts, self._backend.asarray
        totals, passed, steps = self._room(len(contacts.holders)), self.flux, list[Step]()
        if self._count:
            steps.append(Gather(*self._places(rows, contacts.sides), self.flux))
            if source is not None:
                half = Term(source, -0.5, (upload(areas(layout), self._dtype),))
                passed = self._room(self._count)
                steps += [Sum([half], self.flux, add=True), Sum([Term(self.flux), half], passed)]
            if contacts.mortars:
                steps.append(self._through("to_face", passed, passed := self._room(self._count)))
            faces, sides = tabulate(contacts.face, np.arange(self._count))
            by_face = np.full((len(sides), 1, 1, len(contacts.holders)), -1)
            by_face[:, 0, 0, faces] = sides
            steps.append(Gather(passed, upload(by_face), totals))
        else:  # it holds the last sum over the ranks
            steps.append(Sum([Term(self._room(len(contacts.holders)))], totals))
        steps += over_ranks(layout, "total", totals)
        if len(held := np.flatnonzero(contacts.holders >= 0)) < len(contacts.holders):
            steps += [Gather(totals, upload(held), totals := self._room(len(held)))][: len(held)]
        table, places = self._places(rows, contacts.holders[held])
        return [*steps, *[Scatter(totals, places, table, add=True)][: len(held)]]

    def plan_rows(self, terms: Sequence[Sequence[Term]], rows: Array) -> list[Step]:
        """Write the sum of each equation's `terms` to the `rows` of the sides."""
        if not self._count:
            return []
        found, (table, places) = self._room(self._count), self._places(rows, self._contacts.sides)
        sums = [Sum(own, out) for own, out in zip(terms, found, strict=True)]
        return [Together(sums), Scatter(found, places, table)]


def areas(layout: Layout) -> np.ndarray:
    """`Layout.area` on its `ContactSides`, `(sides, face_size)`."""
    assert layout.contacts
    every = np.broadcast_to(layout.area, (layout.count, layout.faces_size))
    return np.asarray(every.reshape(-1, layout.face_size)[layout.contacts.sides])
