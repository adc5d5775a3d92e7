"""The kernels: records of arrays, which a backend binds once and then runs many times.

Calling a record runs its NumPy twin, which defines it. `cpp/` and `fused.py` give the same numbers.

The first two axes of every result count its *items*, which are usually right-hand sides and
leaves. Arrays may be strided, and arguments broadcast. Compiled code takes a few items at a time
through a whole run of kernels, so that their numbers stay in the cache.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# A NumPy or CuPy array. CuPy ships no usable type information.
Array: TypeAlias = Any
DTYPES = frozenset(map(np.dtype, "fdFD"))  # that kernels take


def variable(value: float = 0) -> np.ndarray:
    """A weight that may change between runs. It stays on the host; set it by `[()] =`."""
    return np.array(value, float)


class Term(NamedTuple):
    """`weight * factors[0] * ... * (values @ matrix)`, where the matrix acts along `axis`.

    Attributes:
        weight: A real number, or a `variable`.
        factors: At most three.
        matrix: `(old, new)`, or one for each item. It may be stored in single precision.
        axis: Counted from the end.
    """

    values: Array
    weight: Any = 1.0
    factors: tuple[Array, ...] = ()
    matrix: Array = None
    axis: int = -1

    def times(self, factor: Any) -> "Term":
        """The same with one more factor, which is an array or a real number."""
        if hasattr(factor, "shape"):
            return Term(self.values, self.weight, (*self.factors, factor), self.matrix, self.axis)
        return Term(self.values, self.weight * factor, self.factors, self.matrix, self.axis)

    def __call__(self, rank: int) -> Array:
        found, matrix = self.values, self.matrix
        if matrix is not None:
            found = found[(None,) * (rank - found.ndim)].swapaxes(self.axis, -1)
            matrix = matrix[(None,) * (4 - matrix.ndim)]
            if rank == 3 and matrix.shape[1] == 1:  # the second axis of items makes the rows
                found = found @ matrix[:, 0]
            else:
                rows = found.reshape(*found.shape[:2], -1, found.shape[-1]) @ matrix
                found = rows.reshape(*rows.shape[:2], *found.shape[2:-1], -1)
            found = found.swapaxes(self.axis, -1)
        for factor in self.factors:
            found = found * factor
        return found if self.weight == 1 else found * float(self.weight)


class Sum(NamedTuple):
    """Write or add some terms to `out`. Only a first term with no matrix may read `out`."""

    terms: Sequence[Term]
    out: Array
    add: bool = False

    def __call__(self) -> None:
        for number, term in enumerate(self.terms):
            if number or self.add:
                np.add(self.out, term(self.out.ndim), out=self.out)
            else:
                self.out[...] = term(self.out.ndim)


def copy(values: Array, out: Array) -> Sum:
    """The kernel for `out[...] = values`."""
    return Sum((Term(values),), out)


class Gather(NamedTuple):
    """`out[a, b, i] = sum_k table[a, b, rows[k, a, b, i]]`, where the row -1 stands for zero.

    The last axis of `table` and of `out` is contiguous, and moves as a whole.
    """

    table: Array
    rows: Array
    out: Array

    def __call__(self) -> None:
        table = self.table[(None,) * (4 - self.table.ndim)]
        rows = self.rows[(None,) * (4 - self.rows.ndim)]
        a, b = np.ogrid[: table.shape[0], : table.shape[1]]
        found = table[a[..., None], b[..., None], rows]
        found[np.broadcast_to(rows < 0, found.shape[:-1])] = 0
        self.out[...] = found.sum(axis=0)


class Scatter(NamedTuple):
    """Write or add `values[a, b, i]` to `out[a, b, rows[a, b, i]]`. No row may be met twice."""

    values: Array
    rows: Array
    out: Array
    add: bool = False

    def __call__(self) -> None:
        out = self.out[(None,) * (4 - self.out.ndim)]
        a, b = np.ogrid[: out.shape[0], : out.shape[1]]
        index = a[..., None], b[..., None], self.rows
        out[index] = out[index] + self.values if self.add else self.values


class Largest(NamedTuple):
    """The largest modulus of `values * factor` along the last axis. NaN wins."""

    values: Array
    out: Array
    factor: Array = None

    def __call__(self) -> None:
        self.out[...] = abs(self.values if self.factor is None else self.values * self.factor).max(
            -1
        )


class Total(NamedTuple):
    """The sum of `values * factor` along the last axis."""

    values: Array
    out: Array
    factor: Array = None

    def __call__(self) -> None:
        self.out[...] = (self.values if self.factor is None else self.values * self.factor).sum(-1)


class Reciprocal(NamedTuple):
    """`1 / values` for real values, but 0 for those whose modulus is below `least`."""

    values: Array
    out: Array
    least: float = 0

    def __call__(self) -> None:
        self.out[...] = np.where(abs(self.values) < self.least, 0, 1 / self.values)


class LeastSquares(NamedTuple):
    """The `out (1, n)` that solves `out @ gram = products`, for a few real vectors.

    The Gram matrix is scaled to a unit diagonal, to which `ridge` is added.
    """

    gram: Array
    products: Array
    out: Array
    ridge: float

    def __call__(self) -> None:
        unit = (self.gram.diagonal().astype(float) + 1e-290) ** -0.5
        matrix = self.gram * unit * unit[:, None] + self.ridge * np.eye(len(unit))
        try:
            self.out[...] = unit * np.linalg.solve(matrix, unit * self.products)
        except np.linalg.LinAlgError:
            self.out[...] = np.nan


class Invert(NamedTuple):
    """The inverse of each item's small matrix, by Gauss-Jordan elimination with pivoting.

    A singular one yields inf or NaN. A device has no need of it: see `Backend.invert`.
    """

    matrices: Array
    out: Array

    def __call__(self) -> None:
        try:
            self.out[...] = np.linalg.inv(self.matrices)
        except np.linalg.LinAlgError:
            self.out[...] = np.nan


class Chain(NamedTuple):
    """Kernels in order, on the same items. An item reads only what that item has written.

    Attributes:
        scratch: Contiguous arrays that mean nothing before or after. They need never leave the
            cache.
    """

    kernels: Sequence[Any]
    scratch: Sequence[Array] = ()

    def __call__(self) -> None:
        for kernel in self.kernels:
            kernel()


class Indirect(NamedTuple):
    """A chain of a gather, and the product of all that an item has gathered with one matrix.

    The product must not write the rows that are gathered, so that a device can do both at once.
    """

    kernels: tuple[Gather, Sum]
    scratch: Sequence[Array] = ()

    def __call__(self) -> None:
        Chain(self.kernels)()


class Repeat(NamedTuple):
    """A part of a chain that runs several times, as the sweeps of an iteration do.

    Attributes:
        times: On the host, the least number for each item along the second axis, or for all. An
            item may get as many as another does.
    """

    kernels: Sequence[Any]
    times: np.ndarray

    def __call__(self) -> None:
        for kernel in list(self.kernels) * int(self.times.max()):
            kernel()


class Lazy(NamedTuple):
    """A chain that need not run on the items for which it would give what it gave last.

    Attributes:
        is_due: On the host, 0 or 1 for each item along the second axis. It may change between
            runs. An item that is not due may be run all the same, as all are on a device.
    """

    kernels: Sequence[Any]
    is_due: np.ndarray

    def __call__(self) -> None:
        Chain(self.kernels)()


class Together(NamedTuple):
    """Kernels or chains that do not depend on one another. A device launches them as one."""

    kernels: Sequence[Any]

    def __call__(self) -> None:
        for kernel in self.kernels:
            kernel()


Simple: TypeAlias = Sum | Gather | Scatter | Largest | Total | Reciprocal | LeastSquares | Invert
Kernel: TypeAlias = Simple | Chain | Indirect | Repeat | Lazy | Together


def by_column(state: Array) -> Array:
    """A state with its components and members on one axis, so that leaves are the second."""
    return state.reshape(-1, *state.shape[2:])


def view(array: Array, *shape: int) -> Array:
    """`array` in another shape. A kernel on a copy would read old numbers, so that is refused."""
    found = array.reshape(shape)
    if not array.flags.c_contiguous and found.size and _address(found) != _address(array):
        raise ValueError(f"An array with strides {array.strides} has no view of shape {shape}.")
    return found


def _address(array: Array) -> int:
    return int(
        array.__array_interface__["data"][0] if type(array) is np.ndarray else array.data.ptr
    )
