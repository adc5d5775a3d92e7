"""Nagumo's equation: two patches of a stable state grow and merge. Leaves follow their fronts."""

import numpy as np

from .. import Flux, Grid, Operator, Problem
from .case import Case

WIDTH, THRESHOLD = 0.008, 0.1


def _patches(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    from scipy.special import expit  # slow to import, so not for every case

    first, second = (0.01 - (x - a) ** 2 - (y - b) ** 2 for a, b in ((0.33, 0.38), (0.68, 0.6)))
    return np.asarray(expit(5 * first / WIDTH) + expit(5 * second / WIDTH))


def _problem(leaves: int, p: int) -> Problem:
    return Problem(
        Grid([(0, 1), (0, 1)], leaves, p),
        Operator(WIDTH**2 / 2),
        initial=_patches,
        nonlinear=lambda u: u * (1 - u) * (u - THRESHOLD),
        boundary=Flux(0),
    )


CASE = Case(
    "2D fronts, with leaves that refine", _problem, 2, 12, 0.5, 45, options={"refine": 1e-3}
)
