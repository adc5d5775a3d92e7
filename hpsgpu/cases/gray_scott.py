"""The Gray-Scott reaction on a periodic square: two seeds grow into a labyrinth."""

import numpy as np

import hpsgpu as hps

FEED, KILL = 0.04, 0.06
RUN: dict = {"t_span": 3000, "dt": 4}


def seeds(x: np.ndarray, y: np.ndarray) -> list:
    spots = sum(
        np.exp(-40 * np.sin(np.pi * (x - a)) ** 2 - 25 * np.sin(np.pi * (y - b)) ** 2)
        for a, b in [(0.35, 0.4), (0.8, 0.7)]
    )
    return [1 - spots / 2, spots / 2]


def reaction(u: np.ndarray) -> list:
    rate = u[0] * u[1] ** 2
    return [FEED * (1 - u[0]) - rate, rate - (FEED + KILL) * u[1]]


def problem(leaves: int = 12, p: int = 20) -> hps.Problem:
    grid = hps.Grid([(0, 1), (0, 1)], leaves, p, periodic=True)
    operators = [hps.Operator(2e-5), hps.Operator(1e-5)]
    return hps.Problem(grid, operators, initial=seeds, nonlinear=reaction, components=["u", "v"])


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    solution.plot()[0].figure.savefig("gray-scott.png")
