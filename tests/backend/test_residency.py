"""What a run asks of the device, counted on the stand-in."""

import numpy as np
import pytest
from scipy import special

import hpsgpu as hps
from tests.support.problems import SQUARE, busy, coarse, gap, growth, wave_problem

pytestmark = coarse
TRAFFIC = "uploads", "downloads", "synchronizations"
STEADY = {"x": hps.Dirichlet(1), "y": hps.Robin(1, 1, 0)}
GRADED = hps.Grid.from_breaks([[0, 0.25, 0.5, 0.75, 1], [0, 0.2, 0.8, 1]], 7)

PROBLEMS = {
    "1D": (lambda: busy(hps.Grid((0, 1), 5, 9)), {}),
    "2D": (busy, {}),
    "3D": (lambda: busy(hps.Grid([(0, 1)] * 3, (2, 3, 1), 6)), {}),
    "periodic": (lambda: busy(hps.Grid(SQUARE, 3, 8, periodic=(False, True))), {}),
    "corrected": (lambda: wave_problem(hps.Grid(SQUARE, 4, 15), cubic=True), {}),
    "slope": (lambda: busy(boundary=STEADY), {"formulation": "slope"}),
    "Euler": (busy, {"method": "backward-euler"}),
    "anisotropic": (lambda: busy(operator=hps.Operator([[1, 0.3], [0.3, 1]])), {}),
    "complex data": (lambda: busy(operator=hps.Operator([[1, 0.3], [0.3, 1]]), initial=1j), {}),
    "complex operator": (lambda: busy(operator=hps.Operator(1 + 1j)), {}),
    "no diffusion": (lambda: busy(operator=[None, hps.Operator(1)]), {}),
    "graded": (lambda: busy(GRADED, operator=hps.Operator(1, [1, 0])), {}),
    "ensemble": (lambda: busy(GRADED, initial=np.ones((3, 2, *GRADED.shape)), ensemble=3), {}),
}


def traffic(standin):
    return [standin.counts[name] for name in TRAFFIC]


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_device_agrees_with_the_cpu(name):
    make, options = PROBLEMS[name]
    cpu, cuda = (
        hps.solve(make(), 0.1, 0.02, t_eval=[0.05, 0.1], backend=backend, **options)
        for backend in ("cpu", "cuda")
    )
    assert cuda.stats["backend"].startswith("cuda")
    assert gap(cpu.u, cuda.u) < 1e-11


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_step_transfers_nothing_and_copies_no_operator(standin, name):
    make, options = PROBLEMS[name]
    stepper = hps.Stepper(make(), 0.01, backend="cuda:1", **options)
    standin.counts.clear()
    standin.copied.clear()
    stepper.step(2)
    assert isinstance(stepper.u, standin.ndarray)
    assert traffic(standin) == [0, 0, 0]
    stored = [getattr(array, "_values", array) for array in stepper._scheme.stored]
    assert not any(np.may_share_memory(a, b) for a in standin.copied for b in stored)


def extra_traffic(standin, first, second):
    """What the `second` run takes beyond the `first`, and in how many more attempts."""
    totals = []
    for options in (first, second):
        standin.counts.clear()
        stats = hps.solve(busy(hps.Grid((0, 1), 2, 6)), backend="cuda", **options).stats
        totals.append([*traffic(standin), stats["steps"] + stats["rejected"]])
    return np.subtract(*totals[::-1]).tolist()


def test_solve_reads_one_number_every_50_steps(standin):
    few, many = {"t_span": 1, "dt": 1 / 10}, {"t_span": 1, "dt": 1 / 110}
    assert extra_traffic(standin, few, many) == [0, 2, 2, 100]


def test_an_adaptive_step_reads_one_number(standin):
    totals = []
    for rate in (0.1, 0.2):
        standin.counts.clear()
        stats = hps.solve(growth(rate), 100, backend="cuda", rtol=1e-5, solver="hps").stats
        attempts = stats["steps"] + stats["rejected"]
        totals.append((standin.counts["downloads"] - attempts - stats["factorizations"], attempts))
    assert totals[0][0] == totals[1][0]
    assert totals[1][1] > totals[0][1] + 10


@pytest.mark.parametrize("diffusion", [1, lambda x, y: 2 + x * y])
def test_launches_grow_with_the_depth_of_the_tree_alone(standin, diffusion):
    launches = []
    for leaves in (8, 16, 32):
        grid = hps.Grid(SQUARE, leaves, 6)
        solver = hps.factorize(grid, hps.Operator(diffusion), hps.Dirichlet(1), backend="cuda")
        rhs = solver.solve(standin.ones(grid.shape))
        standin.counts.clear()
        assert isinstance(solver.solve(rhs), standin.ndarray)
        assert traffic(standin) == [0, 0, 0]
        launches.append(standin.counts["launches"])
    assert launches[2] - launches[1] == launches[1] - launches[0] <= 2 * 10


