"""Nagumo's equation: two patches of a stable state grow and merge. Leaves follow their fronts."""

import numpy as np

import hpsgpu as hps

WIDTH, THRESHOLD = 0.008, 0.1
RUN: dict = {"t_span": 45, "dt": 0.5, "refine": 1e-3}


def patch(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(2.5 * (0.01 - x**2 - y**2) / WIDTH)) / 2


def problem(leaves: int = 2, p: int = 12) -> hps.Problem:
    return hps.Problem(
        hps.Grid([(0, 1), (0, 1)], leaves, p),
        hps.Operator(WIDTH**2 / 2),
        initial=lambda x, y: patch(x - 0.33, y - 0.38) + patch(x - 0.68, y - 0.6),
        nonlinear=lambda u: u * (1 - u) * (u - THRESHOLD),
        boundary=hps.Flux(0),
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN, t_eval=np.linspace(0, RUN["t_span"], 5))
    solution.plot(leaves=True).figure.savefig("invasion.png")
