"""Users' functions, with their parameters bound by name."""

import copy
import functools
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from itertools import takewhile
from types import FunctionType
from typing import Any

import numpy as np

from ..geometry.coordinates import CARTESIAN, Coordinates
from .formulas import is_formula
from .present import Present

_DERIVATIVES = ("ux", "uy", "uz")
_LIBRARIES = re.compile(r"(numpy|scipy|math|pandas|xarray|sklearn|statsmodels|cupyx?)\b")


@dataclass(frozen=True)
class Vocabulary:
    """The names that a function in some role may take, besides those of a curved grid.

    Attributes:
        always: These bind even a parameter that has a default.
        on_request: These bind only one that has none, as do the names of a curved grid.
    """

    always: tuple[str, ...]
    on_request: tuple[str, ...] = ()

    def valid(self, coordinates: Coordinates | None = None) -> tuple[str, ...]:
        """All the names, on a grid with these coordinates."""
        names = (*self.always, *self.on_request)
        if coordinates is None:
            return names
        directions = dict.fromkeys((*coordinates.directions, *coordinates.cartesian))
        derivatives = tuple(f"u{direction}" for direction in directions)
        local = {"x": coordinates.offered, "ux": derivatives}
        kept = (name for name in names if name not in ("y", "z", "uy", "uz"))
        return tuple(new for name in kept for new in local.get(name, (name,)))


SPACE = Vocabulary(CARTESIAN)
COEFFICIENT = Vocabulary(CARTESIAN, ("t", "u", *_DERIVATIVES, "xp"))
STORED = Vocabulary((), (*CARTESIAN, "u", "xp"))
ROBIN = Vocabulary(CARTESIAN, ("t", "xp"))
SOURCE = Vocabulary(("t", *CARTESIAN, "xp"))
WALL_VALUE = Vocabulary(SOURCE.always, ("u",))
IMPLICIT = Vocabulary(("t", *CARTESIAN, "u", *_DERIVATIVES, "xp"))
NONLINEAR = Vocabulary(IMPLICIT.always, ("integral",))
IN_TIME = Vocabulary((), ("t", "xp"))
AT_CONTACT = Vocabulary((), ("t", *CARTESIAN, "xp"))
CONTACT_LAW = Vocabulary((), ("t", *CARTESIAN, "u", "v", "xp"))
INSTANT = Vocabulary((), ("t", "state"))


