"""The level of each part of a domain whose contacts have a ratio.

Behind a ratio of 1e-6, a component is a millionth of its largest value, and all its digits count.
So errors there are relative to what that part holds, or could at rest with its neighbours.
"""

from functools import cached_property

import numpy as np

from ..backend import Array, to_host
from ..geometry.layout import Layout
from ..geometry.meshes.contacts import parts_between
from ..geometry.meshes.tables import MeshLayout
from .system import ContactRows

_ALIKE = 3  # a ratio within this factor of 1 needs no level of its own


class Levels:
    """A *part* is a set of leaves that no contact divides. All ranks must call it.

    Attributes:
        may_differ: Whether any ratio is far from 1.
    """

    def __init__(self, layout: Layout, components: int) -> None:
        assert isinstance(layout, MeshLayout)
        self._layout, self.may_differ = layout, False
        # For each contact and component: the most of `v / u` at rest, and of `u / v`.
        self._ratios = np.ones((len(layout.domain.contacts), 2, components))

    def note(self, rows: list[ContactRows]) -> None:
        """Take the ratios from the derivative of the contacts' laws, for each member."""
        sides, found = self._layout.contacts, 0 * self._ratios
        assert sides
        for each in rows:
            own, other = (abs(np.einsum("ii...->i...", f)) for f in (each.own, each.other))
            is_felt = (own > 0) & (other > 0)
            ratios = np.divide(own, other, np.ones(own.shape), where=is_felt)
            ratios = np.where(sides.is_first[:, None], ratios, 1 / ratios)
            for way, values in enumerate((ratios, 1 / ratios)):
                np.maximum.at(found[:, way], sides.contact, values.max(axis=-1).T)
        self._ratios = np.asarray(self._layout.ranks.maximum(found))
        self.may_differ = bool(self._ratios.min() < 1 / _ALIKE)

    def shares(self, interior: Array) -> np.ndarray | float:
        """`(..., components, members, leaves)`: the level of each leaf, over the highest."""
        if not self.may_differ:
            return 1.0
        return np.moveaxis(self._by_part(interior)[self._parts[0][self._layout.numbers]], 0, -1)

    def lowest(self, interior: Array) -> float:
        """The least of those on all ranks."""
        return float(self._by_part(interior).min()) if self.may_differ else 1.0

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        return parts_between(self._layout.domain)

    def _by_part(self, interior: Array) -> np.ndarray:
        layout, (parts, links) = self._layout, self._parts
        sizes, own = to_host(layout.backend.largest(interior, -1)), parts[layout.numbers]
        levels = np.zeros((parts.max() + 1, *sizes.shape[:-1]))
        np.maximum.at(levels, own, np.moveaxis(sizes, -1, 0))
        levels = np.asarray(layout.ranks.maximum(levels))
        highest = levels.max(axis=0)
        for _ in range(len(levels) - 1):
            before = levels.copy()
            for contact, first, second in links.T:
                for ratio, here, there in zip(
                    self._ratios[contact, ..., None], (second, first), (first, second), strict=True
                ):
                    levels[here] = np.maximum(
                        levels[here], np.minimum(ratio * levels[there], highest)
                    )
            if (levels == before).all():
                break
        return np.asarray(np.divide(levels, highest, np.ones(levels.shape), where=levels > 0))
