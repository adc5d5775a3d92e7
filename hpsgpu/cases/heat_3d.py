"""The heat equation in a cube, with a source made to fit a known solution."""

import numpy as np

import hpsgpu as hps

RUN: dict = {"t_span": 1, "dt": 0.025}


def exact(t: float, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.exp(-t) * np.cos(3 * x - 1) * np.cos(4 * y - 1) * np.cos(5 * z - 2)


def problem(leaves: int = 4, p: int = 12) -> hps.Problem:
    return hps.Problem(
        hps.Grid([(0, 1), (0, 1), (0, 1)], leaves, p),
        hps.Operator(1),
        initial=lambda x, y, z: exact(0, x, y, z),
        boundary=hps.Dirichlet(exact),
        source=lambda t, x, y, z: 49 * exact(t, x, y, z),
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    print("error:", abs(solution.u[-1] - exact(solution.t[-1], *solution.grid.points())).max())
    solution.plot()[0].figure.savefig("heat-3d.png")
