"""Input and output: between arrays on a mesh and values stored by leaf."""

from functools import cached_property

import numpy as np

from ...backend import Array
from ..base import Points
from ..layout import Sites
from ..part import Part
from ..traces import node_numbers, node_order
from .tables import MeshLayout


class MeshPart(Part):
    """One rank's leaves. No two ranks have an entry in common."""

    _layout: MeshLayout

    def __init__(self, layout: MeshLayout) -> None:
        super().__init__(layout)
        count, *within = layout.domain.shape
        own = slice(None) if layout.ranks.size == 1 else layout.numbers
        self.slices, self.shape = (own, *[slice(None)] * layout.ndim), (layout.count, *within)
        self.leaf_shape, self.leaves = (count,), (layout.numbers,)
        self.owned = layout.numbers, *map(np.arange, within)

    @property
    def sites(self) -> Sites:
        """A function may jump between leaves, so each sees it from inside."""
        forest, points = self._layout.domain, np.ix_(*self.owned)
        return Sites(forest, points, tuple(forest.inner_nodes[:, self.slices[0]]), points[0])

    @property
    def positions(self) -> Points:
        return (np.arange(self._layout.count),)

    def _pick(self, values: Array, index: Array) -> Array:
        nodes = values.reshape(
            *values.shape[: -self._layout.ndim], self._layout.p**self._layout.ndim
        )
        return self._backend.take(self._backend.asarray(nodes), index, -1)

    def interior(self, values: Array, room: Array = None) -> Array:
        return self._pick(values, self._indices[0])

    def state(self, values: Array) -> Array:
        x, m = self._pick(values, self._indices[1]), self._layout.interior_size
        faces = x[..., m:].copy()  # sides may differ, but are one face
        if self._layout.contacts:
            x[..., m:] = self.shared.conformed(faces.reshape(-1, *faces.shape[-2:])).reshape(
                faces.shape
            )
        else:
            x[..., m:] = self.shared.net(faces)
        return x

    def to_owned(self, values: Array) -> Array:
        return values.copy()

    def from_leaves(self, room: Array) -> Array:
        return self._backend.take(room, self._indices[2], -1)

    @cached_property
    def _indices(self) -> list[Array]:
        """Of the interior and of a state among the nodes, and of the nodes in `empty_by_leaf`."""
        layout, leaves = self._layout, np.arange(self._layout.count)[:, None]
        sizes = [within.shape[1] for within in layout.sorted_points]
        starts = layout.count * np.cumsum([0, *sizes])
        by_sort = np.hstack(
            [a + n * leaves + np.arange(n) for a, n in zip(starts, sizes, strict=False)]
        )
        state, sources = (
            node_numbers(layout.p, layout.ndim),
            by_sort[:, node_order(layout.p, layout.ndim)],
        )
        return list(
            map(self._backend.asarray, (state[: sizes[0]], state, sources.reshape(self.shape)))
        )
