"""What holds for every combination of features, on grids that resolve none of them."""

from contextlib import nullcontext, suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpsgpu as hps
from hpsgpu import Operator
from hpsgpu.backend import Ranks
from hpsgpu.discrete.collocation import Collocation
from hpsgpu.discrete.equation import Equation
from hpsgpu.discrete.linearization import Linearization
from hpsgpu.discrete.residual import Residual, Stage
from hpsgpu.drivers.choice import Choice
from hpsgpu.drivers.setup import Workload, plan_layout, start_residual
from hpsgpu.iterative.jacobian import Jacobian
from hpsgpu.model.precision import Precision
from hpsgpu.model.problem import statement_of
from tests.support import drawn
from tests.support.layouts import scrambled
from tests.support.problems import coarse, gap

pytestmark = [coarse, pytest.mark.filterwarnings("ignore:Side .* prescribes du/dn")]
SEEDS, KINDS = st.integers(0, 10**6), st.sampled_from(["constant", "variable", "matrix"])
CLOSED = hps.Flux(0)


def relative(found, expected):
    return gap(np.nan_to_num(found), np.nan_to_num(expected)) / np.nanmax(np.abs(expected))


def tangled(rng, grid, kind, coupled):
    """A problem in which everything depends on `u`."""
    takes = "u0" if coupled else "u"

    def operator():
        vectors = [drawn.vector(rng, grid, takes) if rng.integers(2) else None for _ in range(2)]
        reaction = drawn.wavy(rng, grid, -2, 1, takes)
        own = drawn.diffusion(rng, grid, kind, takes)
        if grid._domain.is_curved or rng.integers(3):
            return Operator(own, vectors[0], reaction, drift=vectors[1])
        names = ["uxx", "uyy", "uzz"][: grid.ndim]
        plain = {name: drawn.wavy(rng, grid, 1, 0.3, takes) for name in names}
        mixed = {"uxy": drawn.wavy(rng, grid, 0.3, 0.2, takes)} if grid.ndim > 1 else {}
        return Operator.from_coefficients(**plain, **mixed, ux=reaction, u=reaction)

    slope = "u" + grid._domain.coordinates.directions[-1]
    cross = Operator(drawn.wavy(rng, grid, 0.1, 0.1, takes))
    count = 1 + coupled
    boundary = [drawn.walls(rng, grid, takes=rng.choice(["", takes])) for _ in range(count)]
    initial = [drawn.wavy(rng, grid, 1, 0.5) for _ in range(count)]
    return hps.Problem(
        grid,
        [{0: operator(), 1: cross}, operator()] if coupled else operator(),
        components=2 if coupled else None,
        capacity=drawn.wavy(rng, grid, 2, 1, takes),
        initial=initial if coupled else initial[0],
        boundary=boundary if coupled else boundary[0],
        implicit=eval(f"lambda u, {slope}: np.cos(u[::-1]) * {slope} / 2 - u**3"),
    )


def started(problem):
    statement, precision = statement_of(problem), Precision(None)
    residual = Residual(Equation(statement, plan_layout(statement, "cpu", Ranks()), precision))
    return residual, residual.equation.part.state(start_residual(residual, 0.0))


def require_the_matrix_to_be_the_derivative(problem, rng):
    residual, x = started(problem)
    equation, layout, walls = residual.equation, residual.equation.layout, residual.equation.walls
    v = equation.from_public(rng.normal(size=problem.shape))
    for axis in np.flatnonzero(problem.grid.periodic):
        np.moveaxis(v, 2 + axis, 0)[-1] = np.moveaxis(v, 2 + axis, 0)[0]
    v, m, step = equation.part.state(v), layout.interior_size, 0.01
    stage = Stage(0.0, step, 0.9 * x, equation.boundary_at(0.0))
    quotient = (residual(x + 1e-5 * v, stage) - residual(x - 1e-5 * v, stage)) / 2e-5

    linearization = Linearization(residual, 0.0, x, slope=0.1 * x / step, careful=True)
    system = linearization.system()
    equations, own = Collocation(system, x.dtype), v if len(v) > 1 else v[0]
    assert relative(equations.apply(own, step, -1), quotient[..., :m]) < 1e-7
    faces, rows = equations.flux(*layout.split(own)).reshape(v[..., m:].shape), system.wall_rows
    u = walls.take(v[..., m:].copy())
    on_walls = (walls.take(faces) + rows.robin[:, None] * u) / rows.weight[:, None]
    walls.put(np.where(rows.fixed[:, None], u, on_walls), faces)
    assert relative(faces, quotient[..., m:]) < 1e-7

    # The assembled and factorized matrix is that same one.
    choice = Choice("hps", equation.precision, Workload(1))
    jacobian = Jacobian(linearization, choice.approximate, choice.tally, pace=1 / step)
    jacobian.factor(-step, 1)
    assert relative(jacobian.solve(quotient), -v) < 1e-6


