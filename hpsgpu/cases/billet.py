"""A steel billet cools from 1500 K by radiation and convection, in SI units.

It has a square section of 0.2 m, of which this is a quarter. The properties are typical of steel.
"""

from typing import Any

from .. import Flux, Grid, Operator, Problem
from .case import Case

EMISSION = 0.8 * 5.67e-8  # W / (m^2 K^4)
FILM = 30  # W / (m^2 K)
AIR = 300


def _conductivity(u: Any) -> Any:
    return 27 + 27 / (1 + (u / 750) ** 4)


def _capacity(u: Any) -> Any:
    return 7850 * (420 + 0.2 * u)


def _gain(u: Any) -> Any:
    return EMISSION * (AIR**4 - u**4) + FILM * (AIR - u)


def _problem(leaves: int, p: int) -> Problem:
    return Problem(
        Grid([(0, 0.1), (0, 0.1)], leaves, p),
        Operator(_conductivity),
        capacity=_capacity,
        initial=1500,
        boundary={"x+": Flux(_gain), "y+": Flux(_gain), "*": Flux(0)},
    )


SUMMARY = "2D steel billet that cools by radiation, adaptive"
CASE = Case(SUMMARY, _problem, leaves=3, p=12, dt=None, t_end=1800, options={"rtol": 1e-5})
