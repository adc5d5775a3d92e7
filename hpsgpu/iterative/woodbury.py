"""The inverse of a Jacobian with a few terms of rank one, from that of its local part `A`.

inv(A + scale U V^T) r = z - Z inv(I + V^T Z) V^T z,     z = inv(A) r,    Z = scale inv(A) U.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation
from ..discrete.integrals import RankOne


class Woodbury:
    """The correction for one factorization, whose `solve` inverts the local part."""

    def __init__(
        self,
        equation: Equation,
        terms: Sequence[RankOne],
        scale: float,
        solve: Callable[[Array], Array],
    ) -> None:
        layout, dtype = equation.layout, equation.dtype
        self._backend, self._ranks, self._m = layout.backend, layout.ranks, layout.interior_size
        self._rows = self._backend.asarray(np.array([term.row for term in terms]), dtype)
        faces = [(0, 0)] * 3 + [(0, layout.faces_size)]
        columns = (self._backend.asarray(np.pad(scale * t.column, faces), dtype) for t in terms)
        responses = [solve(column) for column in columns]
        small = np.transpose([to_host(self._products(z)) for z in responses]) + np.eye(len(terms))
        try:
            inverse = np.linalg.inv(small)
        except np.linalg.LinAlgError:  # the iteration then fails, and says so
            inverse = np.nan * small
        mixed = np.einsum("lcmkp,mln->ncmkp", [to_host(z) for z in responses], inverse)
        self._responses = self._backend.asarray(mixed, dtype)

    def _products(self, z: Array) -> Array:
        """`V^T z`, as `(terms, members)`."""
        total = self._backend.xp.sum(self._rows * z[..., : self._m], axis=(1, 3, 4))
        if self._ranks.size == 1:
            return total
        return self._backend.asarray(self._ranks.total(to_host(total)))

    def __call__(self, z: Array) -> Array:
        """The whole solution, from that of the local part."""
        weights = self._products(z)[:, None, :, None, None]
        return z - self._backend.xp.sum(weights * self._responses, axis=0)
