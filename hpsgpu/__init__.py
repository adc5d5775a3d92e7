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
from .model.contacts import Contact
from .model.operator import Operator
from .model.points import PointSource
from .model.problem import Problem
from .model.regional import ByRegion
from .model.scalars import Scalar
from .results.solution import Solution, load

__all__ = [
    "BackendUnavailableError",
    "ByRegion",
    "Contact",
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
    "PointSource",
    "Problem",
    "Regular",
    "ResolutionWarning",
    "Robin",
    "Scalar",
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
