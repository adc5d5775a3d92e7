"""The vector work of Anderson's iteration."""

import numpy as np

from ..backend import Array, Program, Step
from ..backend.kernels import Chain, Largest, Reciprocal, Sum, Term, Together, copy, variable
from ..discrete.scales import over_ranks
from ..geometry.layout import Layout
from .span import Span, as_real


class Iterates:
    """It works on the arrays `x` and `change (..., leaves, points)`, whose first axes are columns.

    Args:
        counted: Only so many points of each leaf count towards the size of a correction.
        joint: So many columns, along the first axis, share one scale.

    Attributes:
        measure: Makes `mapped = x + change`, and the `size` of `change`: the largest ratio, over
            the columns, of its modulus to that of `mapped` plus `negligible / tolerance`.
        advance: The first move, to `mapped`. Call `restart` too.
        best: Room for a copy of `x`.
    """

    def __init__(
        self, layout: Layout, x: Array, change: Array, depth: int, *, counted: int, joint: int
    ) -> None:
        self._backend = backend = layout.backend
        real, limits = np.finfo(x.dtype).dtype, np.finfo(x.dtype)
        self.x, self.counted, self.per_tolerance = x, counted, variable()
        self.mapped, self.best, *before = backend.empty((4, *x.shape), x.dtype)
        self.negligible = backend.zeros((*x.shape[:-2], 1, 1), real)
        x, change, mapped, *before = (
            a.reshape(-1, *a.shape[-2:]) for a in (x, change, self.mapped, *before)
        )
        by_leaf, sizes = backend.empty((2, *x.shape[:2]), real), backend.empty((2, len(x)), real)
        scale, inverse, weight = backend.empty((3, 1, 1, len(x)), real)
        size, tiny = backend.empty((1, 1), real), backend.asarray(limits.tiny, real)
        self.size, floor = size[0, 0, ...], self.negligible.reshape(-1)
        steps: list[Step] = [
            Sum([Term(x), Term(change)], mapped),
            Largest(mapped, by_leaf[0]),
            Largest(change[..., :counted], by_leaf[1]),
            Largest(by_leaf, sizes[None, None]),
            *over_ranks(layout, "maximum", sizes),
            Sum([Term(sizes[0]), Term(floor, self.per_tolerance), Term(tiny)], scale),
        ]
        if joint > 1:
            shared, each = (
                backend.empty((1, 1, len(x) // joint), real),
                scale.reshape(1, 1, joint, -1),
            )
            steps += [Largest(each.swapaxes(2, 3), shared), copy(shared, each)]
        self.measure = Program(
            backend, [*steps, Reciprocal(scale, inverse), Largest(sizes[1], size, inverse)]
        )

        self._x, self._mapped, self._last_mapped = map(as_real, (x, mapped, before[0]))
        width = counted * self._x.shape[2] // x.shape[2]
        self._change, self._last_change = (as_real(a)[..., :width] for a in (change, before[1]))
        self._keep = [copy(self._mapped, self._last_mapped), copy(self._change, self._last_change)]
        # The first scale weighs the least squares throughout. A column that is 0 has no say.
        self._weight = weight.reshape(-1, 1, 1)
        weigh = Reciprocal(scale, weight, float(1e3 * limits.tiny / limits.eps))
        self.advance = Program(
            backend, [weigh, Chain([Together([*self._keep, copy(self._mapped, self._x)])])]
        )
        self._span = Span(layout, depth, self._change.shape, self._x.shape, real)
        self._mixings: dict[tuple[int, int], Program] = {}

    def restart(self) -> None:
        """Forget the earlier iterates."""
        self._span.count = 0

    def mix(self) -> None:
        """A later move, to the combination of the iterates that has the least correction."""
        place = self._span.advance()
        if place not in self._mixings:
            self._mixings[place] = Program(self._backend, self._plan_mixing(place[0]))
        self._mixings[place]()

    def _plan_mixing(self, row: int) -> list[Step]:
        span, weight = self._span, (self._weight,)
        key = Sum(
            [Term(self._change, 1.0, weight), Term(self._last_change, -1.0, weight)], span.keys[row]
        )
        value = Sum([Term(self._mapped), Term(self._last_mapped, -1.0)], span.values[row])
        target = Sum([Term(self._change, -1.0, weight)], span.target)
        move = Sum([span.combination(), Term(self._mapped[:, :, None])], self._x[:, :, None])
        return [
            Chain([Together([key, value, target])]),
            *span.plan_fit(),
            Chain([Together([move, *self._keep])]),
        ]
