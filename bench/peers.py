"""hpsgpu beside NGSolve, jaxhps and SuperLU: build, solve and peak memory. Needs the extra "bench".

`python -m bench.peers` takes about ten minutes; `python -m bench.peers 3d` two.
"""

import sys
from functools import partial

import numpy as np

from hpsgpu.backend import host

from . import profile
from .solvers import Problem
from .tools import apart, in_turns, report

SIZES = (8, 21), (32, 16), (64, 11)
PEERS = "ngsolve", "jaxhps", "superlu"


def flops(*arguments):
    """The flops in the matrix products of hpsgpu's build, and of a solve."""
    from .solvers import hpsgpu

    counted, matmul, bind = [], np.matmul, type(host()).bind

    def counting(a, b, out=None):
        out = matmul(a, b, out=out)
        counted.append(2 * out.size * a.shape[-1])
        return out

    def binding(backend, kernels):
        return [*bind(backend, kernels), partial(counted.append, sum(map(profile.flops, kernels)))]

    problem, np.matmul, type(host()).bind = Problem(*arguments), counting, binding
    solve = hpsgpu.build(problem, hpsgpu.prepare(problem))
    build = sum(counted)
    solve()
    return build, sum(counted) - build


def row(name, problem, figures):
    return {
        "coefficients": "variable" if problem.variable else "constant",
        "leaves": "x".join([str(problem.leaves)] * problem.ndim),
        "p": problem.p,
        "solver": name,
        "build s": figures["build"],
        "solve ms": 1e3 * figures["seconds"],
        "peak MB": figures["peak"] / 1e6,
        "error": figures["error"],
    }


def compare():
    times, ratios, shares = [], [], []
    for variable in (False, True):
        for leaves, p in SIZES:
            arguments, names = (2, leaves, p, variable), ("hpsgpu", *PEERS)
            ours, *others = found = in_turns(
                "bench.solvers:built", [(n, *arguments) for n in names]
            )
            assert all(figures["error"] < 1e-10 for figures in found), found
            times += [row(n, Problem(*arguments), f) for n, f in zip(names, found, strict=True)]
            case = {key: times[-1][key] for key in ("coefficients", "leaves", "p")}
            best = {
                key: min(f[key] for f in others) / ours[key] for key in ("build", "seconds", "peak")
            }
            ratios.append(
                case
                | {"build": best["build"], "solve": best["seconds"], "memory": best["peak"]}
                | {"solve, SuperLU": others[-1]["seconds"] / ours["seconds"]}
            )
            build, solve = apart("bench.peers:flops", *arguments)
            limit = apart("bench.profile:limits")  # anew, since a shared machine drifts
            shares.append(
                case
                | {
                    "GEMM GFLOP/s": limit["gemm"] / 1e9,
                    "GEMV GB/s": limit["gemv"] / 1e9,
                    "stored MB": ours["stored"] / 1e6,
                    "build, % of GEMM": round(100 * build / ours["build"] / limit["gemm"]),
                    "solve, % of GEMM": round(100 * solve / ours["seconds"] / limit["gemm"]),
                    "solve, % of GEMV": round(
                        100 * ours["stored"] / ours["seconds"] / limit["gemv"]
                    ),
                }
            )
    report("peers", times)
    report("best-peer-over-hpsgpu", ratios)
    report("shares", shares)


def compare_3d():
    """On 4x4x4 leaves with p = 10. NGSolve takes minutes to build on more."""
    rows = []
    for variable in (False, True):
        arguments, names = (3, 4, 10, variable), ("hpsgpu", "ngsolve")
        found = in_turns("bench.solvers:built", [(name, *arguments) for name in names])
        assert all(figures["error"] < 1e-6 for figures in found), found
        rows += [row(n, Problem(*arguments), f) for n, f in zip(names, found, strict=True)]
    report("peers-3d", rows)


if __name__ == "__main__":
    compare_3d() if "3d" in sys.argv else compare()
