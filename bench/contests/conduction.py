"""Diffusion `1 + u^2` in a closed unit square, from `1 + cos(pi x) cos(pi y) / 2` to t = 0.05."""

import numpy as np

import hpsgpu as hps
from hpsgpu.stepping.methods import DEFAULT_METHOD, METHODS

from . import SAMPLES, Contest, remembered

END = 0.05


def initial(x, y, lib=np):
    return 1 + lib.cos(np.pi * x) * lib.cos(np.pi * y) / 2


def problem(leaves, p, diffusion=lambda u: 1 + u * u):
    grid = hps.Grid([(0, 1)] * 2, leaves, p)
    return hps.Problem(grid, hps.Operator(diffusion), initial=initial, boundary=hps.Flux(0))


def reference(x, y):
    """Ours on a far finer grid; that the peers converge to it confirms it."""
    fine = problem(4, 18)
    u = remembered("conduction", lambda: hps.solve(fine, END, rtol=1e-10, atol=1e-12).u[-1])
    return fine.grid.interpolate(u, x, y)


def ours(leaves, p, steps):
    solution = hps.solve(problem(leaves, p), END, END / steps)
    return lambda: (solution.at(*SAMPLES)[-1], SAMPLES)


def with_fipy(cells, steps, solver):
    """Crank-Nicolson with the diffusion extrapolated to the midpoint: second order, one solve."""
    import fipy

    mesh = fipy.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells)
    points = mesh.cellCenters.value
    u, middle = (fipy.CellVariable(mesh=mesh, value=initial(*points)) for _ in range(2))
    equation = fipy.TransientTerm() == fipy.DiffusionTerm(1 + middle.faceValue**2)
    linear, before = getattr(fipy, solver)(tolerance=1e-9), None
    for _ in range(steps):
        now = u.value.copy()
        for _ in range(2 if before is None else 1):
            middle.value = u.value if before is None else 1.5 * now - 0.5 * before
            u.value = now
            equation.solve(u, dt=END / steps / 2, solver=linear)
        u.value, before = 2 * u.value - now, now
    return lambda: (u.value, points)


def with_ngsolve(leaves, p, steps, refresh):
    from ..solvers.ngsolve import ngs

    start = initial(ngs.x, ngs.y, ngs)
    return by_newton(leaves, p, END / steps, steps, refresh, start, lambda u: 1 + u * u)


def by_newton(
    leaves, p, dt, steps, refresh, start, diffusion, source=None, tolerance=1e-8, points=SAMPLES
):
    """NGSolve with our default method, and a condensed Jacobian kept for `refresh` steps.

    Each stage starts from the slope of the one before. `source` takes the time as a parameter.
    """
    from ngsolve.meshes import MakeStructured2DMesh

    from ..solvers.ngsolve import ngs

    tableau, time = METHODS[DEFAULT_METHOD], ngs.Parameter(0)
    fes = ngs.H1(MakeStructured2DMesh(True, leaves, leaves), order=p - 1)
    u, v = fes.TnT()
    flux = diffusion(u) * ngs.grad(u) * ngs.grad(v)
    stage = ngs.BilinearForm(
        ((u * v + tableau.gamma * dt * flux) * ngs.dx).Compile(), condense=True
    )
    mass = ngs.BilinearForm(u * v * ngs.dx).Assemble().mat
    load = ngs.LinearForm((source(time) * v * ngs.dx).Compile()) if source else None

    def supplied(t):
        time.Set(t)
        return dt * load.Assemble().vec.FV().NumPy() if source else 0

    state = ngs.GridFunction(fes)
    state.Set(start, bonus_intorder=4)
    work, change = state.vec.CreateVector(), state.vec.CreateVector()
    slopes, values = np.zeros((tableau.stages, fes.ndof)), work.FV().NumPy()
    ngs.BilinearForm(flux * ngs.dx).Apply(state.vec, work)
    slopes[-1], x, speed = supplied(0) - dt * values, state.vec.FV().NumPy(), 0
    for step in range(steps):
        if step % refresh == 0:
            stage.AssembleLinearization(state.vec)
            inverse = stage.mat.Inverse(fes.FreeDofs(True), inverse="umfpack")
        work.data = mass * state.vec
        weak, slopes[0], first = values.copy(), slopes[-1], x.copy()
        for i, c in enumerate(tableau.c[1:], start=1):
            known = weak + tableau.a[i, :i] @ slopes[:i]
            wanted, x[:] = known + tableau.gamma * supplied((step + c) * dt), first + c * speed
            for _ in range(30):
                stage.Apply(state.vec, work)
                values -= wanted
                work.data += stage.harmonic_extension_trans * work
                change.data = inverse * work
                change.data += stage.harmonic_extension * change
                change.data += stage.inner_solve * work
                state.vec.data -= change
                if change.Norm() < tolerance:
                    break
            work.data = mass * state.vec
            slopes[i], speed = (values - known) / tableau.gamma, (x - first) / c
    return lambda: (state(fes.mesh(*points))[:, 0], points)


_FIPY = [(*size, "LinearPCGSolver") for size in ((100, 70), (128, 70), (128, 90), (160, 90))]
CONTESTS = {
    "conduction-5-digits": Contest(
        "conduction:reference",
        1e-5,
        {
            "hpsgpu": ("conduction:ours", [(1, p, n) for p in (11, 12) for n in (4, 5)]),
            "FiPy": ("conduction:with_fipy", _FIPY),
        },
    ),
    "conduction-8-digits": Contest(
        "conduction:reference",
        1e-8,
        {
            "hpsgpu": ("conduction:ours", [(1, 18, 24), (1, 20, 24), (2, 14, 24)]),
            "NGSolve": (
                "conduction:with_ngsolve",
                [(*space, 24, 6) for space in ((2, 10), (2, 11), (4, 8))],
            ),
        },
    ),
}
