"""Users' functions, with their parameters bound by name."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

SPACE = ("x", "y", "z")
SPACE_TIME = ("t", *SPACE, "xp")
DERIVATIVES = ("ux", "uy", "uz")
STATE = ("t", *SPACE, "u", *DERIVATIVES, "xp")


class Function:
    """A function that is called with whichever of the `valid` names it has as parameters."""

    def __init__(self, function: Callable[..., Any], role: str, valid: tuple[str, ...]) -> None:
        self.function, self._valid = function, valid
        self.label = f"{role} (the function {_name(function)})"
        parameters = self._parameters()
        fixed = function.keywords if isinstance(function, functools.partial) else {}
        self._required = [p.name for p in parameters if p.default is p.empty]
        self._positional = [p.name for p in parameters if p.kind is p.POSITIONAL_ONLY]
        self.names = frozenset(p.name for p in parameters if p.name in valid) - fixed.keys()
        self._refuse_unknown(valid, "")

    def _parameters(self) -> list[inspect.Parameter]:
        unnamed = TypeError(
            f"{self.label} has no parameter names to bind. Wrap it in a lambda whose "
            f"parameters are among {', '.join(self._valid)}."
        )
        # A ufunc calls its argument x, where the user surely means u.
        if isinstance(self.function, np.ufunc) and "u" in self._valid:
            raise unnamed
        try:
            every = list(inspect.signature(self.function).parameters.values())
        except ValueError:
            raise unnamed from None
        named = [p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if every and not named:
            raise unnamed
        return named

    def check(self, ndim: int) -> None:
        """Refuse parameters for axes that the grid lacks."""
        absent = SPACE[ndim:] + DERIVATIVES[ndim:]
        self._refuse_unknown(tuple(n for n in self._valid if n not in absent), f" in {ndim}D")

    def _refuse_unknown(self, valid: tuple[str, ...], where: str) -> None:
        for name in self._required:
            if name not in valid:
                hint = "Rename it, or give it a default."
                if name == "t":
                    hint = "It cannot depend on time: put what does in source or nonlinear."
                raise TypeError(
                    f"{self.label} has the parameter {name!r}, but the valid names{where} are "
                    f"{', '.join(valid)}. {hint}"
                )

    def __call__(self, offered: Mapping[str, Any]) -> Any:
        arguments = {name: offered[name] for name in self.names if name in offered}
        positional = [arguments.pop(name) for name in self._positional if name in arguments]
        return self.function(*positional, **arguments)


def _name(function: Any) -> str:
    function = getattr(function, "func", function)
    name = getattr(function, "__name__", type(function).__name__)
    code = getattr(function, "__code__", None)
    return f"{name} on line {code.co_firstlineno}" if code and name == "<lambda>" else str(name)
