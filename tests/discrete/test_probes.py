"""What the grid cannot see is warned of, and what it can see is exact and quiet."""

import numpy as np
import pytest

import hpsgpu as hps
from tests.support.problems import SQUARE, gap
from tests.support.shapes import disc, l_shape

LINE, PLATE = hps.Grid((0, 1), 5, 14), hps.Grid(SQUARE, 3, 12)
ZERO, CLOSED = hps.Dirichlet(0), hps.Flux(0)


def run(grid=LINE, backend="cpu", **changes):
    problem = hps.Problem(grid, hps.Operator(1), **{"initial": 0, "boundary": CLOSED} | changes)
    return hps.solve(problem, 1, 0.05, backend=backend)


def strip(x):
    return 1.0 * (abs(x - 0.33) < 0.065)


def spike(grid, *index):
    values = np.zeros(grid.shape)
    values[index] = 1
    return values


UNSEEN = {
    "a strip": (LINE, {"source": strip}, r"source.*x in \[0.2, 0.4\]"),
    "a patch": (PLATE, {"source": lambda x, y: strip(x) * strip(y)}, "source"),
    "an array": (LINE, {"source": strip(LINE.axes[0])}, r"source.*x in \[0.2, 0.4\]"),
    "one component": (LINE, {"source": [0, strip], "components": 2}, r"source\[1\]"),
    "a narrow spot": (
        LINE,
        {"source": lambda x: np.exp(-(((x - 0.5) / 1e-3) ** 2))},
        r"x in \[0.4, 0.6\]",
    ),
    "a spot on a plate": (
        PLATE,
        {"source": lambda x, y: 1.0 * (np.hypot(x - 0.5, y - 0.5) < 0.02)},
        "source",
    ),
    "a moving strip": (
        LINE,
        {"source": lambda t, x: strip(x - t / 2) * (t > 0.2)},
        "source by t = 1",
    ),
    "a wall": (PLATE, {"boundary": {"y-": hps.Flux(strip), "*": CLOSED}}, "Flux boundary value"),
    "a moving wall": (
        PLATE,
        {"boundary": {"y+": hps.Flux(lambda t, x: t * strip(x)), "*": CLOSED}},
        "Flux boundary",
    ),
    "an initial spot that needs whole arrays": (
        hps.Grid([(0, 1), (0, 1)], (5, 2), 12),
        {"initial": lambda x, y: 1.0 * (np.linalg.norm([x - 0.5, y - 0.25], axis=0) < 0.012)},
        r"initial.*x in \[0.4, 0.6\]",
    ),
    "an initial spot": (
        LINE,
        {"initial": lambda x: np.exp(-(((x - 0.5) / 1e-3) ** 2))},
        r"initial.*x in \[0.4, 0.6\]",
    ),
}


@pytest.mark.parametrize("name", UNSEEN)
def test_data_that_the_points_miss_is_warned_of(backend, name):
    grid, changes, message = UNSEEN[name]
    with pytest.raises(hps.ResolutionWarning, match=f"cannot see all of .*{message}.*from_breaks"):
        run(grid, backend, **changes)


@pytest.mark.parametrize("rhs", [strip, strip(LINE.axes[0])])
def test_so_is_a_right_hand_side(rhs):
    with pytest.raises(hps.ResolutionWarning, match="cannot see all of rhs"):
        hps.factorize(LINE, hps.Operator(1), ZERO).solve(rhs)


# Where a wall's flux jumps, the slope of u is infinite, and this grid is off by 2e-3 there.
SINGULAR = pytest.mark.filterwarnings("ignore:The solution is under-resolved")


@pytest.mark.parametrize(
    "form", ["function", "moving", "array", pytest.param("wall", marks=SINGULAR)]
)
def test_the_remedy_is_exact_and_quiet(backend, form):
    grid = hps.Grid.from_breaks([[0, 0.265, 0.395, 1], [0, 0.1, 0.5, 1]], 14)
    changes = {
        "function": {"source": strip},
        "moving": {"source": lambda t, x: 2 * t * strip(x)},
        "array": {"source": strip(grid.mesh()[0])},
        "wall": {"boundary": {"y-": hps.Flux(strip), "*": CLOSED}},
    }[form]
    assert grid.integrate(run(grid, backend, **changes).u[-1]) == pytest.approx(
        0.13, abs=1e-6 if form == "wall" else 1e-11
    )


