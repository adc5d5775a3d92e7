"""Can Burgers' equation keep full order under moving boundary values?

The corrected boundary values need the nonlinear term `G` on the wall, and with derivatives in it
the data does not give that. This tries three sources of `G` on the travelling wave:

- exact: from the known solution, as a yardstick;
- history: extrapolated from the run's own last three steps;
- shadow: interpolated from a second, uncorrected run, so that nothing feeds back.
"""

from functools import partial

import numpy as np
from hpsgpu.spectral.chebyshev import interpolation

import hpsgpu as hps
from hpsgpu.cases.burgers import _advection

from .tools import report

END = 2


def wave(viscosity, t, x, y):
    front = (1 - np.tanh((4 * y - 4 * x - t) / (64 * viscosity))) / 8
    return np.array([3 / 4 - front, 3 / 4 + front])


def error(viscosity, steps, source):
    grid, exact, dt = hps.Grid([(0, 1)] * 2, 4, 18), partial(wave, viscosity), END / steps
    problem = hps.Problem(
        grid,
        hps.Operator(viscosity),
        initial=partial(exact, 0),
        boundary=hps.Dirichlet(exact),
        nonlinear=_advection,
        components=2,
    )
    stepper = hps.Stepper(problem, dt, formulation="stage" if source == "stage" else "corrected")
    scheme, tableau = stepper._scheme, stepper._scheme.tableau
    walls, given = scheme.equation.walls.points(slice(None)), scheme._boundary

    def on_walls(u):
        return _advection(u, *grid.gradient(u))[:, None, *walls]

    known = [on_walls(stepper.u)]  # G at the ends of steps
    if source == "shadow":
        shadow = hps.Stepper(problem, dt, formulation="stage")
        known += [shadow.step() or on_walls(shadow.u) for _ in range(steps)]

    def boundary(t, dt):
        n = round(t / dt)
        if source == "exact":
            slopes = np.array([on_walls(exact(t + c * dt, *grid.mesh())) for c in tableau.c])
        else:
            last = n if source == "history" else min(max(n + 2, 3), steps)
            used = np.arange(max(0, last - 2 - (source == "shadow")), last + 1)
            weights = interpolation(1.0 * used, n + tableau.c)
            slopes = np.tensordot(weights, [known[i] for i in used], 1)
        return given(t, dt) + dt * np.tensordot(tableau.a_hat - tableau.a, slopes, 1)

    if source not in ("stage", "corrected"):
        scheme._boundary = boundary
    for _ in range(steps):
        stepper.step()
        if source == "history":
            known.append(on_walls(stepper.u))
    return float(np.abs(stepper.u - exact(END, *grid.mesh())).max())


if __name__ == "__main__":
    np.seterr(all="ignore")
    sources = "stage", "corrected", "exact", "history", "shadow"
    rows = [
        {"viscosity": viscosity, "steps": n} | {s: error(viscosity, n, s) for s in sources}
        for viscosity in (0.1, 0.02, 0.01)
        for n in (4, 6, 10, 14, 20, 28, 40, 80, 160, 320)
    ]
    report("burgers-order", rows)
