"""Heat from a source that comes on smoothly, to t = 1: in a wavy channel, in the L-shape, and in a
plate with three round holes.

Walls are at 0, but for the channel's ends and the plate's outer edge, which are closed. Both
solvers take our default method.
"""

import numpy as np

import hpsgpu as hps
from hpsgpu.cases import heated_plate
from hpsgpu.stepping.methods import DEFAULT_METHOD, METHODS

from . import SAMPLES, Contest, remembered

IN_CHANNEL = SAMPLES * [[2], [1]]  # along the axes
IN_L = 2 * SAMPLES[:, (SAMPLES[0] < 0.5) | (SAMPLES[1] > 0.5)] - 1
HOLES = np.array(list(heated_plate.BORES.values())) / heated_plate.PITCH  # x, y and radius
IN_PLATE = SAMPLES * [[3], [1]]
IN_PLATE = IN_PLATE[:, np.all([np.hypot(*(IN_PLATE.T - h[:2]).T) > h[2] + 1e-3 for h in HOLES], 0)]


def power(t):
    return 10 * np.sin(2 * t) ** 2


def height(x, lib=np):
    return 1 + 0.2 * lib.cos(np.pi * x)


def in_channel(x, y, lib=np):
    return (1 + lib.cos(np.pi * x)) * y


def in_l(x, y, lib=np):
    return (1 - x * x) * (1 - y * y)


def in_plate(x, y, lib=np):
    return (4 - x) * y / 8


def _channel(leaves, p):
    grid = hps.Grid([(0, 2), (0, 1)], (leaves, 1), p, coordinates=lambda x, s: [x, s * height(x)])
    return _heated(grid, in_channel, {"x": hps.Flux(0), "s": hps.Dirichlet(0)})


def _l_shape(levels, p):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
    mesh = hps.Mesh(points, [(0, 1, 2, 3), (0, 3, 4, 5), (0, 5, 6, 7)], p)
    return _heated(mesh.graded((0, 0), levels), in_l, hps.Dirichlet(0))


def _plate(levels, p):
    mesh = heated_plate.plate(p, pitch=1).refined(levels=levels)
    return _heated(mesh, in_plate, dict.fromkeys(mesh.walls, hps.Dirichlet(0)) | {"*": hps.Flux(0)})


def _heated(grid, shape, boundary):
    return hps.Problem(
        grid,
        hps.Operator(1),
        initial=0,
        boundary=boundary,
        source=lambda t, x, y: power(t) * shape(x, y),
    )


def _reference(name, problem, points):
    u = remembered(name, lambda: hps.solve(problem, 1, 1 / 300).u[-1])
    return problem.grid.interpolate(u, *points)


def channel_reference(*points):
    return _reference("channel", _channel(8, 24), points)


def l_reference(*points):
    return _reference("l-shape", _l_shape(13, 20), points)


def plate_reference(*points):
    return _reference("plate", _plate(1, 22), points)


def channel(leaves, p, steps):
    solution = hps.solve(_channel(leaves, p), 1, 1 / steps)
    return lambda: (solution.at(*IN_CHANNEL)[-1], IN_CHANNEL)


def plate(levels, p, steps):
    solution = hps.solve(_plate(levels, p), 1, 1 / steps)
    return lambda: (solution.at(*IN_PLATE)[-1], IN_PLATE)


def l_shape(levels, p, steps):
    solution = hps.solve(_l_shape(levels, p), 1, 1 / steps)
    return lambda: (solution.at(*IN_L)[-1], IN_L)


def _by_elements(fes, shape, steps):
    """The source is a function of time times one load vector, which is assembled once."""
    from ..solvers.ngsolve import condensed, ngs

    tableau, dt, (u, v) = METHODS[DEFAULT_METHOD], 1 / steps, fes.TnT()
    form = (u * v + tableau.gamma * dt * ngs.grad(u) * ngs.grad(v)) * ngs.dx(bonus_intorder=2)
    add_solution, _ = condensed(form, fes)
    mass = ngs.BilinearForm(u * v * ngs.dx(bonus_intorder=2)).Assemble().mat
    load = ngs.LinearForm(shape(ngs.x, ngs.y, ngs) * v * ngs.dx(bonus_intorder=6)).Assemble().vec
    state, work, load = ngs.GridFunction(fes), load.CreateVector(), load.FV().NumPy().copy()
    values = work.FV().NumPy()
    slopes, weak = np.zeros((tableau.stages, fes.ndof)), np.zeros(fes.ndof)
    for step in range(steps):
        slopes[0] = slopes[-1]
        for i in range(1, tableau.stages):
            known = weak + tableau.a[i, :i] @ slopes[:i]
            values[:] = known + tableau.gamma * dt * power((step + tableau.c[i]) * dt) * load
            state.vec[:] = 0
            add_solution(work, state.vec)
            work.data = mass * state.vec
            slopes[i] = (values - known) / tableau.gamma
        weak = values.copy()
    return state


