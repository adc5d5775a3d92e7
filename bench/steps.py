"""Small studies of what a step costs: `python -m bench.steps [STUDY...]`, by default all."""

import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

import hpsgpu as hps
from hpsgpu.cases import CASES
from tests.support.processes import STANDIN

from .contests import conduction
from .tools import apart, peak_bytes, race, report, timed

DT = 1e-3
DTYPES = None, "float32"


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


def single_factors():
    """A variable-coefficient step in double precision, over one with factors in single."""
    steppers = [hps.Stepper(problem("variable", 32, 16), DT, factor_dtype=k) for k in DTYPES]
    for stepper in steppers:
        stepper.step(4)
    double, single = race([stepper.step for stepper in steppers])
    found = {"double, s": double, "single, s": single, "times as fast": double / single}
    count = max(stepper.t for stepper in steppers)
    for stepper in steppers:
        stepper.step(round((count - stepper.t) / DT))
    return found | {"difference": float(np.abs(steppers[0].u - steppers[1].u).max())}


def iteration(leaves, p):
    """Twenty steps with the diffusion `1 + u^2`, over those with it frozen at the start."""
    frozen = conduction.problem(leaves, p, lambda x, y: 1 + conduction.initial(x, y) ** 2)
    live, frozen = hps.Stepper(conduction.problem(leaves, p), DT), hps.Stepper(frozen, DT)
    times = np.array([[timed(each.step)[0] for each in (live, frozen)] for _ in range(21)])[1:]
    ours, theirs = times.mean(axis=0).tolist()
    work = live._choice.tally
    return {"leaves": f"{leaves}x{leaves}", "p": p, "step ms": 1e3 * ours} | {
        "over frozen": ours / theirs,
        "iterations a stage": work.iterations / 105,
        "factorizations in 21 steps": work.factorizations,
    }


def snapshots():
    """Milliseconds for each of 200 snapshots of 66 points, kept in memory and streamed."""
    stated = hps.Problem(hps.Grid((0, 1), 5, 14), hps.Operator(1), initial=1, boundary=hps.Flux(1))
    run, times = partial(hps.solve, stated, 1, 0.005), np.linspace(0, 1, 201)
    with tempfile.TemporaryDirectory() as folder:
        streamed = partial(run, t_eval=times, output=f"{folder}/run.zarr", overwrite=True)
        bare, *others = race([run, partial(run, t_eval=times), streamed])
    return dict(zip(("in memory", "streamed"), (5 * (s - bare) for s in others), strict=True))


def memory(name, leaves, p, ndim=2, solver="auto"):
    """The peak of a build and two steps, beside what is kept and what was estimated."""
    idle = peak_bytes()
    seconds, stepper = timed(lambda: hps.Stepper(problem(name, leaves, p, ndim), DT, solver=solver))
    stepper.step()
    step, _ = timed(stepper.step)
    assert np.isfinite(stepper.u).all()
    return {
        "solver": stepper._choice.name,
        "build s": seconds,
        "step s": step,
        "peak MB": peak_bytes() / 1e6,
        "estimate over peak": stepper._setup.needed / (peak_bytes() - idle),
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

    def count(name, solver):
        stepper = hps.Stepper(problem(name, 64, 11), DT, backend="cuda", solver=solver)
        stepper.step()
        counts.clear()
        stepper.step()
        return counts["launches"]

    return [
        {"problem": name, "hps": count(name, "hps")}
        | ({} if name == "variable" else {"separable": count(name, "separable")})
        for name in ("constant", "variable", "rotating-flow", "heat", "burgers-wave")
    ]


def iterated_launches():
    """The same for the fourth step of problems that iterate, on 8x8 leaves."""
    sys.path.insert(0, str(STANDIN))
    from cupy import counts

    one, rows = conduction.problem(8, 12), []
    start = conduction.initial(*one.grid.mesh()) * np.linspace(1, 1.01, 16)[:, None, None]
    operator, closed = hps.Operator(lambda u: 1 + u * u), hps.Flux(0)
    many = hps.Problem(one.grid, operator, initial=start, boundary=closed, ensemble=16)
    problems = {"diffusion 1 + u^2": (one, DT), "16 members": (many, DT)}
    for name, dt in {"cavity": 0.1, "spinodal": 1e-4}.items():
        problems[name] = CASES[name].problem(8, 12), dt
    for name, (stated, dt) in problems.items():
        stepper = hps.Stepper(stated, dt, backend="cuda")
        stepper.step(3)
        before = stepper._choice.tally.iterations
        counts.clear()
        stepper.step()
        iterations = stepper._choice.tally.iterations - before
        rows.append({"problem": name, "launches": counts["launches"], "iterations": iterations})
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


def _apart(function, *calls):
    return [apart(f"bench.steps:{function}", *arguments) for arguments in calls]


STUDIES = {
    "snapshots": lambda: [snapshots()],
    "iteration": lambda: _apart("iteration", (4, 12), (8, 14), (16, 14)),
    "single-factors": lambda: _apart("single_factors", []),
    "32-members-over-32-runs": lambda: [ensemble()],
    "launches-on-the-stand-in": lambda: apart("bench.steps:launches"),
    "iterated-launches-on-the-stand-in": lambda: apart("bench.steps:iterated_launches"),
    "import": lambda: [{"seconds": import_seconds()}],
    "float32-errors": single_precision,
}

if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        report(study, STUDIES[study]())
