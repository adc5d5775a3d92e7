"""A stiff pair from electrodynamics, the example pdex4 of MATLAB's documentation."""

import numpy as np

import hpsgpu as hps

RUN: dict = {"t_span": 2}


def exchange(u: np.ndarray) -> list:
    difference = u[0] - u[1]
    rate = np.exp(5.73 * difference) - np.exp(-11.46 * difference)
    return [-rate, rate]


def problem(leaves: int = 6, p: int = 16) -> hps.Problem:
    """The leaves shrink towards both walls, where the reaction makes layers."""
    breaks = (1 - np.cos(np.pi * np.linspace(0, 1, leaves + 1))) / 2
    closed = hps.Flux(0)
    return hps.Problem(
        hps.Grid.from_breaks(breaks, p),
        [hps.Operator(0.024), hps.Operator(0.17)],
        initial=[1, 0],
        boundary=[{"x-": closed, "x+": hps.Dirichlet(1)}, {"x-": hps.Dirichlet(0), "x+": closed}],
        implicit=exchange,
        components=2,
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN, t_eval=np.linspace(0, RUN["t_span"], 5))
    solution.plot()[0].figure.savefig("stiff-pair.png")
