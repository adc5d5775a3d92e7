"""Throughput of either backend against size, dtype and ensemble size, as a table, JSON and a plot.

python -m bench.throughput --backend cuda --leaves 16 32 64 128 256
"""

import argparse
import itertools

import numpy as np

import hpsgpu as hps
from hpsgpu.backend import select_backend

from .steps import DT, problem
from .tools import OUT, apart, keep, panels, peak_bytes, report, timed, typical

STEPS = 4  # between synchronizations


def measure(name, coefficients, leaves, p, dtype, members):
    backend = select_backend(name)

    def build(leaves):
        stated = problem(coefficients, leaves, p, members=members)
        seconds, stepper = timed(
            lambda: (hps.Stepper(stated, DT, backend=name, dtype=dtype), backend.synchronize())[0]
        )
        return seconds, stepper, np.prod(stated.shape)

    build(4)[1].step()  # the first use compiles kernels and loads libraries
    seconds, stepper, points = build(leaves)
    step = typical(lambda: (stepper.step(STEPS), backend.synchronize()), least=3) / STEPS
    # The heat equation's lowest mode decays at a rate between 10 and 30.
    assert 0 < float(stepper.u.max()) < np.exp(-9 * stepper.t) + 1e-3
    operators = sum(solver.nbytes for solver in stepper._factors.values())
    # The least that must move: each of five solves reads the operators, and reads and writes u.
    moved = 5 * (operators + 2 * stepper._scheme.state.nbytes)
    return {
        "build s": seconds,
        "step ms": 1e3 * step,
        "million point-steps/s": float(points / step / 1e6),
        "GB/s": moved / step / 1e9,
        "peak MB": (backend.pool_bytes() if backend.is_device else peak_bytes()) / 1e6,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--leaves", type=int, nargs="+", default=[8, 16, 32, 64])
    parser.add_argument("--p", type=int, default=11)
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--members", type=int, nargs="+", default=[1, 8])
    options = parser.parse_args()
    backend = select_backend(options.backend)
    print(backend.describe())

    figure, axes = panels(2, 4, 3.6, 3)
    rows = []
    for kind, row in zip(("constant", "variable"), axes.reshape(2, -1), strict=True):
        for dtype, members in itertools.product(options.dtypes, options.members):
            series = []
            for leaves in options.leaves:
                arguments = backend.name, kind, leaves, options.p, dtype, members
                if found := apart("bench.throughput:measure", *arguments):
                    case = {"backend": backend.name, "coefficients": kind, "dtype": dtype}
                    points = (leaves * (options.p - 1) + 1) ** 2
                    series.append(case | {"members": members, "points": points} | found)
            for ax, key in zip(
                row, ("build s", "million point-steps/s", "GB/s", "peak MB"), strict=True
            ):
                values = [[each[name] for each in series] for name in ("points", key)]
                ax.loglog(*values, "o-", label=f"{dtype} x {members}")
                ax.set(xlabel="points", title=f"{kind}: {key}")
            rows += series
    axes[0].legend(fontsize="small")
    figure.suptitle(backend.describe())
    name = f"throughput-{backend.name.replace(':', '')}"
    report(name, rows)
    keep(figure, name, OUT)


if __name__ == "__main__":
    main()
