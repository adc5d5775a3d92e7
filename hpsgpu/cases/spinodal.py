"""Spinodal decomposition: Cahn and Hilliard's equation unmixes a nearly uniform blend."""

import numpy as np

import hpsgpu as hps

KAPPA = 1e-3
RUN: dict = {"t_span": 0.04, "rtol": 1e-4}


def noise(x: np.ndarray, y: np.ndarray) -> np.ndarray | float:
    """Random, but smooth enough for the grid and level at the walls."""
    sizes = np.ndenumerate(np.random.default_rng(1).normal(size=(9, 9)))
    return 0.01 * sum(a * np.cos(i * np.pi * x) * np.cos(j * np.pi * y) for (i, j), a in sizes)


def mixture(grid: hps.Grid, kappa: float, initial: object) -> hps.Problem:
    """`c_t = Laplacian(mu)`, with the chemical potential `mu = c^3 - c - kappa Laplacian(c)`."""
    return hps.Problem(
        grid,
        [{"mu": hps.Operator(1)}, {"c": hps.Operator(kappa)}],
        components=["c", "mu"],
        capacity=[1, 0],
        implicit=lambda u: [0, u[1] - (u[0] * u[0] * u[0] - u[0])],
        initial=[initial, 0],
        boundary=hps.Flux(0),
    )


def problem(leaves: int = 8, p: int = 16) -> hps.Problem:
    return mixture(hps.Grid([(0, 1), (0, 1)], leaves, p), KAPPA, noise)


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    solution.plot()[0].figure.savefig("spinodal.png")
