"""Wet ground freezes from its surface, in degrees Celsius. Frozen ground conducts better."""

import numpy as np

import hpsgpu as hps

LATENT = 1e8  # J / m^3
WIDTH = 0.05  # K, half of the range in which it freezes
DAY = 86400  # s
RUN: dict = {"t_span": 30 * DAY, "refine": 1e-3}


def liquid(u: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(u / WIDTH)) / 2


def enthalpy(u: np.ndarray) -> np.ndarray:
    thawed = WIDTH / 2 * np.logaddexp(0, 2 * u / WIDTH)  # the integral of `liquid`
    return 1.9e6 * u + 0.8e6 * thawed + LATENT * liquid(u)  # J / m^3


def problem(leaves: int = 16, p: int = 8) -> hps.Problem:
    frost = hps.Dirichlet(lambda t: 5 - 15 * np.tanh(t / (2 * DAY)))
    return hps.Problem(
        hps.Grid((0, 1.5), leaves, p),  # m
        hps.Operator(lambda u: 2.2 - 0.8 * liquid(u)),  # W / (m K)
        stored=enthalpy,
        initial=5,
        boundary={"x-": frost, "x+": hps.Flux(0)},
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN, t_eval=np.linspace(0, RUN["t_span"], 5))
    solution.plot().figure.savefig("freezing-ground.png")
