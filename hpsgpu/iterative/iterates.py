"""The vector work of Anderson's iteration."""

import math
from collections.abc import Iterator

import numpy as np

from ..backend import Array, Program, Step
from ..backend.kernels import Chain, Largest, Reciprocal, Sum, Term, Together, copy, variable
from ..discrete.scales import over_ranks
from ..geometry.layout import Layout
from .span import Span, as_real


class Iterates:
    """It works on the arrays `x (..., leaves, points)` and `found`, whose first axes are columns.

    Args:
        found: Room for `mapped = x + change`, and then the `change`.
        counted: Only so many points of each leaf count towards the size of a correction.
        joint: So many columns, along the first axis, share one scale.

    Attributes:
        measure: Makes `mapped`, and the `size` of `change`: the largest ratio, over the columns,
            of its modulus to that of `mapped` plus `negligible / tolerance`.
        best: The `x` that a move was last asked to keep.
    """

    def __init__(
        self, layout: Layout, x: Array, found: Array, depth: int, *, counted: int, joint: int
    ) -> None:
        self._backend = backend = layout.backend
        real, shape = np.finfo(x.dtype).dtype, (x.size // math.prod(x.shape[-2:]), *x.shape[-2:])
        self.x, self._counted, self.per_tolerance = x, counted, variable()
        self.mapped, self.best = found[0], backend.empty(x.shape, x.dtype)
        self.negligible = backend.zeros((*x.shape[:-2], 1, 1), real)
        self._scale, self._weight = backend.empty((2, 1, 1, shape[0]), real)
        self.measure = Program(backend, self._plan_measure(layout, found.reshape(2, *shape), joint))

        last = backend.empty((2, *shape), x.dtype)
        self._x, self._best, self._mapped, self._last_mapped = (
            as_real(a.reshape(shape)) for a in (x, self.best, found[0], last[0])
        )
        width = counted * self._x.shape[2] // shape[2]
        self._change, self._last_change = (
            as_real(a.reshape(shape))[..., :width] for a in (found[1], last[1])
        )
        self._span = Span(layout, depth, self._change.shape, self._x.shape, real)
        self._moves: dict[tuple[tuple[int, int] | None, bool], Program] = {}

    def _plan_measure(self, layout: Layout, found: Array, joint: int) -> Iterator[Step]:
        (mapped, change), scale, real = found, self._scale, self._scale.dtype
        by_leaf, sizes = (self._backend.empty(found.shape[:n], real) for n in (3, 2))
        yield Sum([Term(self.x.reshape(change.shape)), Term(change)], mapped)
        yield Largest(found.transpose(1, 2, 0, 3), by_leaf.transpose(1, 2, 0))
        if self._counted < change.shape[2]:
            yield Largest(change[..., : self._counted], by_leaf[1])
        yield Largest(by_leaf, sizes[None, None])
        yield from over_ranks(layout, "maximum", sizes)
        floor, tiny = self.negligible.reshape(-1), self._backend.asarray(np.finfo(real).tiny, real)
        yield Sum([Term(sizes[0]), Term(floor, self.per_tolerance), Term(tiny)], scale)
        if joint > 1:
            each = scale.reshape(1, 1, joint, -1)
            shared = self._backend.empty((1, 1, each.shape[3]), real)
            yield from (Largest(each.swapaxes(2, 3), shared), copy(shared, each))
        inverse, size = (self._backend.empty(shape, real) for shape in (scale.shape, (1, 1)))
        self.size = size[0, 0, ...]
        yield from (Reciprocal(scale, inverse), Largest(sizes[1], size, inverse))

    def move(self, *, is_first: bool, keeps: bool) -> None:
        """Go to `mapped`; or later, to the mix of the iterates that has the least correction."""
        if is_first:
            self._span.count = 0
        key = None if is_first else self._span.advance(), keeps
        if key not in self._moves:
            self._moves[key] = Program(self._backend, self._plan_move(*key))
        self._moves[key]()

    def _plan_move(self, place: tuple[int, int] | None, keeps: bool) -> list[Step]:
        span, weight = self._span, (self._weight.reshape(-1, 1, 1),)
        before = [copy(self._x, self._best)] * keeps
        after = [copy(self._mapped, self._last_mapped), copy(self._change, self._last_change)]
        if place is None:
            # The first scale weighs the least squares throughout. A column that is 0 has no say.
            limits = np.finfo(self._x.dtype)
            least = float(1e3 * limits.tiny / limits.eps)
            move = Chain([Together([*before, *after]), copy(self._mapped, self._x)])
            return [Reciprocal(self._scale, self._weight, least), move]
        change = [Term(self._change, 1.0, weight), Term(self._last_change, -1.0, weight)]
        before.append(Sum(change, span.keys[place[0]]))
        before.append(
            Sum([Term(self._mapped), Term(self._last_mapped, -1.0)], span.values[place[0]])
        )
        before.append(Sum([Term(self._change, -1.0, weight)], span.target))
        after.append(Sum([span.combination(), Term(self._mapped[:, :, None])], self._x[:, :, None]))
        return [Chain([Together(before)]), *span.plan_fit(), Chain([Together(after)])]
