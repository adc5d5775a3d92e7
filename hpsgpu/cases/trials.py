"""The problems of `hpsgpu selftest`: each feature once, with a known solution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import Dirichlet, Flux, Grid, Operator, Problem, Robin, eigenmodes, factorize, solve, steady
from ..backend import to_host
from . import CASES

# From the arguments for a backend to the result, and the exact values.
Trial = Callable[..., tuple[Any, Any]]


def _case(name: str, leaves: int, p: int, **changes: Any) -> Trial:
    def trial(**options: Any) -> tuple[Any, Any]:
        case = CASES[name]
        solution = case.run(leaves, p, t_span=0.1, progress=False, **changes, **options)
        assert case.exact
        return solution.u[-1], case.exact(0.1, *solution.grid.points())

    return trial


def _elliptic(**options: Any) -> tuple[Any, Any]:
    grid = Grid([(0, 1), (0, 2)], (5, 3), 12)
    operator = Operator([[lambda y: 2 + y, 0.3], [0.3, 1]], velocity=[1, 0])

    def exact(x: Any, y: Any) -> Any:
        return np.exp(x - y)

    boundary = {"*": Dirichlet(exact), "x+": Robin(1, 1, lambda x, y: 2 * exact(x, y))}
    u = factorize(grid, operator, boundary, **options).solve(lambda x, y: (1.4 + y) * exact(x, y))
    return to_host(u), exact(*grid.mesh())


def _waves(**options: Any) -> tuple[Any, Any]:
    """An ensemble of plane waves of the cubic Schroedinger equation."""
    grid = Grid([(0, 2 * np.pi), (0, 1)], (4, 2), 14, periodic=(True, False))
    sizes = np.array([0.5, 1, 1.5])[:, None, None]
    initial = sizes * np.exp(1j * grid.mesh()[0])
    problem = Problem(
        grid,
        Operator(1j),
        initial=initial,
        boundary=Flux(0),
        nonlinear=lambda u: 1j * abs(u) ** 2 * u,
        ensemble=3,
    )
    u = solve(problem, 0.1, 0.01, progress=False, **options).u[-1]
    return u, initial * np.exp(0.1j * (sizes**2 - 1))


def _material(**options: Any) -> tuple[Any, Any]:
    """Diffusion and capacity in `u`, a stiff reaction and a radiating wall."""

    def exact(t: float, x: Any, y: Any) -> Any:
        return 1 + t + x + y

    problem = Problem(
        Grid([(0, 1), (0, 1)], 2, 8),
        Operator(lambda u: u),
        capacity=lambda u: 1 + u,
        initial=lambda x, y: exact(0, x, y),
        implicit=lambda t, x, y, u: u - 1 + 1e3 * (exact(t, x, y) - u),
        boundary={"*": Dirichlet(exact), "x+": Flux(lambda t, y, u: u + (2 + t + y) ** 4 - u**4)},
    )
    return solve(problem, 0.1, 0.05, **options).u[-1], exact(0.1, *problem.grid.points())


def _coupled(**options: Any) -> tuple[Any, Any]:
    """`u_t = -Laplacian(Laplacian(u))`, with a constraint."""
    grid = Grid([(0, np.pi)] * 2, 2, 14)
    mode = np.prod(np.cos(grid.mesh()), axis=0)
    operators = [{1: Operator(-1)}, {0: Operator(1), 1: Operator(0, reaction=-1)}]
    problem = Problem(
        grid, operators, components=2, capacity=[1, 0], initial=[mode, 0], boundary=Flux(0)
    )
    return solve(problem, 0.05, 0.01, **options).u[-1, 0], np.exp(-0.2) * mode


def _with_a_hole(**options: Any) -> tuple[Any, Any]:
    """A steady state on a curved grid."""
    grid = Grid(
        [(0, 1), (0, 1)],
        3,
        12,
        coordinates=lambda a, b: [a, b + a * a / 4],
        holes={"core": lambda a, b: (abs(a - 0.5) < 1 / 6) & (abs(b - 0.5) < 1 / 6)},
    )
    wall = Dirichlet(lambda x, y: np.exp(x - y))
    problem = Problem(grid, Operator(1), initial=0, boundary=wall, implicit=lambda u: -2 * u)
    u, (x, y) = steady(problem, **options).u[0], grid.points()
    inside = ~np.isnan(grid.interpolate(x, *grid.mesh()))
    return u[inside], np.exp(x - y)[inside]


def _disc(dtype: None, **options: Any) -> tuple[Any, Any]:
    """The slowest rate of decay is minus the square of the first zero of Bessel's `J_0`."""
    grid = Grid([(0, 1), (0, 2 * np.pi)], (1, 2), 14, (False, True), coordinates="polar")
    problem = Problem(grid, Operator(1), initial=0, boundary=Dirichlet(0))
    return eigenmodes(problem, 1, **options)[0], -(2.404825557695773**2)


def _cube(**options: Any) -> tuple[Any, Any]:
    """A variable diffusion, by iteration with the separable solver."""
    grid, wall = Grid([(0, 1)] * 3, 2, 7), Dirichlet(lambda x, y, z: x + y * z)
    operator = Operator(lambda x, y: 1 + x * y)
    factorization = factorize(grid, operator, wall, solver="separable", **options)
    x, y, z = grid.mesh()
    return to_host(factorization.solve(lambda x, y, z: y + x * z)), x + y * z


TRIALS: dict[str, tuple[Trial, str | None]] = {
    "elliptic, variable and Robin": (_elliptic, None),
    "heat, slope formulation": (_case("heat", 3, 16, formulation="slope"), None),
    "heat, adaptive": (_case("heat-homogeneous", 4, 12, dt=None, rtol=1e-7), None),
    "heat, 3D": (_case("heat-3d", 2, 12), None),
    "Burgers, two components": (_case("burgers-wave", 4, 12, solver="hps"), None),
    "Burgers, float32": (_case("burgers-wave", 4, 8), "float32"),
    "Schroedinger, ensemble": (_waves, None),
    "Burgers, separable": (_case("burgers-wave", 4, 12, solver="separable"), None),
    "heat, float32 factors": (_case("heat", 3, 16, solver="hps", factor_dtype="float32"), None),
    "3D, iterated": (_cube, None),
    "material, radiating wall": (_material, None),
    "coupled, with a constraint": (_coupled, None),
    "steady, mapped, with a hole": (_with_a_hole, None),
    "eigenmode of a disc": (_disc, None),
}
