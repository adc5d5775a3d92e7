"""Devices, streams, memory and launches, on the stand-in."""

import copy
import gc
import pickle

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.backend import select_backend
from hpsgpu.cases import CASES
from hpsgpu.cases.spinodal import mixture
from tests.support import shapes
from tests.support.problems import SQUARE, busy, coarse, gap, growth

pytestmark = coarse
ZERO, CLOSED = hps.Dirichlet(0), hps.Flux(0)


def varying(leaves, p):
    operator = hps.Operator(lambda x, y: 1 + 0.5 * np.sin(3 * x + 2 * y))
    return hps.Problem(hps.Grid(SQUARE, leaves, p), operator, initial=1, boundary=ZERO)


def test_a_busy_device_0_is_not_touched(standin, monkeypatch):
    monkeypatch.setattr("hpsgpu.backend.cuda._OPENED", set())
    gc.collect()
    monkeypatch.setattr(standin.machine, "live", 0)
    standin.machine.busy, standin.machine.touched = 0, set()
    assert hps.solve(growth(), 1, 0.5, backend="cuda:1").stats["backend"] == "cuda:1"
    assert standin.machine.touched == {1}
    with pytest.raises(hps.BackendUnavailableError, match=r"device 0 cannot be opened.*busy"):
        hps.solve(growth(), 1, 0.5, backend="cuda:0")


@pytest.mark.parametrize("clone", [copy.copy, lambda value: pickle.loads(pickle.dumps(value))])
@pytest.mark.parametrize("current", [0, 2])
def test_a_copy_leaves_the_current_device_as_it_was(standin, clone, current):
    standin.machine.devices = 3
    stepper = hps.Stepper(growth(), 0.1, backend="cuda:1")
    inverse = hps.factorize(BOX, hps.Operator(1), ZERO, backend="cuda:1")
    standin.cuda.runtime.setDevice(current)
    assert clone(stepper).u.device.id == clone(inverse).solve(1).device.id == 1
    assert standin.machine.current == current


@pytest.fixture
def fresh(standin, monkeypatch):
    """The stand-in of a process that has used no device, with 1000 bytes free on the host."""
    monkeypatch.setattr("hpsgpu.backend.cuda._OPENED", set())
    monkeypatch.setattr("hpsgpu.backend.allocator.free_host_bytes", lambda: 1000)
    monkeypatch.setattr(standin.get_default_memory_pool(), "total_bytes", lambda: 0)
    monkeypatch.setattr(standin.machine, "allocator", None)
    return standin


def test_a_device_0_that_the_user_went_back_to_stays_current(fresh):
    backend = select_backend("cuda:1")
    assert fresh.machine.current == 1
    fresh.cuda.runtime.setDevice(0)
    backend.synchronize()
    assert fresh.machine.current == 0


@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.parametrize(("busy", "current"), [(None, 0), (0, 1)])
def test_device_0_may_hold_arrays_of_another_allocator(fresh, pooled, busy, current):
    fresh.cuda.set_allocator(fresh.cuda.MemoryPool(used=8).malloc if pooled else None)
    fresh.machine.busy = busy
    select_backend("cuda:1")
    assert fresh.machine.current == current


ALLOCATORS = {
    "a pool": (lambda cuda: cuda.MemoryPool(idle=30).malloc, 130),
    "a limited pool": (lambda cuda: cuda.MemoryPool(idle=30, used=20, limit=70).malloc, 50),
    "an async pool": (lambda cuda: cuda.MemoryAsyncPool(idle=30, limit=2**64 - 1).malloc, 130),
    "managed": (lambda cuda: cuda.malloc_managed, 1100),
    "a managed pool": (lambda cuda: cuda.MemoryPool(cuda.malloc_managed, idle=30).malloc, 1130),
    "none": (lambda cuda: None, 100),
}


@pytest.mark.parametrize("name", ALLOCATORS)
def test_free_memory_is_that_of_the_allocator_in_use(fresh, monkeypatch, name):
    make, free = ALLOCATORS[name]
    backend = select_backend("cuda")
    monkeypatch.setattr(fresh.cuda.runtime, "memGetInfo", lambda: (100, 500))
    monkeypatch.setattr(fresh.get_default_memory_pool(), "idle", 7)
    fresh.machine.limit = 1  # the default pool's
    fresh.cuda.set_allocator(make(fresh.cuda))
    assert backend.free_bytes() == free
    monkeypatch.setattr(fresh.machine, "pages", False)
    assert backend.free_bytes() == free % 1000
    backend.release(0)
    assert backend.pool_bytes() == (20 if name == "a limited pool" else 0)


def test_a_build_takes_few_launches_and_the_estimate_is_near_its_peak_in_little_room(standin):
    gc.collect()
    standin.counts.clear()
    needed = hps.Stepper(varying(16, 14), 0.01, backend="cuda")._setup.needed
    assert standin.counts["launches"] <= 1000
    gc.collect()
    idle = standin.machine.peak = standin.machine.live
    standin.machine.limit = idle + int(1.3 * needed)
    hps.Stepper(varying(16, 14), 0.01, backend="cuda")
    assert needed == pytest.approx(standin.machine.peak - idle, rel=0.3)


def test_the_pools_limit_is_honoured(standin):
    needed = hps.Stepper(varying(8, 14), 0.01, backend="cuda")._setup.needed
    gc.collect()
    standin.machine.limit = standin.machine.live + int(0.7 * needed)
    with pytest.raises(MemoryError, match=r"estimated .* of device memory"):
        hps.Stepper(varying(8, 14), 0.01, backend="cuda")
    standin.machine.limit += int(0.4 * needed)
    assert hps.solve(varying(8, 14), 0.01, 0.01, backend="cuda").status == "finished"


