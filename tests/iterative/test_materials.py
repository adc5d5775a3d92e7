"""Coefficients in `t` and `u`, capacity, stiff reactions and radiating walls."""

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.cases.pdex4 import problem as pdex4
from tests.support.problems import SQUARE, coarse, error, gap, orders

LINE, CLOSED = hps.Grid((0, 1), 6, 16), hps.Flux(0)


def warming(grid=LINE, **changes):
    arguments = {"initial": lambda x: 1 + np.cos(np.pi * x), "boundary": CLOSED} | changes
    return hps.Problem(grid, hps.Operator(lambda u: 1 + u**2), **arguments)


def test_a_velocity_in_time(backend):
    def exact(t, x):
        return np.exp(-0.04 * np.pi**2 * t) * np.sin(2 * np.pi * x - np.sin(2 * np.pi * t))

    operator = hps.Operator(0.01, lambda t: np.cos(2 * np.pi * t))
    grid = hps.Grid((0, 1), 3, 16, periodic=True)
    problem = hps.Problem(grid, operator, initial=lambda x: exact(0, x))
    assert error(hps.solve(problem, 0.3, 0.005, backend=backend), exact) < 1e-7


@pytest.mark.parametrize("options", [{"dt": 2.5e-4}, {"rtol": 1e-8}], ids=["fixed", "adaptive"])
def test_a_diffusion_in_u(solver, options):
    solution = hps.solve(warming(), 0.05, t_eval=[0, 0.0123, 0.05], solver=solver, **options)
    assert gap(solution.at([0, 1])[-1], [1.3208235036, 0.5619783497]) < 1e-7
    assert gap(LINE.integrate(solution.u), 1) < 1e-8
    assert solution.stats["iterations"] > 0


def test_a_smooth_run_factorizes_once_in_ten_steps_at_most():
    stats = hps.solve(warming(hps.Grid(SQUARE, (4, 2), 12)), 0.05, 5e-4).stats
    assert stats["factorizations"] <= stats["steps"] / 10
    assert stats["iterations"] < 3 * 5 * stats["steps"]


@pytest.mark.parametrize("ndim", [2, 3])
def test_more_dimensions_give_the_line(backend, solver, ndim):
    grid, line = hps.Grid([(0, 1)] * ndim, (3, 1, 1)[:ndim], 9), hps.Grid((0, 1), 3, 9)
    found = hps.solve(warming(grid), 0.004, 0.001, backend=backend, solver=solver).u[-1]
    assert gap(found.T, hps.solve(warming(line), 0.004, 0.001).u[-1]) < 2e-6


@pytest.mark.parametrize("live", [False, True])
def test_two_layers_with_their_own_capacities(live):
    def layered(first, second):
        if live:
            return lambda x, t: np.where(x < 0.4, first, second)
        return lambda x: np.where(x < 0.4, first, second)

    problem = hps.Problem(
        hps.Grid.from_breaks([0, 0.1, 0.4, 0.5, 0.7, 1], 16),
        hps.Operator(layered(2, 0.1)),
        capacity=layered(1, 5),
        initial=0,
        boundary={"x-": hps.Dirichlet(1), "x+": CLOSED},
    )
    solution = hps.solve(problem, 5, 0.02)
    assert solution.at(1)[-1] == pytest.approx(0.3287189972, abs=1e-7)
    assert (solution.stats["iterations"] > 0) == live


def test_a_capacity_in_u():
    """`(1 + u) u_t = 1` everywhere."""
    problem = hps.Problem(
        LINE, hps.Operator(1), capacity=lambda u: 1 + u, source=1, initial=0, boundary=CLOSED
    )
    assert error(hps.solve(problem, 1, 0.02), lambda t, x: np.sqrt(1 + 2 * t) - 1 + 0 * x) < 1e-7


def test_a_drift_between_closed_walls(backend, solver):
    problem = hps.Problem(LINE, hps.Operator(1, drift=[5]), initial=1, boundary=CLOSED)
    settled, options = (
        5 * np.exp(5 * LINE.axes[0]) / np.expm1(5),
        {"backend": backend, "solver": solver},
    )
    solution = hps.solve(problem, 2, 0.05, t_eval=[0.5, 1, 2], **options)
    assert gap(LINE.integrate(solution.u), 1) < 1e-9
    assert gap(solution.u[-1], settled) < 1e-7
    assert gap(hps.steady(problem, **options).u[0], settled) < 1e-7


def test_a_stiff_pair():
    assert gap(hps.solve(pdex4(4, 16), 2, rtol=1e-6).at(0.5)[-1], [0.417105, 0.416519]) < 1e-6


def radiating_bar():
    radiation = hps.Flux(lambda u: 0.98 * 5.67e-8 * (300**4 - u**4))
    return hps.Problem(
        hps.Grid((0, 0.1), 2, 10),
        hps.Operator(55.6),
        capacity=7850 * 460,
        initial=1000,
        boundary={"x-": hps.Dirichlet(1000), "x+": radiation},
    )


