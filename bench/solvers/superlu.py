"""SuperLU on hpsgpu's collocation system, as the tests assemble it. Assembly is not timed."""

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

from tests.support.assembly import Assembly

from . import STEP


def prepare(problem):
    d = problem.ndim
    second = {(a, a): lambda *x: -STEP * problem.c(*x) + 0 * x[0] for a in range(d)}
    breaks, walls = [np.linspace(0, 1, problem.leaves + 1)] * d, [[(1, 0, False)] * 2] * d
    system = Assembly(breaks, problem.p, second, {}, 1, walls, divergence=False)
    scale = diags_array(1 / system.matrix.diagonal())
    source = system.right_hand_side(problem.source, [problem.exact] * 2 * d)
    return (scale @ system.matrix).tocsc(), scale @ source, system.x


def build(problem, prepared):
    matrix, source, _ = prepared
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda: factors.solve(source)


def error(problem, prepared, u):
    return np.abs(u - problem.exact(*prepared[2])).max()
