"""Unknowns that depend on time alone."""

import keyword
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import real_number
from ..backend import to_host
from ..geometry.base import Geometry
from .field import Field, numeric, require_finite
from .function import INSTANT, NONLINEAR


class Scalar:
    """An unknown that depends on time alone: `capacity * d(scalar)/dt = rate`, stepped implicitly.

    Every function of the problem that may take `t` may take it by its name.

    Args:
        initial: A number; in an ensemble, also one for each member. For a constraint, a guess.
        rate: A function of `t`, `state` and scalars, or a number. `state` has the methods
            `outflow`, `mean`, `total` and `at` of a `Solution`, for the present instant.
        capacity: 0 makes `rate = 0` a constraint.

    Examples:
        >>> bath = hps.Scalar(0, lambda state: state.outflow("x+"), capacity=2.5)
    """

    def __init__(self, initial: Any, rate: Any, capacity: float = 1) -> None:
        if callable(initial):
            raise TypeError("The initial of a Scalar must be a number. Its rate comes second.")
        self._initial = to_host(numeric(initial, "The initial of a Scalar")).copy()
        require_finite(self._initial, "The initial of a Scalar")
        self._rate, self._capacity = rate, real_number(capacity, "The capacity of a Scalar")
        if self._capacity < 0:
            raise ValueError(
                f"The capacity of a Scalar must be positive, or 0 for a constraint; got {capacity}."
            )

    def __repr__(self) -> str:
        return f"Scalar({self._initial.tolist()}, capacity={self._capacity:g})"


@dataclass(frozen=True, eq=False)
class Scalars:
    """Those of one problem, checked. `initial` is `(scalars, members)`."""

    names: tuple[str, ...]
    initial: np.ndarray
    rates: tuple[Field, ...]
    capacity: np.ndarray

    def changed(self, values: np.ndarray, given: Any) -> np.ndarray:
        """`values`, with those that a user has `given` by name."""
        if not (isinstance(given, Mapping) and set(given) <= set(self.names)):
            listed = ", ".join(map(repr, self.names))
            raise ValueError(
                f"scalars must be a dict by some of the names {listed}; got {given!r}."
            )
        values = values.copy()
        for name, value in given.items():
            require_finite(own := to_host(numeric(value, name)), name)
            if own.shape not in ((), values.shape[1:]) or not np.can_cast(own.dtype, values.dtype):
                raise ValueError(
                    f"The scalar {name!r} must be one {values.dtype} number, or one for each "
                    f"member; got {value!r}."
                )
            values[self.names.index(name)] = own
        return values


def read_scalars(
    given: Any, domain: Geometry, ensemble: int | None, *, has_contacts: bool
) -> Scalars | None:
    """The argument `scalars`."""
    if given is None or (isinstance(given, Mapping) and not given):
        return None
    if not (isinstance(given, Mapping) and all(isinstance(s, Scalar) for s in given.values())):
        raise TypeError(
            f"scalars must be a dict by name, as in {{'tank': Scalar(0, rate)}}; got {given!r}."
        )
    taken = {*NONLINEAR.valid(), *NONLINEAR.valid(domain.coordinates), *INSTANT.valid()}
    names, rows, rates = tuple(given), [], []
    for name, scalar in given.items():
        _require_free(name, taken | {"v"} if has_contacts else taken)
        if scalar._initial.shape not in ((), (ensemble,)):
            each = f", or one for each of the {ensemble} members" if ensemble else ""
            raise ValueError(
                f"The initial of the scalar {name!r} has shape {scalar._initial.shape}; it must be "
                f"one number{each}."
            )
        rows.append(np.broadcast_to(scalar._initial, ensemble or 1))
        rates.append(rate := Field(scalar._rate, f"The rate of the scalar {name!r}", INSTANT))
        if not (rate.function or rate.is_number):
            raise TypeError(f"{rate.role} must be a function or one number; got {rate}.")
        rate.checked(domain, scalars=names)
    initial = np.array(rows, np.result_type(*rows, float))
    capacity = np.array([scalar._capacity for scalar in given.values()])
    return Scalars(names, initial, tuple(rates), capacity)


def _require_free(name: Any, taken: set[str]) -> None:
    if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
        raise ValueError(
            f"scalars has the name {name!r}, which no function could have as a parameter. Use "
            "letters, digits and underscores."
        )
    if name in taken:
        raise ValueError(
            f"scalars has the name {name!r}, which functions take for something else already. "
            f"Choose one that is not among {', '.join(sorted(taken))}."
        )