JACOBIANS = {
    "diffusion": {"operator": hps.Operator(lambda u, x: 1 + x + u * u)},
    "capacity": {"operator": hps.Operator(1), "capacity": lambda u: 2 + u},
    "reaction": {"operator": hps.Operator(1), "implicit": lambda u: -(u**3)},
    "members": {"operator": hps.Operator(lambda u: 1 + u * u), "ensemble": 3},
    "pair": {
        "operator": [hps.Operator(lambda u: 1 + u[1] ** 2), hps.Operator(2)],
        "implicit": lambda u: [-u[0] * u[1], u[0]],
        "components": 2,
    },
}


@pytest.mark.parametrize("name", JACOBIANS)
def test_of_a_jacobian_only_walls_and_sums_reach_the_host(standin, monkeypatch, name):
    grid, stated = hps.Grid(SQUARE, 6, 10), JACOBIANS[name]
    members, (x, y) = stated.get("ensemble", 1), grid.mesh()
    start = 1 + np.cos(np.pi * x) * np.cos(np.pi * y) / 2
    if count := stated.get("ensemble") or stated.get("components"):
        start = np.multiply.outer(np.linspace(1, 1.2, count), start)
    problem = hps.Problem(grid, initial=start, boundary=hps.Flux(0), **stated)
    cpu, cuda = (hps.Stepper(problem, 1e-3, backend=backend) for backend in ("cpu", "cuda"))
    sizes, get, before = [], standin.ndarray.get, cuda._choice.tally.factorizations
    cuda._scheme._newton.jacobian = None
    monkeypatch.setattr(standin.ndarray, "get", lambda a: (sizes.append(a.size), get(a))[1])
    cuda.step()
    assert cuda._choice.tally.factorizations > before
    assert max(sizes) <= members * 4 * 6 * 8  # the points on the walls
    cpu.step()
    assert gap(cuda.u, cpu.u) < 1e-9


def test_device_arrays_are_accepted_as_input(standin):
    grid = hps.Grid(SQUARE, 2, 8)
    c = 1 + np.prod(grid.mesh(), axis=0)

    def run(c, backend):
        problem = hps.Problem(grid, hps.Operator(c), initial=c, source=c, boundary=hps.Flux(c))
        stepper = hps.Stepper(problem, 0.1, backend=backend)
        standin.counts.clear()
        stepper.u = 2 * stepper.u
        stepper.step()
        assert traffic(standin) == [0, 0, 0]
        return stepper.u

    assert gap(run(standin.asarray(c), "cuda"), run(c, "cpu")) < 1e-11
    assert gap(run(standin.asarray(c), "cpu"), run(c, "cpu")) == 0


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("name", ["2D", "3D", "corrected", "slope", "anisotropic", "no diffusion"])
def test_single_precision_is_never_promoted(standin, monkeypatch, name, dtype):
    make, options = PROBLEMS[name]
    stepper = hps.Stepper(make(), 0.01, backend="cuda", dtype=dtype, **options)
    made, create = set(), standin.ndarray.__init__

    def record(self, values, like=None):
        made.add(values.dtype.name)
        create(self, values, like)

    monkeypatch.setattr(standin.ndarray, "__init__", record)
    stepper.step()
    assert stepper.u.dtype == dtype
    assert not made & {"float64", "complex128"}


TABLE = np.ones(1)


@pytest.mark.parametrize(
    "function",
    [
        lambda u: np.asarray(u) ** 2,
        lambda u: np.vectorize(abs)(u),
        lambda u: special.jv(0, u),
        lambda u: TABLE * u,
        lambda u: np.zeros(u.shape),
    ],
)
def test_a_host_only_function_is_named_with_the_fix(function):
    problem = hps.Problem(
        growth().grid, hps.Operator(1), initial=1, boundary=hps.Flux(0), nonlinear=function
    )
    with pytest.raises(TypeError, match=r"nonlinear \(the function <lambda> on line .* xp\.sin"):
        hps.Stepper(problem, 0.1, backend="cuda")


def test_lu_is_batched_for_many_small_matrices_only_and_in_chunks(standin):
    from hpsgpu.backend import select_backend

    backend = select_backend("cuda")
    for count, n, calls in [(70_000, 2, (2, 0)), (2, 400, (0, 2)), (1, 8, (0, 1))]:
        matrices = backend.asarray(np.tile(2 * np.eye(n), (count, 1, 1)))
        out, product = (backend.empty(matrices.shape, float) for _ in range(2))
        standin.counts.clear()
        backend.invert(matrices, out)
        backend.apply(matrices, out, product)
        assert (standin.counts["batched LU"], standin.counts["single LU"]) == calls
        assert gap(product, np.eye(n)) == 0
