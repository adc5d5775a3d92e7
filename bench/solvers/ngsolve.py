"""NGSolve: quadrilaterals or hexahedra of order `p - 1`, static condensation, sparse Cholesky.

Dividing the equation by `c` makes it symmetric. A solve starts from the assembled load vector and
ends with the coefficients, so it includes neither quadrature nor evaluation.
"""

import ngsolve as ngs
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

from ..tools import CORES
from . import STEP

ngs.SetNumThreads(CORES)
ngs.SetHeapSize(10**9)
_THREADS = ngs.TaskManager().__enter__()  # once, since starting them costs a millisecond


def space(ndim, leaves, p):
    make = MakeStructured2DMesh if ndim == 2 else MakeStructured3DMesh
    return ngs.H1(make(True, *[leaves] * ndim), order=p - 1, dirichlet=".*")


def condensed(form, fes):
    """The function that adds the solution of `form(u, v) = load`, zero on the walls, to `out`."""
    a = ngs.BilinearForm(fes, condense=True, symmetric=True)
    a += form
    a.Assemble()
    inverse = a.mat.Inverse(fes.FreeDofs(coupling=True), inverse="sparsecholesky")
    work = a.mat.CreateColVector()

    def solve(load, out):
        work.data = load
        work.data += a.harmonic_extension_trans * load
        out.data += inverse * work
        out.data += a.harmonic_extension * out
        out.data += a.inner_solve * load

    return solve, a.mat


def prepare(problem):
    fes, x = space(problem.ndim, problem.leaves, problem.p), (ngs.x, ngs.y, ngs.z)[: problem.ndim]
    weight = 1 / problem.c(*x, lib=ngs)
    load = ngs.LinearForm(weight * problem.source(*x, lib=ngs) * fes.TestFunction() * ngs.dx)
    wall = ngs.GridFunction(fes)
    wall.Set(problem.exact(*x, lib=ngs), ngs.BND)
    return fes, weight, load.Assemble().vec, wall.vec


def build(problem, prepared):
    fes, weight, load, wall = prepared
    u, v = fes.TnT()
    add_solution, matrix = condensed(
        (weight * u * v + STEP * ngs.grad(u) * ngs.grad(v)) * ngs.dx, fes
    )
    lifted, result = load.CreateVector(), ngs.GridFunction(fes)
    lifted.data = load - matrix * wall

    def solve():
        result.vec.data = wall
        add_solution(lifted, result.vec)
        return result

    return solve


def error(problem, prepared, u):
    x = np.random.default_rng(0).uniform(size=(problem.ndim, 2000))
    return np.abs(u(prepared[0].mesh(*x))[:, 0] - problem.exact(*x)).max()
