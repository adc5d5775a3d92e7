"""What a step costs beyond its solves, ensembles, memory, launches, the import and float32."""

import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

import hpsgpu as hps
from hpsgpu.cases import CASES
from tests.support.processes import STANDIN

from .peers import SIZES
from .tools import apart, peak_bytes, race, report, timed

DT = 1e-3


def _diffusion(x, y, z=0):
    return 1 + 0.5 * np.sin(3 * x + 2 * y + z)


def problem(name, leaves, p, ndim=2, members=None):
    """A case of the gallery, or heat flow with a "constant" or "variable" diffusion."""
    if name in CASES:
        return CASES[name].problem(leaves, p)
    grid = hps.Grid([(0, 1)] * ndim, leaves, p)
    initial = np.sin(np.pi * np.array(grid.mesh())).prod(axis=0)
    return hps.Problem(
        grid,
        hps.Operator({"constant": 1, "variable": _diffusion}[name]),
        initial=np.array([initial] * members) if members else initial,
        boundary=hps.Dirichlet(0),
        ensemble=members,
    )


def step_cost(name, leaves, p):
    stated = problem(name, leaves, p)
    stepper = hps.Stepper(stated, DT)
    implicit = hps.Operator(DT / 4, reaction=-1)
    public = partial(hps.factorize(stated.grid, implicit, hps.Dirichlet(1)).solve, stepper.u)
    step, solve = race([stepper.step, public])
    inner, bare = [], Solver.solve
    Solver.solve = lambda *a: inner.append(timed(lambda: bare(*a))) or inner[-1][1]
    whole, _ = timed(lambda: stepper.step(10))
    return {
        "step ms": 1e3 * step,
        "over five Factorization.solve": step / (5 * solve),
        "over its own solves": whole / sum(seconds for seconds, _ in inner),
    }


def memory(name, leaves, p, ndim=2):
    """The peak of a build and two steps, beside what is kept and what was estimated."""
    from hpsgpu.stepping.setup import Setup

    estimates, build, idle = [], Setup.build, peak_bytes()
    Setup.build = lambda setup, *a: (build(setup, *a), estimates.append(setup.needed))[0]
    seconds, stepper = timed(lambda: hps.Stepper(problem(name, leaves, p, ndim), DT))
    stepper.step()
    step, _ = timed(stepper.step)
    assert np.isfinite(stepper.u).all()
    kept = sum(s.nbytes for s in stepper._factors.values()) + stepper._scheme._stack.nbytes
    return {
        "build s": seconds,
        "step s": step,
        "operators and stages MB": kept / 1e6,
        "peak MB": peak_bytes() / 1e6,
        "estimate over peak": estimates[0] / (peak_bytes() - idle),
    }


def ensemble():
    problems = [problem("variable", 16, 11, members=members) for members in (None, 32)]
    step = race([hps.Stepper(stated, DT).step for stated in problems])
    run = race([partial(hps.solve, stated, 20 * DT, DT) for stated in problems])
    return {"a step": step[1] / step[0] / 32, "a run of 20 steps": run[1] / run[0] / 32}


def launches():
    """Counted on the tests' stand-in for CuPy, which says nothing about speed."""
    sys.path.insert(0, str(STANDIN))
    from cupy import counts

    def count(work):
        work()
        counts.clear()
        work()
        return counts["launches"]

    rows = []
    for name in ("heat", "variable", "burgers-wave"):
        stepper = hps.Stepper(stated := problem(name, 64, 11), DT, backend="cuda")
        solver = hps.factorize(stated.grid, stated._operators[0], hps.Dirichlet(1), backend="cuda")
        rhs = stepper.u
        each = {"solve": count(partial(solver.solve, rhs)), "step": count(stepper.step)}
        rows.append({"problem": name, **each, "per level of 12": each["solve"] / 12})
    return rows


def single_precision():
    """Errors in float32, where the same runs in float64 are good to 1e-6 or better."""
    return [
        {"leaves": f"{leaves}x{leaves}", "p": p}
        | {
            name: CASES[name].error(CASES[name].run(leaves, p, t_span=0.5, dtype="float32"))
            for name in ("heat", "burgers-wave")
        }
        for leaves, p in ((4, 10), (8, 12), (16, 12), (32, 16))
    ]


def import_seconds():
    code = "import time; t = time.perf_counter(); import hpsgpu; print(time.perf_counter() - t)"
    with tempfile.TemporaryDirectory() as cache:  # an installed package has its bytecode
        command = sys.executable, "-E", "-X", f"pycache_prefix={cache}", "-c", code
        return float(np.median([float(subprocess.check_output(command)) for _ in range(9)]))


def over_sizes(function, names):
    return [
        {"problem": name, "leaves": f"{leaves}x{leaves}", "p": p}
        | apart(f"bench.steps:{function}", name, leaves, p)
        for name in names
        for leaves, p in SIZES
    ]


if __name__ == "__main__":
    report("step-cost", over_sizes("step_cost", ["heat", "burgers-wave"]))
    report("step-memory", over_sizes("memory", ["heat", "variable", "burgers-wave"]))
    report("32-members-over-32-runs", [ensemble()])
    report("launches-on-the-stand-in", apart("bench.steps:launches"))
    report("import", [{"seconds": import_seconds()}])
    report("float32-errors", single_precision())
