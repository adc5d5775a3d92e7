"""Throughput of either backend against size, dtype and ensemble size, as a table, JSON and a plot.

python -m bench.throughput --backend cuda --leaves 16 32 64 128 256
"""

import argparse
import itertools

import numpy as np

import hpsgpu as hps
from hpsgpu.backend import select_backend
from hpsgpu.cases import CASES

from .contests import conduction
from .steps import DT, problem
from .tools import OUT, apart, keep, panels, peak_bytes, report, timed, typical

STEPS = 4  # between synchronizations

# Each feature once: from the leaves and `p` to a problem, with the arguments of its `Stepper`.
FEATURES = {
    "separable": (lambda n, p: problem("constant", n, p), {"solver": "separable"}),
    "separable, 3D": (lambda n, p: problem("constant", n // 4, p, 3), {"solver": "separable"}),
    "iterated, 3D": (lambda n, p: problem("variable", n // 4, p, 3), {"solver": "separable"}),
    "Burgers": (CASES["burgers-wave"].problem, {}),
    "float32 factors": (lambda n, p: problem("variable", n, p), {"factor_dtype": "float32"}),
    "diffusion in u": (conduction.problem, {}),
    "coupled": (CASES["spinodal"].problem, {"dt": 1e-4}),
    "holes": (lambda n, p: CASES["heat-sink"].problem(n // 4, p), {}),
    "surface": (lambda n, p: CASES["torus"].problem(n // 2, p), {}),
}


def _timings(name, make, leaves, p, **options):
    backend, options = select_backend(name), {"dt": DT, "backend": name} | options

    def build(stated):
        stepper = hps.Stepper(stated, **options)
        backend.synchronize()
        return stepper

    build(make(4, p)).step()  # the first use compiles kernels and loads libraries
    stated = make(leaves, p)
    seconds, stepper = timed(lambda: build(stated))
    step = typical(lambda: (stepper.step(STEPS), backend.synchronize()), 1, 2) / STEPS
    points = int(np.prod(stated.shape))
    return stepper, {
        "solver": stepper._choice.name,
        "build s": seconds,
        "step ms": 1e3 * step,
        "million point-steps/s": points / step / 1e6,
        "peak MB": (backend.pool_bytes() if backend.is_device else peak_bytes()) / 1e6,
    }


def measure(name, coefficients, leaves, p, dtype, members):
    def make(leaves, p):
        return problem(coefficients, leaves, p, members=members)

    stepper, found = _timings(name, make, leaves, p, dtype=dtype, solver="hps")
    # The heat equation's lowest mode decays at a rate between 10 and 30.
    assert 0 < float(stepper.u.max()) < np.exp(-9 * stepper.t) + 1e-3
    operators = sum(array.nbytes for array in stepper._scheme.stored)
    # The least that must move: each of five solves reads the operators, and reads and writes u.
    moved = 5 * (operators + 2 * stepper._scheme.state.nbytes)
    return found | {"GB/s": moved / found["step ms"] / 1e6}


def feature(name, which, leaves, p):
    make, options = FEATURES[which]
    stepper, found = _timings(name, make, leaves, p, **options)
    assert float(np.isfinite(stepper._scheme.state).all())
    return {"feature": which, "values": int(stepper.u.size)} | found


def features(name, leaves, p):
    """A row for each feature."""
    found = (apart("bench.throughput:feature", name, which, leaves, p) for which in FEATURES)
    return [row or {"feature": which} for row, which in zip(found, FEATURES, strict=True)]


def sizes(backend, options):
    """Rows for heat flow on the tree, and their figure."""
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
            keys = "build s", "million point-steps/s", "GB/s", "peak MB"
            for ax, key in zip(row, keys, strict=True):
                values = [[each[name] for each in series] for name in ("points", key)]
                ax.loglog(*values, "o-", label=f"{dtype} x {members}")
                ax.set(xlabel="points", title=f"{kind}: {key}")
            rows += series
    axes[0].legend(fontsize="small")
    figure.suptitle(backend.describe())
    return rows, figure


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
    name, (rows, figure) = backend.name.replace(":", ""), sizes(backend, options)
    report(f"throughput-{name}", rows)
    keep(figure, f"throughput-{name}", OUT)
    report(f"features-{name}", features(backend.name, min(32, max(options.leaves)), options.p))


if __name__ == "__main__":
    main()
