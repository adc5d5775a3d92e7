"""Components that are coupled in the operator, and constraints."""

from functools import partial

import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp
from scipy.linalg import expm

import hpsgpu as hps
from hpsgpu import Operator
from hpsgpu.cases.cavity import flow
from hpsgpu.cases.cavity import problem as cavity
from hpsgpu.cases.spinodal import mixture, noise
from hpsgpu.direct.hps.build import Build
from tests.support.problems import SQUARE, coarse, error, gap, orders

LINE, CLOSED, ZERO = hps.Grid((0, 1), 4, 16), hps.Flux(0), hps.Dirichlet(0)


def blend(grid=None):
    return mixture(grid or hps.Grid((0, 1), 8, 16), 0.005, lambda x: 0.1 + 0.3 * np.cos(np.pi * x))


@pytest.mark.parametrize("options", [{"dt": 2.5e-4}, {"rtol": 1e-8}], ids=["fixed", "adaptive"])
def test_cahn_hilliard_on_a_line(solver, options):
    solution = hps.solve(blend(), 0.05, t_eval=[0, 0.0123, 0.05], solver=solver, **options)
    assert gap(solution.at([0, 1])[-1, 0], [0.4361453655, -0.2886407903]) < 1e-7
    grid, (c, mu) = solution.grid, solution.u.swapaxes(0, 1)
    assert gap(mu, c**3 - c - 0.005 * grid.gradient(grid.gradient(c)[0])[0]) < 1e-7


@pytest.mark.parametrize("ndim", [1, 2, 3])
@coarse
def test_cahn_hilliard_in_any_dimension_on_either_backend(backend, solver, ndim):
    grid, line = hps.Grid([(0, 1)] * ndim, (3, 1, 1)[:ndim], 8), hps.Grid((0, 1), 3, 8)
    found = hps.solve(blend(grid), 0.002, 0.001, backend=backend, solver=solver).u[-1, 0]
    assert gap(found.T, hps.solve(blend(line), 0.002, 0.001).u[-1, 0]) < 1e-7


def test_a_blend_coarsens_with_its_mass_kept_and_its_energy_falling():
    grid, kappa, times = hps.Grid(SQUARE, 3, 16), 0.02, []
    solution = hps.solve(
        mixture(grid, kappa, noise),
        10,
        rtol=1e-3,
        t_eval=[0, *np.geomspace(1e-3, 10, 20)],
        stop_when=lambda t: times.append(t),
    )
    c = solution.u[:, 0]
    energy = grid.integrate((c**2 - 1) ** 2 / 4 + kappa / 2 * np.square(grid.gradient(c)).sum(0))
    assert np.ptp(grid.integrate(c)) < 1e-8
    assert np.diff(energy).max() < 1e-9
    assert energy[-1] < 0.6 * energy[0]
    steps = np.diff(times)
    assert steps.max() > 100 * np.median(steps[np.array(times[1:]) < 0.3])


def plate(grid, walls):
    operators = [{"w": Operator(1), "m": Operator(0, reaction=-1)}, {"m": Operator(-1)}]
    return hps.Problem(
        grid,
        operators,
        components=["m", "w"],
        capacity=[0, 1],
        source=[0, 1],
        initial=0,
        boundary=walls,
    )


def test_a_clamped_plate(backend):
    clamped = [hps.Neumann(0, of="w"), ZERO]
    solution = hps.steady(plate(hps.Grid(SQUARE, 4, 16), clamped), backend=backend)
    assert solution.at(0.5, 0.5)[0, 1] == pytest.approx(0.00126531909, rel=1e-8)
    assert np.abs(solution.u[0, 0]).max() == pytest.approx(0.0513, abs=1e-4)  # the moment at a wall


def test_the_modes_of_plates():
    grid = hps.Grid(SQUARE, 4, 14)
    supported = hps.eigenmodes(plate(grid, ZERO), 3)[0]
    assert supported == pytest.approx(-(np.pi**4) * np.array([4, 25, 25]), rel=1e-9)
    clamped = hps.eigenmodes(plate(grid, [hps.Neumann(0, of="w"), ZERO]), 1)[0]
    assert clamped[0] == pytest.approx(-1294.9339795917, rel=1e-8)


@coarse
def test_a_clamped_cube_has_no_free_mode_on_its_edges():
    def bump(x):
        return (x * (1 - x)) ** 2

    def load(x, y, z):
        f, second = list(map(bump, (x, y, z))), [2 - 12 * c + 12 * c**2 for c in (x, y, z)]
        return sum(
            24 * f[i - 1] * f[i - 2] + 2 * f[i] * second[i - 1] * second[i - 2] for i in range(3)
        )

    grid = hps.Grid([(0, 1)] * 3, (2, 1, 1), 8)
    problem = hps.Problem(
        grid,
        [{1: Operator(-1)}, {0: Operator(1), 1: Operator(0, reaction=-1)}],
        components=2,
        capacity=[1, 0],
        source=[load, 0],
        initial=0,
        boundary=[ZERO, hps.Neumann(0, of=0)],
    )
    assert gap(hps.steady(problem).u[0, 0], np.prod(bump(np.array(grid.mesh())), axis=0)) < 1e-12