@pytest.mark.parametrize("shape", drawn.SHAPES)
@settings(max_examples=8)
@given(seed=SEEDS, p=st.integers(4, 9), kind=KINDS, coupled=st.booleans(), turned=st.booleans())
def test_the_matrix_is_the_residuals_difference_quotient(shape, seed, p, kind, coupled, turned):
    rng = np.random.default_rng(seed)
    problem = tangled(rng, drawn.grid(rng, shape, p), kind, coupled)
    with scrambled(seed) if turned else nullcontext():
        require_the_matrix_to_be_the_derivative(problem, rng)


@pytest.mark.parametrize("shape", drawn.SHAPES)
@settings(max_examples=5)
@given(seed=SEEDS, p=st.integers(4, 10), kind=KINDS, flows=st.booleans())
def test_a_linear_problem_gives_the_same_digits_by_every_path(shape, seed, p, kind, flows):
    def stated(takes):
        rng = np.random.default_rng(seed)
        grid = drawn.grid(rng, shape, p)
        diffusion = drawn.diffusion(rng, grid, kind, takes if kind != "constant" else "")
        velocity, drift = (drawn.vector(rng, grid, takes) if flows else None for _ in range(2))
        operator = Operator(diffusion, velocity, (lambda t: -9) if takes else -9, drift=drift)
        boundary, source = drawn.walls(rng, grid) or None, drawn.wavy(rng, grid, 1, 1)
        options = {"capacity": drawn.wavy(rng, grid, 2, 1), "initial": drawn.wavy(rng, grid, 1, 1)}
        problem = hps.Problem(grid, operator, boundary=boundary, source=source, **options)
        return (
            problem,
            lambda **how: (
                -hps.factorize(grid, operator, boundary, **how).solve(source, homogeneous(boundary))
            ),
        )

    def homogeneous(boundary):
        return boundary and {name: negated(condition) for name, condition in boundary.items()}

    (direct, factorized), (iterated, _) = stated(""), stated("t")
    expected = factorized(solver="hps")
    found = [hps.steady(problem, solver="hps").u[0] for problem in (direct, iterated)]
    with scrambled(seed):
        found += [factorized(), hps.steady(iterated).u[0]]
    with suppress(ValueError):  # it does not take every problem
        found.append(factorized(solver="separable"))
    assert max(relative(u, expected) for u in found) < 1e-9

    def run(problem, **options):
        return hps.solve(problem, 0.02, 0.005, method="ARK3(2)4L[2]SA", **options).u[-1]

    expected = run(direct, solver="hps")
    found = [run(direct), run(iterated), run(direct, factor_dtype="float32")]
    with scrambled(seed):
        found.append(run(direct))
    assert max(relative(u, expected) for u in found) < 1e-8


def negated(condition):
    """`L u = -source` has the solution `-v`, if `L v = source` with the opposite wall values."""
    function = condition._value.function.function
    names = ", ".join(function.__code__.co_varnames)
    value = eval(f"lambda {names}: -function({names})", {"function": function})
    if isinstance(condition, hps.Robin):
        return hps.Robin(condition._alpha.function.function, 0.5, value)
    return type(condition)(value)


