"""Growth of time and memory with the grid: `python -m bench.scaling`, or with `3d`. Up to 20 GB."""

import sys

import numpy as np

from .solvers import Problem
from .tools import apart, report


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
    """Steps of the heat equation with p = 10, on ever more leaves."""
    rows = []
    for name, counts in {"heat-3d": (4, 8, 12, 14), "variable": (4, 8, 11)}.items():
        for leaves in counts:
            if not (found := apart("bench.steps:memory", name, leaves, 10, 3)):
                break
            rows.append(
                {"problem": name, "leaves": leaves, "points": (9 * leaves + 1) ** 3} | found
            )
            print(rows[-1], flush=True)
    report("scaling-3d", rows)


if __name__ == "__main__":
    space() if "3d" in sys.argv else plane()
