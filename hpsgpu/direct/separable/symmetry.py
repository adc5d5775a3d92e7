"""The symmetries of a grid line: its mirror, and on a periodic one the shifts by equal *cells*.

They commute with the line's operator. So each mode is a standing Bloch wave: it has a wavenumber
over the cells, and is even or odd under the mirror. The modes of one such *class* can be found, and
transformed to, on the points of one cell. A line with only the mirror is a single cell.
"""

from __future__ import annotations

import numpy as np

_ROUNDING = 1e-13  # of the largest entry in a row


def products_by_cells(size: int, most_cells: int) -> dict[int, float]:
    """What a transform takes for each point: its `mix`, and then the matrix of its class."""
    divisors = (n for n in range(1, most_cells + 1) if most_cells % n == 0)
    return {n: 2 * n + size / n * (1 - (2 - n % 2) / (2 * n)) for n in divisors}


class Symmetry:
    """That of `size` points in so many `cells`; with none, the line has no mirror either.

    Attributes:
        images: `(order, count)`: the points of each half of each cell, from its outer end. A point
            in the middle of a cell is in both halves.
        mix: `(order, order)`, orthogonal. Each row sums the images to a wave of one class.
        classes: That of each row, in ascending order. The odd ones are odd under the mirror.
    """

    def __init__(self, size: int, cells: int) -> None:
        self.size, self.cells = size, cells
        if not cells:
            self.images, self.mix, self.classes = np.arange(size)[None], np.eye(1), np.zeros(1, int)
            return
        length = size // cells
        half, starts = np.arange((length + 1) // 2), length * np.arange(cells)[:, None, None]
        self.images = (starts + np.array([half, length - 1 - half])).reshape(2 * cells, len(half))
        phases = 2 * np.pi / cells * np.outer(range(cells // 2 + 1), np.arange(cells) + 0.5)
        cos, sin = np.cos(phases)[..., None], np.sin(phases)[..., None]
        even, odd = np.array([[1, 1], [1, -1]])  # within a cell
        waves = np.stack([cos * even, sin * odd, sin * even, -cos * odd], 1).reshape(-1, 2 * cells)
        lengths = np.linalg.norm(waves, axis=1)
        rows = np.flatnonzero(lengths > 0.5)  # the longest and the shortest wave have no twin
        self.mix, self.classes = waves[rows] / lengths[rows, None], rows // 2

    @classmethod
    def of(cls, matrix: np.ndarray, most_cells: int) -> Symmetry:
        """That of an operator, in the number of cells that makes its transforms cheapest."""
        size, allowed = len(matrix), _ROUNDING * np.abs(matrix).max(axis=1, keepdims=True)
        if size < 2 or not (np.abs(matrix - matrix[::-1, ::-1]) <= allowed).all():
            return cls(size, 0)

        def repeats(length: int) -> bool:
            shifted = np.roll(matrix[:-length], length, 1)
            return bool((np.abs(matrix[length:] - shifted) <= allowed[length:]).all())

        costs = products_by_cells(size, most_cells)
        cheapest_first = sorted(costs, key=costs.__getitem__)
        return cls(size, next(cells for cells in cheapest_first if repeats(size // cells)))

    def basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal rows, each of which is a wave on the images of one point; and its class."""
        order, count = self.images.shape
        waves = np.zeros((order, count, self.size))
        for half in (slice(0, None, 2), slice(1, None, 2)):  # both have a cell's middle
            waves[:, np.arange(count), self.images[half]] += self.mix[:, half, None]
        rows = waves.reshape(order * count, self.size)
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        kept = np.flatnonzero(lengths > 0.5)
        return rows[kept] / lengths[kept, None], np.repeat(self.classes, count)[kept]
