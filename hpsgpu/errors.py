"""The exceptions and warnings that users can catch."""

import contextlib
import math
import re
import sys
import warnings
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Self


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


class Held:
    """While entered, holds our warnings back, for work on meshes that are only tried.

    At the end, one of each sort is given, but for those that a mesh is too coarse, and those of an
    error within the `tolerance`.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._warnings: dict[str, tuple[str, type[Warning]]] = {}

    def __enter__(self) -> Self:
        self._token = _HELD.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _HELD.reset(self._token)
        for each in self._warnings.values():
            warn(*each)

    def add(self, message: str, category: type[Warning], error: float) -> None:
        if category is not ResolutionWarning and error > self._tolerance:
            self._warnings.setdefault(re.sub(r"[-+.,\de]", "", message), (message, category))

    def drop(self) -> None:
        """Forget those so far."""
        self._warnings.clear()


_HELD: ContextVar[Held | None] = ContextVar("held", default=None)


def warn(message: str, category: type[Warning] = RuntimeWarning, error: float = math.inf) -> None:
    """Warn, blaming the nearest line of the user's own code. `error` is its relative size."""
    if held := _HELD.get():
        return held.add(message, category, error)
    inside = (str(Path(__file__).parent), contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
