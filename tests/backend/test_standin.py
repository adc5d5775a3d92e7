"""The stand-in is as strict as CuPy, or the residency tests would prove nothing."""

import numpy as np
import pytest


@pytest.mark.parametrize(
    "attempt",
    [
        lambda cp, a: a + np.ones(3),
        lambda cp, a: np.ones(3) * a,
        lambda cp, a: np.asarray(a),
        lambda cp, a: np.array([a, a]),
        lambda cp, a: a.__setitem__(..., np.ones(3)),
        lambda cp, a: cp.add.at(1j * a, cp.arange(3), 1),
        lambda cp, a: cp.linalg.solve(cp.ones((2, 3, 3)), cp.ones((1, 3, 1))),
    ],
)
def test_it_refuses(standin, attempt):
    with pytest.raises((TypeError, ValueError)):
        attempt(standin, standin.ones(3))


@pytest.mark.parametrize(
    ("action", "counted"),
    [
        (lambda cp, a: float(a.sum()), "synchronizations"),
        (lambda cp, a: bool(a.any()), "downloads"),
        (lambda cp, a: a[a > 0], "synchronizations"),
        (lambda cp, a: cp.nonzero(a), "synchronizations"),
        (lambda cp, a: a[[0, 1]], "uploads"),
        (lambda cp, a: a[np.arange(2)], "uploads"),
        (lambda cp, a: a @ a.mT, "copies"),
        (lambda cp, a: a @ (1j * a), "copies"),
        (lambda cp, a: a.mT.reshape(-1), "copies"),
        (lambda cp, a: np.sin(a), "launches"),
    ],
)
def test_it_counts(standin, action, counted):
    a = standin.ones((2, 3, 3))
    standin.counts.clear()
    action(standin, a)
    assert standin.counts[counted] == 1


def test_it_is_silent_where_cupy_is(standin):
    a = standin.arange(3.0)
    assert np.isnan(standin.linalg.inv(standin.zeros((2, 2))).get()).all()
    assert a[standin.asarray([4])].get() == standin.take(a, [4]).get() == 1
    a[standin.asarray([0, 0])] = standin.asarray([5.0, 6.0])
    assert float(a[0]) == 5
    assert (np.float64(2) * a.astype("float32")).dtype == np.float64