MATRIX = np.array([[1, 0.6, 0], [-0.3, 0.5, 0.2], [0.1, 0, 0.8]])


def test_a_full_matrix_of_diffusions_follows_its_exponential(backend, solver):
    def exact(t, x, y):
        return np.multiply.outer(expm(-2 * t * MATRIX) @ [1, -1, 2], np.cos(x) * np.sin(y))

    problem = hps.Problem(
        hps.Grid([(0, np.pi)] * 2, 2, 14),
        [{j: Operator(d) for j, d in enumerate(row)} for row in MATRIX],
        components=3,
        initial=lambda x, y: exact(0, x, y),
        boundary={"x": CLOSED, "y": ZERO},
    )
    runs = [hps.solve(problem, 1, 1 / n, backend=backend, solver=solver) for n in (5, 10, 20)]
    assert orders([error(run, exact) for run in runs]).min() >= 3.8
    assert runs[-1].stats["iterations"] < 10  # once one correction has proved exact


def crossing():
    """A problem with cross-diffusion in `u`, and its manufactured solution."""

    def exact(t, x):
        return [2 + np.cos(2 * t) * np.cos(np.pi * x), 1 + np.sin(2 * t) * np.cos(np.pi * x) / 2]

    def source(t, x):
        (u, v), a, b = exact(t, x), np.cos(2 * t), np.sin(2 * t) / 2
        c, s = np.pi**2 * np.cos(np.pi * x), (np.pi * np.sin(np.pi * x)) ** 2
        first = 2 * a * b * s - (1 + v) * a * c - u * b * c  # of (1 + v) u' + u v'
        second = -0.1 * a * c - b * c
        return [-4 * b * np.cos(np.pi * x) - first, a * np.cos(np.pi * x) - second]

    problem = hps.Problem(
        LINE,
        [
            {0: Operator(lambda u: 1 + u[1]), 1: Operator(lambda u: u[0])},
            {0: Operator(0.1), 1: Operator(1)},
        ],
        components=2,
        initial=lambda x: exact(0, x),
        boundary=CLOSED,
        source=source,
    )
    return problem, exact


def test_cross_diffusion_in_u_against_a_manufactured_solution():
    problem, exact = crossing()
    errors = [error(hps.solve(problem, 0.5, 1 / n), exact) for n in (40, 80, 160)]
    assert orders(errors).min() >= 3.8, errors


def test_what_the_iteration_leaves_is_a_small_part_of_the_error():
    # A change of the last digits decides anew where each iteration stops.
    problem, exact = crossing()
    errors = [error(hps.solve(problem, 0.5 + k * 5e-15, 1 / 60), exact) for k in range(30)]
    assert max(errors) < 1.05 * min(errors), errors


@pytest.mark.parametrize("term", ["implicit", "nonlinear"])
def test_constraints_keep_the_order(term):
    """`u_t = u_xx - v^2 + source` with `v_xx = -u`."""

    def exact(t, x):
        return [np.cos(3 * t) * np.sin(x)] * 2

    problem = hps.Problem(
        hps.Grid((0, np.pi), 3, 16),
        [Operator(1), {"v": Operator(1), "u": Operator(0, reaction=1)}],
        components=["u", "v"],
        capacity=[1, 0],
        initial=[lambda x: np.sin(x), 7],
        boundary=ZERO,
        source=lambda t, x: [
            (np.cos(3 * t) - 3 * np.sin(3 * t)) * np.sin(x) + exact(t, x)[1] ** 2,
            0,
        ],
        **{term: lambda u: [-(u[1] ** 2), 0]},
    )
    found = orders([error(hps.solve(problem, 1, 1 / n), exact) for n in (20, 40, 80)])
    assert found.min() >= 3.8


def test_swift_hohenberg_against_fourier():
    def initial(x):
        return 0.5 * np.cos(x) + 0.3 * np.sin(1.5 * x)

    x, k = np.arange(64) * 4 * np.pi / 64, np.fft.rfftfreq(64, 2 / 64)

    def rate(t, u):
        return np.fft.irfft((0.3 - (1 - k**2) ** 2) * np.fft.rfft(u)) - u**3

    expected = solve_ivp(rate, (0, 2), initial(x), "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    problem = hps.Problem(
        hps.Grid((0, 4 * np.pi), 8, 18, periodic=True),
        [
            {"w": Operator(-1, reaction=-1), "u": Operator(0, reaction=0.3)},
            {"u": Operator(1, reaction=1), "w": Operator(0, reaction=-1)},
        ],
        components=["u", "w"],
        capacity=[1, 0],
        initial=[initial, 0],
        nonlinear=lambda u: [-(u[0] ** 3), 0],
    )
    assert gap(hps.solve(problem, 2, 0.02).at(x)[-1, 0], expected) < 1e-7


