"""The symmetries of a grid line: its mirror, and on a periodic one the shift by half its length.

They commute with the line's operator. So each mode is even or odd under each of them, and the
modes of one such *class* can be found, and transformed to, on a half or a quarter of the points.
"""

import numpy as np


def orbits(size: int, order: int) -> np.ndarray:
    """`(order, count)`: the first points, and in further rows their *images*, which are all others.

    The last row is that under the mirror. A point on a mirror is its own image.
    """
    first = np.arange(-(-size // order))
    shifted = [size // 2 - 1 - first, size // 2 + first] if order == 4 else []
    return np.array([first, *shifted, size - 1 - first][:order])


def signs(order: int) -> np.ndarray:
    """`(classes, order)`: a mode's factor at each image. Odd classes are odd under the mirror."""
    walsh = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, -1, 1], [1, -1, 1, -1]])
    return walsh[:order, :: 4 // order]


def symmetry_order(matrix: np.ndarray, *, periodic: bool) -> int:
    """How many images a point has under the symmetries of the matrix: 1, 2 or 4."""
    size = len(matrix)
    top = matrix[: -(-size // 2)]  # each symmetry swaps these rows with the others
    allowed = 1e-13 * np.abs(top).max(axis=1, keepdims=True)
    if size < 2 or not (np.abs(top - matrix[::-1, ::-1][: len(top)]) <= allowed).all():
        return 1
    if not periodic or size < 4 or size % 2:
        return 2
    return 4 if (np.abs(top - np.roll(matrix[len(top) :], len(top), 1)) <= allowed).all() else 2


def bases(size: int, order: int) -> list[np.ndarray]:
    """For each class, orthonormal columns that span its modes."""
    points = orbits(size, order)
    sums = signs(order) @ (points.T[:, :, None] == points.T[:, None])  # where images coincide
    lengths = np.sqrt(order * sums[..., 0])
    entries = np.divide(sums, lengths[..., None], where=sums != 0, out=np.zeros(sums.shape))
    found = np.zeros((order, size, points.shape[1]))
    found[:, points, range(points.shape[1])] = entries.transpose(1, 2, 0)
    return [own[:, : np.count_nonzero(kept)] for own, kept in zip(found, lengths.T, strict=True)]
