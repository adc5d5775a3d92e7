"""One report on a GPU, to send to us: `python -m bench.report` writes `bench/out/report.md`.

It holds the self-test, the device's own limits and our shares of them, and the ratios to this
machine's CPU and, where it is installed, to jaxhps.
"""

import argparse
import contextlib
import importlib.util
import io
import sys

import hpsgpu as hps
from hpsgpu.backend import select_backend
from hpsgpu.diagnostics import environment, selftest

from . import throughput
from .solvers import Problem, hpsgpu
from .tools import OUT, apart, report, timed, typical


def limits(name, n):
    """Flop/s in one large product, and bytes/s in one large matrix-vector product."""
    backend = select_backend(name)
    with backend.working():
        square, tall = (backend.xp.ones((size, size)) for size in (n, 3 * n))
        gemm, gemv = (
            typical(lambda a=a, b=b: (backend.times(a, b), backend.synchronize()))
            for a, b in ((square, square), (tall[:1], tall))
        )
    return {"GEMM GFLOP/s": 2 * n**3 / gemm / 1e9, "GEMV GB/s": tall.nbytes / gemv / 1e9}


def one_solve(name, leaves, p, variable, solver):
    """The build and the solve of `bench.peers`, from a backend array to a backend array."""
    backend, problem = select_backend(name), Problem(2, leaves, p, variable)
    grid, source = hpsgpu.prepare(problem)
    hpsgpu.factorize(problem, hps.Grid([(0, 1)] * 2, 4, p), backend=name, solver=solver).solve(1)
    build, inverse = timed(lambda: hpsgpu.factorize(problem, grid, backend=name, solver=solver))
    with backend.working():
        rhs = backend.asarray(source)
    seconds = typical(lambda: (inverse.solve(rhs), backend.synchronize()))
    return {"build": build, "seconds": seconds, "stored": inverse.nbytes}


def solves(name, leaves, p, machine):
    rows, n = [], leaves * (p - 2)
    for variable, solver in ((False, "separable"), (False, "hps"), (True, "hps")):
        arguments = leaves, p, variable, solver
        ours, cpu = (apart("bench.report:one_solve", each, *arguments) for each in (name, "cpu"))
        row = {"coefficients": "variable" if variable else "constant", "solver": solver}
        if ours:
            seconds = ours["seconds"]
            row |= {"build s": ours["build"], "solve ms": 1e3 * seconds}
            if solver == "separable":
                row["% of GEMM"] = 100 * 8 * n**3 / seconds / 1e9 / machine["GEMM GFLOP/s"]
            row["% of GEMV"] = 100 * ours["stored"] / seconds / 1e9 / machine["GEMV GB/s"]
            row["CPU over this"] = cpu and cpu["seconds"] / seconds
            if importlib.util.find_spec("jaxhps"):
                # JAX reserves far more addresses than it uses, so its memory is not capped.
                peer = apart("bench.solvers:measure", "jaxhps", 2, leaves, p, variable, 1e6)
                row["jaxhps over this"] = peer and peer["seconds"] / seconds
        rows.append(row)
    return rows


def write(name, leaves, p):
    print(f"```\n{environment()}\n")
    selftest(name)
    print("```")
    if importlib.util.find_spec("jaxhps"):
        print("\njaxhps runs on:", apart("bench.solvers.jaxhps:devices"))
    machine = apart("bench.report:limits", name, min(4000, 64 * leaves))
    where = select_backend(name).describe()
    report("limits", [machine], where)
    report(f"one-solve-{leaves}x{leaves}-p{p}", solves(name, leaves, p, machine), where)
    rows, on_cpu = (throughput.features(each, leaves, p) for each in (name, "cpu"))
    for row, cpu in zip(rows, on_cpu, strict=True):
        if "step ms" in row and "step ms" in cpu:
            row["CPU over this"] = cpu["step ms"] / row["step ms"]
    report("throughput", rows, where)


class _Both(io.StringIO):
    def write(self, text):
        sys.__stdout__.write(text)
        return super().write(text)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="cuda")
    parser.add_argument("--leaves", type=int, default=64, help="a power of two, 4 or more")
    parser.add_argument("--p", type=int, default=11)
    options, text = parser.parse_args(), _Both()
    try:
        with contextlib.redirect_stdout(text):
            write(options.backend, options.leaves, options.p)
    except Exception as error:  # what there is so far is worth sending too
        print(f"\nStopped by {type(error).__name__}: {error}", file=text)
        sys.exit(1)
    finally:
        OUT.mkdir(exist_ok=True)
        (OUT / "report.md").write_text(text.getvalue())
        print(f"\nWrote {OUT / 'report.md'}")


if __name__ == "__main__":
    main()
