"""Finding out that a user's function does not behave, and saying why a call of it has failed.

It must give the same values each time, in full precision, and the same for a few points alone as
for those points among all others.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import with_gradients
from ..backend import Backend, to_host
from ..errors import warn
from ..geometry.partition import Shape
from .entries import Entry, copied, is_number
from .function import Function, is_of_state, with_copied_state

Split = Callable[[Any, Shape], list[Entry]]


def captured_array(function: Function) -> ValueError:
    """The error for arrays from outside that meet the arguments' layout."""
    return ValueError(
        f"{function.label} combines its arguments with an array of another shape. They are "
        "stored leaf by leaf, not on the grid, so it must work point by point. For a factor per "
        "component, return a list: `[2 * u[0], 0.5 * u[1]]`. For position, take the parameters "
        "x, y, z in place of grid.mesh(). An array on the grid can be a source or a coefficient."
    )


def explain(function: Function, error: Exception) -> None:
    """Raise a clearer error than the one that `function` has raised, if its cause is known."""
    text = str(error)
    if "requires grad" in text:
        raise with_gradients(f"A value in {function.label}") from error
    if re.search("arrays can be converted to Python scalars|truth value of an array", text):
        raise type(error)(
            f"{function.label} treats an argument as one number, but gets arrays of all points. "
            "Write np.exp for math.exp, np.maximum for max, and np.where for if."
        ) from error
    if isinstance(error, IndexError) and text.startswith("only integers"):
        raise IndexError(
            f"{function.label} has an index that is no whole number. Components go by their "
            "position, as in u[0], even if they have names."
        ) from error
    if isinstance(error, ValueError) and "broadcast" in text:
        raise captured_array(function) from error
    if isinstance(error, ValueError) and re.search("matmul|not aligned|core dim|[mM]ismatch", text):
        raise ValueError(
            f"{function.label} takes a matrix product with an argument, whose last axes are the "
            "leaves and their points, while the components come first. For a matrix W that mixes "
            "the components, write np.tensordot(W, u, 1). For one that mixes the points there is "
            "no place: in nonlinear, take the parameters integral and ux, uy, uz."
        ) from error


def try_out(
    function: Function, offered: dict[str, Any], shape: Shape, backend: Backend, split: Split
) -> tuple[dict[str, Any], list[Entry]] | None:
    """Warn of chance and of single precision. Otherwise return a varied state, and the values."""
    offered = offered | {"integral": lambda values: 1.0}
    taken = function.names.intersection(offered)
    offered |= {n: _varied(offered[n], len(shape), backend) for n in taken if is_of_state(n)}
    try:
        first = copied(split(function(with_copied_state(offered)), shape))
        second = split(function(with_copied_state(offered)), shape)
    except Exception:  # the varied state has left its range, which proves nothing
        return None
    for a, b in zip(first, second, strict=True):
        change, size = (float(backend.largest(backend.xp.asarray(v))) for v in (a - b, a))
        if change > 1e-6 * size:
            warn(
                f"{function.label} does not give the same value twice for the same arguments. "
                "It is called many times in a step, so random numbers in it are no noise of any "
                "known strength. Draw them beforehand, and make them a function of t; or add "
                "them to Stepper.u between steps."
            )
            return None
    return offered, first


def require_double(function: Function, entries: list[Entry]) -> None:
    """Warn of values that have been rounded to single precision, whatever their type now."""
    for entry in (entry for entry in entries if not is_number(entry)):
        values = to_host(entry.reshape(-1)[:: 1 + entry.size // 500]).real
        finite = values[np.isfinite(values)].astype(float)
        if (np.frexp(finite)[0] * 2**24 % 1).any():
            continue
        # Half of them use their last bit. Exact values have few bits, and so have differences.
        fractions = np.frexp(np.unique(finite))[0]
        bits, least = (23, max(4, 0.3 * len(fractions))) if values.itemsize >= 8 else (8, 1)
        if np.count_nonzero(fractions * 2**bits % 1) >= least:
            return warn(
                f"{function.label} gives its values in single precision (float32), so the result "
                "has at most seven digits, and iterations can stall. Compute it in float64, or "
                "pass dtype='float32'."
            )
    return None


def require_pointwise(
    function: Function,
    tried: tuple[dict[str, Any], list[Entry]],
    shape: Shape,
    backend: Backend,
    split: Split,
) -> None:
    """Warn of a function that looks beyond each point. `shape` is that of the points."""
    (offered, among), taken = tried, function.names - {"xp"}
    arrays = {k: v for k, v in offered.items() if k in taken and getattr(v, "ndim", 0) > 0}
    if not arrays:
        return None
    few = (*(slice(n - 1, n) for n in shape[:-1]), slice(0, 3))
    alone = {name: _select(values, few).copy() for name, values in arrays.items()}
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


def _varied(values: Any, rank: int, backend: Backend) -> Any:
    """A state near `values` that differs from point to point, of which there are `rank` axes."""
    real = np.finfo(values.dtype).dtype
    pattern = backend.xp.arange(values.size, dtype=real).reshape(values.shape)
    pattern *= 0.618034
    pattern -= backend.xp.floor(pattern)
    sizes = backend.largest(values, tuple(range(-rank, 0)))[(..., *[None] * rank)]
    pattern *= 0.01 * backend.xp.where(sizes > 0, sizes, 1.0)
    return values + pattern


def _select(values: Any, index: tuple[slice, ...]) -> Any:
    """`index` on the last axes, except those along which `values` broadcasts."""
    sizes = values.shape[-len(index) :] if values.ndim else ()
    return values[(..., *(s if n > 1 else slice(None) for s, n in zip(index, sizes, strict=False)))]


def _warn(function: Function) -> None:
    warn(
        f"{function.label} does not work point by point: its value at a point depends on other "
        "points. Its arguments are stored leaf by leaf, unevenly spaced and without "
        "the walls, so mean, sum, max, roll and gradient are wrong there. In nonlinear, take the "
        "parameter integral for means and sums, and ux, uy, uz for derivatives."
    )
