"""`u_t = 0.01 Laplacian(u) + u - u^3` to t = 2, with the period `2 pi`.

The solution is even in `y`, so it also solves the channel `0 < y < pi` with closed walls.
"""

import logging
import os
from functools import cache

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

import hpsgpu as hps

from ..tools import CORES
from . import SAMPLES, Contest, fourier, remembered

DIFFUSION, END, TURN = 0.01, 2, 2 * np.pi
POINTS = SAMPLES * [[TURN], [np.pi]]


def initial(x, y):
    return 0.5 * np.sin(x) * np.cos(y) + 0.3 * np.cos(2 * x + 1) * np.cos(2 * y) + 0.1


def reference(x, y):
    return fourier.interpolate(remembered("allen-cahn", lambda: _by_fft(256, 400, 1)), x, y)


def _ours(grid, boundary, method, steps):
    problem = hps.Problem(
        grid,
        hps.Operator(DIFFUSION),
        initial=initial,
        boundary=boundary,
        nonlinear=lambda u: u - u * u * u,
    )
    solution = hps.solve(problem, END, END / steps, method=method)
    return lambda: (solution.at(*POINTS)[-1], POINTS)


def periodic(leaves, p, method, steps):
    return _ours(hps.Grid([(0, TURN)] * 2, leaves, p, periodic=True), None, method, steps)


def channel(leaves, p, method, steps):
    grid = hps.Grid([(0, TURN), (0, np.pi)], (leaves, leaves // 2), p, periodic=(True, False))
    return _ours(grid, hps.Flux(0), method, steps)


def _by_fft(n, steps, workers):
    def cube(v):
        u = fft.irfft2(v, workers=workers)
        return fft.rfft2(u - u * u * u, workers=workers)

    x, k = np.arange(n) * TURN / n, fft.fftfreq(n, 1 / n)
    rates = -DIFFUSION * (k[:, None] ** 2 + k[: n // 2 + 1] ** 2)
    start = fft.rfft2(initial(x[:, None], x))
    return fft.irfft2(fourier.etdrk4(rates, cube, start, END / steps, steps))


def scipy_fft(*settings):
    u = _by_fft(*settings)
    return lambda: (fourier.interpolate(u, *POINTS), POINTS)


@cache  # so that the time to compile is not counted
def _compiled(n, steps):
    import jax

    jax.config.update("jax_enable_x64", True)
    import exponax

    stepper = exponax.stepper.reaction.AllenCahn(
        2, TURN, n, END / steps, diffusivity=DIFFUSION, order=4, dealiasing_fraction=1
    )
    return jax.jit(exponax.repeat(stepper, steps))


def with_exponax(n, steps):
    x = np.arange(n) * TURN / n
    u = np.asarray(_compiled(n, steps)(initial(x[:, None], x)[None]))[0]
    return lambda: (fourier.interpolate(u, *POINTS), POINTS)


def with_dedalus(nx, ny, method, steps):
    logging.disable(logging.WARNING)
    os.environ["OMP_NUM_THREADS"] = "1"  # as Dedalus advises
    threadpool_limits(1)
    import dedalus.public as d3

    coordinates = d3.CartesianCoordinates("x", "y")
    dist = d3.Distributor(coordinates, dtype=float)
    along = d3.RealFourier(coordinates["x"], nx, (0, TURN))
    across = d3.Chebyshev(coordinates["y"], ny, (0, np.pi))
    u, taus = dist.Field(bases=(along, across)), [dist.Field(bases=along) for _ in range(2)]
    lifted = [d3.Lift(tau, across.derivative_basis(2), -1 - i) for i, tau in enumerate(taus)]
    slope = d3.Differentiate(u, coordinates["y"])
    problem = d3.IVP([u, *taus])
    linear = d3.TimeDerivative(u) - DIFFUSION * d3.lap(u) + lifted[0] + lifted[1]
    problem.add_equation((linear, u - u * u * u))
    for wall in (0, np.pi):
        problem.add_equation((slope(y=wall), 0))
    solver, (x, y) = problem.build_solver(getattr(d3, method)), dist.local_grids(along, across)
    u["g"] = initial(x, y)
    dt = END / steps
    # A multistep method starts at first order, so its first steps are short.
    start = dt / 1.3 ** np.arange(22, 0, -1) if method == "SBDF4" else []
    for size in [*start, *[(END - sum(start)) / steps] * steps]:
        solver.step(size)
    return lambda: (u["g"].ravel(), [c.ravel() for c in np.broadcast_arrays(x, y)])


# On the periodic box, each entrant's list holds the fewest steps that reach the goal.
_OURS = [
    (leaves, p, method, steps)
    for leaves, p in ((4, 50), (6, 34))
    for method, steps in (("ARK5(4)8L[2]SAb", 25), ("ARK5(4)8L[2]SAb", 26), ("ARK4(3)7L[2]SA", 38))
]
_FFT = [(n, 55, workers) for n in (136, 140, 144) for workers in (1, CORES)]
CONTESTS = {
    "allen-cahn-periodic": Contest(
        "allen_cahn:reference",
        1e-8,
        {
            "hpsgpu": ("allen_cahn:periodic", _OURS),
            "SciPy's FFT": ("allen_cahn:scipy_fft", _FFT),
            "exponax": ("allen_cahn:with_exponax", [(140, 86), (144, 85)]),
        },
    ),
    "allen-cahn-channel": Contest(
        "allen_cahn:reference",
        1e-8,
        {
            "hpsgpu": ("allen_cahn:channel", _OURS),
            "Dedalus": ("allen_cahn:with_dedalus", [(140, 112, "SBDF4", n) for n in (270, 300)]),
        },
    ),
}
