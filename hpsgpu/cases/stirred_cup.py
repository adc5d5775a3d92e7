"""A drop of dye in a round cup, whose middle turns faster than its edge."""

import numpy as np

import hpsgpu as hps

RUN: dict = {"t_span": 4, "dt": 0.025}


def problem(leaves: int = 6, p: int = 16) -> hps.Problem:
    disc = [(0, 1), (0, 2 * np.pi)]
    return hps.Problem(
        hps.Grid(disc, (leaves, 2 * leaves), p, periodic=(False, True), coordinates="polar"),
        hps.Operator(3e-4, velocity=[0, lambda r: 4 * r * (1 - r**2)]),
        initial=lambda x, y: np.exp(-16 * (x - 0.5) ** 2 - 30 * y**2),
        boundary=hps.Flux(0),
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    solution.plot().figure.savefig("stirred-cup.png")
