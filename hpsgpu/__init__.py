"""Parabolic PDEs to many digits, by a batched direct solver and additive Runge-Kutta steps."""

from ._version import __version__
from .direct.factorization import Factorization, factorize
from .errors import (
    BackendUnavailableError,
    DivergenceError,
    HPSError,
    ResolutionWarning,
    SingularOperatorError,
)
from .model.boundary import Dirichlet, Flux, Neumann, Robin
from .model.operator import Operator
from .model.problem import Problem
from .results.solution import Solution, load
from .spectral.grid import Grid
from .stepping.solve import solve
from .stepping.stepper import Stepper

__all__ = [
    "BackendUnavailableError",
    "Dirichlet",
    "DivergenceError",
    "Factorization",
    "Flux",
    "Grid",
    "HPSError",
    "Neumann",
    "Operator",
    "Problem",
    "ResolutionWarning",
    "Robin",
    "SingularOperatorError",
    "Solution",
    "Stepper",
    "__version__",
    "factorize",
    "load",
    "solve",
]
