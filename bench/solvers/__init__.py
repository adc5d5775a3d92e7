"""One implicit solve, `u - 0.01 c Laplacian(u) = f` in the unit box, by each of several solvers.

Each module has three functions. `prepare` makes the mesh and the source, and is not timed. `build`
factorizes, and returns the function that solves. `error` checks that function's result.

For `bench.work_precision` there is `evolve`, whose result, called, gives values and their points.
"""

import importlib
from dataclasses import dataclass

import numpy as np

from ..tools import cap_memory, peak_bytes, timed, typical

STEP = 0.01
SAMPLES = np.random.default_rng(0).uniform(size=(3, 2000))  # where errors are measured off a grid


@dataclass(frozen=True)
class Problem:
    """`lib` supplies `sin`, so that the same formulas serve NGSolve's symbols."""

    ndim: int
    leaves: int
    p: int
    variable: bool

    def c(self, x, y, z=0, lib=np):
        return 1 + 0.5 * lib.sin(3 * x + 2 * y + z) if self.variable else 1

    def exact(self, x, y, z=0, lib=np):
        return lib.sin(2 * x - 3 * y + z + 1)

    def source(self, x, y, z=0, lib=np):
        return (1 + STEP * (11 + self.ndim) * self.c(x, y, z, lib)) * self.exact(x, y, z, lib)

    @property
    def points(self):
        return (self.leaves * (self.p - 1) + 1) ** self.ndim


def built(name, ndim, leaves, p, variable, gigabytes=20):
    """The figures of a checked build, and the function that solves.

    Short builds are repeated, and so is one that compiles. The quickest counts.
    """
    cap_memory(gigabytes)
    solver = importlib.import_module(f"{__name__}.{name}")
    problem, times = Problem(ndim, leaves, p, variable), []
    prepared = solver.prepare(problem)
    while len(times) <= (name == "jaxhps") or (len(times) < 4 and sum(times) < 5):
        solve = None  # free the last build
        seconds, solve = timed(lambda: solver.build(problem, prepared))
        times.append(seconds)
        if len(times) == 1:
            solve()
            peak = peak_bytes()
    error = float(solver.error(problem, prepared, solve()))
    figures = {"build": min(times), "peak": peak, "error": error}
    return figures | {"stored": getattr(solve, "nbytes", None)}, solve


def measure(*arguments):
    """The figures of `built`, with the seconds per solve."""
    figures, solve = built(*arguments)
    return figures | {"seconds": typical(solve)}
