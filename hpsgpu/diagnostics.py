"""What goes into a bug report: the environment, and a backend checked against the CPU."""

from __future__ import annotations

import importlib.metadata
import platform
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from . import Dirichlet, Flux, Grid, Operator, Problem, Robin, factorize, solve
from ._version import __version__
from .backend import describe_device, host, select_backend, to_host
from .cases import CASES

_PACKAGES = (
    "numpy",
    "scipy",
    "array-api-compat",
    "matplotlib",
    "xarray",
    "netCDF4",
    "zarr",
    "mpi4py",
)

# From the arguments for a backend to the result, and the exact values.
Trial = Callable[..., tuple[Any, Any]]


def environment() -> str:
    """Versions, BLAS and device, one per line."""
    rows = {
        "hpsgpu": __version__,
        "python": f"{platform.python_version()} on {platform.platform()}",
    }
    for name in _PACKAGES:
        try:
            rows[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            rows[name] = "not installed"
    rows |= {"BLAS": host().describe(), "device": describe_device()}
    return "\n".join(f"{name:18}{value}" for name, value in rows.items())


def _case(name: str, leaves: int, p: int, **changes: Any) -> Trial:
    def trial(**options: Any) -> tuple[Any, Any]:
        case = CASES[name]
        solution = case.run(leaves, p, t_span=0.1, progress=False, **changes, **options)
        assert case.exact
        return solution.u[-1], case.exact(0.1, *solution.grid.mesh())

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


_TRIALS: dict[str, tuple[Trial, str | None]] = {
    "elliptic, variable and Robin": (_elliptic, None),
    "heat, slope formulation": (_case("heat", 3, 16, formulation="slope"), None),
    "heat, adaptive": (_case("heat-homogeneous", 4, 12, dt=None, rtol=1e-7), None),
    "heat, 3D": (_case("heat-3d", 2, 12), None),
    "Burgers, two components": (_case("burgers-wave", 4, 12), None),
    "Burgers, float32": (_case("burgers-wave", 4, 8), "float32"),
    "Schroedinger, ensemble": (_waves, None),
}


def selftest(backend: str) -> bool:
    """Print how `backend` differs from the CPU and from exact solutions; true if all is well."""
    name = select_backend(backend).name
    print(f"{'on ' + name:32}{'from CPU':>10}{'from exact':>12}{'seconds':>9}")
    failures = 0
    for label, (trial, dtype) in _TRIALS.items():
        start = time.perf_counter()
        try:
            found, exact = trial(backend=name, dtype=dtype)
            seconds = time.perf_counter() - start
            gap, error = (np.abs(found - other).max() for other in (trial(dtype=dtype)[0], exact))
            good = max(gap, error) < 1e-3 if dtype else gap < 1e-10 and error < 1e-6
            print(f"{label:32}{gap:10.1e}{error:12.1e}{seconds:9.2f}  {'ok' if good else 'FAILED'}")
        except Exception as failure:  # the report is worth more with the other trials in it
            good = False
            print(f"{label:32}FAILED with {type(failure).__name__}: {failure}")
        failures += not good
    print(f"\n{len(_TRIALS) - failures} of {len(_TRIALS)} passed on {name}.")
    if name == "cpu":
        print("No GPU took part.")
    return not failures
