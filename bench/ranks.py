"""Memory, time and traffic on several MPI ranks of this machine, and a model of larger runs."""

import math

import numpy as np

import hpsgpu as hps
from tests.support.processes import mpiexec

from .solvers import Problem
from .solvers.hpsgpu import factorize, prepare
from .steps import DT
from .tools import apart, report

# The model's machine: a rank's memory bandwidth and the network's, in bytes/s, and its latency.
MEMORY, NETWORK, LATENCY = 1e12, 1e10, 2e-5


def stored_and_sent(leaves):
    from mpi4py import MPI

    comm, stated = MPI.COMM_WORLD, Problem(2, leaves, 11, True)
    grid, source = prepare(stated)
    solver = factorize(stated, grid, comm=comm)
    ranks = solver._layout.ranks
    built = ranks.bytes_sent
    u = solver.solve(source)
    each = comm.gather((solver.nbytes, built, ranks.bytes_sent - built))
    if comm.rank:
        return None
    assert np.abs(u - stated.exact(*grid.mesh())).max() < 1e-10
    stored, built, solved = np.transpose(each).tolist()
    return {"stored": max(stored), "built": sum(built), "solved": sum(solved)}


def step_seconds():
    from mpi4py import MPI

    marks = []

    def source(t):  # called at every stage, without the gather that stop_when would cost
        marks.append((t, MPI.Wtime()))
        return 0

    stated = hps.Problem(
        hps.Grid([(0, 1)] * 2, 64, 11),
        hps.Operator(Problem(2, 64, 11, True).c),
        initial=lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y),
        boundary=hps.Dirichlet(0),
        source=source,
    )
    hps.solve(stated, 24 * DT, DT, comm=MPI.COMM_WORLD)
    steps = np.diff([clock for t, clock in marks if abs(t / DT % 1 - 0.5) < 1e-6][-20:])
    return None if MPI.COMM_WORLD.rank else float(np.median(steps))


def model(points, ranks, p=11):
    """Bytes on the fullest rank, and seconds per solve, for a square with variable coefficients.

    Counts follow the tree as built. The merges that join ranks lie on different ranks, but on one
    path from leaf to root they follow one another.
    """
    n, side = p - 2, math.sqrt(points) / (p - 1)
    box, own, path, sent, fullest = [side, side], 0, 0, 0, 0
    for level in range(round(2 * math.log2(side))):
        interface = n * min(box)
        # The largest box of a level has this many sides that are not walls.
        exterior = n * sum(min(2, round(side / b) - 1) * a for a, b in (box, box[::-1]))
        size = 8 * interface * (interface + 2 * exterior)
        if 2**level < ranks:
            path, fullest = path + size, max(fullest, size)
            sent += 2 * 8 * (interface + exterior / 2)
        else:
            own += size * 2**level / ranks
        box = sorted([max(box) / 2, min(box)])
    own += 8 * n**2 * (n**2 + 4 * n) * side**2 / ranks
    seconds = (own + path) / MEMORY + sent / NETWORK + 2 * math.log2(ranks) * LATENCY
    return own + fullest, seconds


def main():
    rows = []
    for leaves, counts in ((64, (1, 2, 3, 4, 8)), (32, (1, 4))):
        for ranks in counts:
            found = apart("bench.ranks:stored_and_sent", leaves, launcher=mpiexec(ranks), threads=1)
            if ranks == 1:
                serial = found["stored"]
            rows.append(
                {"leaves": f"{leaves}x{leaves}", "ranks": ranks}
                | {"fullest rank MB": found["stored"] / 1e6, "of serial": found["stored"] / serial}
                | {"the model's MB": model((10 * leaves) ** 2, ranks)[0] / 1e6}
                | {"build, MB sent": found["built"] / 1e6, "solve, bytes sent": found["solved"]}
            )
    report("ranks-memory", rows)

    # In turns, so that both meet the same drift in the machine's speed.
    turns = [
        [apart("bench.ranks:step_seconds", launcher=mpiexec(n), threads=1) for n in (1, 2)]
        for _ in range(3)
    ]
    one, two = np.median(turns, axis=0).tolist()
    report("ranks-speed", [{"1 rank, s a step": one, "2 ranks": two, "speed-up": one / two}])

    def cell(points, ranks):
        size, seconds = model(points, ranks)
        return f"{size / 1e9:.3g} GB, {1e3 * seconds:.3g} ms"

    rows = [
        {"points": f"{points:.0e}"}
        | {f"{r} ranks": cell(points, r) for r in (1, 4, 16, 64, 256, 1024)}
        for points in (1e7, 1e8, 1e9)
    ]
    report("ranks-model-not-measured", rows)


if __name__ == "__main__":
    main()