def test_a_change_of_stream_waits_once(standin):
    stepper = hps.Stepper(busy(), 0.01, backend="cuda")
    standin.counts.clear()
    standin.machine.stream = 7
    stepper.step()
    stepper.step()
    assert standin.counts["synchronizations"] == 1


def test_arrays_from_another_device_are_copied_over(standin):
    grid = hps.Grid(SQUARE, 2, 8)
    values = 1 + np.prod(grid.mesh(), axis=0)

    def run(c, backend):
        problem = hps.Problem(grid, hps.Operator(c), initial=c, source=c, boundary=hps.Flux(c))
        stepper = hps.Stepper(problem, 0.1, backend=backend)
        stepper.u = c
        stepper.step()
        return stepper.u, hps.factorize(grid, hps.Operator(1), ZERO, backend=backend).solve(c)

    for found, expected in zip(
        run(standin.asarray(values), "cuda:1"), run(values, "cpu"), strict=True
    ):
        assert found.device.id == 1
        assert gap(found, expected) < 1e-11


def still(name):
    """With walls at rest: moving ones add the launches of the user's own function."""
    advection = None if name == "heat" else lambda u, ux, uy: -u[0] * ux - u[1] * uy
    return hps.Problem(
        hps.Grid(SQUARE, 64, 5),
        hps.Operator(1),
        initial=1,
        boundary=ZERO,
        nonlinear=advection,
        components=advection and 2,
    )


LAUNCHES = {
    "the gallery's heat": (lambda: CASES["heat"].problem(64, 5), "hps", 272),
    "the gallery's Burgers": (lambda: CASES["burgers-wave"].problem(64, 5), "hps", 271),
    "variable diffusion": (lambda: varying(64, 5), "hps", 86),
    "heat": (lambda: still("heat"), "separable", 9),
    "Burgers": (lambda: still("Burgers"), "separable", 97),
}


@pytest.mark.parametrize("name", LAUNCHES)
def test_launches_in_a_step(standin, name):
    make, solver, most = LAUNCHES[name]
    stepper = hps.Stepper(make(), 1e-3, backend="cuda", solver=solver)
    stepper.step()
    standin.counts.clear()
    stepper.step()
    assert standin.counts["launches"] <= most


def on(grid, operator=None, **changes):
    arguments = {"initial": lambda x: 1 + x / 4, "boundary": {"*": CLOSED}} | changes
    return hps.Problem(grid, operator or hps.Operator(1), **arguments)


BOX = hps.Grid(SQUARE, 2, 8)
DIRECT = {
    "capacity and drift": lambda: on(BOX, hps.Operator(1, drift=[1, 0]), capacity=lambda x: 1 + x),
    "integral": lambda: on(BOX, nonlinear=lambda u, integral: u - integral(u)),
    "disc": lambda: on(shapes.disc(1, 4, 8), nonlinear=lambda u, ur: u * ur),
    "hole": lambda: on(shapes.square_hole(6)),
    "surface": lambda: on(shapes.torus(6)),
    "part of a wall": lambda: on(
        BOX,
        boundary={"y-": [hps.Dirichlet(lambda t: t, where=lambda x: x < 0.5), CLOSED], "*": ZERO},
    ),
}


@pytest.mark.parametrize("name", DIRECT)
def test_a_step_without_iteration_transfers_nothing(standin, name):
    stepper = hps.Stepper(DIRECT[name](), 0.01, backend="cuda")
    standin.counts.clear()
    stepper.step(2)
    assert isinstance(stepper.u, standin.ndarray)
    assert standin.counts["uploads"] == standin.counts["synchronizations"] == 0


ITERATED = {
    "diffusion in u": (lambda: on(BOX, hps.Operator(lambda u: 1 + u**2)), {}),
    "radiation": (lambda: on(shapes.square_hole(6), boundary=hps.Flux(lambda u: 1 - u**4)), {}),
    "coupled": (lambda: mixture(BOX, 0.05, lambda x: np.cos(np.pi * x) / 3), {}),
    "float32 factors": (lambda: varying(3, 8), {"factor_dtype": "float32"}),
    "separable in 3D": (lambda: busy(hps.Grid([(0, 1)] * 3, 2, 5)), {"solver": "separable"}),
}


@pytest.mark.parametrize(
    ("name", "most"), [("diffusion in u", 85), ("radiation", 108), ("coupled", 117)]
)
def test_launches_in_an_iteration(standin, name, most):
    stepper = hps.Stepper(ITERATED[name][0](), 1e-4, backend="cuda")
    stepper.step(3)
    before = stepper._choice.tally.iterations
    standin.counts.clear()
    stepper.step()
    assert standin.counts["launches"] <= most * (stepper._choice.tally.iterations - before)


@pytest.mark.parametrize("name", ITERATED)
def test_an_iteration_reads_one_number(standin, name):
    make, options = ITERATED[name]
    stepper = hps.Stepper(make(), 1e-4, backend="cuda", **options)
    stepper.step(3)
    tally = stepper._choice.tally
    iterations, factorizations = tally.iterations, tally.factorizations
    standin.counts.clear()
    stepper.step(2)
    assert (tally.factorizations, standin.counts["uploads"]) == (factorizations, 0)
    assert 0 < standin.counts["downloads"] <= tally.iterations - iterations + 2  # and one a step
