"""Least squares over the last few vectors of a sequence."""

import numpy as np

from ..backend import Array, Step
from ..backend.kernels import Chain, LeastSquares, Term, Together, Total, copy
from ..discrete.scales import over_ranks
from ..geometry.layout import Layout


def as_real(values: Array) -> Array:
    """A view of contiguous values. A term such as `|u|^2 u` is linear over the reals only."""
    return values.view(np.finfo(values.dtype).dtype) if values.dtype.kind == "c" else values


class Span:
    """Pairs of real vectors, and the combination of the `keys` that comes nearest to `target`.

    Vectors are `(columns, leaves, points)`. To add a pair: `advance`, and write its row. Then run
    `plan_fit` before the next one.
    """

    def __init__(
        self,
        layout: Layout,
        depth: int,
        key: tuple[int, ...],
        value: tuple[int, ...],
        real: np.dtype,
    ) -> None:
        self._layout, self._backend, self._depth = layout, layout.backend, depth
        self.keys, self.values = (self._backend.empty((depth, *s), real) for s in (key, value))
        self.target = self._backend.empty(key, real)
        self._by_leaf = self._backend.empty((2, depth, *key[:2]), real)
        self._products = self._backend.empty((2, depth), real)
        self._gram, self._weights = (self._backend.zeros((n, depth), real) for n in (depth, 1))
        self._ridge = 50 * float(np.finfo(real).eps)
        self.count = 0

    def advance(self) -> tuple[int, int]:
        """Make room for a pair, in place of the oldest if it is full, and return its `place`."""
        self.count += 1
        return self.place

    @property
    def place(self) -> tuple[int, int]:
        """The row of the newest pair, and how many there are."""
        return (self.count - 1) % self._depth, min(self.count, self._depth)

    def plan_fit(self) -> list[Step]:
        """Find the weights of `combination`. Products are summed by leaf, and then in all."""
        row, used = self.place
        keys, by_leaf = self.keys[:used].transpose(1, 2, 0, 3), self._by_leaf[:, :used]
        pairs = zip(by_leaf, (self.keys[row], self.target), strict=True)
        products, gram = self._products[:, :used], self._gram[:used, :used]
        newest = [copy(products[:1], line[None]) for line in (gram[row], gram[:, row])]
        return [
            *(Total(keys, out.transpose(1, 2, 0), other[:, :, None]) for out, other in pairs),
            Total(by_leaf.reshape(2, used, -1), products),
            *over_ranks(self._layout, "total", products),
            Chain([Together(newest)]),
            LeastSquares(gram, products[1], self._weights[:, :used], self._ridge),
        ]

    def combination(self) -> Term:
        """That of the values, as a term whose result is `(columns, leaves, 1, points)`."""
        used = self.place[1]
        return Term(
            self.values[:used].transpose(1, 2, 0, 3), matrix=self._weights[:, :used].T, axis=-2
        )
