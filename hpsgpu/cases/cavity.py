"""A square cavity with a sliding lid, which slows to rest in the corners."""

import hpsgpu as hps

RUN: dict = {"t_span": 10, "dt": 0.1}


def flow(grid: hps.Grid, viscosity: float, initial: object, boundary: object) -> hps.Problem:
    """The velocity is `(psi_y, -psi_x)`, and the vorticity is `omega = -Laplacian(psi)`."""
    return hps.Problem(
        grid,
        [hps.Operator(viscosity), {"psi": hps.Operator(1), "omega": hps.Operator(0, reaction=1)}],
        components=["omega", "psi"],
        capacity=[1, 0],
        implicit=lambda ux, uy: [ux[1] * uy[0] - uy[1] * ux[0], 0],
        initial=[initial, 0],
        boundary=boundary,
    )


def problem(
    leaves: int = 8, p: int = 14, viscosity: float = 1 / 400, initial: object = 0
) -> hps.Problem:
    """Both conditions are on `psi`: the walls' vorticity is whatever stops the fluid there."""
    lid = hps.Neumann(lambda t, x: 16 * x**2 * (1 - x) ** 2 * t**2 / (0.01 + t**2), of="psi")
    walls = [{"y+": lid, "*": hps.Neumann(0, of="psi")}, hps.Dirichlet(0)]
    return flow(hps.Grid([(0, 1), (0, 1)], leaves, p), viscosity, initial, walls)


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    solution.plot()[0].figure.savefig("cavity.png")
