"""The gallery's stiff pair (pdex4) at t = 2, beside the method of lines on SciPy's integrators."""

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import hpsgpu as hps
from hpsgpu.cases import pdex4

from . import Contest, remembered

POINTS = np.linspace(0, 1, 41)


def reference(x):
    fine = pdex4.problem(10, 18)
    u = remembered("pdex4", lambda: hps.solve(fine, 2, rtol=1e-9, t_eval=[2]).u[-1])
    return fine.grid.interpolate(u, x)


def ours(leaves, p, method, rtol):
    solution = hps.solve(pdex4.problem(leaves, p), 2, rtol=rtol, method=method, t_eval=[2])
    return lambda: (solution.at(POINTS)[-1], [POINTS])


def with_scipy(points, grading, method, rtol):
    """Central differences on a grid that is finer at the walls, with the exact sparse Jacobian."""
    s = np.linspace(0, 1, points)
    x = s - grading * np.sin(2 * np.pi * s) / (2 * np.pi)
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(points - 1, points))
    volumes = abs(difference).T @ np.diff(x) / 2
    second = -sparse.diags_array(1 / volumes) @ difference.T
    second = second @ sparse.diags_array(1 / np.diff(x)) @ difference
    free = np.ones(2 * points)
    free[[1, -2]] = 0
    free = sparse.diags_array(free)
    linear = (free @ sparse.kron(second, np.diag([0.024, 0.17]))).tocsr()
    gap = sparse.kron(sparse.eye_array(points), [[1.0, -1.0]]).tocsr()
    spread = -(free @ gap.T).tocsr()

    def rate(t, u):
        d = u[::2] - u[1::2]
        return linear @ u + spread @ (np.exp(5.73 * d) - np.exp(-11.46 * d))

    def jacobian(t, u):
        d = u[::2] - u[1::2]
        slope = 5.73 * np.exp(5.73 * d) + 11.46 * np.exp(-11.46 * d)
        return linear + spread @ sparse.diags_array(slope) @ gap

    start = np.tile([1.0, 0.0], points)
    found = solve_ivp(rate, (0, 2), start, method, [2], jac=jacobian, rtol=rtol, atol=rtol)
    return lambda: (CubicSpline(x, found.y[:, -1].reshape(-1, 2))(POINTS).T, [POINTS])


_OURS = [(n, p, "ARK4(3)6L[2]SA", r) for n, p in ((5, 14), (6, 12), (6, 14)) for r in (1e-2, 1e-3)]
_SCIPY = [(n, 0.9, *rest) for n in (1200, 1500, 1800) for rest in (("Radau", 1e-4), ("BDF", 1e-6))]
CONTESTS = {
    "stiff-pair": Contest(
        "stiff_pair:reference",
        1e-6,
        {"hpsgpu": ("stiff_pair:ours", _OURS), "SciPy": ("stiff_pair:with_scipy", _SCIPY)},
    )
}
