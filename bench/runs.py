"""Whole runs, set-up included, in terms of the first release's interface, so that any commit can.

Each function returns the run, and what measures the error of its result.
"""

import numpy as np

import hpsgpu as hps
from hpsgpu.cases import CASES
from tests.cases.references import rotating_error

from .solvers import Problem, hpsgpu
from .tools import timed


def _case(name, **changes):
    return lambda: CASES[name].run(progress=False, **changes), CASES[name].error


def burgers_wave():
    return _case("burgers-wave")


def rotating_flow():
    """To the first time that has a reference."""
    return _case("rotating-flow", t_span=0.51)[0], lambda found: rotating_error(found, 0.51)


def line():
    """Fisher's front on 301 points, in 400 steps."""

    def front(t, x):
        return 1 / (1 + np.exp(x / 6**0.5 - 5 * t / 6)) ** 2

    def run():
        problem = hps.Problem(
            hps.Grid((-60, 80), 20, 16),
            hps.Operator(1),
            initial=lambda x: front(0, x),
            boundary=hps.Neumann(0),
            nonlinear=lambda u: u * (1 - u),
        )
        return hps.solve(problem, 10, 0.025, progress=False)

    return run, lambda found: np.abs(found.u[-1] - front(10, found.grid.axes[0])).max()


def quench():
    """A square at 1 whose walls drop to 0, with adaptive steps."""

    def run():
        grid = hps.Grid([(0, 1)] * 2, 8, 16)
        problem = hps.Problem(grid, hps.Operator(1), initial=1, boundary=hps.Dirichlet(0))
        return hps.solve(problem, 0.1, progress=False)

    def error(found):
        k = np.pi * np.arange(1, 40, 2)[:, None]
        slab = (4 / k * np.exp(-0.1 * k**2) * np.sin(k * found.grid.axes[0])).sum(axis=0)
        return np.abs(found.u[-1] - np.outer(slab, slab)).max()

    return run, error


def cube():
    return _case("heat-3d", leaves=8, p=10, t_span=0.1, dt=0.01)


def heat():
    return _case("heat")


def varying():
    """Twenty steps with a variable diffusion on 32x32 leaves, which only the tree can take."""
    problem = Problem(2, 32, 12, True)

    def run():
        stated = hps.Problem(
            hps.Grid([(0, 1)] * 2, problem.leaves, problem.p),
            hps.Operator.from_coefficients(uxx=problem.c, uyy=problem.c),
            initial=problem.exact,
            source=lambda x, y: 13 * problem.c(x, y) * problem.exact(x, y),
            boundary=hps.Dirichlet(problem.exact),
        )
        return hps.solve(stated, 0.2, 0.01, progress=False)

    return run, lambda found: np.abs(found.u[-1] - problem.exact(*found.grid.mesh())).max()


def _one_solve(leaves, p, variable):
    problem = Problem(2, leaves, p, variable)
    prepared = hpsgpu.prepare(problem)
    return hpsgpu.build(problem, prepared), lambda u: hpsgpu.error(problem, prepared, u)


def small_solve():
    return _one_solve(8, 21, False)


def constant_solve():
    return _one_solve(64, 11, False)


def variable_solve():
    return _one_solve(32, 16, True)


RUNS = burgers_wave, rotating_flow, line, quench, cube, heat, varying
NAMES = [run.__name__ for run in (*RUNS, small_solve, constant_solve, variable_solve)]


def checked(name):
    """For `in_turns`."""
    run, error = globals()[name]()
    seconds, result = timed(run)
    solver = getattr(result, "stats", {}).get("solver")
    return {"error": float(error(result)), "solver": solver, "first": seconds}, run