def test_a_radiating_bar_by_steady_and_by_running(backend):
    for solution in (
        hps.steady(radiating_bar(), backend=backend),
        hps.solve(radiating_bar(), 8000, 200, backend=backend),
    ):
        assert solution.at(0.1)[-1] == pytest.approx(927.007606, abs=1e-6)


def test_allen_cahn_less_its_mean_keeps_its_mass(backend):
    grid = hps.Grid.from_breaks([[0, 0.2, 0.5, 1], [0, 0.6, 0.85, 1]], 20)
    problem = hps.Problem(
        grid,
        hps.Operator(0.02),
        initial=lambda x, y: 0.2 + 0.5 * np.cos(np.pi * x) * np.cos(2 * np.pi * y),
        boundary=CLOSED,
        nonlinear=lambda u, integral: u - u**3 - integral(u - u**3) / integral(1),
    )
    solution = hps.solve(problem, 1, 0.05, backend=backend)
    assert gap(grid.integrate(solution.u), 0.2) < 1e-10
    assert gap(*solution.u) > 0.01


def test_each_member_has_its_own_integral_and_jacobian(backend):
    starts = np.array([a + np.cos(np.pi * LINE.axes[0]) for a in (0, 1, 3)])

    def run(initial, ensemble=None):
        problem = warming(
            initial=initial, ensemble=ensemble, nonlinear=lambda u, integral: -integral(u) * u
        )
        return hps.solve(problem, 0.004, 5e-4, backend=backend).u[-1]

    assert gap(run(starts, 3), np.array([run(start) for start in starts])) < 1e-6


def phase(t, x, y):
    return 3 * t + x + 2 * y


def manufactured(radiates):
    """`u = 1 + cos(phase) / 2`, under the diffusion `1 + u^2` and Burgers' advection."""

    def exact(t, x, y):
        return 1 + np.cos(phase(t, x, y)) / 2

    def source(t, x, y):
        u, slope = exact(t, x, y), -np.sin(phase(t, x, y)) / 2
        return 3 * slope + 3 * u * slope - 5 * (2 * u * slope**2 + (1 + u**2) * (1 - u))

    def radiation(t, x, y, u):
        return -(1 + exact(t, x, y) ** 2) * np.sin(phase(t, x, y)) / 2 + exact(t, x, y) ** 4 - u**4

    return exact, hps.Problem(
        hps.Grid(SQUARE, 2, 16),
        hps.Operator(lambda u: 1 + u**2),
        initial=lambda x, y: exact(0, x, y),
        boundary={"*": hps.Dirichlet(exact)} | ({"x+": hps.Flux(radiation)} if radiates else {}),
        source=source,
        implicit=lambda u, ux, uy: -u * (ux + uy),
    )


@pytest.mark.parametrize(("radiates", "least"), [(False, 3.8), (True, 3.0)])
def test_implicit_terms_keep_the_order_under_moving_walls(radiates, least):
    exact, problem = manufactured(radiates)
    found = orders([error(hps.solve(problem, 0.5, 1 / n), exact) for n in (40, 80, 160)])
    assert found.min() >= least


def test_robin_coefficients_in_time():
    def exact(t, x):
        return np.exp(-t) * np.cos(x)

    robin = hps.Robin(lambda t: 1 + t, lambda t: (1 + t) / np.tan(1), 0)
    problem = hps.Problem(
        LINE, hps.Operator(1), initial=lambda x: exact(0, x), boundary={"x-": CLOSED, "x+": robin}
    )
    assert error(hps.solve(problem, 1, 0.02), exact) < 1e-7


def test_coefficients_as_they_stand_may_take_u():
    """`u_t = u u_xx` has `u = (2 - x^2) / (1 + 2 t)`."""

    def exact(t, x):
        return (2 - x**2) / (1 + 2 * t)

    problem = hps.Problem(
        LINE,
        hps.Operator.from_coefficients(uxx=lambda u: u),
        initial=lambda x: exact(0, x),
        boundary={"x-": hps.Neumann(0), "x+": hps.Flux(lambda t: -2 / (1 + 2 * t) ** 2)},
    )
    assert error(hps.solve(problem, 0.5, rtol=1e-8), exact) < 1e-7


@pytest.mark.parametrize("dt", [0.002, None])
def test_si_units_give_the_digits_of_scaled_ones(dt):
    def run(length, time, capacity, size):
        k = capacity * length**2 / time
        problem = hps.Problem(
            hps.Grid((0, length), 4, 16),
            hps.Operator(lambda u: k * (1 + (u / size) ** 2)),
            capacity=capacity,
            initial=lambda x: size * (1 + np.cos(np.pi * x / length)),
            boundary={"x-": CLOSED, "x+": hps.Flux(lambda u: -k * size / length * (u / size) ** 4)},
            implicit=lambda u: -capacity / time * u**2 / size,
        )
        return hps.solve(problem, 0.05 * time, dt and dt * time).u[-1] / size

    assert gap(run(1e-8, 1e-12, 1e6, 1e-7), run(1, 1, 1, 1)) < 1e-7


