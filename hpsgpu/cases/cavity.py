"""A square cavity with a sliding lid, at a Reynolds number of 400: vorticity and stream function.

The lid slows to rest in the corners, so the flow is smooth but for weak singularities there.
"""

from typing import Any

from .. import Dirichlet, Grid, Neumann, Operator, Problem
from .case import Case


def flow(grid: Grid, viscosity: float, initial: Any, boundary: Any) -> Problem:
    """The velocity is `(psi_y, -psi_x)`, and `omega = -Laplacian(psi)`."""
    return Problem(
        grid,
        [Operator(viscosity), {"psi": Operator(1), "omega": Operator(0, reaction=1)}],
        components=["omega", "psi"],
        capacity=[1, 0],
        implicit=lambda ux, uy: [ux[1] * uy[0] - uy[1] * ux[0], 0],
        initial=[initial, 0],
        boundary=boundary,
    )


def cavity(leaves: int, p: int, viscosity: float = 1 / 400, initial: Any = 0) -> Problem:
    """Both conditions are on `psi`: the walls' vorticity is whatever stops the fluid there."""
    lid = Neumann(lambda t, x: 16 * x**2 * (1 - x) ** 2 * t**2 / (0.01 + t**2), of="psi")
    no_slip = {"y+": lid, "*": Neumann(0, of="psi")}
    return flow(Grid([(0, 1), (0, 1)], leaves, p), viscosity, initial, [no_slip, Dirichlet(0)])


CASE = Case("2D Navier-Stokes in a lid-driven cavity", cavity, leaves=8, p=14, dt=0.1, t_end=10)
