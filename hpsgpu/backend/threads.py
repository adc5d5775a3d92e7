"""Threads across a batch, with BLAS held to one thread each.

BLAS spreads only large matrices over cores, and most of ours are small. We take as many threads
as BLAS was allowed, so `OMP_NUM_THREADS` and `threadpoolctl` limit both.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from queue import SimpleQueue
from typing import Any

import numpy as np

Work = Callable[[Any], object]


@cache
def blas_libraries() -> list[Any]:
    """Handles on the loaded BLAS libraries."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def even_slices(count: int, parts: int) -> list[slice]:
    """`range(count)` cut into `parts` slices of nearly equal length."""
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


class _Role(threading.local):
    sharing = False  # True while this thread does its share of a job, which is not split again


class Team:
    """Helper threads. `ThreadPoolExecutor` takes too long to hand over jobs of 100 microseconds."""

    def __init__(self) -> None:
        self._role = _Role()
        self._reset()
        if hasattr(os, "register_at_fork"):  # threads do not survive a fork
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._jobs: SimpleQueue[tuple[Work, Iterator[Any], SimpleQueue[Any]]] = SimpleQueue()
        self._helpers = 0
        self._entries = 0
        self._limits: list[int] = []
        self._size = 1

    @property
    def size(self) -> int:
        """How many threads a job started here and now can use."""
        return 1 if self._role.sharing else self._size

    def __enter__(self) -> None:
        """Take BLAS's threads over."""
        with self._lock:
            if not self._entries:
                self._limits = [library.get_num_threads() or 1 for library in blas_libraries()]
                self._size = min(self._limits, default=1)
                for library in blas_libraries():
                    library.set_num_threads(1)
                while self._helpers < self._size - 1:
                    threading.Thread(target=self._help, name="hpsgpu", daemon=True).start()
                    self._helpers += 1
            self._entries += 1

    def __exit__(self, *_: object) -> None:
        """Give them back when the last caller leaves."""
        with self._lock:
            self._entries -= 1
            if not self._entries:
                self._size = 1
                for library, limit in zip(blas_libraries(), self._limits, strict=True):
                    library.set_num_threads(limit)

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
        try:
            for part in queue:
                work(part)
        except BaseException as failure:
            list(queue)  # leave the others nothing more to start
            return failure
        finally:
            self._role.sharing = False
        return None

    def _help(self) -> None:
        with np.errstate(all="ignore"):
            while True:
                work, queue, done = self._jobs.get()
                failure = self._share(work, queue)
                del work, queue  # or the job's arrays stay alive until the next one
                done.put(failure)


TEAM = Team()
