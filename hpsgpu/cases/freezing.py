"""Wet ground freezes from its surface, in SI units and degrees Celsius.

The latent heat is a peak in the capacity, about 1 K wide, and frozen ground conducts better.
"""

from typing import Any

import numpy as np

from .. import Dirichlet, Flux, Grid, Operator, Problem
from .case import Case

LATENT = 1e8  # J / m^3
WIDTH = 1.0  # K
DAY = 86400


def _liquid(u: Any) -> Any:
    return (1 + np.tanh(u / WIDTH)) / 2


def _capacity(u: Any) -> Any:
    liquid = _liquid(u)
    return 1.9e6 + 0.8e6 * liquid + LATENT * 2 / WIDTH * liquid * (1 - liquid)


def _problem(leaves: int, p: int) -> Problem:
    return Problem(
        Grid((0, 1.5), leaves, p),
        Operator(lambda u: 2.2 - 0.8 * _liquid(u)),
        capacity=_capacity,
        initial=5,
        boundary={"x-": Dirichlet(lambda t: 5 - 15 * np.tanh(t / (2 * DAY))), "x+": Flux(0)},
    )


SUMMARY = "1D freezing ground with latent heat, adaptive"
CASE = Case(SUMMARY, _problem, leaves=16, p=14, dt=None, t_end=30 * DAY, options={"rtol": 1e-5})