@pytest.mark.parametrize("shape", drawn.SHAPES)
@settings(max_examples=6)
@given(
    seed=SEEDS,
    p=st.integers(3, 16),
    kind=KINDS,
    takes=st.sampled_from(["", "", "t", "u", "u0"]),
    is_point=st.booleans(),
    turned=st.booleans(),
)
def test_closed_walls_keep_the_total(shape, seed, p, kind, takes, is_point, turned):
    rng = np.random.default_rng(seed)
    grid = drawn.grid(rng, shape, p)
    operator = Operator(
        drawn.diffusion(rng, grid, kind, takes), drift=drawn.vector(rng, grid, takes)
    )
    start = rng.uniform(0.9, 1.1, grid.shape)
    if is_point and "u" not in takes:
        start = grid.delta(
            *(rng.choice([edges[-2], rng.uniform(*edges[-2:])]) for edges in grid.breaks)
        )
    stated = {"operator": operator, "initial": start}
    if takes == "u0":  # each drives the other, and a reaction turns one into the other
        stated = {
            "operator": [{0: operator, 1: Operator(lambda u: 0.1 * u[0])}, operator],
            "initial": [start, 2 * start],
            "implicit": lambda u: [u[1] - u[0] ** 2, u[0] ** 2 - u[1]],
            "components": 2,
        }
    problem = hps.Problem(grid, boundary={"*": CLOSED}, **stated)
    with scrambled(seed) if turned else nullcontext():
        solution = hps.solve(problem, 2e-3, 1e-3, t_eval=[0, 1.3e-3, 2e-3], method="backward-euler")
    totals = solution.total().reshape(3, -1).sum(axis=1)
    assert np.ptp(totals) < 1e-12 * totals[0]
    if is_point and "u" not in takes:
        assert gap([totals[0], grid.integrate(start)], 1) < 1e-12


def fastest_growth(grid, operator, boundary):
    """The largest real part of all rates of the discrete equations, relative to the fastest."""
    problem = hps.Problem(grid, operator, initial=0, boundary=boundary)
    linear = hps.Stepper(problem, 1e-3, solver="hps")._scheme.linear
    shape = linear.equation.shape[2:]
    unit = np.eye(np.prod(shape)).reshape(1, -1, *shape)
    with linear.equation.backend.working():
        matrix = linear.apply(np.concatenate([unit, linear.restore(unit, None)], axis=-1))
    rates = np.linalg.eigvals(matrix.reshape(unit.shape[1], -1))
    return rates.real.max() / np.abs(rates).max()


@pytest.mark.parametrize("shape", drawn.SHAPES)
@settings(max_examples=10)
@given(seed=SEEDS, p=st.integers(5, 9), kind=KINDS, contrast=st.sampled_from([1, 10, 300]))
def test_diffusion_has_no_growing_mode(shape, seed, p, kind, contrast):
    rng = np.random.default_rng(seed)
    grid = drawn.grid(rng, shape, p, contrast)
    operator = Operator(drawn.diffusion(rng, grid, kind, correlation=0.95))
    assert fastest_growth(grid, operator, drawn.walls(rng, grid, "0C")) < 1e-13


@pytest.mark.parametrize("shape", ["ball", "box", "holes", "skewed", "triangle", "cylinder"])
@settings(max_examples=3)
@given(seed=SEEDS, p=st.integers(10, 16), contrast=st.sampled_from([10, 300]))
def test_nor_has_it_at_a_high_p(shape, seed, p, contrast):
    rng = np.random.default_rng(seed)
    grid = drawn.grid(rng, shape, p, contrast)
    operator = Operator(drawn.diffusion(rng, grid, "matrix", correlation=0.95))
    assert fastest_growth(grid, operator, drawn.walls(rng, grid, "0C")) < 1e-13


