"""Warnings and errors name the true cause, and there are none without one."""

import math

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import hpsgpu as hps
from hpsgpu import Dirichlet, Flux, Grid, Operator, Problem, factorize, solve, steady
from tests.support.problems import SQUARE, gap

LINE, CLOSED, ZERO = Grid((0, 1), 4, 14), Flux(0), Dirichlet(0)


def rod(diffusion=1, grid=LINE, **changes):
    return Problem(grid, Operator(diffusion), **{"initial": 1, "boundary": CLOSED} | changes)


def said(call):
    with pytest.warns() as seen:
        result = call()
    return result, " ".join(str(each.message) for each in seen)


@pytest.mark.parametrize("call", [steady, lambda problem: solve(problem, 2)])
def test_a_steep_wall_is_under_resolved_and_its_diffusion_does_not_vanish(call):
    walls = {"x-": Dirichlet(10), "x+": ZERO}
    problem = rod(lambda u: 3 * u + 2, Grid((0, 1), 4, 16), initial=0, boundary=walls)
    found, text = said(lambda: call(problem))
    assert "under-resolved" in text
    assert "vanishes" not in text
    exact = (np.sqrt(1024 - 1020 * found.grid.axes[0]) - 2) / 3
    assert gap(found.u[-1], exact) / 10 < 10 * found.stats["error"]


def test_a_well_on_the_axis_is_under_resolved():
    grid = Grid((0, 100), 8, 16, coordinates="polar")
    well = rod(grid=grid, initial=0, source=grid.delta(0), boundary={"r+": ZERO})
    with pytest.warns(hps.ResolutionWarning, match="point source is spread"):
        solve(well, 162)


@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize("term", [lambda u: u**2, lambda u: -np.sqrt(u - 0.9) - 1])
def test_a_term_that_is_implicit_is_not_sent_there(term, dt):
    with pytest.raises(hps.DivergenceError) as caught:
        solve(rod(grid=Grid((0, 1), 1, 6), implicit=term), 2, dt)
    assert "to implicit" not in str(caught.value)


@pytest.mark.parametrize("term", [{"nonlinear": lambda u: 30 * u}, {"implicit": lambda u: 30 * u}])
def test_a_growing_mode_is_not_blamed_on_dt(term):
    with pytest.raises(hps.DivergenceError, match="growing mode") as caught:
        solve(rod(**term), 30, 0.01)
    assert "educe dt" not in str(caught.value)


@pytest.mark.parametrize(
    ("mean", "rhs"), [(0, 1), (1e5, 1e-3), (1e12, lambda x: cos(pi * x) + 1e-5)]
)
def test_unbalanced_data_have_no_solution(solver, mean, rhs):
    inverse = factorize(Grid(SQUARE, 3, 14), Operator(1), CLOSED, mean=mean, solver=solver)
    with pytest.raises(ValueError, match="no solution") as caught:
        inverse.solve(rhs)
    assert "solver=" not in str(caught.value)


@pytest.mark.parametrize("mean", [0, 300])
def test_balanced_data_in_single_precision_have_one(solver, mean):
    grid = Grid(SQUARE, 4, 12)
    inverse = factorize(grid, Operator(1), CLOSED, mean=mean, solver=solver, dtype="float32")
    found = inverse.solve(lambda x: -(pi**2) * cos(pi * x))
    assert gap(found, mean + cos(pi * grid.mesh()[0])) < 2e-4


def constrained(power, guess):
    return Problem(
        LINE, [Operator(1), None], components=2, capacity=[1, 0], initial=[8, guess],
        boundary=[CLOSED, None], implicit=lambda u: [0, u[1] ** power - u[0]],
    )  # fmt: skip


@pytest.mark.parametrize("power", [2, 3])
def test_a_zero_guess_of_a_constraint_is_no_ill_posed_problem(power):
    with pytest.raises((ValueError, hps.ConvergenceError), match="a guess near") as caught:
        solve(constrained(power, 0), 1)
    assert "ill-posed" not in str(caught.value)
    assert gap(solve(constrained(power, 1), 1).u[-1, 1], 8 ** (1 / power)) < 1e-9


