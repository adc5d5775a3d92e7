"""Where a run's time goes, beside the machine's limits: `python -m bench.profile [RUN...]`.

Each kernel is timed by itself, and so is each product and inverse of a build. One with more flops
a byte than the machine has is held against a large GEMM, and any other against a large GEMV. Flops
are those of matrix products; bytes are those of its arrays, each once, without scratch.
"""

import sys
import threading
import time
from collections import Counter
from functools import partial, wraps

import numpy as np

from hpsgpu.backend.cpu import CPU
from hpsgpu.backend.kernels import Gather, Invert, Repeat, Scatter, Sum
from hpsgpu.model.function import Function

from . import runs
from .contests import allen_cahn, welding
from .tools import report, timed, typical

BEST = 4, 48, "ARK5(4)8L[2]SAb", 26
RUNS = {name: lambda name=name: getattr(runs, name)()[0] for name in runs.NAMES}
RUNS["allen_cahn_periodic"] = lambda: partial(allen_cahn.periodic, *BEST)
RUNS["allen_cahn_channel"] = lambda: partial(allen_cahn.channel, *BEST)
RUNS["welding"] = lambda: partial(welding.ours, 18, 16, 110)


def limits():
    """What the machine gives to one large GEMM, in flop/s, and to one large GEMV, in bytes/s."""
    square, tall = np.ones((2000, 2000)), np.ones((8000, 8000))
    return {
        "gemm": 2 * 2000**3 / typical(lambda: square @ square),
        "gemv": tall.nbytes / typical(lambda: tall @ tall[0]),
    }


def flops(kernel):
    if isinstance(kernel, Sum):
        matrices = [term.matrix for term in kernel.terms if term.matrix is not None]
        return sum(2 * kernel.out.size * matrix.shape[-2] for matrix in matrices)
    if isinstance(kernel, Invert):
        return 2 * kernel.out.size * kernel.out.shape[-1]
    times = float(kernel.times.mean()) if isinstance(kernel, Repeat) else 1
    return times * sum(map(flops, getattr(kernel, "kernels", ())))


def _touched(record, scratch=()):
    """Each array's address and bytes. Of a table, only the rows that are moved count."""
    if isinstance(record, np.ndarray):
        if not any(np.may_share_memory(record, each) for each in scratch):
            lengths = (n for n, stride in zip(record.shape, record.strides, strict=True) if stride)
            yield record.ctypes.data, record.itemsize * np.prod(list(lengths))
    elif isinstance(record, Gather | Scatter):
        table, listed = (record[0], record[2])[:: 1 if isinstance(record, Gather) else -1]
        yield from _touched((record.rows, listed), scratch)
        yield from ((at, min(n, listed.nbytes)) for at, n in _touched(table, scratch))
    elif isinstance(record, list | tuple):
        for each in record:
            yield from _touched(each, (*scratch, *getattr(record, "scratch", ())))


class Clock:
    """The main thread's `seconds` in each kind of work, and all threads' `work` in them."""

    def __init__(self):
        self.seconds, self.work, self.balance = Counter(), Counter(), 1
        self._inside, bind, init = threading.local(), CPU.bind, Function.__init__

        def binding(backend, kernels):
            return [self._timing(bind(backend, (k,))[0], partial(sized, k, {})) for k in kernels]

        def sized(kernel, known):
            if not known:
                known.update(flops=flops(kernel), moved=sum(dict(_touched(kernel)).values()))
            return known["flops"], known["moved"]

        def wrapping(function, *arguments):
            init(function, *arguments)
            function.function = self._timing(function.function, None)

        def product(_, x, matrices, out, add=False):
            return 2 * out.size * x.shape[-1], x.nbytes + matrices.nbytes + out.nbytes

        def inverse(_, matrices, out):
            return 2 * out.size * out.shape[-1], 2 * out.nbytes

        def gather(_, source, index, out, axis=0):
            return 0, index.nbytes + 2 * out.nbytes

        CPU.bind, Function.__init__ = binding, wrapping
        for name, size in {"apply": product, "invert": inverse, "gather": gather}.items():
            setattr(CPU, name, self._timing(getattr(CPU, name), size))

    def _timing(self, call, size):
        @wraps(call)
        def timing(*arguments, **named):
            if getattr(self._inside, "is_timed", False):
                return call(*arguments, **named)
            self._inside.is_timed, start = True, time.perf_counter()
            try:
                return call(*arguments, **named)
            finally:
                end, self._inside.is_timed = time.perf_counter(), False
                self._note(end - start, size and size(*arguments, **named))
                self._add("clock", time.perf_counter() - end)

        return timing

    def _note(self, seconds, size):
        kind = "user" if size is None else "gemm" if size[0] > self.balance * size[1] else "gemv"
        self._add(kind, seconds)
        self.work[kind] += size[kind == "gemv"] if size else 0

    def _add(self, kind, seconds):
        self.seconds[kind] += seconds * (threading.current_thread() is threading.main_thread())

    def shares(self, run):
        """Of one run, or of as many as take a second. A shared machine's limits drift."""
        limit = limits()
        self.balance = limit["gemm"] / limit["gemv"]
        time.sleep(0.2)  # BLAS's threads go to sleep
        self.seconds.clear(), self.work.clear()
        whole = 0
        while whole < 1:
            whole += timed(run)[0]
        whole -= self.seconds["clock"]
        found = {"users' functions": self.seconds["user"] / whole}
        for kind, name in {"gemm": "products", "gemv": "streams"}.items():
            found[name] = self.seconds[kind] / whole
            found[f"of {kind.upper()}"] = self.work[kind] / limit[kind] / (self.seconds[kind] or 1)
        return found


def main():
    clock, rows = Clock(), []
    for name in sys.argv[1:] or RUNS:
        run = RUNS[name]()
        run()
        rounds = [clock.shares(run) for _ in range(3)]
        medians = {f"{key}, %": 100 * np.median([r[key] for r in rounds]) for key in rounds[0]}
        rows.append({"run": name} | {key: round(value) for key, value in medians.items()})
    report("profile", rows)


if __name__ == "__main__":
    main()