@pytest.mark.parametrize(("length", "density", "volt"), [(1, 1, 1), (1e-8, 6e23, 0.025)])
def test_ions_between_blocking_electrodes_settle_on_poisson_boltzmann(length, density, volt):
    grid, debye = hps.Grid((-length, length), 8, 17), 0.2
    problem = hps.Problem(
        grid,
        [
            {"plus": Operator(length**2), "phi": Operator(lambda u: length**2 / volt * u[0])},
            {"minus": Operator(length**2), "phi": Operator(lambda u: -(length**2) / volt * u[1])},
            Operator(2 * (debye * length) ** 2 * density / volt),
        ],
        components=["plus", "minus", "phi"],
        capacity=[1, 1, 0],
        implicit=lambda u: [0, 0, u[0] - u[1]],
        initial=[density, density, 0],
        boundary=[CLOSED, CLOSED, hps.Dirichlet(lambda x: volt * x / length)],
    )
    solution = hps.solve(problem, 20, t_eval=[0, 0.1, 1, 20], rtol=1e-5)
    assert gap(grid.integrate(solution.u[:, :2]) / (2 * length * density), 1) < 1e-9

    def rate(x, y, scale):  # the potential, its slope, and the amount of one ion
        return [y[1], scale[0] * np.sinh(y[0]) / debye**2, scale[0] * np.exp(y[0])]

    x = np.linspace(-1, 1, 50)
    ends = lambda a, b, _: [a[0] + 1, b[0] - 1, a[2], b[2] - 2]  # noqa: E731
    expected = solve_bvp(rate, ends, x, [x, 1 + 0 * x, 1 + x], [1], tol=1e-9, max_nodes=10**5).sol(
        x
    )[0]
    for settled in (solution, hps.steady(problem)):
        assert gap(settled.at(length * x)[-1, 2] / volt, expected) < 1e-8


def test_a_periodic_flow_with_a_known_solution(backend, solver):
    """All its modes have one wavelength, so they only decay; the mean of `psi` is 0."""

    def exact(t, x, y):
        psi = np.exp(-0.25 * t) * (np.sin(x + 2 * y) + np.cos(2 * x - y) / 2)
        return [5 * psi, psi]

    grid = hps.Grid([(0, 2 * np.pi)] * 2, 4, 16, periodic=True)
    problem = flow(grid, 0.05, lambda x, y: exact(0, x, y)[0], None)
    assert error(hps.solve(problem, 0.1, 0.05, backend=backend, solver=solver), exact) < 1e-8


@coarse
def test_a_cavity_converges_spectrally():
    x = np.linspace(0.1, 0.9, 5)
    solutions = [hps.steady(cavity(3, p, 0.01), t=1e6) for p in (8, 12)]
    for p in (16, 22):  # from near the root, which saves the march in time
        guess = solutions[-1].at(*hps.Grid(SQUARE, 3, p).mesh())[0, 0]
        solutions.append(hps.steady(cavity(3, p, 0.01, guess), t=1e6))
        assert solutions[-1].stats["route"] == "newton"
    *found, best = (solution.at(x[:, None], x)[0, 1] for solution in solutions)
    errors = np.array([gap(psi, best) for psi in found])
    assert (errors[1:] < errors[:-1] / 20).all()
    assert errors[-1] < 1e-7
    assert (
        gap(
            hps.solve(cavity(3, 12, 0.1), 20, 0.5).u[-1, 1],
            hps.steady(cavity(3, 12, 0.1), t=20).u[0, 1],
        )
        < 1e-6
    )


def test_waves_as_two_components():
    problem = hps.Problem(
        LINE,
        [{1: Operator(0, reaction=1)}, {0: Operator(1)}],
        components=2,
        initial=[lambda x: np.sin(np.pi * x), 0],
        boundary=[ZERO, None],
    )
    assert gap(hps.solve(problem, 1, 0.005).u[-1, 0], -np.sin(np.pi * LINE.axes[0])) < 1e-8


def test_a_stiff_partner_that_does_not_diffuse(backend):
    matrix = np.array([[-1001, 1000], [1000, -1000]])

    def exact(t, x):
        return np.multiply.outer(expm(t * matrix)[:, 0], np.sin(x))

    problem = hps.Problem(
        hps.Grid((0, np.pi), 2, 14),
        [Operator(1), None],
        components=2,
        initial=[lambda x: np.sin(x), 0],
        boundary=[ZERO, None],
        implicit=lambda u: [1000 * (u[1] - u[0]), 1000 * (u[0] - u[1])],
    )
    assert error(hps.solve(problem, 1, 0.05, backend=backend), exact) < 1e-7


