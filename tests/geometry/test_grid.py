import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpsgpu as hps
from tests.support.problems import SQUARE, gap

GRADED = hps.Grid.from_breaks([[0, 0.1, 0.5, 1], [-1, 0, 0.3, 2]], p=18)


def test_axes_hold_chebyshev_points_and_both_ends():
    grid = hps.Grid([(0, 2), (1, 3)], (2, 1), p=5, periodic=(True, False))
    assert (grid.ndim, grid.shape) == (2, (9, 5))
    assert gap(grid.axes[1], 2 - np.cos(np.pi * np.arange(5) / 4)) < 1e-15
    assert grid.axes[0][::4].tolist() == [0, 1, 2]
    assert [m.shape for m in grid.mesh()] == [(9, 5)] * 2


def test_calculus_is_spectrally_accurate_over_the_last_axes():
    x, y = GRADED.mesh()
    u = np.array([1, 2j])[:, None, None] * np.exp(x) * np.sin(y)
    assert (
        gap(GRADED.integrate(u), np.array([1, 2j]) * (np.e - 1) * (np.cos(1) - np.cos(2))) < 1e-14
    )
    ux, uy = GRADED.gradient(u)
    assert gap(ux, u) < 1e-10
    assert gap(uy[0], np.exp(x) * np.cos(y)) < 1e-11


@given(st.floats(0, 1), st.floats(-1, 2))
def test_interpolation_is_exact_anywhere(a, b):
    x, y = GRADED.mesh()
    assert abs(GRADED.interpolate(np.cos(3 * x + y), a, b) - np.cos(3 * a + b)) < 1e-13


def test_interpolation_broadcasts_and_wraps_in_3d():
    grid = hps.Grid([(0, 2 * np.pi), (0, 1), (0, 1)], (4, 1, 2), 14, periodic=(True, False, False))
    x, y, z = grid.mesh()
    a, b = np.array([[-1.0], [9.0]]), np.array([0, 0.3, 1])
    found = grid.interpolate(np.sin(x) * y + z**2, a, b, 0.4)
    assert gap(found, np.sin(a) * b + 0.16) < 1e-12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hps.Grid((1, 0), 2), "bounds must be increasing"),
        (lambda: hps.Grid((0, np.nan), 2), "bounds must be finite"),
        (lambda: hps.Grid([(0, 1)] * 4, 2), "1 to 3 axes"),
        (lambda: hps.Grid(SQUARE, 0), "leaves must be at least 1"),
        (lambda: hps.Grid(SQUARE, 2.5), "leaves must be an integer"),
        (lambda: hps.Grid(SQUARE, (1, 2, 3)), "leaves must be one value or 2"),
        (lambda: hps.Grid(SQUARE, 2, p=2), "p must be at least 3"),
        (lambda: hps.Grid(SQUARE, 2, p=65), "p must be at most 64"),
        (lambda: hps.Grid(SQUARE, 2, periodic="x"), "periodic must be"),
        (lambda: hps.Grid((1e9, 1e9 + 1e-5), 2), "too narrow"),
        (lambda: hps.Grid.from_breaks([0, 1, 1]), "increasing"),
        (lambda: GRADED.integrate(np.ones((3, 3))), "last axes must be the grid's"),
        (lambda: GRADED.interpolate(GRADED.mesh()[0], 1.1, 0), "x = 1.1 is outside"),
        (lambda: GRADED.interpolate(GRADED.mesh()[0], 0.5), "coordinates x, y"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
