"""Calculus on the reference leaf [-1, 1]^d, on a backend. `traces` names the sorts of points."""

from collections.abc import Callable, Iterable
from functools import cache, lru_cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend, host, run
from ..backend.kernels import Chain, Gather, Kernel, Scatter, Sum, Term, Together, copy
from . import chebyshev, traces

# Which points of a grid line are meant.
WHOLE, INNER, ENDS = "whole", "inner", "ends"


def _dealiasing(p: int, end: int, *, conserves: bool) -> np.ndarray:
    """The matrix `r e^T`: `e` extrapolates to one end, and `r` is a ripple with `e . r = 1`.

    The ripple that `conserves` is the smallest one whose integral is 0.
    """
    e, w = chebyshev.extrapolation(p)[end], chebyshev.inner_weights(p)
    ripple = e / w - 1 / 2 if conserves else 1 / e
    return np.pad(np.outer(ripple / (e @ ripple), e), 1)


# Matrices along one grid line, by name.
_MATRICES: dict[str, Callable[[int], np.ndarray]] = {
    "first": lambda p: chebyshev.derivatives(p)[0],
    "second": lambda p: chebyshev.derivatives(p)[1],
    "conservative": chebyshev.conservative_derivative,
    **{
        f"dealias {end} {conserves}": partial(_dealiasing, end=end, conserves=conserves)
        for end, conserves in product((0, 1), (False, True))
    },
    **{f"trace {name}": partial(traces.line_weights, trace=name) for name in traces.ALONG_LINES},
}


class Trace(NamedTuple):
    """`factors` times a trace of one component; see `traces`. An array that is `None` is zero."""

    name: str
    interior: Array
    faces: Array
    factors: tuple[Array, ...] = ()


