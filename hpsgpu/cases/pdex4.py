"""A stiff pair from electrodynamics, the example pdex4 of MATLAB's documentation."""

from typing import Any

import numpy as np

from .. import Dirichlet, Flux, Grid, Operator, Problem
from .case import Case


def _exchange(u: Any) -> list[Any]:
    difference = u[0] - u[1]
    rate = np.exp(5.73 * difference) - np.exp(-11.46 * difference)
    return [-rate, rate]


def problem(leaves: int, p: int) -> Problem:
    """The leaves shrink towards both walls, where the reaction makes layers."""
    breaks = (1 - np.cos(np.pi * Grid((0, 1), leaves, p).breaks[0])) / 2
    return Problem(
        Grid.from_breaks(breaks, p),
        [Operator(0.024), Operator(0.17)],
        initial=[1, 0],
        boundary=[{"x-": Flux(0), "x+": Dirichlet(1)}, {"x-": Dirichlet(0), "x+": Flux(0)}],
        implicit=_exchange,
        components=2,
    )


SUMMARY = "1D stiff pair with boundary layers, adaptive"
CASE = Case(SUMMARY, problem, leaves=6, p=16, dt=None, t_end=2)
