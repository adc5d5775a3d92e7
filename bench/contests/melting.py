"""Ice at -5 degrees melts for an hour from a wall at 20: on a line, and in a square corner.

The error is the root of the mean square, as a share of those 25 degrees. The line has Neumann's
solution. The corner has finite volumes on 640 cells an axis, in explicit steps.

FiPy takes the enthalpy method of Swaminathan and Voller (1993), with BDF2: each sweep is linear in
the temperature, and moves the enthalpy, from which the next temperature follows.
"""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import hpsgpu as hps
from tests.support.fronts import Melting

from . import SAMPLES, Contest, remembered

ICE, SIDE, END = Melting(), 0.1, 3600
RANGE = ICE.wall - ICE.far


def _points(ndim):
    return [SIDE * (np.arange(2000) + 0.5) / 2000] if ndim == 1 else list(SIDE * SAMPLES)


def _between_cells(u, ndim):
    """Linear interpolation, to the walls too."""
    nodes = SIDE * np.r_[0, (np.arange(len(u)) + 0.5) / len(u), 1]
    u = np.pad(np.pad(u, (0, 1), "edge"), (1, 0), constant_values=ICE.wall)
    return RegularGridInterpolator([nodes] * ndim, u)(np.transpose(_points(ndim)))


def reference(*points):
    if len(points) == 1:
        return ICE.exact(*points, END) / RANGE
    return _between_cells(remembered("corner", lambda: ICE.corner(SIDE, END, 640)), 2) / RANGE


def ours(ndim, leaves, p, steps):
    walls = dict.fromkeys(["x-", "y-"][:ndim], hps.Dirichlet(ICE.wall)) | {"*": hps.Flux(0)}
    problem = ICE.problem(hps.Grid([(0, SIDE)] * ndim, leaves, p), boundary=walls)
    solution = hps.solve(problem, END, END / steps)
    return lambda: (solution.at(*_points(ndim))[-1] / RANGE, _points(ndim))


def with_fipy(ndim, cells, steps, tolerance):
    import fipy

    h, dt = SIDE / cells, END / steps
    mesh = fipy.Grid1D(h, cells) if ndim == 1 else fipy.Grid2D(h, h, cells, cells)
    u, slope, rest = (fipy.CellVariable(mesh, value=float(ICE.far)) for _ in range(3))
    u.constrain(ICE.wall, mesh.facesLeft if ndim == 1 else mesh.facesLeft | mesh.facesBottom)
    equation = fipy.DiffusionTerm(ICE.k) - fipy.ImplicitSourceTerm(slope) + rest
    solver = fipy.LinearLUSolver(tolerance=1e-12)
    held = before = ICE.enthalpy(u.value)
    for step in range(steps):
        base, rate = ((4 * held - before) / 3, 1.5 / dt) if step else (held, 1 / dt)
        before = held
        for _ in range(100):
            start = u.value.copy()
            capacity = ICE.capacity + ICE.latent / ICE.width * (abs(start) < ICE.width / 2)
            slope.value, rest.value = rate * capacity, rate * (capacity * start + base - held)
            equation.solve(u, solver=solver)
            held, linear = held + capacity * (u.value - start), u.value.copy()
            u.value = ICE.temperature(held)
            if abs(u.value - linear).max() < tolerance * RANGE:
                break
    return lambda: (_between_cells(u.value.reshape((cells,) * ndim), ndim) / RANGE, _points(ndim))


def _contest(ndim, own, fipy):
    entrants = {
        "hpsgpu": ("melting:ours", [(ndim, *each) for each in own]),
        "FiPy": ("melting:with_fipy", [(ndim, *each) for each in fipy]),
    }
    return Contest("melting:reference", 1e-3, entrants, patience=1500, is_rms=True)


CONTESTS = {
    "melting": _contest(1, [], []),
    "corner": _contest(2, [], []),
}
