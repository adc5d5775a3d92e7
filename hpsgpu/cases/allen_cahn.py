"""Two phases that separate, in a box with insulated walls."""

import numpy as np

import hpsgpu as hps

RIPPLES = (3, 2, 0.2), (5, 4, 0.15), (1, 6, -0.15), (6, 1, 0.1)  # two wave numbers, and a size
RUN: dict = {"t_span": 20}


def problem(leaves: int = 12, p: int = 16) -> hps.Problem:
    return hps.Problem(
        hps.Grid([(0, 1), (0, 1)], leaves, p),
        hps.Operator(3e-4),
        initial=lambda x, y: sum(
            a * np.cos(i * np.pi * x) * np.cos(j * np.pi * y) for i, j, a in RIPPLES
        ),
        boundary=hps.Flux(0),
        nonlinear=lambda u: u - u * u * u,
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    solution.plot().figure.savefig("allen-cahn.png")
