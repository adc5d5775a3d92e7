"""Cells that are no mesh, and other bad input."""

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu import Grid, Mesh, Operator
from tests.support.meshes import CELLS, POINTS, disc, square

BOX = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (BOX, [(0, 1, 3, 2)], "Cell 0, with the corners .* is folded"),
        ([*BOX, (2, 0)], [(0, 1, 2), (0, 1, 4)], "Cell 1, .* is flat"),
        (BOX, [(0, 1, 2, 2)], "Cell 0 .* flat"),
        ([*BOX, (0.3, 0.3)], [(0, 1, 4, 3)], "Cell 0, .* is not convex"),
        ([*BOX, (0.5, 0.5)], [(0, 1, 4, 3)], "Cell 0, .* is not convex"),
        (BOX, [(0, 1, 2), (0, 1, 3)], "Cell 0, .* overlaps cell 1: the mesh is folded"),
        (BOX, [(0, 1, 2), (0, 2, 3), (2, 1, 0)], "Cell 0, .* overlaps cell 2"),
        ([*BOX, (0.2, 0.2), (0.6, 0.2), (0.2, 0.6)], [(0, 1, 2, 3), (4, 5, 6)], "overlaps cell"),
        ([*BOX, (-1, 0.4), (2, 0.4), (2, 0.6)], [(0, 1, 2, 3), (4, 5, 6)], "overlaps cell"),
        ([*BOX, (0.5, -1)], [(0, 1, 2), (0, 1, 3), (0, 1, 4)], r"belongs to 3 cells, \[0, 1, 2\]"),
        ([*BOX, (1, 1)], [(0, 1, 2), (0, 4, 3)], "points 2 and 4 coincide at .* not joined"),
        ([*BOX, (1, 0.5), (2, 0)], [(0, 1, 2, 3), (1, 5, 4)], "Point 4, at .* lies on the edge"),
        (CUBE, [(0, 1, 2, 3)], "tetrahedra"),
        (BOX, [(0, 1, 4)], "Cell 0 is .* from 0 to 3"),
        (BOX, [(0, 1, 2), (0, 1, -1)], "Cell 1 is"),
        (BOX, [(0, 1)], "3 or 4"),
        (BOX, [(0.5, 1, 2)], "integers"),
        ([0, 1, 2], [(0, 1, 2)], r"\(n, 2\)"),
    ],
)
def test_bad_cells_are_named(points, cells, message, scale):
    with pytest.raises(ValueError, match=message):
        Mesh(scale * np.array(points), cells)


def test_what_is_harmless_passes():
    points = [(9, 9, 2), *((x, y, 2) for x, y in BOX)]
    mesh = Mesh(points, [(1, 2, 3), (1, 3, 4), (3, 2, 1)], regions={"a": [0, 1], "b": [2]})
    assert mesh.shape == (6, 10, 10)
    assert len(mesh.points()) == 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"walls": {"inlet": lambda x: x < -1}}, ValueError, "'inlet' has no edge"),
        ({"walls": {"inlet": [(0, 8)]}}, ValueError, r"pair \(0, 8\), but no cell has an edge"),
        ({"walls": {"inlet": [0, 1, 2]}}, TypeError, "pairs of point numbers"),
        ({"walls": {"inlet": lambda r: r < 1}}, TypeError, "parameter 'r'"),
        ({"walls": {"*": lambda x: x < 1}}, ValueError, r"other than '\*'"),
        ({"walls": ["inlet"]}, TypeError, "dict"),
        ({"regions": {"core": [17]}}, ValueError, "from 0 to 5"),
        ({"regions": {"core": lambda x: x > 5}}, ValueError, "holds no cell"),
        ({"curves": {"rim": lambda x: x}}, ValueError, r"unknown wall 'rim'. The walls are '\*'"),
        ({"curves": {"*": lambda x, y: x * x + y * y - 9}}, ValueError, "is not 0 near"),
        ({"coordinates": "polar"}, ValueError, "from_grid"),
        ({"p": 2}, ValueError, "at least 3"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        Mesh(POINTS, CELLS["both"], **options)


def test_a_curve_that_reaches_across_its_cell_or_has_a_kink():
    points, walls = [(0, 0), (1, 0), (0.5, 0.1)], {"base": [(0, 1)]}
    with pytest.raises(ValueError, match=r"Cell 0, .* is folded once its edges are bent"):
        Mesh(points, [(0, 1, 2)], walls=walls, curves={"base": lambda x, y: y - x * (1 - x)})
    with pytest.raises(ValueError, match=r"has a kink.* the edge from \(0, 0\) to \(1, 0\)"):
        Mesh(
            points,
            [(0, 1, 2)],
            walls=walls,
            curves={"base": lambda x, y: y + 0.1 - abs(x - 0.5) / 5},
        )


def test_a_negative_radius():
    with pytest.raises(ValueError, match="cannot be negative"):
        Mesh(POINTS - 0.5, CELLS["both"], coordinates="cylindrical")


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ({"x-": hps.Flux(0)}, "unknown side 'x-'.* mesh the valid keys are .*'left'.*'inside'"),
        ({"left": hps.Flux(0)}, "no condition for the wall '"),
        ([{"inside": hps.Flux(0), "*": hps.Flux(0)}, hps.Flux(0)], "'inside' in the equation of"),
    ],
)
def test_conditions_must_fit_the_walls(boundary, message):
    with pytest.raises(ValueError, match=message):
        hps.Problem(square(), Operator(1), initial=0, boundary=boundary, components=2)


def test_two_names_that_share_edges_cannot_disagree():
    mesh = Mesh(POINTS, CELLS["both"], walls={"a": lambda x: x < 0.6, "b": lambda x: x > 0.1})
    with pytest.raises(ValueError, match=r"both '.' and '.', which share edges"):
        hps.factorize(mesh, Operator(1), {"a": hps.Flux(0), "b": hps.Dirichlet(1)})


def test_a_part_of_a_wall_must_end_on_a_point():
    part = [hps.Dirichlet(0, where=lambda x: x < 0.25), hps.Flux(0)]
    with pytest.raises(ValueError, match=r"Give the mesh a point at x = 0.25, y = 0"):
        hps.factorize(square(), Operator(1), {"bottom": part, "*": hps.Flux(0)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: square().refined(levels=30), "limit is 50,000,000 points"),
        (lambda: square(p=40).refined(lambda x: x < 2, 10**9), "limit is 50,000,000 points"),
        (lambda: square().graded((0, 0), 10**9), "limit of depth is 40 halvings"),
        (lambda: Mesh(POINTS + 1e9, CELLS["both"]).graded((1e9, 1e9), 8), "nearer to 0"),
        (
            lambda: square().graded((0.1, 0.1), 2),
            "no vertex of the mesh. The nearest is x = 0, y = 0",
        ),
        (lambda: square().graded((0, 0, 0), 2), "coordinates x, y"),
        (lambda: disc(6).integrate(np.ones(7)), r"the mesh's, \(36, 6, 6\)"),
        (lambda: disc(6).delta(0.9, 0.9), "lies in no leaf"),
        (lambda: Grid((0, 1), 2, regions={"a": lambda x: x < 0.3}), "put edges at x = 0.3"),
        (
            lambda: hps.factorize(disc(6), Operator(1), hps.Dirichlet(0), solver="separable"),
            "on a mesh",
        ),
    ],
)
def test_limits_and_other_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
