"""Ice at -5 degrees melts for an hour from a wall at 20: on a line, and in a square corner.

The error is the root of the mean square, as a share of those 25 degrees. It swings as the front
crosses cells, so it is taken at three times. The line has Neumann's solution. The corner is
self-similar too, and has finite volumes on 512 cells an axis.

FiPy takes the enthalpy method of Swaminathan and Voller (1993), with BDF2: each sweep is linear in
the temperature, and moves the enthalpy, from which the next temperature follows.
"""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import hpsgpu as hps
from tests.support.fronts import Melting

from . import Contest, remembered

ICE, SIDE, END = Melting(), 0.125, 3600
RANGE, SHARES = ICE.wall - ICE.far, np.array([0.5, 0.75, 1])  # of the time, at outputs
REACH = 0.016  # the front stays within this, and graded grids are uniform there


def _points(ndim):
    return SIDE * (np.random.default_rng(0).uniform(size=(ndim, 4000)))


def _between_cells(u, widths, points):
    """Linear interpolation, to the walls too."""
    nodes = np.r_[0, widths.cumsum() - widths / 2, 2 * SIDE]
    u = np.pad(np.pad(u, (0, 1), "edge"), (1, 0), constant_values=ICE.wall)
    return RegularGridInterpolator([nodes] * u.ndim, u)(points.T) / RANGE


def reference(ndim):
    places = _points(ndim)[:, None] / SHARES[:, None] ** 0.5
    if ndim == 1:
        return ICE.exact(*places, END) / RANGE
    return remembered("corner", lambda: ICE.corner(SIDE, END, 512, *places)) / RANGE


def _widths(count, growth):
    """So many within `REACH`, and then each wider by this factor, until the side is covered."""
    widths = REACH / count * growth ** np.clip(np.arange(1000.0) - count + 1, 0, 99)
    widths = widths[: widths.cumsum().searchsorted(SIDE * 0.999) + 1]
    return np.diff(np.r_[0, widths.cumsum()[:-1], max(SIDE, widths[:-1].sum() + widths[-2])])


def ours(ndim, leaves, growth, p, steps):
    walls = dict.fromkeys(["x-", "y-"][:ndim], hps.Dirichlet(ICE.wall)) | {"*": hps.Flux(0)}
    grid = hps.Grid.from_breaks([np.r_[0, _widths(leaves, growth).cumsum()]] * ndim, p)
    solution = hps.solve(ICE.problem(grid, boundary=walls), END, END / steps, t_eval=END * SHARES)
    return lambda: (solution.at(*_points(ndim)) / RANGE, [ndim])


def with_fipy(ndim, cells, growth, steps, tolerance):
    import fipy

    h, dt, outputs = _widths(cells, growth), END / steps, []
    mesh = fipy.Grid1D(h) if ndim == 1 else fipy.Grid2D(h, h)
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
        if (step + 1) / steps in SHARES:
            outputs.append(u.value.reshape((len(h),) * ndim).copy())
    return lambda: (np.array([_between_cells(u, h, _points(ndim)) for u in outputs]), [ndim])


def _contest(ndim, own, graded, uniform):
    entrants = {
        "hpsgpu": ("melting:ours", [(ndim, *each) for each in own]),
        "FiPy": ("melting:with_fipy", [(ndim, n, 1, *more) for n, *more in uniform]),
        "FiPy, graded": ("melting:with_fipy", [(ndim, *each) for each in graded]),
    }
    return Contest("melting:reference", 1e-3, entrants, patience=1500, is_rms=True)


CONTESTS = {
    "melting": _contest(1, [(5, 4, 7, 8), (4, 4, 10, 8)], [(18, 1.15, 16, 0.01)], [(18, 16, 0.01)]),
    "corner": _contest(
        2,
        [(8, growth, 7, 12) for growth in (3, 4, 5)],
        [(36, 1.3, 24, 0.1), (36, 1.2, 24, 0.1)],
        [(36, 24, 0.1)],
    ),
}
