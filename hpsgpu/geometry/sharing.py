"""Sums over the two sides of each face, on this rank and across ranks."""

from __future__ import annotations

import numpy as np

from ..backend import Array, to_host
from .partition import block_of
from .walls import Walls, tabulate


class SharedFaces:
    """This rank's distinct faces. Each has two slots, or one at a wall or the block's border.

    Attributes:
        numbers: Theirs in the whole grid.
        slots: `(2 or 1, faces)`, with -1 for none.
        of_slot: The face of each slot.
    """

    def __init__(self, walls: Walls) -> None:
        self._layout = layout = walls.layout
        numbers = layout.face_numbers.ravel()
        self.numbers, self.slots = tabulate(numbers, np.arange(numbers.size))
        self.of_slot = np.searchsorted(self.numbers, numbers)
        self._borders = self._find_borders(self.of_slot[walls.slot])
        shares = np.full((len(numbers), 1), 0.5, np.float32)
        shares[walls.slot] = 1
        upload = layout.backend.asarray
        self._slots, self._present = upload(np.maximum(self.slots, 0)), upload(self.slots >= 0)
        self._of_slot, self._shares = upload(self.of_slot), upload(shares)

    def _find_borders(self, on_wall: np.ndarray) -> list[tuple[int, Array]]:
        """For each neighbouring rank, the faces that we share with it, in their global order."""
        layout, domain, slots = self._layout, self._layout.domain, self.slots
        border = np.setdiff1d(np.flatnonzero((slots >= 0).sum(axis=0) == 1), on_wall)
        leaf, side = np.divmod(slots[0, border], layout.sides)
        beyond = layout.positions[:, leaf].T
        beyond[np.arange(len(leaf)), side // 2] += 2 * (side % 2) - 1
        beyond %= domain.leaves
        borders = []
        for rank in range(layout.ranks.size):
            start, shape = block_of(domain.leaves, rank, layout.ranks.size)
            theirs = ((beyond >= start) & (beyond < np.add(start, shape))).all(axis=1)
            if theirs.any():
                borders.append((rank, layout.backend.asarray(border[theirs])))
        return borders

    def across_ranks(self, partial: Array) -> Array:
        """Add in place what other ranks have for the same faces, `(..., faces, face_size)`."""
        backend, ranks = self._layout.backend, self._layout.ranks
        for rank, faces in self._borders:
            ranks.send(to_host(backend.take(partial, faces, -2)), rank)
        for rank, faces in self._borders:
            partial[..., faces, :] += backend.asarray(ranks.receive(rank))
        return partial

    def net(self, flux: Array) -> Array:
        """`flux (..., leaves, faces_size)` with each face's sum shared out equally."""
        backend, layout = self._layout.backend, self._layout
        sides = backend.take(flux.reshape(-1, len(self.of_slot), layout.face_size), self._slots, 1)
        sides *= self._present[..., None]
        net = backend.take(self.across_ranks(backend.xp.sum(sides, axis=1)), self._of_slot, 1)
        net *= self._shares
        return net.reshape(flux.shape)