def degenerate(rng, p, contrast, form):
    """`y (u_xx + 2 rho u_xy + u_yy) + b u_y`, as in Heston's model. Feller requires `b >= 1`."""
    rho, b = rng.uniform(-0.9, 0.9), rng.choice([0.05, 0.3, 1, 3])
    edges = [drawn.breaks(rng, 3, contrast, rng.uniform(0.3, 3)), drawn.breaks(rng, 2, contrast)]
    own, mixed = (lambda y: y), (lambda y: rho * y)
    operator = {
        "plain": Operator.from_coefficients(uxx=own, uxy=lambda y: 2 * rho * y, uyy=own, uy=b),
        "velocity": Operator([[own, mixed], [mixed, own]], [rho, 1 - b]),
        "conserving": Operator([[own, mixed], [mixed, own]]),
    }[form]
    far = hps.Dirichlet(0) if form != "conserving" else CLOSED
    return hps.Grid.from_breaks(edges, p), operator, {"y-": hps.Regular(), "*": far}


@pytest.mark.parametrize("form", ["plain", "velocity", "conserving"])
@given(
    seed=SEEDS, p=st.integers(5, 10), contrast=st.sampled_from([1, 10, 300]), turned=st.booleans()
)
@pytest.mark.filterwarnings("ignore:Beside the Regular")
def test_no_mode_grows_beside_a_regular_side(form, seed, p, contrast, turned):
    with scrambled(seed) if turned else nullcontext():
        assert fastest_growth(*degenerate(np.random.default_rng(seed), p, contrast, form)) < 1e-13


@pytest.mark.parametrize("form", ["plain", "velocity", "conserving"])
@settings(max_examples=12)
@given(seed=SEEDS, p=st.integers(11, 16), contrast=st.sampled_from([1, 10, 45]))
def test_nor_does_one_at_a_high_p(form, seed, p, contrast):
    assert fastest_growth(*degenerate(np.random.default_rng(seed), p, contrast, form)) < 1e-13


@pytest.mark.parametrize("turned", [False, True])
def test_grading_that_is_abrupt_enough_for_modes_to_grow_is_warned_of(turned):
    own, walls = (lambda y: y), {"y-": hps.Regular(), "*": hps.Dirichlet(0)}
    operator = Operator.from_coefficients(uxx=own, uxy=lambda y: 1.8 * y, uyy=own, uy=3)
    abrupt, gentle = ([[0, 0.5, 1], [0, *inner, 1]] for inner in ([1e-3], [1e-3, 1e-2, 0.1]))
    with scrambled(0) if turned else nullcontext():
        with pytest.warns(RuntimeWarning, match=r"y in \[0.001, 1\] is so much wider"):
            assert fastest_growth(hps.Grid.from_breaks(abrupt, 11), operator, walls) > 0
        assert fastest_growth(hps.Grid.from_breaks(gentle, 11), operator, walls) < 0


@pytest.mark.parametrize("p", [11, 12, 16])
@pytest.mark.parametrize("rho", [0.7, -0.9])
def test_thin_leaves_beside_a_closed_regular_side_neither_grow_nor_leak(p, rho):
    grid = hps.Grid.from_breaks([[0, 0.5, 1], [0, 0.01, 0.1, 1]], p)
    own, mixed = (lambda y: y), (lambda y: rho * y)
    operator, walls = Operator([[own, mixed], [mixed, own]]), {"y-": hps.Regular(), "*": CLOSED}
    assert fastest_growth(grid, operator, walls) < 1e-13
    problem = hps.Problem(grid, operator, initial=lambda x: 1 + np.cos(np.pi * x), boundary=walls)
    solution = hps.solve(problem, 0.1, 0.002)
    assert 0 < solution.u[-1].min() < solution.u[-1].max() < 2
    assert gap(solution.total(), 1) < 1e-12


@pytest.mark.parametrize("form", ["plain", "velocity", "conserving"])
@settings(max_examples=6)
@given(seed=SEEDS, p=st.integers(5, 10))
def test_the_matrix_is_the_derivative_beside_a_regular_side(form, seed, p):
    rng = np.random.default_rng(seed)
    grid, operator, boundary = degenerate(rng, p, 10, form)
    problem = hps.Problem(grid, operator, initial=1, boundary=boundary, implicit=lambda u: -(u**2))
    require_the_matrix_to_be_the_derivative(problem, rng)
