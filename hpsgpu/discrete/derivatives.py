"""The kernels that evaluate the flux form; see `fluxform`.

Each part is computed only at the points where it is needed: a term at the interior points, and the
flux `F_a` on the grid lines along `a`.
"""

from collections.abc import Sequence

from ..backend import Array, run
from ..backend.kernels import Chain, Kernel, Sum, Term, Together
from ..geometry.leaf import ENDS, INNER, WHOLE, Leaf
from ..model.entries import Entry, is_complex, is_number
from .fluxform import Dealiased, Factors, Part

# Parts, each with what multiplies it: at most two numbers, or arrays at the nodes.
Products = Sequence[tuple[Part, tuple[Entry, ...]]]
Spans = tuple[str, ...]  # which points are meant, along each axis


def as_products(factors: Factors) -> Products:
    """Each factor by itself."""
    return [(part, (factor,)) for part, factor in factors.items()]


class Derivatives:
    """Plans sums of the derivatives of `u (components, columns, leaves, nodes)`.

    Its methods return terms. These hold within `chain`, after the kernels that it has gathered.

    Args:
        varying: `u` less a level for each leaf, so that a constant has no rounding error.
        items: The columns and leaves of the results, where `u` is broadcast to them.
    """

    def __init__(
        self, leaf: Leaf, u: Array, varying: Array = None, items: tuple[int, ...] = ()
    ) -> None:
        self._leaf, self._u, self._varying = leaf, u, u if varying is None else varying
        self._items, self._inner = items or u.shape[1:3], (INNER,) * leaf.ndim
        self._rounds: list[list[Kernel]] = []
        self._scratch: list[Array] = []
        self._fluxes: dict[tuple[int, int], Array] = {}

    def chain(self, *kernels: Kernel) -> Chain:
        """What the terms need, and then these kernels."""
        return Chain([*map(Together, self._rounds), *kernels], self._scratch)

    def rate(self, products: Products, equation: int, dealiased: Dealiased) -> list[Term]:
        """`J L u` of one equation, at the interior points."""
        own = [(part, factors) for part, factors in products if part.equation == equation]
        terms, fluxes = self._sum(own)
        self._fluxes |= {(equation, axis): flux for axis, flux in fluxes.items()}
        second = [(p, f) for p, f in own if len(p.what) == 2 and p.component == equation]
        for (i, (side, conserves)), leaves in dealiased.items():
            if i == equation:
                found = self._kept(
                    self._aliasing(second, side, conserves=conserves), self._inner, 3
                )
                terms.append(Term(found, -1.0, (self._leaf.box(leaves, ()),)))
        return terms or [Term(self._leaf.zero())]

    def flux(self, products: Products, equation: int, axis: int) -> list[Term]:
        """`F_a` on the two sides across `axis`, once `rate` has been planned."""
        spans = self._across(axis, ENDS)
        own = [
            (p, f) for p, f in products if (*p[:2], p.what[:1]) == ("conormal", equation, (axis,))
        ]
        terms = [self._term(part, factors, spans) for part, factors in own]
        if (equation, axis) in self._fluxes:
            ends = (
                ...,
                slice(None, None, self._leaf.p - 1),
                *[slice(None)] * (len(spans) - 1 - axis),
            )
            terms.append(Term(self._fluxes[equation, axis][ends]))
        return terms or [Term(self._leaf.zero())]

    def at_nodes(self, part: Part) -> Array:
        """At once, what the factor of `part` multiplies."""
        own, spans = Derivatives(self._leaf, self._u, self._varying), (WHOLE,) * self._leaf.ndim
        out = self._leaf.backend.empty(self._u.shape[1:], self._u.dtype)
        total = Sum([own._term(part, (), spans)], self._leaf.box(out, spans))
        run(self._leaf.backend, own.chain(total))
        return out

    def _across(self, axis: int, span: str, others: Spans = ()) -> Spans:
        return tuple(span if a == axis else own for a, own in enumerate(others or self._inner))

    def _kept(self, terms: list[Term], spans: Spans, round: int) -> Array:
        """An array for their sum, which may read those of earlier rounds."""
        leaf = self._leaf
        shape = (leaf.p if span == WHOLE else leaf.n for span in spans)
        self._scratch.append(leaf.backend.empty((*self._items, *shape), leaf.dtype))
        self._rounds += [[] for _ in range(len(self._rounds), round + 1)]
        self._rounds[round].append(Sum(terms, self._scratch[-1]))
        return self._scratch[-1]

    def _along(self, name: str, values: Array, axis: int, old: str, new: str) -> Term:
        return Term(values, matrix=self._leaf.matrix(name, old, new), axis=axis - self._leaf.ndim)

    def _term(self, part: Part, factors: tuple[Entry, ...], spans: Spans) -> Term:
        """The `factors` times what `part` names."""
        leaf, axes = self._leaf, part.what if part.kind == "term" else part.what[1:]
        if not axes:
            return self._times(Term(leaf.box(self._u[part.component], spans)), factors, spans)
        lines = self._across(axes[0], WHOLE, spans)
        if len(set(axes)) == 2:
            name, inner = "first", self._term(part._replace(kind="flux"), (), lines)
            values = self._kept([inner], lines, 0)
        else:
            name = "second" if axes[1:] else "conservative" if part.kind == "term" else "first"
            values = leaf.box(self._varying[part.component], lines)
        return self._times(
            self._along(name, values, axes[0], WHOLE, spans[axes[0]]), factors, spans
        )

    def _times(self, term: Term, factors: tuple[Entry, ...], spans: Spans) -> Term:
        leaf = self._leaf
        for factor in factors:
            if not is_number(factor):
                factor = leaf.box(leaf.backend.asarray(factor, leaf.dtype), spans)
            elif is_complex(factor):
                factor = leaf.backend.asarray(factor, leaf.dtype)
            term = term.times(factor)
        return term

    def _sum(self, products: Products) -> tuple[list[Term], dict[int, Array]]:
        """The terms of the rate, and the flux by axis."""
        terms, fluxes = [self._term(p, f, self._inner) for p, f in products if p.kind == "term"], {}
        for axis in range(self._leaf.ndim):
            lines = self._across(axis, WHOLE)
            own = [(p, f) for p, f in products if p.kind == "flux" and p.what[0] == axis]
            if own:
                fluxes[axis] = self._kept([self._term(p, f, lines) for p, f in own], lines, 1)
                terms.append(self._along("conservative", fluxes[axis], axis, WHOLE, INNER))
        return terms, fluxes

    def _aliasing(self, second: Products, side: int, *, conserves: bool) -> list[Term]:
        """What `degenerate` subtracts beside one side, from the second derivatives."""
        (axis, end), inner = divmod(side, 2), self._inner
        vanishing, mismatch, lines = self._sum(second)[0], [], self._across(axis, WHOLE)
        one = Term(self._leaf.backend.asarray(1, self._leaf.dtype))
        for part, factors in second:
            if part.kind == "flux" and part.what[0] == axis:
                # Of `C(A Du) = A DDu + DA Du`, the second part does not vanish on the wall. It is a
                # velocity, and may have to cancel one, so along the wall it also uses `C`.
                factor = self._kept([self._times(one, factors, lines)], lines, 0)
                slope = self._kept([self._along("first", factor, axis, WHOLE, INNER)], inner, 1)
                vanishing.append(self._term(part, (-1.0,), inner).times(slope))
                if part.what[1] != axis and not conserves:
                    as_velocity = part._replace(kind="term", what=part.what[1:])
                    mismatch.append(self._term(part, (), inner).times(slope))
                    mismatch.append(self._term(as_velocity, (-1.0,), inner).times(slope))
        total = self._kept(vanishing, inner, 2)
        return [*mismatch, self._along(f"dealias {end} {conserves}", total, axis, INNER, INNER)]
