"""What users hand over: accepted in any reasonable form, or refused with the cause."""

import functools

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import hpsgpu as hps
from tests.support.problems import SQUARE, coarse, gap
from tests.support.processes import python

GRID = hps.Grid(SQUARE, 2, 8)
X, Y = GRID.mesh()
ZERO = hps.Dirichlet(0)
pytestmark = coarse


def problem(grid=GRID, operator=None, **changes):
    arguments = {"initial": 1, "boundary": ZERO} | changes
    return hps.Problem(grid, operator or hps.Operator(1), **arguments)


def run(backend="cpu", **changes):
    return hps.solve(problem(**changes), 0.1, 0.05, backend=backend).u[-1]


def frozen(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form", [np.array, np.ndarray.tolist, np.asfortranarray, frozen, lambda a: a.astype(">f4")]
)
def test_integers_lists_and_odd_arrays_give_the_float_result(backend, form):
    steps = np.arange(X.size).reshape(X.shape) // 7 % 5
    floats = hps.Operator(2.0 + 0 * X, [1.0, 0.0], -1.0)
    expected = run(backend, operator=floats, initial=1.0 * steps, source=1.0 * steps)
    found = run(
        backend,
        grid=hps.Grid([[0, 1], [0, 1]], np.int32(2), np.int64(8)),
        operator=hps.Operator(form(np.full(X.shape, 2)), (1, 0), -1),
        initial=form(steps),
        source=form(steps),
    )
    assert found.dtype == np.float64
    assert gap(found, expected) < 1e-13


def test_changing_an_array_afterwards_changes_nothing(backend):
    def make(breaks, c):
        grid = hps.Grid.from_breaks([breaks, breaks], 8)
        boundary = hps.Robin(c, c, c)
        return problem(grid, hps.Operator(c, [c, c], c), initial=c, source=c, boundary=boundary)

    breaks, c = np.array([0, 0.5, 1]), 1 + X * Y
    expected = hps.solve(make(breaks.copy(), c.copy()), 0.1, 0.05, backend=backend).u
    stated = make(breaks, c)
    breaks[1], c[...] = 0.9, np.nan
    assert gap(hps.solve(stated, 0.1, 0.05, backend=backend).u, expected) == 0


class Heater:
    def __call__(self, y, t, x):
        return t * x + y


@pytest.mark.parametrize(
    "source",
    [
        Heater(),
        lambda y, x, t, scale=1: scale * (t * x + y),
        functools.partial(lambda scale, t, x, y: scale * (t * x + y), 1),
        lambda t, x, y, /: t * x + y,
        lambda *, xp, t, x, y: xp.add(t * x, y),
        lambda t, x, y: np.stack([t * x, y]).sum(axis=0),
    ],
)
def test_parameters_are_bound_by_name(backend, source):
    assert gap(run(backend, source=source), run(source=lambda t, x, y: t * x + y)) < 1e-13


def test_a_scipy_interpolator_serves_as_a_coefficient(backend):
    table = RegularGridInterpolator(([0, 1], [0, 1]), [[1, 1], [1, 2]])
    found = run(backend, operator=hps.Operator(lambda x, y: table((x, y))))
    assert gap(found, run(operator=hps.Operator(1 + X * Y))) < 1e-11


def test_a_steady_function_is_called_once():
    calls = []
    run(source=lambda x: calls.append(x) or 1)
    assert len(calls) == 1


def test_a_function_that_changes_u_in_place_does_no_harm(backend):
    def spoiling(u):
        u *= -1
        return u

    assert gap(run(backend, nonlinear=spoiling), run(nonlinear=lambda u: -u)) < 1e-13


@pytest.mark.parametrize(
    "changes",
    [
        {"initial": 1j},
        {"source": lambda t: 1j * t},
        {"source": lambda t: 1j if t > 0.05 else 0},
        {"boundary": hps.Dirichlet(lambda t: 1j * t)},
        {"nonlinear": lambda u: 1j * u},
        {"operator": hps.Operator(1, reaction=1j)},
    ],
)
def test_an_imaginary_part_is_never_dropped(backend, changes):
    u = run(backend, **changes)
    assert u.dtype == np.complex128
    assert np.abs(u.imag).max() > 1e-3
    with pytest.raises(TypeError, match="dtype='complex128'"):
        hps.solve(problem(**changes), 0.1, 0.05, backend=backend, dtype="float64")


