"""Growth of time and memory with the grid: `python -m bench.scaling`, or with `3d`. Up to 20 GB."""

import sys

import numpy as np

from .solvers import Problem
from .tools import apart, report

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


if __name__ == "__main__":
    space() if "3d" in sys.argv else plane()
