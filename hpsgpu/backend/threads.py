"""Threads across a batch, with BLAS held to one thread each.

BLAS spreads only large matrices over cores, and most of ours are small. We take as many threads
as BLAS was allowed, so `OMP_NUM_THREADS` and `threadpoolctl` limit both, but no more than the
cgroup's quota pays for.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from queue import SimpleQueue
from typing import Any

import numpy as np

from .cgroups import cpu_quota
from .compiled import extension

Work = Callable[[Any], object]
Limits = Sequence[tuple[Any, int]]  # BLAS libraries, each with its number of threads

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OMP_THREAD_LIMIT",
    "VECLIB_MAXIMUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)
_IS_PER_THREAD: dict[Any, bool] = {}  # by library, once it is known


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def blas_libraries() -> list[Any]:
    """Handles on the loaded BLAS libraries."""
    return list(_controller().lib_controllers)


@cache
def _no_libraries() -> Any:
    return _controller().select(user_api=[])


class _OpenMP:
    """The limit that an OpenBLAS built on OpenMP obeys.

    Before version 3.7, threadpoolctl reads and sets another, which holds for the whole process.
    """

    threading_layer = "openmp"

    def __init__(self, dynlib: Any) -> None:
        self.get_num_threads = dynlib.omp_get_max_threads
        self.set_num_threads = dynlib.omp_set_num_threads


@cache
def _handle(library: Any) -> Any:
    if library.internal_api == "openblas" and _uses_openmp(library):
        with contextlib.suppress(AttributeError):  # it does not show OpenMP's functions
            return _OpenMP(library.dynlib)
    return library


def _uses_openmp(library: Any) -> bool:
    return getattr(library, "threading_layer", None) == "openmp"


def _libraries(per_thread: bool) -> list[Any]:
    """Those whose limit holds for the calling thread alone, or those with one for the process."""
    return [each for each in map(_handle, blas_libraries()) if _is_per_thread(each) == per_thread]


def _is_per_thread(library: Any) -> bool:
    """Found by trial: MKL's limit is so only from threadpoolctl 3.7, OpenMP's not on Windows."""
    if not (_uses_openmp(library) or library.internal_api == "mkl"):
        return False
    if library not in _IS_PER_THREAD:
        if (library.get_num_threads() or 1) == 1:
            return True  # there is nothing to lower, so no trial and no need for one
        before = _seen_from_another_thread(library)
        limits = _hold_to_one([library])
        try:
            _IS_PER_THREAD[library] = _seen_from_another_thread(library) == before
        finally:
            _set_limits(limits)
    return _IS_PER_THREAD[library]


def _seen_from_another_thread(library: Any) -> int:
    seen: list[int] = []
    thread = threading.Thread(target=lambda: seen.append(library.get_num_threads()))
    thread.start()
    thread.join()
    return seen[0]


def _allowed_cores() -> int:
    """What a BLAS would take, for where threadpoolctl sees none, as with Apple's Accelerate."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # OpenMP takes a list, whose first entry is for the outermost level.
    asked = (os.environ.get(name, "").partition(",")[0].strip() for name in _VARIABLES)
    return min([cores or 1, *(int(n) for n in asked if n.isdecimal() and int(n))])


def _set_limits(limits: Limits) -> None:
    changes = [(library, n) for library, n in limits if library.get_num_threads() != n]
    if changes:
        # Setting a limit claims OpenBLAS for this thread, and only the end of a `with` lets go.
        with _no_libraries().limit():
            for library, count in changes:
                library.set_num_threads(count)


def _hold_to_one(libraries: list[Any]) -> Limits:
    """Limit `libraries` to one thread, and return the limits that they had."""
    before = [(library, library.get_num_threads() or 1) for library in libraries]
    _set_limits([(library, 1) for library in libraries])
    return before


def even_slices(count: int, parts: int) -> list[slice]:
    """`range(count)` cut into `parts` slices of nearly equal length."""
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


class _Role(threading.local):
    sharing = False  # True while this thread does its share of a job, which is not split again
    entries = 0
    size = 1
    limits: Limits = ()  # to restore, where they are per thread


class Team:
    """Helper threads. `ThreadPoolExecutor` takes too long to hand over jobs of 100 microseconds."""

    def __init__(self) -> None:
        self._role = _Role()
        self._reset()
        if hasattr(os, "register_at_fork"):  # threads do not survive a fork
            os.register_at_fork(after_in_child=self._after_fork)

    def _after_fork(self) -> None:
        _set_limits(self._limits if self._callers else ())
        _set_limits(self._role.limits if self._role.entries else ())
        self._role = _Role()
        self._reset()
        self._tell_kernels()

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._jobs: SimpleQueue[tuple[Work, Iterator[Any], SimpleQueue[Any]]] = SimpleQueue()
        self._helpers = 0
        self._callers = 0
        self._limits: Limits = ()  # to restore, where they hold for the whole process

    @property
    def size(self) -> int:
        """How many threads a job started here and now can use."""
        return 1 if self._role.sharing else self._role.size

    def __enter__(self) -> None:
        """Take BLAS's threads over."""
        role = self._role
        if not role.entries:
            with self._lock:
                if not self._callers:
                    self._limits = _hold_to_one(_libraries(per_thread=False))
                self._callers += 1
                # Where `_OpenMP` stands in, the user may have set either limit.
                counts = [b.get_num_threads() for b in blas_libraries() if _handle(b) is not b]
                role.limits = _hold_to_one(_libraries(per_thread=True))
                counts += [count for _, count in (*self._limits, *role.limits)]
                role.size = int(min(cpu_quota(), *(counts or [_allowed_cores()])))
                while self._helpers < role.size - 1:
                    threading.Thread(target=self._help, name="hpsgpu", daemon=True).start()
                    self._helpers += 1
            self._tell_kernels()
        role.entries += 1

    def _tell_kernels(self) -> None:
        """They have helpers of their own, which wait for a job without sleeping."""
        if compiled := extension():
            compiled.limit_threads(self.size)

    def __exit__(self, *_: object) -> None:
        """Give them back when the last caller leaves."""
        role = self._role
        if not role.entries:  # a fork within the block has left it already
            return
        role.entries -= 1
        if not role.entries:
            with self._lock:
                role.size = 1
                _set_limits(role.limits)
                self._callers -= 1
                if not self._callers:
                    _set_limits(self._limits)
            self._tell_kernels()

    def run(self, work: Work, parts: Sequence[Any]) -> None:
        """Call `work` on each part; every thread takes the next one as it comes free."""
        helpers = min(self.size, len(parts)) - 1
        if helpers < 1:
            for part in parts:
                work(part)
            return
        queue, done = iter(parts), SimpleQueue[Any]()
        for _ in range(helpers):
            self._jobs.put((work, queue, done))
        for failure in [self._share(work, queue), *(done.get() for _ in range(helpers))]:
            if failure is not None:
                raise failure

    def _share(self, work: Work, queue: Iterator[Any]) -> BaseException | None:
        self._role.sharing = True
        self._tell_kernels()
        try:
            for part in queue:
                work(part)
        except BaseException as failure:
            list(queue)  # leave the others nothing more to start
            return failure
        finally:
            self._role.sharing = False
            self._tell_kernels()
        return None

    def _help(self) -> None:
        _hold_to_one(_libraries(per_thread=True))
        with np.errstate(all="ignore"):
            while True:
                work, queue, done = self._jobs.get()
                failure = self._share(work, queue)
                del work, queue  # or the job's arrays stay alive until the next one
                done.put(failure)


TEAM = Team()
