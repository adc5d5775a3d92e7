"""Difference quotients against derivatives that are known."""

import numpy as np
import pytest

from hpsgpu.backend.cpu import CPU
from hpsgpu.discrete.differences import Differences

PAIRS = {
    "exponential": (lambda u: np.exp(u) - 1, np.exp),
    "saturation": (lambda u: u / (1 + u), lambda u: (1 + u) ** -2),
    "offset": (lambda u: 300 + u + u**3, lambda u: 1 + 3 * u**2),
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("unit", [1e-25, 1e-6, 1, 1e25])
@pytest.mark.parametrize("level", [0, 1e-17, 1e-6, 2])
def test_the_search_finds_eight_digits_at_any_scale(name, unit, level):
    function, slope = PAIRS[name]
    u = level * np.linspace(0.5, 1, 6).reshape(1, 1, 2, 3)
    with np.errstate(all="ignore"):
        differences = Differences(lambda v: {0: function(v[0] / unit)}, unit * u, 0, CPU())
        found = differences.searched()[0]
    assert found * unit == pytest.approx(slope(u[0]), rel=1e-8)
