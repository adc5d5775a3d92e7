"""Axes that are named like something else in a file."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import xarray

import hpsgpu as hps
from tests.support.problems import coarse, gap

pytestmark = coarse


def named(*names):
    """`u = t + x^2 / 2` on a grid whose axes have these names."""

    def mapping(a, b):
        return [a, b + a / 4]

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    mapping.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    grid = hps.Grid([(0, 1), (0, 1)], (1, 2), 5, coordinates=mapping)
    wall = hps.Dirichlet(lambda t, x: t + x * x / 2)
    return hps.Problem(grid, hps.Operator(1), initial=lambda x: x * x / 2, boundary=wall)


@pytest.mark.parametrize(
    "names",
    [
        ("direction", "direction_"),
        ("checkpoint", "state"),
        ("state_slot", "state_leaf_state_slot"),
        ("state_point", "none"),
    ],
)
def test_axes_keep_their_names_in_every_file(tmp_path, names):
    problem, stream = named(*names), tmp_path / "stream.zarr"
    for end, option in [(0.5, "overwrite"), (0.5, "overwrite"), (1, "resume")]:
        solution = hps.solve(problem, end, 0.5, output=stream, **{option: True})
    assert solution.stats["steps"] == 2
    solution.save(tmp_path / "run.nc")
    solution.save(tmp_path / "run.zarr")
    solution.to_xarray().transpose().to_netcdf(tmp_path / "turned.nc")
    points = np.array(problem.grid.points())
    exact = np.add.outer([0, 0.5, 1], points[0] ** 2 / 2)
    for path in tmp_path.iterdir():
        loaded = hps.load(path)
        assert loaded.grid == problem.grid
        assert gap(loaded.u, exact) < 1e-12
        with xarray.open_datatree(path) as opened:
            assert gap(opened["u"].transpose("t", *names).values, exact) < 1e-12
            assert gap(opened["points"].transpose(..., *names).values, points) == 0
    with pytest.raises(ValueError, match="has no checkpoint"):
        hps.solve(problem, 2, 0.5, output=tmp_path / "run.zarr", resume=True)


@pytest.mark.parametrize("name", ["t", "u", "member", "component", "complex", "points", "holes"])
def test_the_names_of_variables_are_refused_before_any_work(name):
    with pytest.raises(ValueError, match=f"cannot be called '{name}'. Rename"):
        named("a", name)


def test_a_store_with_two_dimensions_called_direction_resumes(tmp_path):
    problem, path = named("a", "direction"), tmp_path / "run.zarr"
    hps.solve(problem, 0.5, 0.5, output=path)
    for file in (path / ".zmetadata", path / "points" / ".zattrs"):
        file.write_text(file.read_text().replace("direction_", "direction"))
    assert hps.load(path).grid == problem.grid
    assert hps.solve(problem, 1, 0.5, output=path, resume=True).stats["steps"] == 2


def test_where_case_is_ignored_an_axis_called_like_time_is_explained(tmp_path, monkeypatch):
    solution, exists = hps.solve(named("T", "b"), 0.5, 0.5), Path.exists
    monkeypatch.setattr(Path, "exists", lambda path: exists(path.with_name(path.name.lower())))
    with pytest.raises(ValueError, match=r"ignores case.*axis T.*save as \.nc"):
        solution.save(tmp_path / "run.zarr")
    assert not any(tmp_path.iterdir())
