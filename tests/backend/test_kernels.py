"""Each kernel against its NumPy twin: the compiled ones, and the CUDA kernels' own text."""

import importlib
import os
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpsgpu.backend import Program, describe_kernels, host, run, select_backend, to_host
from hpsgpu.backend.compiled import extension
from hpsgpu.backend.kernels import (
    Chain,
    Gather,
    Indirect,
    Invert,
    Largest,
    Lazy,
    LeastSquares,
    Reciprocal,
    Repeat,
    Scatter,
    Sum,
    Term,
    Together,
    Total,
    variable,
    view,
)

DTYPES = ["float32", "float64", "complex64", "complex128"]
compiled = pytest.mark.skipif(not extension(), reason="no compiled kernels are in use")


def test_the_compiled_kernels_are_there_unless_they_cannot_be():
    if os.environ.get("HPSGPU_KERNELS") == "numpy" or not shutil.which("c++"):
        pytest.skip("NumPy alone is asked for, or there is no compiler")
    assert describe_kernels().startswith("compiled")


class Draw:
    """Arrays that are the same on every backend, and lie in memory in odd ways."""

    def __init__(self, seed, backend, dtype):
        self.rng, self.backend, self.dtype = np.random.default_rng(seed), backend, np.dtype(dtype)
        self.memory = []

    def number(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def length(self, most):
        return int(self.rng.integers(1, most + 1))

    def items(self):
        return self.number(1, 1, 2, 3), self.number(1, 1, 2, 5, 12, 70)

    def dense(self, *shape, dtype=None):
        dtype = np.dtype(dtype or self.dtype)
        values = self.rng.normal(size=shape) + 1j * self.rng.normal(size=shape)
        self.memory.append(
            self.backend.asarray(values if dtype.kind == "c" else values.real, dtype)
        )
        return self.memory[-1]

    def __call__(self, *shape, dtype=None, whole_rows=False):
        how = self.number("dense", "dense", "padded", "padded" if whole_rows else "turned")
        if how == "turned" and len(shape) > 1:
            return self.dense(*shape[:-2], *shape[:-3:-1], dtype=dtype).swapaxes(-1, -2)
        ends = [self.number(0, 1) * (how == "padded") for _ in shape]
        array = self.dense(*np.add(shape, ends).tolist(), dtype=dtype)
        return array[tuple(slice(end, None) for end in ends)]

    def broadcast(self, shape):
        return [n if self.rng.uniform() < 0.75 else 1 for n in shape]

    def term(self, shape):
        weight = self.number(1.0, -0.7, variable(0.3))
        factors = tuple(self(*self.broadcast(shape)) for _ in range(self.number(0, 0, 1, 2, 3)))
        source = self.number(list(shape), self.broadcast(shape))
        if self.number(True, False, False):
            return Term(self(*source), weight, factors)
        axis = -self.length(len(shape) - 2)
        source[axis] = self.length(self.number(4, 30, 600 if np.prod(shape) < 2000 else 30))
        single = np.complex64 if self.dtype.kind == "c" else np.float32
        lead = self.number([], self.broadcast(shape[:2]))
        matrix = self(*lead, source[axis], shape[axis], dtype=self.number(self.dtype, single))
        return Term(self(*source), weight, factors, matrix, axis)

    def sum(self):
        ndim = self.length(3)
        shape = *self.items(), *(self.length((150, 24, 7)[ndim - 1]) for _ in range(ndim))
        terms = [self.term(shape) for _ in range(self.length(3))]
        return Sum(terms, self(*shape), self.number(False, True))

    def fusable(self):
        """A sum of like terms, as a derivative is: compiled code keeps it in the registers."""
        shape = *self.items(), *(self.length(self.number(3, 19)) for _ in range(self.number(2, 3)))
        out = self(*shape, whole_rows=True)
        weight = self.number(1.0, -0.7, variable(0.3))
        factors = tuple(self.dense(*self.broadcast(shape)) for _ in range(self.number(0, 0, 1, 2)))

        def product():
            axis, source = -self.length(len(shape) - 2), list(shape)
            source[axis] = self.length(self.number(2, 20))
            matrix = self.dense(*self.broadcast(shape[:2]), source[axis], shape[axis])
            return Term(self(*source, whole_rows=True), weight, factors, matrix, axis)

        def pointwise():
            own = tuple(self.dense(*shape) for _ in range(self.number(0, 1)))
            return Term(self(*shape, whole_rows=True), self.number(1.0, 0.4, weight), own)

        terms = [self.number(product, product, pointwise)() for _ in range(1 + self.length(3))]
        if self.number(False, True):
            return Sum(terms, out, self.number(False, True))
        return Sum([Term(out, self.number(0.6, weight)), *terms], out)

    def gather(self):
        items, count, width, rows = self.items(), *map(self.length, (20, self.number(1, 12, 70), 9))
        table = self(*self.broadcast(items), rows, width, whole_rows=True)
        index = self.rng.integers(-1, rows, (self.length(3), *self.broadcast(items), count))
        out = self(*items, count, width, whole_rows=True)
        return Gather(table, self.backend.asarray(index), out)

    def scatter(self):
        items, count, width = self.items(), self.length(20), self.length(12)
        index = self.rng.permutation(items[1] * count + 3)[3:].reshape(items[1], count)
        values = self(*items, count, width, whole_rows=True)
        out = self(items[0], 1, index.size + 3, width, whole_rows=True)
        return Scatter(values, self.backend.asarray(index), out, self.number(False, True))

    def reduction(self):
        shape = *self.items(), *self.number((), (3,)), self.length(90)
        kind, factor = self.number(Largest, Total), self.number(None, self(*self.broadcast(shape)))
        dtype = self.dtype if kind is Total else np.finfo(self.dtype).dtype
        return kind(self(*shape), self(*shape[:-1], dtype=dtype), factor)

    def reciprocal(self):
        shape, real = (*self.items(), self.length(9)), np.finfo(self.dtype).dtype
        return Reciprocal(self(*self.broadcast(shape), dtype=real), self(*shape, dtype=real), 0.3)

    def least_squares(self):
        n, real = self.length(16), np.finfo(self.dtype).dtype
        vectors = self.rng.normal(size=(n, 200)) * 2.0 ** self.rng.integers(-1, 2, (n, 1))
        gram = self.backend.asarray(np.pad(vectors @ vectors.T, (0, 2)), real)[:n, :n]
        return LeastSquares(gram, self(n, dtype=real), self(1, n, dtype=real), 1e-3)

    def invert(self):
        """Matrices that are far from singular, and need pivots."""
        items = self.items()
        n = self.length(256 if items[1] < 5 else 64)
        matrices = self(*items, n, n, whole_rows=True)
        matrices += 10 * n * np.eye(n)[self.rng.permutation(n)]
        return Invert(matrices, self(*items, n, n, whole_rows=True))

    def chain(self):
        """An iteration in each item, by way of scratch."""
        items, n = self.items(), self.length(14)
        u, between = self(*items, n, n), self.backend.empty((*items, n + 2, n), self.dtype)
        there, back = self(1, items[1], n, n + 2) / n, self(n, n) / n
        sweep = Sum([Term(u, matrix=there, axis=-2)], between)
        sweeps = [sweep, Sum([Term(between[..., 1:-1, :], matrix=back)], u, add=True)]
        return Chain([Repeat(sweeps, np.full(self.number(1, items[1]), self.length(3)))], [between])

    def lazy(self):
        kernel = self.sum()
        return Lazy([kernel], np.ones(kernel.out.shape[1], int))

    def indirect(self):
        gather = self.gather()
        items, size = gather.out.shape[:2], gather.out[0, 0].size
        gathered, matrix = self.dense(*items, size), self(items[0], 1, size, self.length(30))
        product = Sum([Term(gathered, matrix=matrix)], self(*items, matrix.shape[-1]))
        return Indirect((gather._replace(out=gathered.reshape(gather.out.shape)), product))

    def together(self):
        return Together([self.sum(), self.chain(), self.gather(), self.sum()])

    def across_items(self):
        """Kernels on the same items that must not be taken for a chain."""
        u, v = self.dense(1, 200, 1, 90), self.dense(1, 200, 1, 90)
        mirror = self.backend.asarray(np.arange(200)[::-1, None])
        doubled = Sum([Term(u, 2.0)], u)
        return [
            doubled,
            Gather(view(u, 200, 90), mirror, v),
            doubled,
            Sum([Term(v[:, :1])], u, True),
        ]


@contextmanager
def on_threads(module, count):
    module.limit_threads(count)
    try:
        yield
    finally:
        module.limit_threads(1)


def run_compiled(name, threads, kernels):
    module = importlib.import_module(f"_hpsgpu_kernels.{name}")
    with on_threads(module, threads):
        module.Program(tuple(kernels))()


def assert_like_the_twins(kind, seed, dtype, backend, runner):
    twin, own = Draw(seed, host(), dtype), Draw(seed, backend, dtype)
    with backend.working():
        defining, kernels = ([k] if isinstance(k, tuple) else k for k in (kind(twin), kind(own)))
        runner(kernels)
    Chain(defining)()
    for expected, found in zip(twin.memory, own.memory, strict=True):  # the padding too
        gap = np.abs(to_host(found) - expected).max()
        assert gap <= 50 * np.finfo(dtype).eps * np.abs(expected).max()


KINDS = [Draw.sum, Draw.gather, Draw.scatter, Draw.reduction, Draw.chain, Draw.together]
KINDS += Draw.fusable, Draw.indirect, Draw.across_items, Draw.reciprocal, Draw.least_squares
KINDS += [Draw.lazy]
SEEDS = st.integers(0, 2**32)
WIDTHS = ["portable", "avx2", "avx512"]


@compiled
@pytest.mark.parametrize("name", WIDTHS)
@pytest.mark.parametrize("kind", [*KINDS, Draw.invert])
@settings(max_examples=60)
@given(SEEDS, st.sampled_from(DTYPES), st.sampled_from([1, 2, 3, 8]))
def test_a_compiled_kernel_equals_its_twin(kind, name, seed, dtype, threads):
    if WIDTHS.index(name) > WIDTHS.index(extension().widest()):
        pytest.skip(f"this processor cannot run {name}")
    assert_like_the_twins(kind, seed, dtype, host(), lambda k: run_compiled(name, threads, k))


@compiled
@pytest.mark.parametrize("columns", [17, 25, 33])
@pytest.mark.parametrize("axes", [(-1, -1), (-2, -2), (-3, -2), (-2, -1)])
def test_a_fused_sum_is_right_where_a_thread_gets_one_column(columns, axes):
    def kind(draw):
        shape, terms = (1, 1, 15, 15, columns), []
        for axis in axes:
            source = [*shape[:axis], 30, *shape[axis:][1:]]
            values = draw.dense(*source[:-2], *source[:-3:-1]).swapaxes(-1, -2)
            values = values if axis == -1 else draw.dense(*source)
            terms.append(Term(values, matrix=draw.dense(30, shape[axis]), axis=axis))
        return Sum([*terms, Term(draw.dense(*shape))], draw.dense(*shape))

    assert_like_the_twins(kind, 0, "float64", host(), lambda k: run_compiled("portable", 5, k))


@pytest.mark.parametrize("kind", KINDS)
@given(SEEDS, st.sampled_from(DTYPES))
def test_a_cuda_kernel_equals_its_twin(kind, seed, dtype):
    backend = select_backend("cuda")
    assert_like_the_twins(kind, seed, dtype, backend, lambda kernels: run(backend, *kernels))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", ["nan", "inf", "tiny", "max"])
def test_the_largest_modulus_is_right_at_the_ends_of_the_range(backend, dtype, size):
    chosen, special = select_backend(backend), float(getattr(np.finfo(dtype), size, size)) / 2
    values = np.zeros((1, 37, 37), dtype)
    values[0, range(37), range(37)] = -special
    with chosen.working():
        out = chosen.empty((1, 37), np.finfo(dtype).dtype)
        run(chosen, Largest(chosen.asarray(values), out))
    np.testing.assert_allclose(to_host(out), special, rtol=1e-6)


@pytest.mark.parametrize("axis", [None, -1, (-2, -1), 0])
@given(SEEDS, st.sampled_from(DTYPES))
def test_the_largest_modulus_without_a_plan_is_numpys(axis, seed, dtype):
    draw = Draw(seed, host(), dtype)
    values = draw(*draw.items(), draw.length(40))
    found, expected = host().largest(values, axis), np.abs(values).max(axis)
    assert (type(found), found.dtype) == (type(expected), expected.dtype)
    np.testing.assert_allclose(found, expected, rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [*DTYPES, ">f8", "int64"])
@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("shape", [(3000,), (70, 41), (5, 600, 1), (2, 3, 500)])
def test_a_large_take_is_numpys(dtype, axis, shape):
    rng = np.random.default_rng(0)
    source = (100 * rng.normal(size=(3, 4, 5))).astype(dtype)
    index = rng.integers(source.shape[axis], size=shape)
    with host().working():
        np.testing.assert_array_equal(host().take(source, index, axis), source.take(index, axis))


@compiled
def test_each_item_is_repeated_at_least_as_often_as_it_asks():
    times, counts = np.arange(40) // 10, np.zeros((1, 40, 1000))
    run(host(), Chain([Repeat([Sum([Term(np.ones(1))], counts, add=True)], times)]))
    assert (times <= counts[0].T).all()
    assert counts.mean() < 1.6


@compiled
def test_a_lazy_chain_reads_at_each_run_which_items_are_due():
    is_due, counts = np.ones(40, int), np.zeros((1, 40, 2000))
    program = Program(host(), [Lazy([Sum([Term(np.ones(1))], counts, add=True)], is_due)])
    for step in (1, 3, 7):
        is_due[:] = np.arange(40) % step == 0
        program()
    assert (sum(np.arange(40) % step == 0 for step in (1, 3, 7)) == counts[0].T).all()


ONES = np.ones((1, 2, 3))
FIXED = np.broadcast_to(1.0, ONES.shape)


@compiled
@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (Sum([Term(np.ones(4))], ONES), "do not broadcast"),
        (Sum([Term(np.ones(3, np.float32))], ONES), "types differ"),
        (Sum([Term(ONES, matrix=np.ones((4, 3)))], ONES), "does not fit"),
        (Sum([Term(ONES)], FIXED), "read-only"),
        (Chain([Sum([Term(ONES)], ONES), Sum([Term(ONES[:, :1])], ONES[:, :1])]), "items differ"),
    ],
)
def test_what_would_leave_an_array_is_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        run(host(), kernel)


def test_a_view_is_never_a_copy():
    assert view(ONES[:, :, :2], 2, 2).base is ONES
    with pytest.raises(ValueError, match="no view"):
        view(ONES[:, :, :2], 4)
