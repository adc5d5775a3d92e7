"""NGSolve: quadrilaterals or hexahedra of order `p - 1`, static condensation, sparse Cholesky.

Dividing the equation by `c` makes it symmetric. A solve starts from the assembled load vector and
ends with the coefficients, so it includes neither quadrature nor evaluation.
"""

import ngsolve as ngs
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

from hpsgpu.stepping.methods import DEFAULT_METHOD, METHODS

from ..tools import CORES
from . import SAMPLES, STEP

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
    x = SAMPLES[: problem.ndim]
    return np.abs(u(prepared[0].mesh(*x))[:, 0] - problem.exact(*x)).max()


def evolve(equation, end, leaves, p, steps):
    """hpsgpu's default Runge-Kutta method, with `M U_i = r_i + gamma dt F_i` at each stage."""
    tableau, dt, time = METHODS[DEFAULT_METHOD], end / steps, ngs.Parameter(0)
    fes, exact = space(2, leaves, p), equation.exact(time, ngs.x, ngs.y, ngs)
    u, v = fes.TnT()
    diffusion = equation.diffusion * ngs.grad(u) * ngs.grad(v)
    add_solution, matrix = condensed((u * v + tableau.gamma * dt * diffusion) * ngs.dx, fes)
    mass, stiffness = (
        ngs.BilinearForm(term * ngs.dx, nonassemble=True).mat for term in (u * v, diffusion)
    )
    state, stage = ngs.GridFunction(fes), ngs.GridFunction(fes)
    state.Set(exact)
    known, load = state.vec.CreateVector(), state.vec.CreateVector()
    implicit, explicit = np.zeros((2, tableau.stages, fes.ndof))
    known.data = mass * state.vec
    weak = known.FV().NumPy().copy()

    def solve(t, right):
        known.FV().NumPy()[:] = right
        time.Set(t)
        stage.vec[:] = 0
        if equation.rate:
            stage.Set(exact, ngs.BND)
        load.data = known - matrix * stage.vec
        add_solution(load, stage.vec)

    if equation.rate:
        reaction = ngs.BilinearForm(equation.rate * u * (1 - u) * v * ngs.dx, nonassemble=True)
        project, walls = condensed(u * v * ngs.dx, fes)
    for step in range(steps):
        for i, c in enumerate(tableau.c):
            if i:
                right = weak + dt * (tableau.a[i, :i] @ implicit[:i] + tableau.a_hat[i] @ explicit)
                solve((step + c) * dt, right)
            current = stage.vec if i else state.vec
            load.data = stiffness * current
            implicit[i] = -load.FV().NumPy()
            if equation.rate:
                reaction.Apply(current, load)
                explicit[i] = load.FV().NumPy()
        weak += dt * tableau.weights[0] @ (implicit + explicit)
        state.vec.data = stage.vec
        if equation.rate:
            known.FV().NumPy()[:] = weak
            state.Set(exact, ngs.BND)
            load.data = known - walls * state.vec
            project(load, state.vec)
    return lambda: (state(fes.mesh(*SAMPLES[:2]))[:, 0], SAMPLES[:2])