class Function:
    """A function that is called with those `names` of a vocabulary that it has as parameters.

    Attributes:
        scalars: Those that it takes. It gets them from `present`, and counts as one of `t`.
    """

    scalars: tuple[str, ...] = ()
    present: Present | None = None
    _passed = frozenset[str]()  # with those, the names that it truly has

    def __init__(self, function: Callable[..., Any], role: str, vocabulary: Vocabulary) -> None:
        self.function, self._vocabulary = function, vocabulary
        self.label = f"{role} (the function {_name(function)})"
        parameters = self._parameters()
        fixed = function.keywords if isinstance(function, functools.partial) else {}
        self._required = [p.name for p in parameters if p.default is p.empty]
        self._positional = [p.name for p in parameters if p.kind is p.POSITIONAL_ONLY]
        optional = {p.name for p in parameters if p.name in vocabulary.always}
        self.names = frozenset(optional.union(self._required) - fixed.keys())

    def _parameters(self) -> list[inspect.Parameter]:
        unnamed = TypeError(
            f"{self.label} has no parameter names to bind. Wrap it in a lambda whose "
            f"parameters are among {', '.join(self._vocabulary.valid())}."
        )
        # A ufunc calls its argument x, where the user surely means u.
        if isinstance(self.function, np.ufunc) and "u" in self._vocabulary.always:
            raise unnamed
        try:
            every = list(inspect.signature(self.function).parameters.values())
        except ValueError:
            raise unnamed from None
        named = [p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if every and not named:
            raise unnamed
        return named

    def with_scalars(self, present: Present) -> "Function":
        """The same, given the values of a problem's scalars."""
        if not (scalars := tuple(name for name in self._required if name in present.names)):
            return self
        function = copy.copy(self)
        function.scalars, function.present = scalars, present
        function._passed = self._passed if self.scalars else self.names
        function.names = self.names.difference(scalars) | {"t"}
        return function

    def requires(self, name: str) -> bool:
        """Whether it has this parameter, with no default."""
        return name in self._required

    def check(self, coordinates: Coordinates, scalars: Collection[str] = ()) -> None:
        """Refuse parameters that mean nothing on this grid, with these scalars."""
        general, valid = self._vocabulary.valid(), self._vocabulary.valid(coordinates)
        if "t" in general:
            general, valid = (*general, *scalars), (*valid, *scalars)
        for name in self._required:
            if name in valid:
                continue
            where, hint = f" in {len(coordinates.names)}D", "Rename it, or give it a default."
            if coordinates.kind != "cartesian":
                where = f" on this {coordinates.kind} grid"
            elif name not in general:
                where, valid = "", general
            if name == "u" and "state" in general:
                hint = "Take a measure of state, as in state.mean(). stop_when takes all of u."
            elif name == "u":
                hint = "A term that depends on u goes into nonlinear or implicit."
            if name == "t" or name in scalars:
                hint = "It cannot depend on time."
            elif name == "state":
                hint = (
                    "Only a Scalar's rate and until may take it. Make what you need of it a Scalar "
                    "with capacity 0, and take that by its name."
                )
            elif name == "integral":
                hint = "Only nonlinear may take it."
            raise TypeError(
                f"{self.label} has the parameter {name!r}, but the valid names{where} are "
                f"{', '.join(valid)}. {hint}"
            )

    @property
    def is_named_by_a_library(self) -> bool:
        """Whether it is a function of `x` only because its library calls every argument so."""
        function = self.function
        while isinstance(function, functools.partial):
            function = function.func
        owners = function, type(function), type(getattr(function, "__self__", None))
        modules = [str(getattr(owner, "__module__", "")) for owner in owners]
        if isinstance(function, np.vectorize):  # it shows the user's own names
            return False
        return self.names == {"x"} and any(map(_LIBRARIES.match, modules))

    @functools.cached_property
    def may_remember(self) -> bool:
        """Whether it could keep an argument, or write again to a result; see `formulas`."""
        return not is_formula(self.function)

    @property
    def takes_keywords(self) -> bool:
        """Whether all its arguments can be given by name, once and for all."""
        return not (self._positional or self.scalars)

    def bound(self, arguments: dict[str, Any]) -> functools.partial[Any]:
        """With these, by position as far as may be, which is quicker. `t` stays a keyword."""
        if self.may_remember:
            return functools.partial(_on_copies, self.function, **arguments)
        code = self.function.__code__ if isinstance(self.function, FunctionType) else None
        names = code.co_varnames[: code.co_argcount] if code else ()
        leading = list(takewhile(lambda name: name in arguments and name != "t", names))
        others = {name: value for name, value in arguments.items() if name not in leading}
        return functools.partial(self.function, *map(arguments.get, leading), **others)

    def __call__(self, offered: Mapping[str, Any]) -> Any:
        """With those of its names that are `offered`. For `"columns"`, see `Present.offer`."""
        arguments = {name: offered[name] for name in self.names if name in offered}
        if self.may_remember:
            arguments = with_copied_state(arguments)
        if self.present:
            arguments = {name: each for name, each in arguments.items() if name in self._passed}
            arguments |= self.present.offer(self.scalars, offered.get("columns"), offered.get("xp"))
        if not self._positional:
            return self.function(**arguments)
        positional = [arguments.pop(name) for name in self._positional if name in arguments]
        return self.function(*positional, **arguments)


def with_copied_state(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """`arguments`, with copies of the solution and its derivatives."""
    return {name: each.copy() if is_of_state(name) else each for name, each in arguments.items()}


def is_of_state(name: str) -> bool:
    """Whether this argument is `u` or a derivative of it."""
    return name.startswith("u")


def _on_copies(function: Callable[..., Any], /, **arguments: Any) -> Any:
    return function(**with_copied_state(arguments))


def _name(function: Any) -> str:
    function = getattr(function, "func", function)
    name = getattr(function, "__name__", type(function).__name__)
    code = getattr(function, "__code__", None)
    return f"{name} on line {code.co_firstlineno}" if code and name == "<lambda>" else str(name)
