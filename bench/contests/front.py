"""A front of Nagumo's equation crosses the unit square, at 30 degrees to its sides.

    u_t = (w^2 / 2) Laplacian(u) + u (1 - u) (u - a),        u = 1 / (1 + exp((n . x - s(t)) / w)).

It is `w` wide, and moves at `(1/2 - a) w`. The walls take the exact values. The contest is between
`refine` and uniform grids. Each side's settings are the quickest found whose true error meets
the goal. The thinner front takes a quarter of an hour.
"""

import numpy as np
from scipy.special import expit

import hpsgpu as hps

from . import SAMPLES, Contest

THRESHOLD, NORMAL = 0.1, (np.cos(np.pi / 6), np.sin(np.pi / 6))
PLACES = np.linspace(0.15, 1.2, 4)  # of the front along its normal: at the start, and at outputs


def exact(width, place, x, y):
    return expit((place - NORMAL[0] * x - NORMAL[1] * y) / width)


def _points(width):
    """For each output, its number and points: all over the square, and more within the front."""
    along, across = np.linspace(-1, 1, 1500), np.resize(8 * width * (SAMPLES[0] - 0.5), 1500)
    found = []
    for number, s in enumerate(PLACES[1:, None] + across):
        near = np.array([s * NORMAL[0] - along * NORMAL[1], s * NORMAL[1] + along * NORMAL[0]])
        points = np.hstack([SAMPLES, near[:, ((near > 0) & (near < 1)).all(axis=0)]])
        found.append(np.vstack([np.full(points.shape[1], number), points]))
    return np.hstack(found)


def reference(width, number, x, y):
    return exact(width, PLACES[1 + number.astype(int)], x, y)


def _run(width, leaves, p, steps, **options):
    speed = (0.5 - THRESHOLD) * width
    times, (number, x, y) = (PLACES[1:] - PLACES[0]) / speed, _points(width)
    problem = hps.Problem(
        hps.Grid([(0, 1), (0, 1)], leaves, p),
        hps.Operator(width**2 / 2),
        initial=lambda x, y: exact(width, PLACES[0], x, y),
        nonlinear=lambda u: u * (1 - u) * (u - THRESHOLD),
        boundary=hps.Dirichlet(lambda t, x, y: exact(width, PLACES[0] + speed * t, x, y)),
    )
    solution = hps.solve(problem, times[-1], times[-1] / steps, t_eval=times, **options)
    return lambda: (solution.at(x, y)[number.astype(int), np.arange(len(x))], (width, number, x, y))


def uniform(width, nx, ny, p, steps):
    return _run(width, (nx, ny), p, steps)


def refining(width, p, refine, steps):
    return _run(width, 2, p, steps, refine=refine)


def _contest(width, refined, grids):
    steps = 3 * round(1900 * (0.004 / width) ** 1.3)  # their errors add up over the widths crossed
    entrants = {
        "hpsgpu": ("front:refining", [(width, *each, steps) for each in refined]),
        "hpsgpu, uniform": ("front:uniform", [(width, *each, steps) for each in grids]),
    }
    return Contest("front:reference", 1e-6, entrants, patience=3000)


CONTESTS = {
    "front": _contest(0.004, [(22, 1e-5)], [(20, 12, 28), (32, 16, 21)]),
    "thin-front": _contest(0.002, [(24, 3e-6)], [(40, 24, 28)]),
}