class Leaf:
    """Operations on arrays of one dtype, with `n = p - 2`.

    Arrays are `interior (..., n^d)`, `faces (..., 2d n^(d-1))`, a state with both, or
    `nodes (..., p^d)`. The nodes are all points in C order, so a derivative is one product.
    The methods `plan_...` return kernels, and take arrays with two axes before those.
    """

    def __init__(self, p: int, ndim: int, backend: Backend, dtype: Any) -> None:
        self.backend, self.p, self.ndim, self.n, self.dtype = backend, p, ndim, p - 2, dtype
        self._kept: dict[Any, Any] = {}

    def table(self, make: Any, *arguments: Any) -> Array:
        """`make(p, ndim, *arguments)` on the backend. It is uploaded only once."""
        key = make, *arguments
        if key not in self._kept:
            values = make(self.p, self.ndim, *arguments)
            dtype = self.dtype if values.dtype.kind == "f" else None
            self._kept[key] = self.backend.asarray(values, dtype)
        return self._kept[key]

    def matrix(self, name: str, old: str = WHOLE, new: str = WHOLE) -> Array:
        """A named matrix along a grid line, from the `old` points to the `new` ones."""
        return self.table(_line_matrix, name, old, new)

    def zero(self) -> Array:
        """The number 0, for a term."""
        return self.table(_zero)

    def box(self, nodes: Array, spans: Iterable[str]) -> Array:
        """A view of some of the nodes, with the leaf's axes. A constant stays one."""
        if nodes.shape[-1] == 1:
            return nodes[(..., *[None] * (self.ndim - 1))]
        cubes = nodes.reshape(*nodes.shape[:-1], *(self.p,) * self.ndim)
        return cubes[(..., *(_points(self.p, span) for span in spans))]

    def cubes(self, interior: Array) -> Array:
        """The same for interior values."""
        return interior.reshape(
            *interior.shape[:-1], *(min(self.n, interior.shape[-1]),) * self.ndim
        )

    def ends(self, faces: Array, axis: int) -> Array:
        """A view of the two sides across `axis`, shaped like `cubes` but for 2 along that axis."""
        shape, index, order = _ends_view(self.n, self.ndim, faces.ndim - 1, axis)
        return faces.reshape(faces.shape[:-1] + shape)[index].transpose(order)

    def on_lines(self, name: str, new: str, interior: Array, faces: Array, axis: int) -> list[Term]:
        """A named matrix on the grid lines along `axis`. An array that is `None` is zero."""
        terms, last = [], axis - self.ndim
        if interior is not None:
            terms.append(
                Term(self.cubes(interior), matrix=self.matrix(name, INNER, new), axis=last)
            )
        if faces is not None:
            terms.append(
                Term(self.ends(faces, axis), matrix=self.matrix(name, ENDS, new), axis=last)
            )
        return terms

    def nodes(self, x: Array) -> Array:
        """A state at the nodes. A corner repeats its nearest face point, so it stays in range."""
        return self.backend.take(x, self.table(traces.nearest_points), -1)

    def plan_nodes(self, x: Array, out: Array, *, true_corners: bool = False) -> Kernel:
        """`nodes`. Derivatives along the faces need true values at the corners."""
        gather = Gather(x[..., None], self.table(traces.nearest_points), out[..., None])
        if not true_corners:
            return gather
        return Chain([gather, self.plan_corners(x[..., self.n**self.ndim :], out)])

    def plan_faces(self, faces: Array, nodes: Array) -> Kernel:
        """Write values on the faces to their places among the nodes."""
        each = self.backend.xp.broadcast_to(faces, (*nodes.shape[:-1], faces.shape[-1]))
        return Scatter(each[..., None], self.table(_face_nodes), nodes[..., None])

    def plan_corners(self, faces: Array, nodes: Array) -> Kernel:
        """Give the corners among the nodes their true values."""
        matrix = self.table(traces.mean_corners)
        corners = self.backend.empty((*nodes.shape[:-1], matrix.shape[1]), nodes.dtype)
        scatter = Scatter(corners[..., None], self.table(_corner_nodes), nodes[..., None])
        return Chain([Sum([Term(faces, matrix=matrix)], corners), scatter], [corners])

    def plan_true_corners(self, nodes: Array) -> Kernel:
        """The same, from the faces among those nodes."""
        faces = self.backend.empty((*nodes.shape[:-1], len(self.table(_face_nodes))), nodes.dtype)
        gather = Gather(nodes[..., None], self.table(_face_nodes), faces[..., None])
        return Chain([gather, self.plan_corners(faces, nodes)], [faces])

    def interior(self, nodes: Array) -> Array:
        """The interior points among the nodes."""
        return self.backend.take(self.backend.asarray(nodes), self.table(_interior_nodes), -1)

    def plan_traces(self, given: Iterable[Trace], out: Array, *, add: bool = False) -> list[Kernel]:
        """Write or add their sum to `out`."""
        across: list[list[Term]] = [[] for _ in range(self.ndim)]
        whole = []
        for name, interior, faces, factors in given:
            if traces.uses_interior(name):
                for axis, terms in enumerate(across):
                    own = tuple(self.ends(factor, axis) for factor in factors)
                    found = self.on_lines(f"trace {name}", WHOLE, interior, faces, axis)
                    terms += [
                        Term(values, 1.0, own, matrix, last) for values, _, _, matrix, last in found
                    ]
            elif faces is not None:
                matrix = None if name == "value" else self.faces_matrix(name)
                whole.append(Term(faces, factors=factors, matrix=matrix))
        if not across[0]:
            return [Sum(whole, out, add)] if whole else [copy(self.zero(), out)] * (not add)
        sums = [Sum(terms, self.ends(out, axis), add) for axis, terms in enumerate(across)]
        return [Chain([Together(sums), *[Sum(whole, out, add=True)] * bool(whole)])]

    def trace(self, interior: Array, faces: Array, name: str) -> Array:
        """One trace of values `(leaves, points)`."""
        out = self.backend.empty(faces.shape, faces.dtype)
        run(self.backend, *self.plan_traces([Trace(name, interior, faces)], out[None]))
        return out

    def faces_matrix(self, name: str) -> Array:
        """The matrix of a trace, if the interior is zero."""
        return self.table(traces.from_faces, name)

    def extrapolated(self, interior: Array) -> Array:
        """Face values from the interior `(leaves, points)` alone."""
        size = 2 * self.ndim * self.n ** (self.ndim - 1)
        zero = self.backend.zeros((len(interior), size), interior.dtype)
        return -self.trace(interior, zero, "extrapolation")

    def corners(self, interior: Array, faces: Array) -> Array:
        """The corner values, for output."""
        if self.ndim == 1:
            return self.backend.empty((*interior.shape[:-1], 0), self.dtype)
        corners = self.backend.times(interior, self.table(traces.output_corners, 0))
        return self.backend.times(faces, self.table(traces.output_corners, 1), corners, add=True)

    def plan_output_corners(self, interior: Array, faces: Array, out: Array) -> list[Kernel]:
        """`corners` as kernels."""
        parts = enumerate((interior, faces) if self.ndim > 1 else ())
        terms = [Term(x, matrix=self.table(traces.output_corners, sort)) for sort, x in parts]
        return [Sum(terms, out)] * bool(terms)

    def last_coefficients(self, interior: Array, faces: Array = None) -> Array:
        """`chebyshev.last_coefficients` of each grid line, as `(axes, 4, lines, ...)`.

        The leaves come last. A product or a maximum is slow over the few points of each.
        """
        backend, ndim, lead = self.backend, self.ndim, interior.shape[:-1]
        points, across = self.n if faces is None else self.p, (self.n,) * (ndim - 1)
        cubes = backend.asarray(interior.reshape(-1, self.n**ndim).T).reshape(self.n, *across, -1)
        lines = backend.empty((points, *cubes.shape[1:]), interior.dtype)
        last = backend.empty((ndim, 1, 4, lines[0].size), interior.dtype)
        inner, matrix = lines if faces is None else lines[1:-1], self.table(_tail, points)
        if faces is not None:
            ends = faces.reshape(-1, faces.shape[-1]).T.reshape(ndim, 2, *across, -1)
        for axis in range(ndim):
            inner[...] = cubes.transpose(axis, *(a for a in range(ndim + 1) if a != axis))
            if faces is not None:
                lines[:: points - 1] = ends[axis]
            backend.transform(matrix, lines.reshape(1, points, -1), last[axis])
        return last.reshape(ndim, 4, -1, *lead)

    def tail(self, interior: Array, faces: Array = None) -> Array:
        """The size of the last two coefficients of each leaf, along its worst grid line."""
        return self.backend.largest(self.last_coefficients(interior, faces)[:, 2:], (0, 1, 2))


