"""The symmetries of a grid line: its mirror, and on a periodic one the shift by half its length.

They commute with the line's operator. So each mode is even or odd under each of them, and the
modes of one such *class* can be found, and transformed to, on a half or a quarter of the points.
"""

import numpy as np


def images(size: int, order: int) -> np.ndarray:
    """`(order, size)`: where each point goes under no change, the mirror, the shift, and both."""
    points = np.arange(size)
    mirrored = np.array([points, points[::-1]])
    return np.vstack([mirrored, (mirrored + size // 2) % max(1, size)])[:order]


def orbits(size: int, order: int) -> np.ndarray:
    """`images` of the first points, which reach all others. One on a mirror is its own image."""
    return images(size, order)[:, : -(-size // order)]


def signs(order: int) -> np.ndarray:
    """`(classes, order)`: the factor by which each of the `images` multiplies a mode."""
    return np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])[:order, :order]


def symmetry_order(matrix: np.ndarray, *, periodic: bool) -> int:
    """How many of the `images` leave the matrix as it is: 1, 2 or 4."""
    size, allowed = len(matrix), 1e-13 * np.abs(matrix).max(axis=1, keepdims=True)
    if size < 2 or not (np.abs(matrix - matrix[::-1, ::-1]) <= allowed).all():
        return 1
    if not periodic or size < 4 or size % 2:
        return 2
    return 4 if (np.abs(matrix - np.roll(matrix, size // 2, (0, 1))) <= allowed).all() else 2


def bases(size: int, order: int) -> list[np.ndarray]:
    """For each class, orthonormal columns that span its modes."""
    found = np.tensordot(signs(order), np.eye(size)[orbits(size, order)], 1)
    lengths = np.linalg.norm(found, axis=2)
    return [rows[own > 0].T / own[own > 0] for rows, own in zip(found, lengths, strict=True)]
