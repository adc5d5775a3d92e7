"""The collocation system as one sparse matrix, sharing no code with the package.

It works on the *broken* grid, where each leaf has its own copy of every point, and where
derivatives are therefore block diagonal.
"""

from functools import reduce

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.linalg import splu


def _lagrange(nodes, targets, derivative=0):
    basis = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    return chebyshev.chebval(targets, chebyshev.chebder(basis, derivative)).T


def _conservative(nodes):
    """The derivative whose inner rows sum, by Fejer's second rule, to `f[-1] - f[0]`."""
    n = len(nodes) - 1
    angles, odd = np.pi * np.arange(1, n) / n, np.arange(1, n, 2)
    weights = 4 / n * np.sin(angles) * (np.sin(np.outer(angles, odd)) / odd).sum(axis=1)
    matrix = _lagrange(nodes, nodes, 1)
    return matrix + (np.r_[-1, np.zeros(n - 1), 1] - weights @ matrix[1:-1]) / 2


def _diagonal(values):
    return sparse.diags_array(1.0 * np.ravel(values)).tocsr()


class Assembly:
    """`L u = rhs`, with coefficients that are numbers or functions of the coordinates in order.

    Args:
        breaks: The leaf edges along each axis.
        p: Points per leaf and axis.
        second: `{(a, b): coefficient}`, of `d_a (c d_b u)` or, without `divergence`, `c d_a d_b u`.
        first: `{a: coefficient}` of `d_a u`.
        zeroth: The coefficient of `u`.
        walls: Per axis `None` if periodic, else two `(alpha, beta, conormal)` for
            `alpha u + beta du/dn`, where `conormal` puts the flux in place of `du/dn`.
    """

    def __init__(self, breaks, p, second, first, zeroth, walls, divergence=True):
        d, nodes = len(breaks), chebyshev.chebpts2(p)
        counts = [len(edges) - 1 for edges in breaks]
        self.shape = [
            n * (p - 1) + (wall is not None) for n, wall in zip(counts, walls, strict=True)
        ]

        def along(matrix, axis):
            factors = [matrix if a == axis else sparse.eye_array(counts[a] * p) for a in range(d)]
            return reduce(sparse.kron, factors).tocsr()

        def spread(vectors):
            return [mesh.ravel() for mesh in np.meshgrid(*vectors, indexing="ij")]

        widths = list(map(np.diff, breaks))
        x = spread([(e[:-1, None] + np.diff(e)[:, None] * (nodes + 1) / 2).ravel() for e in breaks])
        index = spread([(np.arange(n)[:, None] * (p - 1) + np.arange(p)).ravel() for n in counts])
        normal = spread([np.tile(np.r_[-1, np.zeros(p - 2), 1], n) for n in counts])
        ends = np.abs(normal).sum(axis=0)
        point = np.ravel_multi_index(index, self.shape, mode="wrap")
        copy = sparse.csr_array((np.ones(len(point)), (np.arange(len(point)), point)))

        def at(coefficient):
            return coefficient(*x) if callable(coefficient) else np.full(len(point), coefficient)

        slope = _lagrange(nodes, nodes, 1)
        D = [along(sparse.kron(_diagonal(2 / h), slope), a) for a, h in enumerate(widths)]
        C = [
            along(sparse.kron(_diagonal(2 / h), _conservative(nodes)), a)
            for a, h in enumerate(widths)
        ]
        extrapolate = np.zeros((p, p))
        extrapolate[[0, -1], 1:-1] = _lagrange(nodes[1:-1], nodes[[0, -1]])
        corners = sum(
            along(sparse.kron(sparse.eye_array(n), extrapolate), a) for a, n in enumerate(counts)
        )
        values = (_diagonal(ends < 2) + _diagonal(ends == 2) @ corners / 2) @ copy
        slopes = [derivative @ values for derivative in D]

        # Constant second derivatives are a divergence, however they are given.
        conserves = divergence or not any(map(callable, second.values()))
        symmetric = {(b, a): c for (a, b), c in second.items()} | second
        entries = {(a, b): at(c) / (1 + (a != b)) for (a, b), c in symmetric.items()}
        entries = {axes: at(c) for axes, c in second.items()} if divergence else entries
        equation = _diagonal(at(zeroth)) @ values
        for a, coefficient in first.items():
            equation += _diagonal(at(coefficient)) @ C[a] @ values
        for (a, b), entry in entries.items():
            outer = C[a] @ _diagonal(entry) if conserves else _diagonal(entry) @ D[a]
            equation += outer @ slopes[b]
        plain = sum(_diagonal(normal[a]) @ slopes[a] for a in range(d))
        flux = sum(_diagonal(normal[a] * c) @ slopes[b] for (a, b), c in entries.items())

        rows, between = _diagonal(ends == 0) @ equation, ends == 1
        side_of = np.full(len(point), -1)
        for a, pair in enumerate(walls):
            for end, (alpha, beta, conormal) in enumerate(pair or ()):
                here = (ends == 1) & (index[a] == end * (self.shape[a] - 1))
                between = between & ~here
                side_of[here] = 2 * a + end
                rows += _diagonal(here * at(alpha)) @ values
                rows += _diagonal(here * at(beta)) @ (flux if conormal else plain)
        rows += _diagonal(between) @ (flux if conserves else plain)

        self.unknowns, origin = np.unique(point[ends < 2], return_index=True)
        self.matrix = (copy.T @ rows).tocsr()[self.unknowns][:, self.unknowns].tocsc()
        self.matrix.eliminate_zeros()
        self.x = [c[ends < 2][origin] for c in x]
        self.interior, self.side = ends[ends < 2][origin] == 0, side_of[ends < 2][origin]

    def right_hand_side(self, rhs, values):
        """`values` has one function for each side."""
        total = np.where(self.interior, rhs(*self.x), 0)
        return total + sum((self.side == s) * value(*self.x) for s, value in enumerate(values))

    def solve(self, rhs, values):
        b = self.right_hand_side(rhs, values)
        scale = _diagonal(1 / abs(self.matrix).max(axis=1).toarray())
        return splu(
            (scale @ self.matrix).astype(np.result_type(b, self.matrix.dtype)).tocsc()
        ).solve(scale @ b)

    def pick(self, u):
        """The unknowns' values in an array on the grid."""
        return u[np.unravel_index(self.unknowns, self.shape)]
