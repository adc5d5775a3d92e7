"""Parabolic PDEs to many digits, by a batched direct solver and additive Runge-Kutta steps."""

from ._version import __version__
from .drivers.eigenmodes import eigenmodes
from .drivers.factorization import Factorization, factorize
from .drivers.solve import solve
from .drivers.steady import steady
from .drivers.stepper import Stepper
from .errors import (
    BackendUnavailableError,
    ConvergenceError,
    DivergenceError,
    HPSError,
    ResolutionWarning,
    SingularOperatorError,
)
from .geometry.grid import Grid
from .geometry.meshes.mesh import Mesh
from .model.boundary import Dirichlet, Flux, Neumann, Regular, Robin
from .model.operator import Operator
from .model.problem import Problem
from .results.solution import Solution, load

__all__ = [
    "BackendUnavailableError",
    "ConvergenceError",
    "Dirichlet",
    "DivergenceError",
    "Factorization",
    "Flux",
    "Grid",
    "HPSError",
    "Mesh",
    "Neumann",
    "Operator",
    "Problem",
    "Regular",
    "ResolutionWarning",
    "Robin",
    "SingularOperatorError",
    "Solution",
    "Stepper",
    "__version__",
    "eigenmodes",
    "factorize",
    "load",
    "solve",
    "steady",
]
