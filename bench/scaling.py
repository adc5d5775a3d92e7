"""Growth of time and memory with the grid: `python -m bench.scaling`, or with `3d` or `mesh`.

It takes up to 20 GB.
"""

import sys

import numpy as np

import hpsgpu as hps

from .solvers import Problem
from .tools import apart, in_turns, peak_bytes, report, timed

CUBES = [
    ("constant", 8, 10, "auto"),
    ("constant", 16, 16, "auto"),
    ("variable", 8, 10, "auto"),
    ("variable", 16, 10, "auto"),
    ("constant", 8, 10, "hps"),
    ("variable", 4, 10, "hps"),
]


def plane():
    """Each figure relative to 64x64 leaves, and divided by the growth that theory allows."""
    rows = []
    for variable in (False, True):
        for leaves in (64, 128, 256):
            n = Problem(2, leaves, 11, variable).points
            if not (found := apart("bench.solvers:measure", "hpsgpu", 2, leaves, 11, variable)):
                break
            assert found["error"] < 1e-10, found
            laws = {"build": n**1.5, "seconds": n * np.log(n), "peak": n * np.log(n)}
            rates = np.array([found[name] / law for name, law in laws.items()])
            if leaves == 64:
                first = rates
            names = "build / N^1.5", "solve / N log N", "peak / N log N"
            rows.append(
                {"coefficients": "variable" if variable else "constant", "points": n}
                | {"build s": found["build"], "solve ms": 1e3 * found["seconds"]}
                | {"peak MB": found["peak"] / 1e6, "error": found["error"]}
                | dict(zip(names, (rates / first).tolist(), strict=True))
            )
    report("scaling", rows)


def space():
    """Steps of the heat equation in cubes."""
    rows = []
    for name, leaves, p, solver in CUBES:
        found = apart("bench.steps:memory", name, leaves, p, 3, solver)
        points = ((p - 1) * leaves + 1) ** 3
        rows.append({"diffusion": name, "leaves": leaves, "p": p, "points": points} | (found or {}))
        print(rows[-1], flush=True)
    report("scaling-3d", rows)


def triangles(count):
    """For `in_turns`: Poisson's equation on a square of about so many irregular triangles."""
    from scipy.spatial import Delaunay

    n = round((count / 2) ** 0.5)
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    is_inner = ((points > 0) & (points < 1)).all(axis=1, keepdims=True)
    points += is_inner * np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) / n
    cells = Delaunay(points).simplices

    def build(points, cells):
        return hps.factorize(hps.Mesh(points, cells, 6), hps.Operator(1), hps.Dirichlet(0))

    build([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])  # for its imports
    before, (seconds, solver) = peak_bytes(), timed(lambda: build(points, cells))
    exact = np.prod(np.sin(np.pi * np.array(solver.grid.points())), axis=0)
    rhs = -2 * np.pi**2 * exact
    found = {"triangles": len(cells), "error": float(abs(solver.solve(rhs) - exact).max())}
    found |= {"build s": seconds, "stored MB": solver.nbytes / 1e6}
    return found | {"peak MB": (peak_bytes() - before) / 1e6}, lambda: solver.solve(rhs)


def meshes():
    """From 2,000 triangles to 20,000, at p = 6. The build includes the mesh's."""
    rows = in_turns("bench.scaling:triangles", [(2000,), (20_000,)])
    for row in rows:
        row["solve ms"], _ = 1e3 * row.pop("seconds"), row.pop("turns")
    growth = {name: rows[1][name] / rows[0][name] for name in rows[0] if name != "error"}
    report("scaling-mesh", [*rows, growth])


if __name__ == "__main__":
    space() if "3d" in sys.argv else meshes() if "mesh" in sys.argv else plane()