@pytest.mark.parametrize("role", ["initial", "source"])
@pytest.mark.parametrize(
    ("grid", "index"), [(LINE, (26,)), (LINE, (0,)), (PLATE, (11, 22)), (PLATE, (11, 5))]
)
def test_a_value_on_an_edge_is_said_to_be_dropped(role, grid, index):
    with pytest.warns(
        hps.ResolutionWarning, match=rf"{role} has a value on a leaf edge, at x = 0.*grid\.delta"
    ):
        run(grid, **{role: spike(grid, *index)})


def test_a_dirichlet_wall_may_be_written_into_the_initial_array():
    assert gap(run(initial=spike(LINE, 0), boundary=ZERO).u[-1], 0) == 0


@pytest.mark.parametrize(
    "point", [(0.4,), (0.47,), (0,), (1 / 3, 2 / 3), (1 / 3, 0.5), (0.41, 0.55), (0, 1)]
)
def test_a_point_mass_keeps_its_mass_and_becomes_the_heat_kernel(backend, point):
    grid = LINE if len(point) == 1 else PLATE
    problem = hps.Problem(grid, hps.Operator(1), initial=2 * grid.delta(*point), boundary=CLOSED)
    u = hps.solve(problem, 0.05, 1e-3, backend=backend).u / 2
    k = np.pi * np.arange(40)
    lines = [
        np.cos(x[:, None] * k) @ (np.where(k, 2, 1) * np.cos(k * c) * np.exp(-0.05 * k**2))
        for x, c in zip(grid.axes, point, strict=True)
    ]
    kernel = lines[0] if len(lines) == 1 else np.outer(*lines)
    assert gap(grid.integrate(u), 1) < 1e-9
    assert gap(u[-1], kernel) < 0.005 * kernel.max()


@pytest.mark.filterwarnings("ignore:The solution is under-resolved")
def test_a_point_source_gives_greens_function():
    u = hps.factorize(LINE, hps.Operator(1), ZERO).solve(-LINE.delta(0.47))
    assert LINE.interpolate(u, [0.2, 0.8]) == pytest.approx([0.2 * 0.53, 0.2 * 0.47], abs=1e-12)


@pytest.mark.filterwarnings("ignore:The solution is under-resolved")
@pytest.mark.parametrize(
    ("grid", "point"),
    [
        (disc(1, 4, 14), (0.5, 0)),
        (disc(2, 4, 14), (0, 0)),
        (hps.Grid((0, 1), 2, 20, coordinates="spherical"), (0,)),
        (l_shape(0, 14), (0, 0)),
        (hps.Grid((0, 1), 1, 14, True), (0,)),
    ],
)
def test_a_point_mass_on_other_shapes(grid, point):
    problem = hps.Problem(grid, hps.Operator(1), initial=grid.delta(*point), boundary={"*": CLOSED})
    assert grid.integrate(hps.solve(problem, 20, 0.5).u[-1]) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("repeats", [1, 3])
def test_an_unresolved_elliptic_solution_is_warned_of(backend, repeats):
    walls = {"x-": ZERO, "x+": ZERO}
    inverse = hps.factorize(LINE, hps.Operator(1e-5, [1]), walls, backend=backend)
    for _ in range(repeats - 1):
        inverse.solve(0)
    with pytest.warns(hps.ResolutionWarning, match="under-resolved in the leaf at x in"):
        inverse.solve(0, walls | {"x+": hps.Dirichlet(1)})


def test_leaves_graded_into_the_layer_give_zero_outside_it():
    grid = hps.Grid.from_breaks([*(1 - 0.4 ** np.arange(13)), 1], 20)
    u = hps.factorize(grid, hps.Operator(1e-5, [1]), {"x-": ZERO, "x+": hps.Dirichlet(1)}).solve(0)
    assert abs(grid.interpolate(u, 0.5)) < 1e-9
