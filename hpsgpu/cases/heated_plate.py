"""A steel plate with three round bores, in SI units and degrees Celsius.

Hot oil flows through the first two, and cooling water through the third.
"""

import numpy as np

from .. import Flux, Mesh, Operator, Problem, Robin
from .case import Case

CONDUCTIVITY, CAPACITY, PITCH = 45, 3.7e6, 0.04
BORES = {
    "oil 1": (0.020, 0.020, 0.008),
    "oil 2": (0.058, 0.022, 0.010),
    "water": (0.1, 0.018, 0.006),
}


def plate(p: int, pitch: float = PITCH) -> Mesh:
    """Three squares, each of four quadrilaterals round its bore, which is `x, y, radius`."""
    points = [(pitch * i, pitch * j) for j in (0, 1) for i in range(4)]
    cells, walls, curves = [], {}, {}
    for k, (name, bore) in enumerate(BORES.items()):
        a, b, radius = np.multiply(bore, pitch / PITCH)
        outer, inner = [k, k + 1, k + 5, k + 4], range(len(points), len(points) + 4)
        angles = [np.arctan2(points[n][1] - b, points[n][0] - a) for n in outer]
        points += [(a + radius * np.cos(angle), b + radius * np.sin(angle)) for angle in angles]
        cells += [(outer[n - 1], outer[n], inner[n], inner[n - 1]) for n in range(4)]
        walls[name] = [(inner[n - 1], inner[n]) for n in range(4)]
        curves[name] = lambda x, y, a=a, b=b, radius=radius: np.hypot(x - a, y - b) - radius
    return Mesh(points, cells, p, walls=walls, curves=curves)


def _problem(leaves: int, p: int) -> Problem:
    """`leaves` counts those along an edge of a cell, and is rounded up to a power of two."""
    oil, water = Robin(900, CONDUCTIVITY, 900 * 180), Robin(4000, CONDUCTIVITY, 4000 * 20)
    return Problem(
        plate(p).refined(levels=(leaves - 1).bit_length()),
        Operator(CONDUCTIVITY),
        capacity=CAPACITY,
        initial=20,
        boundary={"oil 1": oil, "oil 2": oil, "water": water, "*": Flux(0)},
    )


CASE = Case("2D plate with round bores, on a mesh", _problem, leaves=2, p=12, dt=None, t_end=120)
