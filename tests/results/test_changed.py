"""Files that have been through xarray."""

import numpy as np
import pytest

import hpsgpu as hps
from tests.support.problems import busy, coarse, gap

pytestmark = coarse
GRID = hps.Grid([(0, 1), (0, 2)], (2, 4), 6)


def through(change, path):
    solution = hps.solve(busy(GRID), 0.1, 0.05, t_eval=[0, 0.05, 0.1])
    data = change(solution.to_xarray())
    data.to_netcdf(path) if path.suffix == ".nc" else data.to_zarr(path, zarr_format=2)
    return solution, hps.load(path)


WHOLE = {
    "transposed": (lambda d: d.transpose(), ...),
    "reversed": (lambda d: d.isel(y=np.s_[::-1], t=np.s_[::-1]), ...),
    "one time": (lambda d: d.isel(t=-1), np.s_[-1:]),
    "one component": (lambda d: d.sel(component="b"), np.s_[:, 1]),
    "two leaves": (lambda d: d.isel(y=np.s_[:11]), np.s_[..., :11]),
}


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("name", WHOLE)
def test_what_holds_whole_leaves_loads(tmp_path, name, suffix):
    change, kept = WHOLE[name]
    solution, loaded = through(change, tmp_path / f"run{suffix}")
    assert np.array_equal(loaded.u, solution.u[kept])
    assert loaded.t[-1] == 0.1
    assert gap(loaded.at(0.3, 0.7).ravel()[-1], solution.at(0.3, 0.7)[-1, 1]) < 1e-14


BROKEN = {
    "y coordinates were cropped inside a leaf": lambda d: d.isel(y=np.s_[:9]),
    "x coordinates .* thinned": lambda d: d.isel(x=np.s_[::2]),
    "'time', which was added or renamed": lambda d: d.rename(t="time"),
    "axis x was cut": lambda d: d.isel(x=0),
    "coordinate t was dropped": lambda d: d.mean("t", keep_attrs=True),
}


@pytest.mark.parametrize("message", BROKEN)
def test_for_the_rest_the_change_is_named(tmp_path, message):
    with pytest.raises(ValueError, match=f"was changed after.*{message}"):
        through(BROKEN[message], tmp_path / "run.nc")
