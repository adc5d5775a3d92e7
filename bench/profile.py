"""Where a run's time goes, beside the machine's limits: `python -m bench.profile [RUN...]`.

Each compiled call is timed as it runs, and so is each product and inverse of a build. A kernel's
*limit* is the longer of two times: for its flops at the speed of a large GEMM, and for its bytes at
that of a large GEMV. Flops are those of matrix products. Bytes are those of the arrays, without
scratch. Within a call, an array counts again only once other arrays have filled the last cache.
"""

import sys
import threading
import time
from collections import Counter
from functools import cache, partial, wraps
from pathlib import Path

import numpy as np

from hpsgpu.backend import Direct, host
from hpsgpu.backend.cpu import CPU
from hpsgpu.backend.kernels import Gather, Invert, Repeat, Scatter, Sum
from hpsgpu.model.function import Function
from hpsgpu.model.writer import Writer

from . import runs
from .contests import allen_cahn, welding
from .tools import report, timed, typical

BEST = 6, 34, "ARK5(4)8L[2]SAb", 26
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


@cache
def _cache_bytes():
    sizes = Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size")
    return 1024 * max(int(size.read_text().rstrip("K\n")) for size in sizes)


def _sizes(kernels):
    """The flops and the bytes of each."""
    fetched, total, found = {}, 0, []  # by address, the `total` when an array was last used
    for kernel in kernels:
        arrays = dict(_touched(kernel))
        new = sum(
            n for at, n in arrays.items() if total - fetched.get(at, -np.inf) > _cache_bytes()
        )
        fetched |= dict.fromkeys(arrays, total := total + new)
        found.append((flops(kernel), new))
    return found


class _Copying:
    """Stands for the writer of a direct call."""

    def __init__(self, writer, call):
        self._writer, self._call, self.explain = writer, call, writer.explain

    def __call__(self):
        self._writer()

    def take(self, result):
        out = self._call.parts if type(result) is list else self._call.out
        if not host().scale_if_alike(result, self._call.weight, out):
            self._writer.take(result)


class Clock:
    """The main thread's `seconds` in each kind of work. Under "limit" are all threads' kernels."""

    def __init__(self):
        self.seconds, self._limits = Counter(), limits()
        self._inside, bind, init = threading.local(), CPU.bind, Function.__init__

        def binding(backend, kernels):
            sizes = cache(partial(_sizes, kernels))
            return [self._timing(call, sizes) for call in bind(backend, kernels)]

        def wrapping(function, *arguments):
            init(function, *arguments)
            function.may_remember = function.may_remember  # decided before it is wrapped
            function.function = self._timing(function.function, None)

        def product(_, x, matrices, out, add=False):
            return [(2 * out.size * x.shape[-1], x.nbytes + matrices.nbytes + out.nbytes)]

        def inverse(_, matrices, out):
            return [(2 * out.size * out.shape[-1], 2 * out.nbytes)]

        def scaling(_, __, out):
            return [(0, 2 * sum(each.nbytes for each in (out if type(out) is list else [out])))]

        def direct(writer, calls=Writer.calls.fget):
            (call,) = calls(writer)
            if not isinstance(call, Direct):
                return [call]
            # The copy of the result is timed by itself, as a scaling.
            return [call._replace(out=None, parts=None, checked=_Copying(writer, call))]

        CPU.bind, Function.__init__, Writer.calls = binding, wrapping, property(direct)
        CPU.apply, CPU.invert = self._timing(CPU.apply, product), self._timing(CPU.invert, inverse)
        host().scale_if_alike = self._timing(host().scale_if_alike, scaling)

    def _timing(self, call, sizes):
        @wraps(call)
        def timing(*arguments, **named):
            if getattr(self._inside, "is_timed", False):
                return call(*arguments, **named)
            self._inside.is_timed, start = True, time.perf_counter()
            try:
                return call(*arguments, **named)
            finally:
                end, self._inside.is_timed = time.perf_counter(), False
                gemm, gemv = self._limits["gemm"], self._limits["gemv"]
                for done, moved in sizes(*arguments, **named) if sizes else ():
                    self.seconds["limit"] += max(done / gemm, moved / gemv)
                if threading.current_thread() is threading.main_thread():
                    self.seconds["kernels" if sizes else "user"] += end - start
                    self.seconds["clock"] += time.perf_counter() - end

        return timing

    def shares(self, run):
        """Of one run, or of as many as take a second. A shared machine's limits drift."""
        self._limits = limits()
        time.sleep(0.2)  # BLAS's threads go to sleep
        self.seconds.clear()
        whole = 0
        while whole < 1:
            whole += timed(run)[0]
        whole -= self.seconds["clock"]
        return {
            "users' functions": self.seconds["user"] / whole,
            "kernels": self.seconds["kernels"] / whole,
            "of their limit": self.seconds["limit"] / self.seconds["kernels"],
        }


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
