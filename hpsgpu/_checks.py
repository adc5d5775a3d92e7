"""Checks of plain arguments, with messages that name the argument."""

import math
import operator
from collections.abc import Collection
from typing import Any

import numpy as np


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool | np.bool_) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an integer of at least {least}, got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return operator.index(value)


def with_gradients(name: str) -> TypeError:
    """The error for a tensor of PyTorch's that records its gradient."""
    return TypeError(
        f"{name} is a tensor that requires gradients, but hpsgpu computes none, and would cut "
        "the graph. Pass tensor.detach().numpy(), or float(tensor), and take derivatives by "
        "finite differences."
    )


def as_array(value: Any, name: str) -> np.ndarray:
    """`np.asarray`, with a clear error for what cannot be converted as it is."""
    try:
        array = np.asarray(value)
    except RuntimeError as error:
        if "requires grad" in str(error):
            raise with_gradients(name) from error
        raise
    is_huge = array.dtype.hasobject and all(isinstance(n, int | float) for n in array.flat)
    return array.astype(float) if is_huge else array  # 10**22 fits no integer type


def real_numbers(value: Any, name: str, expected: str) -> np.ndarray:
    """A finite float64 copy of `value`; `expected` completes "`name` must be ..."."""
    try:
        array = as_array(value, name)
    except ValueError:
        raise ValueError(f"{name} must be {expected}, got {value!r}.") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be {expected}, got {value!r}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or inf: {value!r}.")
    return array.astype(float)


def real_number(value: Any, name: str, above: float = -math.inf) -> float:
    """`value` as a finite float greater than `above`."""
    array = real_numbers(value, name, "a real number")
    if array.ndim:
        raise TypeError(f"{name} must be a single number, got {value!r}.")
    if array <= above:
        bound = "positive" if above == 0 else f"above {above:g}"
        raise ValueError(f"{name} must be {bound}, got {value!r}.")
    return float(array)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """`value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def instance(value: Any, name: str, kind: type) -> None:
    """Refuse a `value` that is not a `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an hpsgpu.{kind.__name__}, got {type(value).__name__}.")
