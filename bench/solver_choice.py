"""Whether "auto" takes the quicker solver, on whole runs: `python -m bench.solver_choice`."""

from functools import partial

import hpsgpu as hps

from .steps import DT, problem
from .tools import report, timed

# The problem, its dimensions, leaves and p, and the number of steps; `None` for adaptive ones.
RUNS = [
    ("constant", 1, 20, 16, 200),
    ("constant", 2, 2, 12, 50),
    ("constant", 2, 16, 16, 20),
    ("constant", 2, 32, 16, 2),
    ("constant", 2, 32, 16, None),
    ("constant", 2, 64, 11, 20),
    ("constant", 2, 64, 16, 10),
    ("allen-cahn", 2, 8, 21, 20),
    ("allen-cahn", 2, 16, 21, 20),
    ("allen-cahn", 2, 32, 11, 20),
    ("allen-cahn", 2, 32, 16, 10),
    ("allen-cahn", 2, 64, 11, 10),
    ("constant", 3, 2, 10, 20),
    ("constant", 3, 4, 10, 20),
    ("variable", 2, 16, 12, 10),
    ("variable", 3, 2, 10, 10),
    ("variable", 3, 4, 10, 2),
    ("variable", 3, 4, 10, 20),
]


def compare(name, ndim, leaves, p, steps):
    span = (DT * steps, DT) if steps else (0.1,)
    run = partial(hps.solve, problem(name, leaves, p, ndim), *span, progress=False)
    times = {solver: [] for solver in ("hps", "separable")}
    while len(times["hps"]) < 5 and sum(map(sum, times.values())) < 3:
        for solver, seconds in times.items():
            seconds.append(timed(partial(run, solver=solver))[0])
    best, chosen = (
        {solver: min(seconds) for solver, seconds in times.items()},
        run().stats["solver"],
    )
    row = {"problem": name, "leaves": "x".join([str(leaves)] * ndim), "p": p}
    row |= {"steps": steps or "adaptive"} | {f"{solver}, s": s for solver, s in best.items()}
    return row | {"auto": chosen, "over the better": best[chosen] / min(best.values())}


if __name__ == "__main__":
    report("solver-choice", [compare(*run) for run in RUNS])
