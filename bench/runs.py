"""Whole runs, set-up included, in terms of the first release's interface, so that any commit can.

Each function returns the run, and what measures the error of its result.
"""

import numpy as np

import hpsgpu as hps
from hpsgpu.cases import CASES
from tests.cases.references import rotating_error

from .contests import conduction, remembered
from .solvers import Problem, hpsgpu
from .tools import peak_bytes, timed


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


def _beside_finer(name, run, finer):
    """For a run with no exact solution: `finer` makes the reference, on the same grid."""

    def error(found):
        reference = remembered(name, lambda: finer().u[-1])
        return np.abs(found.u[-1] - reference).max() / np.abs(reference).max()

    return run, error


def _conduction(leaves):
    def run(dt=1e-3):
        return hps.solve(conduction.problem(leaves, 12), 0.02, dt, progress=False)

    return _beside_finer(f"conduction-{leaves}", run, lambda: run(1e-4))


def conduction_4():
    """Twenty steps with the diffusion `1 + u^2` on 4x4 leaves."""
    return _conduction(4)


def conduction_16():
    return _conduction(16)


def bar():
    """The manual's radiating bar."""

    def run(**options):
        problem = hps.Problem(
            hps.Grid((0, 0.1), leaves=4, p=12),
            hps.Operator(lambda u: 60 - 0.03 * u),
            capacity=7850 * 460,
            initial=1000,
            boundary={
                "x-": hps.Dirichlet(1000),
                "x+": hps.Flux(lambda u: 0.98 * 5.67e-8 * (300**4 - u**4)),
            },
        )
        return hps.solve(problem, 20_000, progress=False, **options)

    return _beside_finer("bar", run, lambda: run(rtol=1e-10))


def _refined_case(name, **finer):
    return _beside_finer(name, _case(name)[0], _case(name, **finer)[0])


def pdex4():
    return _refined_case("stiff-pair", rtol=1e-10)


def cavity():
    return _refined_case("cavity", dt=0.025)


def spinodal():
    return _refined_case("spinodal", rtol=1e-7)


def _wavy_diffusion(leaves, initial, *times, **options):
    grid = hps.Grid([(0, 1)] * 2, leaves, 16)
    operator = hps.Operator(lambda x, y: 1 + np.sin(3 * x + 2 * y) / 2)
    problem = hps.Problem(grid, operator, initial=initial, boundary=hps.Dirichlet(0))
    return hps.solve(problem, *times, progress=False, **options)


def material():
    """Twenty steps with the diffusion `1 + sin(3x + 2y) / 2` on 24x24 leaves."""

    def run(dt=1e-3):
        return _wavy_diffusion(24, lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y), 0.02, dt)

    return _beside_finer("material", run, lambda: run(2e-4))


def material_quench():
    """`quench`, with that diffusion."""

    def run(**options):
        return _wavy_diffusion(8, 1, 0.1, **options)

    return _beside_finer("material-quench", run, lambda: run(rtol=1e-10))


def _one_solve(leaves, p, variable):
    problem = Problem(2, leaves, p, variable)
    prepared = hpsgpu.prepare(problem)
    return hpsgpu.build(problem, prepared), lambda u: hpsgpu.error(problem, prepared, u)


def small_solve():
    return _one_solve(8, 21, False)


def medium_solve():
    return _one_solve(32, 16, False)


def constant_solve():
    return _one_solve(64, 11, False)


def variable_solve():
    return _one_solve(32, 16, True)


def fine_variable_solve():
    return _one_solve(64, 11, True)


RUNS = conduction_4, conduction_16, bar, pdex4, cavity, spinodal, material, material_quench
RUNS += burgers_wave, rotating_flow, line, quench, cube, heat, varying
RUNS += small_solve, medium_solve, constant_solve, variable_solve, fine_variable_solve
NAMES = [run.__name__ for run in RUNS]


def checked(name):
    """For `in_turns`."""
    run, error = globals()[name]()
    seconds, result = timed(run)
    peak = peak_bytes()
    solver = getattr(result, "stats", {}).get("solver")
    return {"error": float(error(result)), "solver": solver, "first": seconds, "peak": peak}, run