PERIODIC = hps.Grid(SQUARE, 2, 8, periodic=(True, False))
BAD_PROBLEMS = {
    "no condition for side 'x-'": lambda: {"boundary": None},
    r"no condition for side 'y\+'": lambda: {"boundary": {"x": ZERO, "y-": ZERO}},
    "unknown side 'left'": lambda: {"boundary": {"left": ZERO, "*": ZERO}},
    "unknown side 'z'": lambda: {"boundary": {"z": ZERO, "*": ZERO}},
    "x axis is periodic": lambda: {"grid": PERIODIC, "boundary": {"x": ZERO, "y": ZERO}},
    "boundary must be a condition": lambda: {"boundary": 0},
    "alpha and beta are both zero": lambda: {"boundary": hps.Robin(0, 0, 1)},
    "parameter 'time'.* valid names are t, x, y, z, xp": lambda: {"source": lambda time: 1},
    "parameter 'uz'.* in 2D": lambda: {"nonlinear": lambda uz: uz},
    "no parameter names": lambda: {"nonlinear": np.sin},
    r"initial has shape \(3, 3\)": lambda: {"initial": np.ones((3, 3))},
    r"returned shape \(3,\)": lambda: {"source": lambda t: np.ones(3)},
    "got None": lambda: {"nonlinear": lambda u: None},
    "returned 3 components": lambda: {"components": 2, "nonlinear": lambda u: [0, 0, 0]},
    "the problem has 2 components": lambda: {"components": 2, "nonlinear": lambda u: u[0]},
    "give Problem the number of components": lambda: {"nonlinear": lambda u: [u, u]},
    "boundary is a list of 3": lambda: {"components": 2, "boundary": [ZERO] * 3},
    "Its boundary must be None": lambda: {
        "components": 2,
        "operator": [hps.Operator(1), None],
        "boundary": [ZERO, ZERO],
    },
    "ensemble=3, initial must be an array": lambda: {"ensemble": 3, "initial": X},
    "initial is not finite": lambda: {"initial": np.where(X > 0.5, np.nan, 0)},
    "result of initial .* is not finite": lambda: {"initial": lambda x: np.nan * x},
    "source is not finite": lambda: {"source": lambda t, x: np.inf + x},
    "reaction is not finite": lambda: {"operator": hps.Operator(1, reaction=np.nan)},
    "diffusion must be positive": lambda: {"operator": hps.Operator(-1)},
    "negative or zero": lambda: {"operator": hps.Operator(0)},
    r"negative or zero in the leaf at x in \[0.5": lambda: {
        "operator": hps.Operator(lambda x: 0.7 - x)
    },
    "positive definite": lambda: {"operator": hps.Operator([[1, 2], [2, 1]])},
    r"\(uxx, uyy, ...\) must be positive": lambda: {
        "operator": hps.Operator.from_coefficients(uxx=1)
    },
    "cannot depend on time": lambda: {"initial": lambda t, x: 1 + t},
    "velocity .* list of 2": lambda: {"operator": hps.Operator(1, velocity=1)},
}


@pytest.mark.parametrize("message", BAD_PROBLEMS)
def test_a_bad_problem_is_refused_with_the_cause(backend, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(backend, **BAD_PROBLEMS[message]())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t_span": (1, 0)}, "t_span must be increasing"),
        ({"t_span": [0, 0.5, 1]}, "Output times go in t_eval"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": -0.1}, "dt must be positive"),
        ({"dt": np.nan}, "dt must be finite"),
        ({"dt": 1e-17}, "too small for float64"),
        ({"t_eval": [0, 2]}, "t_eval has 2.0, outside t_span"),
        ({"t_eval": [0.5, 0.2]}, "t_eval must be sorted"),
        ({"method": "RK45"}, "method must be one of .*ARK4"),
        ({"method": "backward-euler", "dt": None}, "no error estimate"),
        ({"formulation": "stages"}, "formulation must be one of"),
        ({"backend": "gpu"}, "backend must be 'cpu', 'cuda'"),
        ({"dtype": int}, "dtype must be"),
        ({"rtol": -1}, "must not be negative"),
        ({"resume": True}, "give output="),
        ({"output": "run.nc"}, "output must end in .zarr"),
        ({"stop_when": 3}, "stop_when must be a function"),
        ({"stop_when": lambda t, u: u > 0}, "one truth value"),
        ({"problem": GRID}, "problem must be an hpsgpu.Problem"),
    ],
)
def test_bad_arguments_of_solve_are_refused_with_the_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hps.solve(**{"problem": problem(), "t_span": 1, "dt": 0.1} | changes)


def test_what_cannot_fit_is_refused_before_it_is_allocated():
    code = """
import resource, numpy as np, hpsgpu as hps
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))

def problem(leaves, p=16, ndim=2):
    grid = hps.Grid([(0, 1)] * ndim, leaves, p)
    return hps.Problem(grid, hps.Operator(lambda x, y: 1 + x * y), initial=0, boundary=hps.Flux(0))

for attempt in (
    lambda: hps.solve(problem(200_000), 1, 0.1),
    lambda: hps.factorize(problem(200_000).grid, hps.Operator(1), hps.Dirichlet(0)),
    lambda: hps.Stepper(problem(10**12), 0.1),
    lambda: hps.solve(problem(8, 16, 3), 1, 0.1, solver="hps"),
    lambda: hps.solve(problem(8), 1, 0.1, t_eval=np.linspace(0, 1, 10**5)),
):
    try:
        attempt()
    except MemoryError as error:
        print(error)
# Not getrusage: a child starts with its parent's peak.
print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])
"""
    *messages, peak = python(code).splitlines()
    assert len(messages) == 5
    assert all("needs an estimated" in message for message in messages)
    assert "output='name.zarr'" in messages[-1]
    assert int(peak) < 1_000_000


def test_reprs_are_short_and_say_what_it_is():
    stated = problem(boundary=hps.Robin(1, 2, lambda t: t), nonlinear=lambda u: u)
    assert repr(stated) == (
        "Problem(Grid([0, 1] x [0, 1], 2x2 leaves, p=8), Operator(diffusion=1), nonlinear=f(u))"
    )
    assert repr(hps.Robin(1, 2, lambda t: t)) == "Robin(1, 2, f(t))"
    assert repr(hps.solve(stated, 1, 0.5)).endswith("float64, finished after 2 steps)")
    assert "t=0, dt=0.5, on cpu" in repr(hps.Stepper(stated, 0.5))
    assert "MB on cpu" in repr(hps.factorize(GRID, hps.Operator(1), ZERO))
