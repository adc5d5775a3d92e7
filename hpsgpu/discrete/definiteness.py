"""Whether a matrix of diffusion is positive definite, point by point."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from ..model.entries import Entry, is_complex
from ..model.field import Field
from ..model.operator import Form

SINGULAR = 1e-11  # the least pivot of a matrix with a unit diagonal

Matrix = dict[tuple[int, int], Entry]


def diffusion_matrix(form: Form, values: Mapping[Field, Entry], factor: Entry = 1) -> Matrix:
    """The diffusion of a form. `uxy` is the sum of two entries of a symmetric matrix."""
    matrix = {axes: factor * values[given] for axes, given in form.second.items()}
    if form.divergence:
        return matrix
    return {k: v if a == b else v / 2 for (a, b), v in matrix.items() for k in ((a, b), (b, a))}


def definiteness(matrix: Matrix, may_vanish: bool) -> Entry:
    """Point by point, a number that is above 0 where a matrix is positive definite.

    A complex one counts as such if its real part is not negative, and if it has a definite real
    part once it is turned by 45 degrees.
    """
    axes = range(1 + max(a for a, _ in matrix))
    sizes = [abs(matrix[a, a]) ** 0.5 + np.float64(1e-150) for a in axes]
    unit = {
        (a, b): (matrix.get((a, b), 0) + matrix.get((b, a), 0)) / (2 * sizes[a] * sizes[b])
        for a in axes
        for b in axes[a:]
    }
    for a in axes if may_vanish else ():
        unit[a, a] = unit[a, a] + (matrix[a, a] == 0)

    def least_pivot(turn: complex, shift: float = 0) -> Entry:
        rows = {(a, b): (turn * entry).real + shift * (a == b) for (a, b), entry in unit.items()}
        for k in axes:
            for a, b in ((a, b) for a, b in unit if a > k):
                rows[a, b] = rows[a, b] - rows[k, a] * rows[k, b] / (abs(rows[k, k]) + 1e-30)
        return reduce(np.minimum, (rows[k, k] for k in axes))

    if not any(map(is_complex, matrix.values())):
        return least_pivot(1)
    turned = reduce(np.maximum, map(least_pivot, (1, 1 + 1j, 1 - 1j)))
    return np.minimum(turned, least_pivot(1, 3 * SINGULAR))
