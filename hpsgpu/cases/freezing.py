"""Wet ground freezes from its surface, in SI units and degrees Celsius.

What it stores is its enthalpy, in which the latent heat is a step, about 0.1 K wide. Frozen ground
conducts better.
"""

from typing import Any

import numpy as np

from .. import Dirichlet, Flux, Grid, Operator, Problem
from .case import Case

LATENT = 1e8  # J / m^3
WIDTH = 0.05  # K
DAY = 86400


def _liquid(u: Any) -> Any:
    return (1 + np.tanh(u / WIDTH)) / 2


def _enthalpy(u: Any) -> Any:
    thawed = WIDTH / 2 * np.logaddexp(0, 2 * u / WIDTH)  # the integral of `_liquid`
    return 1.9e6 * u + 0.8e6 * thawed + LATENT * _liquid(u)


def _problem(leaves: int, p: int) -> Problem:
    return Problem(
        Grid((0, 1.5), leaves, p),
        Operator(lambda u: 2.2 - 0.8 * _liquid(u)),
        stored=_enthalpy,
        initial=5,
        boundary={"x-": Dirichlet(lambda t: 5 - 15 * np.tanh(t / (2 * DAY))), "x+": Flux(0)},
    )


SUMMARY = "1D freezing ground with latent heat, adaptive"
CASE = Case(SUMMARY, _problem, leaves=16, p=8, dt=None, t_end=30 * DAY, options={"refine": 1e-3})
