"""A narrow torch crosses a closed unit square, whose diffusion grows with the temperature."""

import numpy as np

import hpsgpu as hps

from . import SAMPLES, Contest, conduction, remembered

WIDTH, END = 0.012, 0.5
# Half of them lie in the torch's wake, where the error is.
POINTS = np.hstack([SAMPLES[:, :200], [[0.41], [0.31]] + 0.14 * SAMPLES[:, 200:]])


def diffusion(u):
    return 0.01 * (1 + u * u)


def torch(t, x, y, lib=np):
    along = lib.exp(-(((x - 0.2 - 0.6 * t) / WIDTH) ** 2))
    across = lib.exp(-(((y - 0.3 - 0.4 * t * t) / WIDTH) ** 2))
    return 150 * t * t / (0.01 + t * t) * along * across


def _solved(leaves, p, steps):
    grid = hps.Grid([(0, 1)] * 2, leaves, p)
    operator = hps.Operator(diffusion)
    problem = hps.Problem(grid, operator, initial=0, source=torch, boundary=hps.Flux(0))
    return hps.solve(problem, END, END / steps)


def reference(x, y):
    """Ours on a far finer grid; that the peer converges to it confirms it."""
    grid = hps.Grid([(0, 1)] * 2, 28, 16)
    return grid.interpolate(remembered("welding", lambda: _solved(28, 16, 300).u[-1]), x, y)


def ours(leaves, p, steps):
    solution = _solved(leaves, p, steps)
    return lambda: (solution.at(*POINTS)[-1], POINTS)


def with_ngsolve(leaves, p, steps, refresh):
    from ..solvers.ngsolve import ngs

    def source(t):
        return torch(t, ngs.x, ngs.y, ngs)

    return conduction.by_newton(
        leaves, p, END / steps, steps, refresh, 0, diffusion, source, 1e-5, POINTS
    )


CONTESTS = {
    "welding": Contest(
        "welding:reference",
        1e-5,
        {
            "hpsgpu": ("welding:ours", [(17, 16, 110), (18, 16, 110)]),
            "NGSolve": ("welding:with_ngsolve", [(20, 14, 120, 3)]),
        },
        patience=1200,
    )
}