def test_a_default_keeps_a_new_name_unbound():
    operator = hps.Operator(lambda x, t=0.5, u=2: t * u + 0 * x)
    problem = hps.Problem(
        LINE, operator, initial=lambda x: np.cos(np.pi * x), boundary=hps.Flux(lambda u=0: u)
    )
    solution = hps.solve(problem, 0.1, 0.002)
    assert solution.stats["iterations"] == 0
    assert solution.at(0)[-1] == pytest.approx(np.exp(-0.1 * np.pi**2), abs=1e-8)


@pytest.mark.parametrize("dt", [1e-3, None])
def test_a_streamed_run_resumes(tmp_path, dt):
    options = {"output": tmp_path / "run.zarr", "resume": True, "rtol": 1e-8}
    hps.solve(warming(), 0.02, dt, **options)
    solution = hps.solve(warming(), 0.05, dt, **options)
    assert gap(solution.at([0, 1])[-1], [1.3208235036, 0.5619783497]) < 1e-7


def test_the_stepper_iterates_too(backend):
    stepper = hps.Stepper(warming(initial=0), 1e-3, backend=backend)
    stepper.u = lambda x: 1 + np.cos(np.pi * x)
    for _ in range(5):
        stepper.step(10)
        assert LINE.integrate(stepper.u) == pytest.approx(1, abs=1e-8)
    assert gap(LINE.interpolate(stepper.u, [0, 1]), [1.3208235036, 0.5619783497]) < 1e-7


@coarse
@pytest.mark.parametrize("dt", [0.1, None])
def test_a_stage_without_a_solution_is_an_error_with_the_snapshots(dt):
    problem = hps.Problem(
        LINE, hps.Operator(1), initial=1, boundary=CLOSED, implicit=lambda u: u**2
    )
    with pytest.raises(hps.DivergenceError, match=r"t = (1|0\.9)") as caught:
        hps.solve(problem, 2, dt, t_eval=[0, 0.5, 2], rtol=1e-4)
    assert caught.value.solution.at(0.5) == pytest.approx([1, 2], rel=1e-3)
    assert dt is None or isinstance(caught.value, hps.ConvergenceError)


@pytest.mark.parametrize("dt", [0.05, None])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"operator": hps.Operator(lambda t, x: 0.5 - t * x)},
            r"diffusion must be positive.* t = 0\.[56].*x = ",
        ),
        (
            {"capacity": lambda t, x: 0.5 - t + x},
            r"capacity must be positive.* t = 0\.[56].*x = 0\.0",
        ),
        (
            {"operator": hps.Operator(lambda u: np.sqrt(1.5 - u))},
            r"diffusion is NaN.* t = 0\.[456].*x = ",
        ),
    ],
)
# A step ends on u = 1.5. Rounding decides whether the root is 0 there, which draws a warning.
@pytest.mark.filterwarnings("ignore:diffusion (vanishes|is no longer positive)")
@pytest.mark.filterwarnings("ignore::hpsgpu.ResolutionWarning")
def test_a_coefficient_that_leaves_its_range_is_named(changes, message, dt):
    arguments = {"operator": hps.Operator(1), "initial": 1, "boundary": CLOSED} | changes
    problem = hps.Problem(LINE, source=0 if "capacity" in changes else 1, **arguments)
    with pytest.raises(hps.DivergenceError, match=f"(?i){message}"):
        hps.solve(problem, 1, dt)


@coarse
def test_a_porous_medium_follows_barenblatt():
    def exact(t, x):
        return np.maximum(0, 1 - x**2 / (6 * t ** (2 / 3))) / t ** (1 / 3)

    grid = hps.Grid((-4, 4), 40, 7)
    problem = hps.Problem(
        grid, hps.Operator(lambda u: abs(u)), initial=lambda x: exact(1, x), boundary=CLOSED
    )
    with pytest.warns(hps.ResolutionWarning):
        solution = hps.solve(problem, (1, 1.5), rtol=1e-3)
    assert error(solution, exact) < 0.01


def test_the_slope_formulation_is_refused_by_name():
    with pytest.raises(ValueError, match="'slope' cannot take implicit"):
        hps.solve(warming(), 1, 0.1, formulation="slope")


def test_the_line_through_two_misses_saves_iterations_and_changes_no_digit(monkeypatch):
    def run():
        operator, start = hps.Operator(lambda u: 1 + u * u), lambda x: 1 + np.cos(np.pi * x) / 2
        problem = hps.Problem(
            hps.Grid((0, 1), 3, 14), operator, initial=start, boundary=hps.Flux(0)
        )
        return hps.solve(problem, 0.05, 0.0025)

    found = run()
    monkeypatch.setattr("hpsgpu.stepping.predictor._FARTHEST", 0)
    plain = run()
    assert found.stats["iterations"] < plain.stats["iterations"]
    assert gap(found.u, plain.u) < 1e-9