@lru_cache(maxsize=16)
def host_leaf(p: int, ndim: int, dtype: np.dtype) -> Leaf:
    """The reference leaf on the host."""
    return Leaf(p, ndim, host(), dtype)


def _tail(p: int, _: int, points: int) -> np.ndarray:
    line = chebyshev.points(p)
    return chebyshev.last_coefficients(line if points == p else line[1:-1])


def _interior_nodes(p: int, ndim: int) -> np.ndarray:
    return traces.node_numbers(p, ndim)[: (p - 2) ** ndim]


def _corner_nodes(p: int, ndim: int) -> np.ndarray:
    return np.asarray(np.ravel_multi_index(tuple(traces.sort_points(p, ndim)[2]), (p,) * ndim))


def _face_nodes(p: int, ndim: int) -> np.ndarray:
    return traces.node_numbers(p, ndim)[(p - 2) ** ndim :]


@cache
def _ends_view(n: int, ndim: int, lead: int, axis: int) -> tuple[tuple[Any, ...], ...]:
    order = *range(lead + 1, lead + axis + 1), lead, *range(lead + axis + 1, lead + ndim)
    return (ndim, 2, *(n,) * (ndim - 1)), (*[slice(None)] * lead, axis), (*range(lead), *order)


def _points(p: int, span: str) -> slice:
    return slice(None) if span == WHOLE else slice(1, -1) if span == INNER else slice(0, p, p - 1)


def _line_matrix(p: int, _: int, name: str, old: str, new: str) -> np.ndarray:
    return _MATRICES[name](p).T[_points(p, old), _points(p, new)]


def _zero(*_: int) -> np.ndarray:
    return np.zeros(())
