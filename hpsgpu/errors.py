"""The exceptions and warnings that users can catch."""

import contextlib
import sys
import warnings
from pathlib import Path
from typing import Any


class HPSError(Exception):
    """Base of the errors that are particular to hpsgpu."""


class BackendUnavailableError(HPSError):
    """The requested backend cannot run on this machine."""


class SingularOperatorError(HPSError):
    """The problem, or a leaf or box of it, has no unique solution to working precision."""


class DivergenceError(HPSError):
    """The solution stopped being finite, or no step is small enough to follow it.

    Attributes:
        solution: The finite snapshots up to the failure, as a `Solution`.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class ConvergenceError(DivergenceError):
    """An iteration failed. The message says where and when, and what to try."""


class ResolutionWarning(UserWarning):
    """The grid is too coarse for a result, a coefficient or the data."""


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn, blaming the nearest line of the user's own code."""
    inside = (str(Path(__file__).parent), contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
