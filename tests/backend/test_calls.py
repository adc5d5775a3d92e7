"""What surrounds users' functions in compiled code: direct calls, and the memory of new arrays."""

import io
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy._core.multiarray import get_handler_name

from hpsgpu.backend import Direct, host
from hpsgpu.backend.compiled import extension
from hpsgpu.backend.kernels import variable

compiled = pytest.mark.skipif(not extension(), reason="no compiled kernels are in use")
VALUES = np.arange(6.0).reshape(2, 3)
RESULTS = {
    "alike": lambda t: t * VALUES,
    "a list": lambda t: [t * VALUES[0], 3],
    "a list that broadcasts": lambda t: [t * VALUES[0], np.ones(1)],
    "a number": lambda t: t,
    "strided": lambda t: np.asfortranarray(t * VALUES),
    "integers": lambda t: VALUES.astype(int),
}
RUNNERS = {"in a program": lambda call: host().in_order([call]), "the twin": Direct.__call__}


class Checks:
    def __init__(self):
        self.out, self.weight = np.zeros((2, 3)), variable(0.5)

    def __call__(self):
        self.out[...] = -1

    def take(self, result):
        for out, entry in zip(
            self.out, result if np.iterable(result) else [result] * 2, strict=True
        ):
            out[...] = self.weight * entry

    def explain(self, error):
        if isinstance(error, ZeroDivisionError):
            raise ValueError("explained") from error

    def direct(self, function, unless=()):
        out = self.out, list(self.out)
        return Direct(partial(function), variable(4), self.weight, *out, unless, self)


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize("name", RESULTS)
def test_a_direct_call_writes_any_result(name, runner):
    checks, expected, unless = Checks(), Checks(), []
    call = checks.direct(RESULTS[name], unless)
    for t in (4.0, -3.0):
        call.time[()] = t
        RUNNERS[runner](call)
        expected.take(RESULTS[name](t))
        assert (checks.out == expected.out).all()
    unless.append("a bound")
    RUNNERS[runner](call)
    assert (checks.out == -1).all()


@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize(
    ("raised", "seen"),
    [(ZeroDivisionError, ValueError), (KeyError, KeyError), (KeyboardInterrupt, KeyboardInterrupt)],
)
def test_an_error_in_it_is_explained_or_passes_unchanged(runner, raised, seen):
    def fails(t):
        raise raised

    with pytest.raises(seen) as caught:
        RUNNERS[runner](Checks().direct(fails))
    assert seen is ValueError or caught.traceback[-1].name == "fails"


@compiled
@given(st.lists(st.sampled_from([0, 1, 117, 118, 119, 280, 2000, 12_499, 12_500]), max_size=30))
def test_new_arrays_start_on_a_cache_line_and_never_overlap(sizes):
    with host().working():
        kept = []
        for number, size in enumerate(sizes):
            np.full(size, np.nan)  # its block is free for the next
            assert not np.zeros(size).any()
            kept.append(np.full(size, float(number)))
    assert all(each.ctypes.data % 64 == 0 and (each == n).all() for n, each in enumerate(kept))
    assert all(each.ctypes.data % 512 == 0 for each in kept if each.size >= 2000)


@compiled
def test_they_keep_their_numbers_as_they_grow_and_shrink():
    with host().working():
        values = np.arange(50.0)
        read = np.loadtxt(io.StringIO("\n".join(map(str, range(20_000)))))
    for size in (51, 300, 70_000, 130, 1024, 50):
        values.resize(size, refcheck=False)
        assert values.ctypes.data % 64 == 0
        assert (values[:50] == np.arange(50)).all()
    assert (read == np.arange(20_000)).all()


def test_the_allocator_is_given_back():
    before = get_handler_name()
    with pytest.raises(ZeroDivisionError), host().working(), host().working():
        raise ZeroDivisionError
    assert get_handler_name() == before
