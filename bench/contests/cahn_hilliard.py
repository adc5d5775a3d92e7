"""Cahn-Hilliard with kappa = 0.02 in a closed unit square, to t = 0.1, when `c` has unmixed."""

import numpy as np
from scipy import fft

import hpsgpu as hps
from hpsgpu.cases.spinodal import mixture

from . import SAMPLES, Contest, fourier, remembered

KAPPA, END = 0.02, 0.1


def initial(x, y):
    return 0.1 + 0.4 * np.cos(np.pi * x) * np.cos(np.pi * y) + 0.2 * np.cos(np.pi * x)


def _by_cosines(n, steps):
    def nonlinear(v):
        c = fft.idctn(v, norm="forward")
        return -squares * fft.dctn(c * c * c - c, norm="forward")

    x, k = (np.arange(n) + 0.5) / n, np.pi * np.arange(n)
    squares, start = k[:, None] ** 2 + k**2, fft.dctn(initial(x[:, None], x), norm="forward")
    return fourier.etdrk4(-KAPPA * squares**2, nonlinear, start, END / steps, steps)


def _sum(amplitudes, x, y):
    k = np.arange(len(amplitudes))
    along_x, along_y = (np.cos(np.pi * np.outer(c, k)) * (2 - (k == 0)) for c in (x, y))
    return ((along_x @ amplitudes) * along_y).sum(axis=1)


def reference(x, y):
    return _sum(remembered("cahn-hilliard", lambda: _by_cosines(48, 8000)), x, y)


def with_cosines(n, steps):
    amplitudes = _by_cosines(n, steps)
    return lambda: (_sum(amplitudes, *SAMPLES), SAMPLES)


def ours(leaves, p, steps):
    problem = mixture(hps.Grid([(0, 1)] * 2, leaves, p), KAPPA, initial)
    solution = hps.solve(problem, END, END / steps, t_eval=[END])
    return lambda: (solution.at(*SAMPLES)[-1, 0], SAMPLES)


def with_fipy(cells, steps):
    """BDF2, with the cubic linearized about an extrapolation: second order, one solve a step."""
    import fipy

    mesh = fipy.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells)
    points = mesh.cellCenters.value
    c = fipy.CellVariable(mesh=mesh, value=initial(*points), hasOld=True)
    mu, near = (fipy.CellVariable(mesh=mesh, value=0.0) for _ in range(2))
    potential = fipy.ImplicitSourceTerm(3 * near**2 - 1, var=c) - 2 * near**3
    equations = (fipy.TransientTerm(var=c) == fipy.DiffusionTerm(1.0, var=mu)) & (
        fipy.ImplicitSourceTerm(1.0, var=mu) == potential - fipy.DiffusionTerm(KAPPA, var=c)
    )
    before = c.value.copy()
    for step in range(steps):
        now = c.value.copy()
        c.value = (4 * now - before) / 3
        c.updateOld()
        near.value = c.value = 2 * now - before
        before = now
        equations.solve(dt=END / steps * (2 / 3 if step else 1), solver=fipy.LinearLUSolver())
    return lambda: (c.value, points)


def with_pypde(cells):
    """Euler steps near their stability limit, compiled by numba."""
    import pde

    grid = pde.CartesianGrid([(0, 1)] * 2, cells)
    points = grid.cell_coords.reshape(-1, 2).T
    state = pde.ScalarField(grid, initial(*points).reshape(grid.shape))
    dt = 1.9 / (64 * KAPPA * cells**4 + 16 * cells**2)
    result = pde.CahnHilliardPDE(KAPPA).solve(state, END, dt, tracker=None, adaptive=False)
    return lambda: (result.data.ravel(), points)


CONTESTS = {
    "cahn-hilliard": Contest(
        "cahn_hilliard:reference",
        1e-4,
        {
            "hpsgpu": ("cahn_hilliard:ours", [(2, p, n) for p in (10, 12) for n in (2, 3, 4)]),
            "cosine transform": (
                "cahn_hilliard:with_cosines",
                [(n, steps) for n in (12, 16) for steps in (10, 14, 20)],
            ),
            "FiPy": ("cahn_hilliard:with_fipy", [(128, 150)]),
            "py-pde": ("cahn_hilliard:with_pypde", [(94,)]),
        },
    )
}
