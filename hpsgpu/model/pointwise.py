"""Finding out that a user's function does not work point by point.

One that does gives the same values for a few points alone as for those points among all others.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Backend, to_host
from ..errors import warn
from ..geometry.partition import Shape
from .entries import Entry, is_number
from .function import Function

Split = Callable[[Any, Shape], list[Entry]]


def captured_array(function: Function) -> ValueError:
    """The error for arrays from outside that meet the arguments' layout."""
    return ValueError(
        f"{function.label} combines its arguments with an array of another shape. They are "
        "stored leaf by leaf, not on the grid, so it must work point by point. For a factor per "
        "component, return a list: `[2 * u[0], 0.5 * u[1]]`. For position, take the parameters "
        "x, y, z in place of grid.mesh(). An array on the grid can be a source or a coefficient."
    )


def require_pointwise(
    function: Function, offered: dict[str, Any], shape: Shape, backend: Backend, split: Split
) -> None:
    """Warn of a function that looks beyond each point. `shape` is that of the points."""
    taken = function.names - {"xp"}
    arrays = {k: v for k, v in offered.items() if k in taken and getattr(v, "ndim", 0) > 0}
    if not arrays:
        return
    offered = offered | {"integral": lambda values: 1.0}
    arrays = {n: _varied(v, backend) if n.startswith("u") else v for n, v in arrays.items()}
    few = (*(slice(n - 1, n) for n in shape[:-1]), slice(0, 3))
    alone = {name: _select(values, few).copy() for name, values in arrays.items()}
    try:
        among = split(function(offered | arrays), shape)
    except Exception:  # the varied state has left its range, which proves nothing
        return
    try:
        result = function(offered | alone)
    except Exception:
        return _warn(function)
    try:
        found = split(result, (*(1,) * (len(shape) - 1), min(3, shape[-1])))
    except ValueError:
        try:  # it keeps arrays of the very shape that it was first called with
            split(result, shape)
        except ValueError:
            raise captured_array(function) from None
        return _warn(function)
    tolerance = np.finfo(next(iter(arrays.values())).dtype).eps ** 0.6
    for whole, part in zip(among, found, strict=True):
        expected = to_host(whole if is_number(whole) else _select(whole, few))
        size = np.abs(expected).max() if is_number(whole) else float(backend.largest(whole))
        if (np.abs(to_host(part) - expected) > tolerance * size).any():
            return _warn(function)
    return None


def _varied(values: Any, backend: Backend) -> Any:
    """A state near `values` that differs from point to point."""
    real = np.finfo(values.dtype).dtype
    pattern = backend.xp.arange(values.size, dtype=real).reshape(values.shape)
    pattern *= 0.618034
    pattern %= 1
    pattern *= 0.01 * (float(backend.largest(values)) or 1)
    return values + pattern


def _select(values: Any, index: tuple[slice, ...]) -> Any:
    """`index` on the last axes, except those along which `values` broadcasts."""
    sizes = values.shape[-len(index) :] if values.ndim else ()
    return values[(..., *(s if n > 1 else slice(None) for s, n in zip(index, sizes, strict=False)))]


def _warn(function: Function) -> None:
    warn(
        f"{function.label} does not work point by point: its value at a point depends on other "
        "points, or on chance. Its arguments are stored leaf by leaf, unevenly spaced and without "
        "the walls, so mean, sum, max, roll and gradient are wrong there. In nonlinear, take the "
        "parameter integral for means and sums, and ux, uy, uz for derivatives."
    )
