"""Turing's stripes on a torus: two species that react, and diffuse along the surface."""

from typing import Any

import numpy as np

from .. import Grid, Operator, Problem
from .case import Case


def _torus(a: Any, b: Any) -> list[Any]:
    radius = 2 + 0.9 * np.cos(a)
    return [radius * np.cos(b), radius * np.sin(b), 0.9 * np.sin(a)]


def _ripples(x: Any, y: Any, z: Any) -> Any:
    waves = np.random.default_rng(0).normal(size=(20, 4))
    return 0.05 * sum(np.sin(3 * (i * x + j * y + k * z + phase)) for i, j, k, phase in waves)


def _problem(leaves: int, p: int) -> Problem:
    """There are twice as many `leaves` the long way round."""
    return Problem(
        Grid([(0, 2 * np.pi)] * 2, (leaves, 2 * leaves), p, True, coordinates=_torus),
        [Operator(0.008), Operator(0.16, reaction=-1.5)],
        initial=[_ripples, 0],
        nonlinear=lambda u: [u[0] - u[0] * u[0] * u[0] - u[1], 3 * u[0]],
        components=["activator", "inhibitor"],
    )


CASE = Case("Turing pattern on a torus", _problem, leaves=8, p=24, dt=0.5, t_end=60)
