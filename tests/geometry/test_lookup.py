"""Arrays that are large enough to be moved by runs, beside plain indexing and exact values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpsgpu as hps
from hpsgpu.backend import host
from hpsgpu.geometry.lookup import Lookup
from tests.support.problems import gap


@given(
    seed=st.integers(0, 2**32),
    length=st.integers(1, 40),
    ends=st.sampled_from([(0, 0), (1, 0), (1, 1)]),
    lead=st.sampled_from([(), (0,), (2, 3)]),
    dtype=st.sampled_from(["f", "d", "F", "D", "g", ">d"]),
    is_broken=st.booleans(),
    stride=st.integers(1, 2),
)
def test_a_lookup_is_plain_indexing(seed, length, ends, lead, dtype, is_broken, stride):
    rng, (before, after), size = np.random.default_rng(seed), ends, 500
    shape = 2, 3000 // length + 1, 3
    runs = rng.integers(0, size - length + 1, (*shape, 1)) + np.arange(length)
    index = np.concatenate([rng.integers(0, size, (*shape, before)), runs], -1)
    index = np.concatenate([index.reshape(*shape[:2], -1), runs[:, :, 0, :after]], -1)
    if is_broken:
        index[-1, -1, -2] = 0
    values = (rng.normal(size=(*lead, size * stride)) * (1 + 2j if dtype in "FD" else 1)).astype(
        dtype
    )
    values = values[..., ::stride]
    values.flags.writeable = False
    lookup = Lookup(host(), index, length, apart=bool(before))
    found = lookup(values)
    assert found.dtype == values.dtype
    assert np.array_equal(found, values[..., index])
    assert lookup(values[..., ::-1], found) is found
    assert np.array_equal(found, values[..., ::-1][..., index])


GRIDS = {
    "line": lambda: hps.Grid((0, 1), 2000, 10),
    "holes": lambda: hps.Grid(
        [(0, 1)] * 2, 20, 9, holes={"gap": lambda x, y: (abs(x - 0.5) < 0.2) & (y > 0.7)}
    ),
    "periodic": lambda: hps.Grid([(0, 1)] * 2, 12, 14, periodic=(False, True)),
    "box": lambda: hps.Grid([(0, 1)] * 3, 4, 9),
}


@pytest.mark.parametrize("name", GRIDS)
def test_every_point_of_a_large_grid_gets_its_own_value(name):
    grid = GRIDS[name]()

    def exact(x, y=0, z=0):
        return (1 + x**2) * (2 + (np.sin(2 * np.pi * y) if name == "periodic" else y)) * (1 + z)

    def source(x, y=0, z=0):
        bend = 4 * np.pi**2 * (1 + x**2) * np.sin(2 * np.pi * y) * (name == "periodic")
        return 2 * exact(x, y, z) / (1 + x**2) - bend

    factorization = hps.factorize(grid, hps.Operator(1), hps.Dirichlet(exact))
    points = np.meshgrid(*grid.axes, indexing="ij")
    for _ in range(2):  # the second reads into the room of the first
        found = factorization.solve(source(*points))
        in_hole = (abs(points[0] - 0.5) < 0.1999) & (points[-1] > 0.7001) & (name == "holes")
        assert np.array_equal(np.isnan(found), in_hole)
        assert gap(found[~in_hole], exact(*points)[~in_hole]) < 1e-9
