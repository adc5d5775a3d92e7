"""Small meshes of every kind, and solutions that are known on all of them."""

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu import Mesh

try:
    import gmsh  # noqa: F401

    HAS_GMSH = True
except (ImportError, OSError):
    HAS_GMSH = False
needs_gmsh = pytest.mark.skipif(not HAS_GMSH, reason="Gmsh cannot be loaded")

L_RATE = -9.6397238440219  # Trefethen and Betcke, "Computed eigenmodes of planar regions", 2006

# The unit square, with a skewed line through it from point 1 over 4 to 7.
POINTS = np.array(
    [(0, 0), (0.45, 0), (1, 0), (0, 0.55), (0.57, 0.42), (1, 0.4), (0, 1), (0.6, 1), (1, 1)]
)
QUADRILATERALS = [(0, 1, 4, 3), (1, 2, 5, 4), (3, 6, 7, 4), (4, 5, 8, 7)]
CELLS = {
    "quadrilaterals": QUADRILATERALS,
    "triangles": [half for a, b, c, d in QUADRILATERALS for half in ((a, b, c), (a, d, c))],
    "both": [(0, 1, 4), (0, 4, 3), *QUADRILATERALS[1:3], (4, 5, 8), (8, 4, 7)],
}
SIDES = {
    "left": lambda x: x < 1e-9,
    "right": lambda x: x > 1 - 1e-9,
    "bottom": lambda y: y < 1e-9,
    "top": lambda y: y > 1 - 1e-9,
}
KINDS = [*CELLS, "hanging"]


def square(kind="both", p=10, **more):
    """The unit square, with the walls of `SIDES` and the wall `"inside"`."""
    walls = SIDES | {"inside": [(1, 4), (7, 4)]}
    if kind != "hanging":
        return Mesh(POINTS, CELLS[kind], p, walls=walls, **more)
    mesh = Mesh(POINTS, CELLS["both"], p, walls=walls, **more)
    return mesh.graded((1, 0.4), 1).refined(lambda x, y: (x < 0.1) & (y > 0.9), 2)


def l_shape(p, levels):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
    return Mesh(points, [(0, 1, 2, 3), (0, 3, 4, 5), (0, 5, 6, 7)], p).graded((0, 0), levels)


def fan(angles, p, radius=1.0, **more):
    """Triangles from the origin to a circle, whose wall is `"rim"`."""
    is_closed = np.isclose(np.ptp(angles), 2 * np.pi)
    count, angles = len(angles) - 1, angles[: -1 if is_closed else None]
    points = radius * np.array([(0, 0), *zip(np.cos(angles), np.sin(angles), strict=True)])
    rim = [(1 + k, 1 + (k + 1) % len(angles)) for k in range(count)]
    curves = {"rim": lambda x, y: x**2 + y**2 - radius**2}
    return Mesh(points, [(0, *edge) for edge in rim], p, walls={"rim": rim}, curves=curves, **more)


def disc(p, radius=1.0):
    return fan(np.linspace(0, 2 * np.pi, 13), p, radius)


def ball(p, radius=1.0):
    return fan(np.linspace(-np.pi / 2, np.pi / 2, 5), p, radius, coordinates="cylindrical")


def harmonic(x, y):
    return np.exp(x) * np.sin(y + 0.3)


def harmonic_error(mesh, **options):
    """That of a Dirichlet problem, scaled to the mesh."""
    x, y = mesh.points()
    size = max(np.ptp(x), np.ptp(y))

    def exact(x, y, x0=x.min(), y0=y.min()):  # noqa: B008
        return harmonic((x - x0) / size, (y - y0) / size)

    solver = hps.factorize(mesh, hps.Operator(1), hps.Dirichlet(exact), **options)
    return np.abs(hps.backend.to_host(solver.solve(0)) - exact(x, y)).max()


def first_rate(mesh):
    cold = hps.Problem(mesh, hps.Operator(1), initial=0, boundary=hps.Dirichlet(0))
    return hps.eigenmodes(cold, 1)[0][0]
