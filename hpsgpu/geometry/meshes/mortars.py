"""The matrices of a short side that hangs on a long face.

The long face holds the unknowns. The short side takes their interpolant, and returns its flux by
projection in L2, which keeps its integral.
"""

from functools import lru_cache, reduce

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from .. import chebyshev
from ..layout import SideMatrices
from .touching import Touching


def side_matrices(
    found: Touching, pairs: np.ndarray, own: np.ndarray, p: int
) -> SideMatrices | None:
    """Those of these `pairs`. `own` has the number that each smaller side has in its layout."""
    large, small = (found.spans[each] for each in pairs)
    is_flipped = (found.rate[pairs].prod(axis=0) < 0)[:, None]
    ends = np.array([2 * ((end - large.low) / large.widths) - 1 for end in (small.low, small.high)])
    ends = np.where(found.rate[pairs[0], None] < 0, -ends[::-1], ends)
    ends = np.where(is_flipped, ends[::-1], ends).transpose(1, 2, 0)
    differs = (ends != [-1, 1]).any(axis=(1, 2))
    if not differs.any():
        return None
    kinds, kind = np.unique(ends[differs], axis=0, return_inverse=True)
    to_side, to_face = (
        np.array(
            [
                reduce(np.kron, [_along_line(p, *span)[k] for span in each])
                for each in kinds.tolist()
            ]
        )
        for k in (0, 1)
    )
    return SideMatrices(own[differs], to_side[kind.ravel()], to_face[kind.ravel()])


@lru_cache(maxsize=256)
def _along_line(p: int, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """`to_side` and `to_face` for a side that runs from `start` to `end` on a face [-1, 1]."""
    inner, (nodes, weights) = chebyshev.points(p)[1:-1], leggauss(p - 2)

    def on_face(unit: np.ndarray) -> np.ndarray:
        return start + (end - start) * (unit + 1) / 2

    flux = chebyshev.interpolation(inner, nodes).T * weights * abs(end - start) / 2
    series = flux @ legvander(on_face(nodes), p - 3) * (np.arange(p - 2) + 0.5)
    return chebyshev.interpolation(inner, on_face(inner)).T, series @ legvander(inner, p - 3).T
