"""A steel plate with three round bores, in SI units and degrees Celsius."""

import numpy as np

import hpsgpu as hps

CONDUCTIVITY, CAPACITY, PITCH = 45, 3.7e6, 0.04  # W / (m K), J / (m^3 K), m
BORES = {  # x, y and radius, m
    "oil 1": (0.020, 0.020, 0.008),
    "oil 2": (0.058, 0.022, 0.010),
    "water": (0.1, 0.018, 0.006),
}
RUN: dict = {"t_span": 120}


def plate(p: int, pitch: float = PITCH) -> hps.Mesh:
    """Three squares, each of four quadrilaterals round its bore."""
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
    return hps.Mesh(points, cells, p, walls=walls, curves=curves)


def problem(leaves: int = 2, p: int = 12) -> hps.Problem:
    """`leaves` counts those along an edge of a cell, and is rounded up to a power of two."""
    oil, water = hps.Robin(900, CONDUCTIVITY, 900 * 180), hps.Robin(4000, CONDUCTIVITY, 4000 * 20)
    return hps.Problem(
        plate(p).refined(levels=(leaves - 1).bit_length()),
        hps.Operator(CONDUCTIVITY),
        capacity=CAPACITY,
        initial=20,
        boundary={"oil 1": oil, "oil 2": oil, "water": water, "*": hps.Flux(0)},
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    solution.plot(leaves=True).figure.savefig("heated-plate.png")
