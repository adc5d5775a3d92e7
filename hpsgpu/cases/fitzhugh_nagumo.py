"""FitzHugh and Nagumo's spiral wave, from a broken front."""

import numpy as np

import hpsgpu as hps

RUN: dict = {"t_span": 100, "dt": 0.25}


def kinetics(u: np.ndarray) -> list:
    voltage, recovery = u
    return [voltage * (1 - voltage**2 / 3) - recovery, 0.1 * (voltage + 0.5 - 0.5 * recovery)]


def problem(leaves: int = 16, p: int = 20) -> hps.Problem:
    return hps.Problem(
        hps.Grid([(0, 100), (0, 100)], leaves, p),
        [hps.Operator(0.5), None],
        initial=lambda x, y: [2 * np.tanh((50 - x) / 5), 0.2 + 0.8 * np.tanh((50 - y) / 5)],
        boundary=[hps.Flux(0), None],
        nonlinear=kinetics,
        components=["voltage", "recovery"],
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    solution.plot()[0].figure.savefig("fitzhugh-nagumo.png")