def channel_ngsolve(along, across, order, steps):
    from ngsolve.meshes import MakeStructured2DMesh

    from ..solvers.ngsolve import ngs

    mesh = MakeStructured2DMesh(True, along, across, mapping=lambda x, y: (2 * x, y))
    bend = ngs.GridFunction(ngs.VectorH1(mesh, order=order))
    bend.Set((0, ngs.y * (height(ngs.x, ngs) - 1)), dual=True)
    mesh.SetDeformation(bend)
    state = _by_elements(ngs.H1(mesh, order=order, dirichlet="top|bottom"), in_channel, steps)
    mesh.UnsetDeformation()
    return lambda: (state(mesh(*IN_CHANNEL))[:, 0], IN_CHANNEL)


def l_ngsolve(size, levels, ratio, order, steps):
    from netgen.geom2d import SplineGeometry

    from ..solvers.ngsolve import ngs

    outline = SplineGeometry()
    corners = (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)
    numbers = [outline.AppendPoint(*corner, hpref=corner == (0, 0)) for corner in corners]
    for i, number in enumerate(numbers):
        outline.Append(["line", numbers[i - 1], number])
    mesh = ngs.Mesh(outline.GenerateMesh(maxh=size))
    mesh.RefineHP(levels, ratio)
    state = _by_elements(ngs.H1(mesh, order=order, dirichlet=".*"), in_l, steps)
    return lambda: (state(mesh(*IN_L))[:, 0], IN_L)


def plate_ngsolve(size, on_holes, order, steps):
    from netgen.geom2d import SplineGeometry

    from ..solvers.ngsolve import ngs

    outline = SplineGeometry()
    outline.AddRectangle((0, 0), (3, 1), bc="outer")
    for a, b, r in HOLES:
        outline.AddCircle((a, b), r, leftdomain=0, rightdomain=1, bc="hole")
    mesh = ngs.Mesh(outline.GenerateMesh(maxh=size, curvaturesafety=on_holes))
    mesh.Curve(order)
    state = _by_elements(ngs.H1(mesh, order=order, dirichlet="hole"), in_plate, steps)
    return lambda: (state(mesh(*IN_PLATE))[:, 0], IN_PLATE)


CONTESTS = {
    "wavy-channel": Contest(
        "shapes:channel_reference",
        1e-7,
        {
            "hpsgpu": ("shapes:channel", [(n, p, 34) for n, p in ((2, 15), (2, 16), (3, 14))]),
            "NGSolve": (
                "shapes:channel_ngsolve",
                [(*space, 34) for space in ((4, 2, 9), (6, 3, 7), (6, 3, 8), (8, 4, 7))],
            ),
        },
    ),
    "l-shape": Contest(
        "shapes:l_reference",
        1e-7,
        {
            "hpsgpu": ("shapes:l_shape", [(6, 13, 33), (6, 13, 34), (7, 13, 32)]),
            "NGSolve": (
                "shapes:l_ngsolve",
                [
                    (0.25, 6, 0.2, 11, 33),
                    (0.25, 7, 0.3, 10, 33),
                    (0.25, 7, 0.3, 9, 40),
                    (0.25, 8, 0.35, 9, 34),
                    (0.2, 8, 0.35, 8, 36),
                    (0.5, 9, 0.35, 10, 36),
                ],
            ),
        },
    ),
    "plate": Contest(
        "shapes:plate_reference",
        1e-7,
        {
            "hpsgpu": ("shapes:plate", [(1, 12, 24), (0, 20, 24)]),
            "NGSolve": (
                "shapes:plate_ngsolve",
                [
                    (0.5, 2, 8, 24),
                    (0.3, 2, 8, 24),
                    (0.5, 2.5, 7, 24),
                    (0.5, 3, 6, 26),
                    (0.5, 1.5, 10, 24),
                ],
            ),
        },
    ),
}