def test_a_matrix_product_is_explained():
    mixing = np.array([[-1.0, 1], [1, -1]])
    pair = {"components": 2, "initial": [1, 0]}
    with pytest.raises(ValueError, match=r"matrix product.*tensordot"):
        solve(rod(**pair, nonlinear=lambda u: mixing @ u), 1)
    found = solve(rod(**pair, nonlinear=lambda u: np.tensordot(mixing, u, 1)), 1)
    assert gap(found.u[-1, 0], (1 + exp(-2)) / 2) < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusion": lambda u: math.exp(u)}, "np.exp for math.exp"),
        ({"initial": lambda x: 1 if x < 0.5 else 0}, "np.where for if"),
        ({"components": ["a", "b"], "nonlinear": lambda u: [u["b"], 0]}, "by their position"),
        ({"source": lambda u: u}, "goes into nonlinear or implicit"),
    ],
)
def test_a_slip_in_a_function_is_explained(changes, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        solve(rod(**changes), 1)


def test_a_whole_number_may_be_huge():
    assert gap(solve(rod(initial=10**22, boundary=Dirichlet(10**22)), 1).u / 1e22, 1) < 1e-10


def test_a_wall_that_radiates_inwards_is_said_to_blow_up():
    with pytest.raises(hps.DivergenceError, match=r"blow.* up"):
        solve(rod(grid=Grid((0, 1), 1, 8), boundary=Flux(lambda u: u**4)), 1, rtol=1e-3)


def test_a_stiff_explicit_term_is_said_to_hold_the_steps_back():
    with pytest.raises(RuntimeWarning, match=r"more are needed.*move it to implicit"):
        solve(rod(grid=Grid((0, 1), 1, 4), nonlinear=lambda t, u: 1e7 * (1 + 100 * t - u)), 1)


def test_a_fractional_power_survives_an_overshoot():
    def uptake(clip):
        def term(u):
            return -10 * clip(u) ** 2.5 / (0.01 + clip(u) ** 2.5)

        return solve(
            rod(initial=0, boundary={"x-": Dirichlet(1), "x+": CLOSED}, implicit=term), 0.1
        )

    assert gap(uptake(lambda u: u).u[-1], uptake(lambda u: np.maximum(u, 0)).u[-1]) < 1e-5


def test_errors_that_add_up_in_a_wave_are_said():
    well = Operator(0.5j, reaction=lambda x: -0.5j * x * x)
    packet = Problem(
        Grid((-8, 8), 6, 16), well, initial=lambda x: exp(-((x - 1.7) ** 2) / 2), boundary=ZERO
    )
    with pytest.warns(RuntimeWarning, match="can add up"):
        lost = solve(packet, 20 * pi, 0.35)
    assert gap(lost.u[-1], lost.u[0]) > 0.2
    assert gap(solve(packet, 20 * pi, 0.05).u[-1], lost.u[0]) < 1e-3


class Tracked:
    """Fails as a PyTorch tensor with gradients does."""

    requires_grad = True

    def __array__(self, *_, **__):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad.")


@pytest.mark.parametrize(
    "changes",
    [{"initial": Tracked()}, {"source": Tracked()}, {"nonlinear": lambda u: Tracked()}],
)
def test_a_tensor_with_gradients_is_explained(changes):
    with pytest.raises((TypeError, ValueError), match="detach"):
        solve(rod(**changes), 1)


@pytest.mark.parametrize("role", ["source", "nonlinear", "boundary"])
def test_random_numbers_in_a_function_are_said(role):
    rng = np.random.default_rng(0)
    given = Flux(lambda t: rng.normal()) if role == "boundary" else lambda t: rng.normal()
    with pytest.warns(RuntimeWarning, match="same value twice"):
        solve(
            rod(initial=300, grid=Grid((0, 1), 2, 14), **{role: given}),
            1,
            0.5,
            method="backward-euler",
        )


@pytest.mark.parametrize("after", ["float32", "float64"])
def test_a_function_in_single_precision_is_said(after):
    with pytest.warns(RuntimeWarning, match="single precision"):
        solve(rod(nonlinear=lambda u: sin(u).astype("float32").astype(after)), 1, 0.1)


def test_a_wall_value_that_is_only_rounding_is_quiet():
    disc = Grid([(0, 1), (0, 2 * pi)], (2, 6), 12, (False, True), coordinates="polar")
    found = factorize(disc, Operator(1), Dirichlet(lambda x, y: 1 - x * x - y * y)).solve(-4)
    assert gap(found, 1 - disc.mesh()[0] ** 2) < 1e-9


@pytest.mark.parametrize(
    ("diffusion", "integral"), [(lambda t: t, 0.045), (lambda t: max(t - 0.1, 0) ** 2, 0.008 / 3)]
)
def test_a_diffusion_may_start_at_zero(diffusion, integral):
    problem = rod(diffusion, initial=lambda x: sin(pi * x), boundary=ZERO)
    assert solve(problem, 0.3).at(0.5)[-1] == pytest.approx(exp(-integral * pi**2), rel=1e-5)


def test_an_imaginary_capacity():
    problem = rod(-1, capacity=1j, initial=lambda x: sin(pi * x), boundary=ZERO)
    assert solve(problem, 0.1).at(0.5)[-1] == pytest.approx(exp(-0.1j * pi**2), rel=1e-5)


def test_a_constraint_follows_an_assignment(backend):
    pair = rod(components=2, capacity=[1, 0], initial=[1, 0], boundary=[CLOSED, ZERO],
               implicit=lambda u: [0, u[0]])  # fmt: skip
    stepper = hps.Stepper(pair, 0.1, backend=backend)
    stepper.u = [2, 0]
    assert gap(stepper.u[1], LINE.axes[0] * (1 - LINE.axes[0])) < 1e-8