def test_components_that_are_not_coupled_stay_apart():
    def stored(implicit):
        problem = hps.Problem(
            hps.Grid(SQUARE, 4, 8),
            Operator(lambda x: 1 + x),
            components=3,
            initial=1,
            boundary=CLOSED,
            implicit=implicit,
        )
        stepper = hps.Stepper(problem, 0.01, solver="hps")
        stepper.step()
        return sum(operators.size for operators in stepper._scheme.stored)

    assert stored(lambda u: [-u[1], -u[2], -u[0]]) == pytest.approx(
        3 * stored(lambda u: -u), rel=0.05
    )


@coarse
@pytest.mark.parametrize("bounds", [(0, 1), SQUARE])
def test_a_factorization_repeated_in_place_equals_a_new_one(backend, monkeypatch, bounds):
    problem = hps.Problem(
        hps.Grid(bounds, 2, 9),
        [Operator(lambda u: 1 + u[1] ** 2), Operator(0.3)],
        components=2,
        initial=[lambda x: np.cos(np.pi * x), 1],
        boundary=[CLOSED, {"x-": hps.Dirichlet(1), "*": CLOSED}],
        implicit=lambda u: [u[1] - u[0], -u[0] * u[0]],
    )
    repeats, repeat = [], Build.repeat
    monkeypatch.setattr(Build, "repeat", lambda *given: repeats.append(repeat(*given)))
    run = partial(hps.solve, problem, 0.5, rtol=1e-4, backend=backend, solver="hps")
    kept, count = run(), len(repeats)
    monkeypatch.setattr("hpsgpu.direct.hps.solver._KEPT_BUILD", 0)
    anew = run()
    assert len(repeats) == count > 0
    assert kept.stats["iterations"] == anew.stats["iterations"]
    assert gap(kept.u, anew.u) < 1e-13


def test_an_ensemble_streams_and_resumes(tmp_path):
    grid = hps.Grid((0, 1), 6, 14)
    starts = np.array([[a * np.cos(np.pi * grid.axes[0]), 0 * grid.axes[0]] for a in (0.1, 0.3)])
    problem = hps.Problem(
        grid,
        [{1: Operator(1)}, {0: Operator(0.005)}],
        components=2,
        capacity=[1, 0],
        initial=starts,
        ensemble=2,
        implicit=lambda u: [0, u[1] - u[0] ** 3 + u[0]],
        boundary=CLOSED,
    )
    hps.solve(problem, 0.01, 5e-4, output=tmp_path / "run.zarr")
    together = hps.solve(problem, 0.02, 5e-4, output=tmp_path / "run.zarr", resume=True).u[-1]
    alone = [hps.solve(mixture(grid, 0.005, start[0]), 0.02, 5e-4).u[-1] for start in starts]
    assert gap(together, np.array(alone)) < 1e-8


BAD = {
    "equation of component 'c' names the unknown component 'nu'": {
        "operator": [{"nu": Operator(1)}, {"c": Operator(1)}]
    },
    "unknown component 'w'": {"boundary": [CLOSED, hps.Neumann(0, of="w")]},
    "no condition for side 'x-' in the equation of component 'mu'": {"boundary": [CLOSED, None]},
    "component 'c' has too many conditions": {"boundary": [ZERO, hps.Dirichlet(1, of="c")]},
    "too many conditions: all but the last": {"boundary": [{"*": [ZERO, hps.Neumann(0)]}, CLOSED]},
    "ill-posed: in the equation of component 'c'": {
        "operator": [{"mu": Operator(1)}, {"c": Operator(-1)}]
    },
    "equation of component 'mu' is a constraint, but it fixes nothing": {"implicit": None},
    "equation of component 'mu' is a constraint, so its entry in nonlinear": {
        "nonlinear": lambda u: [0, 1 + u[0]]
    },
    "data contradict the equation of component 'mu'": {
        "operator": Operator(1),
        "implicit": None,
        "source": [0, 1],
    },
    "as many of each": {"operator": [{"c": Operator(1)}, {"c": Operator(1)}]},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_the_equation(message):
    arguments = {
        "operator": [{"mu": Operator(1)}, {"c": Operator(0.01)}],
        "implicit": lambda u: [0, u[1] - u[0] ** 3],
        "boundary": CLOSED,
    } | BAD[message]
    with pytest.raises(ValueError, match=message):
        hps.solve(
            hps.Problem(LINE, components=["c", "mu"], capacity=[1, 0], initial=0.1, **arguments),
            1,
            0.1,
        )
