"""What `test_ranks` runs under mpiexec: `python -m tests.backend.on_ranks FOLDER CHECK...`."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from threadpoolctl import threadpool_limits

import hpsgpu as hps
from hpsgpu.cases.cavity import problem as cavity
from hpsgpu.cases.spinodal import mixture
from tests.drivers.test_barriers import well
from tests.engineering.test_scalars import bath
from tests.support import shapes
from tests.support.fronts import SOILS, Melting
from tests.support.layers import Layers
from tests.support.layouts import scrambled
from tests.support.meshes import L_RATE, l_shape, square
from tests.support.problems import SQUARE, busy, gap, growth
from tests.support.units import PLAIN, Units

comm = MPI.COMM_WORLD
GRIDS = [
    hps.Grid([(0, 1), (0, 2)], (5, 3), 8),
    hps.Grid([(0, 1), (0, 2)], (4, 2), 8, periodic=True),
    hps.Grid([(0, 1), (0, 2)], (1, 5), 8, periodic=(True, False)),
    hps.Grid([(0, 1)] * 3, (2, 3, 2), 6),
    hps.Grid((0, 1), 4, 10),
]


def agree(problem, *arguments, backend="cpu", within=1e-11, **options):
    shared = hps.solve(problem, *arguments, comm=comm, backend=backend, **options)
    if comm.rank:
        assert shared.u is None
        return shared
    alone = hps.solve(problem, *arguments, solver="hps", **options)
    assert gap(shared.t, alone.t) == 0
    assert np.array_equal(np.isnan(shared.u), np.isnan(alone.u))
    assert gap(np.nan_to_num(shared.u), np.nan_to_num(alone.u)) < within
    assert (shared.status, shared.stats["steps"]) == (alone.status, alone.stats["steps"])
    return shared


def steps(folder):
    for grid in GRIDS:
        agree(busy(grid), 0.1, 0.025, t_eval=[0, 0.06, 0.1])
    oblique = [hps.Operator([[1, 0.3], [0.3, 1j + 1]]), None]
    agree(busy(GRIDS[0], operator=oblique), 0.1, 0.05)
    agree(busy(GRIDS[0], boundary=hps.Flux(1)), 0.1, 0.05, formulation="slope")


def fronts(folder):
    ice, dry = Melting(width=0.01), hps.Operator(lambda u: u)
    walls = {"left": hps.Dirichlet(1), "*": hps.Flux(0)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hps.ResolutionWarning)
        agree(ice.problem(hps.Grid((0, 0.06), 8, 8)), 1800, t_eval=[777, 1800], within=1e-4)
        agree(ice.problem(hps.Grid([(0, 0.04)] * 2, 4, 6)), 1800, 300, within=1e-4)
        sunlit = {"x-": hps.Flux(lambda t: 2e3 * np.sin(t / 600)), "x+": hps.Flux(0)}
        agree(ice.problem(hps.Grid((0, 0.06), 6, 8), boundary=sunlit), 1800, within=1e-3)
        agree(
            hps.Problem(square("hanging", 5), dry, initial=0, boundary=walls),
            0.04,
            0.01,
            within=1e-4,
        )
        agree(SOILS["clay"].problem(hps.Grid((0, 1), 6, 8), -3, pond=0.01), 4e3, 1e3, within=1e-3)
        agree(SOILS["sand"].problem(hps.Grid((0, 1), 6, 8), -1, rain=1e-5), 1e3, 250, within=1e-3)


def elliptic(folder):
    for grid in GRIDS:
        arguments = grid, hps.Operator(1, reaction=-1), {"*": hps.Dirichlet(lambda x: x)}
        rhs = np.random.default_rng(0).normal(size=(2, *grid.shape))
        u = hps.factorize(*arguments, comm=comm).solve(rhs)
        assert u is None if comm.rank else gap(u, hps.factorize(*arguments).solve(rhs)) < 1e-11


def materials(folder):
    grid, radiating = GRIDS[0], {"x-": hps.Dirichlet(1), "*": hps.Flux(lambda u: 1 - u**4)}
    problem = hps.Problem(
        grid,
        hps.Operator(lambda t, u: 1 + t + u**2, drift=[0.5, 0]),
        capacity=lambda x: 1 + x,
        initial=1,
        boundary=radiating,
        implicit=lambda x, u, ux: x - u * ux,
        nonlinear=lambda u, integral: 2 - integral(u),
    )
    agree(problem, 0.05, 0.025, t_eval=[0.03, 0.05], within=1e-8)
    agree(problem, 0.05, rtol=1e-3, within=1e-5)
    agree(busy(grid), 0.05, 0.025, factor_dtype="float32", within=1e-10)
    u = hps.steady(problem, comm=comm).u
    assert u is None if comm.rank else gap(u, hps.steady(problem).u) < 1e-9
    with pytest.raises(hps.DivergenceError, match="diffusion"):
        hps.solve(busy(grid, operator=hps.Operator(lambda t, x: 1.1 - x - t)), 1, 0.1, comm=comm)
    arguments, rhs = (grid, hps.Operator(1), hps.Flux(0)), np.cos(np.pi * grid.mesh()[0])
    u = hps.factorize(*arguments, mean=2, comm=comm).solve(rhs)
    assert u is None if comm.rank else gap(u, 2 - rhs / np.pi**2) < 1e-7
    with pytest.raises(ValueError, match="ranks of comm"):
        hps.factorize(*arguments, mean=2, comm=comm, solver="separable")


def coupled(folder):
    agree(mixture(GRIDS[0], 0.02, lambda x, y: np.cos(np.pi * x) / 3), 2e-3, 1e-3, within=1e-7)
    agree(cavity(3, 7, 0.1), 0.02, 0.01, within=1e-6)


def settling(folder):
    for name in ("binding", "ions", "terms that cancel"):
        problem = PLAIN[name].stated(Units(1e-6, 1e3, (1e20, 1e-9, 1, 1), True))
        for call in (hps.steady, partial(hps.solve, t_span=5)):
            found, alone = call(problem, comm=comm), call(problem)
            assert found.stats["error"] == pytest.approx(alone.stats["error"], rel=0.5, abs=1e-9)
            if not comm.rank:
                sizes = abs(alone.u[-1]).max(axis=-1, keepdims=True)
                assert (abs(found.u[-1] - alone.u[-1]) <= 1e-6 * sizes + 1e-20).all()
    closed = {"initial": 1, "boundary": hps.Flux(0)}
    with pytest.raises(hps.ConvergenceError, match="grows without bound"):
        hps.steady(hps.Problem(GRIDS[0], hps.Operator(1), source=lambda x: x, **closed), comm=comm)
    flow = hps.Problem(
        hps.Grid((0, 1), 16, 16), hps.Operator(1, 100), initial=0, boundary=hps.Dirichlet(0)
    )
    with pytest.warns(RuntimeWarning, match="too sensitive"):
        hps.eigenmodes(flow, 1, comm=comm)
    with pytest.warns(RuntimeWarning, match="crosses a barrier"):
        hps.steady(well(40), comm=comm)


def shaped(folder):
    for grid in (shapes.square_hole(7), shapes.disc(2, 3, 8), shapes.round_hole(7)):
        problem = hps.Problem(
            grid,
            hps.Operator(1),
            initial=lambda x, y: x * y,
            boundary=hps.Robin(1, 1, lambda t, x: t * x),
            nonlinear=lambda u: -(u**3),
        )
        agree(problem, 0.1, 0.05)
        stored = hps.solve(problem, 0.1, 0.05, comm=comm, output=folder / "u.zarr", overwrite=True)
        if not comm.rank:
            assert np.allclose(stored.u, hps.solve(problem, 0.1, 0.05).u, 0, 1e-11, equal_nan=True)
        rates = hps.eigenmodes(problem, 2, comm=comm)[0]
        assert gap(rates, hps.eigenmodes(problem, 2)[0]) < 1e-9


def engineering(folder):
    layers, walls = Layers(4e-4, 1e-3), ("x-", "x+")
    hanging = hps.Mesh.from_grid(layers.grid(2, 6)).refined(lambda x, y: (x > 0.04) & (y < 0.01))
    for grid in layers.grid(1, 8), layers.grid(2, 6), hanging:
        found = agree(layers.problem(grid), 20, 5, within=1e-9)
        if not comm.rank:
            assert (
                gap(found.outflow("x+"), hps.solve(layers.problem(grid), 20, 5).outflow("x+"))
                < 1e-6
            )
    agree(layers.problem(layers.grid(1, 8)), 20, rtol=1e-3, within=1e-8)
    stiff = hps.Flux(lambda u, bath: 1e9 * (bath - u))
    problem = layers.problem(
        layers.grid(2, 6),
        hps.Contact(flux=lambda u, v: 1e3 * (u - v) + u * u),
        boundary={walls[0]: stiff, "*": hps.Flux(0)},
        source=hps.PointSource((0.04, 0.01), lambda probe: probe),
        scalars={
            "bath": hps.Scalar(100, lambda state: state.outflow("x-"), 1e3),
            "probe": hps.Scalar(0, lambda state, probe: state.at(0.045, 0.02) - probe, 0),
        },
    )
    how = {"until": lambda state: state.mean("ceramic") - 10, "t_eval": [0, 7, 1e3]}
    shared, alone = (hps.solve(problem, 1e3, 5, comm=c, **how) for c in (comm, None))
    assert shared.t == pytest.approx(alone.t, 1e-6)
    if not comm.rank:
        assert shared.scalars["bath"] == pytest.approx(alone.scalars["bath"], 1e-6)
        assert shared.outflow()[1:] == pytest.approx(alone.outflow()[1:], 1e-5)
    rest = hps.steady(bath(grid=hps.Grid((0, 1e-3), 4, 6)), comm=comm)
    assert comm.rank or rest.scalars["c"] == pytest.approx(2e20 / 3, 1e-9)


def shuffled(folder):
    for grid in GRIDS[:2]:
        expected = hps.solve(busy(grid), 0.05, 0.025).u
        with scrambled(turned=False):
            found = hps.solve(busy(grid), 0.05, 0.025, comm=comm).u
        assert found is None if comm.rank else gap(found, expected) < 1e-11


def memory(folder):
    arguments = hps.Grid(SQUARE, 12, 10), hps.Operator(lambda x, y: 1 + x * y), hps.Dirichlet(0)
    share = hps.factorize(*arguments, comm=comm).nbytes / hps.factorize(*arguments).nbytes
    assert share < 1.25 / comm.size


def threads(folder):
    arguments = hps.Grid(SQUARE, (9, 8), 6), hps.Operator(1), hps.Dirichlet(lambda x: x)
    with threadpool_limits(2):
        u = hps.factorize(*arguments, comm=comm).solve(1)
    assert u is None if comm.rank else gap(u, hps.factorize(*arguments).solve(1)) < 1e-11


def decisions(folder):
    solution = agree(busy(GRIDS[0]), 1, rtol=1e-3, stop_when=lambda t, u: u[1].min() > 0.1)
    assert solution.status == "stopped"


def device(folder):
    solution = agree(busy(GRIDS[0]), 0.1, 0.05, backend="cuda")
    import cupy

    assert solution.stats["backend"] == f"cuda:{comm.rank % cupy.cuda.runtime.getDeviceCount()}"
    last = cupy.cuda.runtime.getDeviceCount() - 1
    with cupy.cuda.Device(last):  # a rank that is alone has nobody to take turns with
        inverse = hps.factorize(
            GRIDS[4], hps.Operator(1), hps.Dirichlet(0), backend="cuda", comm=MPI.COMM_SELF
        )
        assert inverse.solve(1).device.id == last


def failures(folder):
    def faulty(t, u):
        if t > 0.2 and comm.rank == 1:
            raise KeyError("only here")
        return u

    with pytest.raises(KeyError, match="only here"):
        hps.solve(busy(GRIDS[0], nonlinear=faulty), 1, 0.1, comm=comm)
    with pytest.raises(ValueError, match="diffusion must be positive"):
        hps.solve(busy(GRIDS[0], operator=hps.Operator(lambda x: 0.9 - x)), 1, 0.1, comm=comm)
    with pytest.raises(ZeroDivisionError):
        hps.solve(busy(GRIDS[0]), 1, 0.1, comm=comm, stop_when=lambda: 1 / 0)
    with pytest.raises(hps.DivergenceError) as caught:
        hps.solve(busy(GRIDS[4], nonlinear=lambda u: 99 * u**3), 1, 0.1, comm=comm)
    assert caught.value.solution.t.tolist() == [0]
    with pytest.raises(hps.SingularOperatorError):
        hps.factorize(GRIDS[0], hps.Operator(1), hps.Flux(0), comm=comm)
    with pytest.raises(ValueError, match="at most one rank per leaf"):
        hps.factorize(hps.Grid(SQUARE, 1, 5), hps.Operator(1), hps.Dirichlet(0), comm=comm)
    pair = comm.Split(comm.rank // 2)  # and all is still in order
    assert hps.solve(growth(), 1, 0.5, comm=pair).status == "finished"


def meshes(folder):
    mesh = square("hanging", 7)
    walls = {"inside": hps.Dirichlet(lambda t, y: t * y), "*": hps.Robin(1, 1, 2)}
    for diffusion in (lambda u: 1 + u * u, 1):
        problem = hps.Problem(mesh, hps.Operator(diffusion), initial=lambda x: x, boundary=walls)
        whole = agree(problem, 0.1, 0.025, within=1e-8)
    path = folder / "mesh.zarr"
    hps.solve(problem, 0.05, 0.025, output=path, comm=comm)
    pair = comm.Split(comm.rank // 2)
    if comm.rank < 2:
        resumed = hps.solve(problem, 0.1, 0.025, output=path, resume=True, comm=pair)
        assert comm.rank or gap(resumed.u[-1], whole.u[-1]) < 1e-8
    assert hps.eigenmodes(
        hps.Problem(l_shape(10, 5), hps.Operator(1), initial=0, boundary=hps.Dirichlet(0)),
        1,
        comm=comm,
    )[0] == pytest.approx([L_RATE], 1e-6)
    with pytest.raises(ValueError, match="refine cannot be combined with comm"):
        hps.steady(problem, refine=1e-3, comm=comm)


def streamed(end, **options):
    times = np.arange(0, end + 0.01, 0.1)
    problem = busy(hps.Grid([(0, 1), (0, 2)], (3, 4), 7, periodic=(False, True)))
    return hps.solve(problem, end, 0.05, t_eval=times, **options)


def start(folder):
    streamed(0.2, output=folder / "run.zarr", comm=comm)


def resume(folder):
    streamed(0.4, output=folder / "run.zarr", resume=True, comm=comm)


def read(folder):
    assert gap(hps.load(folder / "run.zarr").u, streamed(0.4).u) < 1e-11


if __name__ == "__main__":
    warnings.simplefilter("ignore", hps.ResolutionWarning)
    for check in sys.argv[2:]:
        globals()[check](Path(sys.argv[1]))
    if comm.allreduce(1) == comm.size and not comm.rank:
        print("passed on", comm.size)
