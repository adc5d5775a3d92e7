"""Pickles from another Python, which are made here by changing those of this one."""

import pickle
import sys

import pytest

import hpsgpu as hps
from hpsgpu.backend import bytecode
from tests.support.problems import coarse, gap

pytestmark = coarse
HERE = f"{sys.version_info[0]}.{sys.version_info[1]}"
LINE, ZERO = hps.Grid((0, 1), 2, 6), hps.Dirichlet(0)
# What each Python makes of `lambda x: abs(x)`.
CODES = {
    "3.11": "97007401000000000000000000007c00a6010000ab0100000000000000005300",
    "3.12": "9700740100000000000000007c00ab010000000000005300",
    "3.13": "95005b010000000000000000550035010000000000002400",
    "3.14": "80005c010000000000000000560034010000000000002300",
    "3.15": "800000005b010000000000000000550032010000000000002100",
}


def importable(x):
    return 1 + x


def stepper(source):
    problem = hps.Problem(LINE, hps.Operator(1), initial=0, boundary=ZERO, source=source)
    return hps.Stepper(problem, 0.1)


def factorization(reaction):
    return hps.factorize(LINE, hps.Operator(1, reaction=reaction), ZERO)


def unsigned(value):
    restore, (kind, state, version) = value.__reduce__()
    assert state.endswith(f"Python {HERE}".encode())
    return restore, kind, state.removesuffix(bytecode.signature()), version


def holding(code):
    """A stream with a code object's first arguments, which fails if it is ever loaded."""
    return b"cno_such_module\nCodeType\n" + pickle.dumps((1, 0, 0, 1, 3, 3, bytes.fromhex(code)))


@pytest.mark.parametrize("make", [stepper, factorization])
@pytest.mark.parametrize("age", [0, 1])
def test_a_lambda_from_another_python_is_refused(make, age):
    restore, kind, state, version = unsigned(make(lambda x: abs(x)))
    message = f"{kind.__name__} was pickled on Python 3.99.*Python {HERE} cannot.*make it again"
    with pytest.raises(pickle.UnpicklingError, match=message):
        restore(kind, state + b"Python 3.99", version - age)


@pytest.mark.parametrize("make", [stepper, factorization])
@pytest.mark.parametrize("value", [1, importable])
def test_without_bytecode_any_python_will_do(make, value):
    restore, kind, state, version = unsigned(make(value))
    assert type(restore(kind, state + b"Python 3.99", version)) is kind


@pytest.mark.skipif(HERE not in CODES, reason="no release wrote unsigned pickles on this Python")
def test_an_unsigned_lambda_loads_only_where_it_was_written(monkeypatch):
    inverse = factorization(lambda x: abs(x))
    restore, kind, state, version = unsigned(inverse)
    assert gap(restore(kind, state, version).solve(1), inverse.solve(1)) == 0
    monkeypatch.setattr(bytecode, "_running", lambda: "3.99")
    with pytest.raises(pickle.UnpicklingError, match=f"pickled on Python {HERE},"):
        restore(kind, state, version)


@pytest.mark.parametrize("writer", CODES)
def test_bytecode_tells_which_python_wrote_it(monkeypatch, writer):
    restore, kind, _, _ = unsigned(stepper(1))
    for reader in CODES:
        monkeypatch.setattr(bytecode, "_running", lambda reader=reader: reader)
        failure = ModuleNotFoundError if reader == writer else pickle.UnpicklingError
        with pytest.raises(failure, match=f"no_such_module|pickled on Python {writer},"):
            restore(kind, holding(CODES[writer]))


def test_bytecode_that_two_pythons_share_suits_both(monkeypatch):
    state = holding("970064017c007a0000005300")  # lambda x: 1 + x
    for reader in ("3.11", "3.12"):
        monkeypatch.setattr(bytecode, "_running", lambda reader=reader: reader)
        bytecode.require_runnable(state, "Stepper")
    monkeypatch.setattr(bytecode, "_running", lambda: "3.13")
    with pytest.raises(pickle.UnpicklingError, match=r"pickled on Python 3\.11 or 3\.12"):
        bytecode.require_runnable(state, "Stepper")


def test_a_lock_loads_by_the_name_that_python_3_13_gives_it():
    restore, kind, _, version = unsigned(factorization(1))
    state = b"(dV_lock\nc_thread\nlock\n)Rs."  # {"_lock": _thread.lock()}
    assert not restore(kind, state, version)._lock.locked()
