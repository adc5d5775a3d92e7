"""hpsgpu, through its public interface: from an array on the grid to an array on the grid."""

import numpy as np

import hpsgpu as hps

from . import SAMPLES, STEP


def prepare(problem):
    grid = hps.Grid([(0, 1)] * problem.ndim, problem.leaves, problem.p)
    return grid, problem.source(*np.ix_(*grid.axes))


def factorize(problem, grid, **options):
    def coefficient(x, y, z=0):
        return -STEP * problem.c(x, y, z)

    second = dict.fromkeys(
        ("uxx", "uyy", "uzz")[: grid.ndim], coefficient if problem.variable else -STEP
    )
    operator = hps.Operator.from_coefficients(**second, u=1)
    return hps.factorize(grid, operator, hps.Dirichlet(problem.exact), **options)


def build(problem, prepared):
    grid, source = prepared
    factorization = factorize(problem, grid)

    def solve():
        return factorization.solve(source)

    solve()  # the first solve makes index arrays, which belong to the build
    solve.nbytes = factorization.nbytes
    return solve


def error(problem, prepared, u):
    return np.abs(u - problem.exact(*np.ix_(*prepared[0].axes))).max()


def evolve(equation, end, leaves, p, steps):
    problem = hps.Problem(
        hps.Grid([(0, 1)] * 2, leaves, p),
        hps.Operator(equation.diffusion),
        initial=lambda x, y: equation.exact(0, x, y),
        boundary=hps.Dirichlet(equation.exact if equation.rate else 0),
        nonlinear=(lambda u: equation.rate * u * (1 - u)) if equation.rate else None,
    )
    solution = hps.solve(problem, end, end / steps)
    return lambda: (solution.at(*SAMPLES[:2])[-1], SAMPLES[:2])
