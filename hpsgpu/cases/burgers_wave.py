"""A travelling wave of Burgers' equations for the velocity `(u, v)`."""

import numpy as np

import hpsgpu as hps

VISCOSITY = 0.1
RUN: dict = {"t_span": 2, "dt": 0.0125}


def exact(t: float, x: np.ndarray, y: np.ndarray) -> list:
    front = 1 / (4 + 4 * np.exp((4 * y - 4 * x - t) / (32 * VISCOSITY)))
    return [3 / 4 - front, 3 / 4 + front]


def flow(grid: hps.Grid, viscosity: float, initial: object, wall: object) -> hps.Problem:
    return hps.Problem(
        grid,
        hps.Operator(viscosity),
        initial=initial,
        boundary=hps.Dirichlet(wall),
        nonlinear=lambda u, ux, uy: -u[0] * ux - u[1] * uy,
        components=["u", "v"],
    )


def problem(leaves: int = 8, p: int = 21) -> hps.Problem:
    grid = hps.Grid([(0, 1), (0, 1)], leaves, p)
    return flow(grid, VISCOSITY, initial=lambda x, y: exact(0, x, y), wall=exact)


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    print("error:", abs(solution.u[-1] - exact(solution.t[-1], *solution.grid.points())).max())
    solution.plot()[0].figure.savefig("burgers-wave.png")
