"""FitzHugh and Nagumo's spiral wave. The voltage diffuses; the recovery variable does not."""

from typing import Any

import numpy as np

from .. import Flux, Grid, Operator, Problem
from .case import Case


def _broken_front(x: Any, y: Any) -> list[Any]:
    return [2 * np.tanh((50 - x) / 5), 0.2 + 0.8 * np.tanh((50 - y) / 5)]


def _kinetics(u: Any) -> list[Any]:
    voltage, recovery = u
    return [voltage * (1 - voltage**2 / 3) - recovery, 0.1 * (voltage + 0.5 - 0.5 * recovery)]


def _problem(leaves: int, p: int) -> Problem:
    return Problem(
        Grid([(0, 100), (0, 100)], leaves, p),
        [Operator(0.5), None],
        initial=_broken_front,
        boundary=[Flux(0), None],
        nonlinear=_kinetics,
        components=["voltage", "recovery"],
    )


SUMMARY = "2D FitzHugh-Nagumo spiral; one component does not diffuse"
CASE = Case(SUMMARY, _problem, leaves=16, p=20, dt=0.25, t_end=100)
