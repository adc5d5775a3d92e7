"""Turing's stripes on a torus: two species that react, and diffuse along the surface."""

import numpy as np

import hpsgpu as hps

RUN: dict = {"t_span": 60, "dt": 0.5}


def torus(a: np.ndarray, b: np.ndarray) -> list:
    radius = 2 + 0.9 * np.cos(a)
    return [radius * np.cos(b), radius * np.sin(b), 0.9 * np.sin(a)]


def ripples(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray | float:
    waves = np.random.default_rng(0).normal(size=(20, 4))
    return 0.05 * sum(np.sin(3 * (i * x + j * y + k * z + phase)) for i, j, k, phase in waves)


def problem(leaves: int = 8, p: int = 24) -> hps.Problem:
    return hps.Problem(
        hps.Grid([(0, 2 * np.pi)] * 2, (leaves, 2 * leaves), p, periodic=True, coordinates=torus),
        [hps.Operator(0.008), hps.Operator(0.16, reaction=-1.5)],
        initial=[ripples, 0],
        nonlinear=lambda u: [u[0] - u[0] * u[0] * u[0] - u[1], 3 * u[0]],
        components=["activator", "inhibitor"],
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    solution.plot()[0].figure.savefig("torus.png")
