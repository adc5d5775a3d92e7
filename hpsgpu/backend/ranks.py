"""Messages between MPI ranks, such that a failure on one rank ends the work on all.

Everything, collectives included, is ordered point-to-point traffic. A rank that fails sends the
others a notice in place of whatever they await, so nobody waits for ever.
"""

import os
import pickle
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._extras import require
from ..errors import HPSError


class Ranks:
    """A lone process; `MPIRanks` is the same for several."""

    rank, size = 0, 1
    turn: int | None = None  # our number among the ranks on this machine, if there are several
    neighbours = 1  # how many ranks share this machine's memory
    bytes_sent = 0  # in arrays, to other ranks

    def __init__(self) -> None:
        self._to_self: deque[Any] = deque()

    def send(self, message: Any, to: int) -> None:
        """Post a message of host data, without waiting for its receiver."""
        self._to_self.append(message)

    def receive(self, sender: int) -> Any:
        """The next message from `sender`."""
        return self._to_self.popleft()

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that all ranks complete, or all leave with an exception."""
        yield

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value` on rank 0; an empty list elsewhere."""
        if self.rank:
            self.send(value, 0)
            return []
        return [value, *map(self.receive, range(1, self.size))]

    def broadcast(self, value: Any) -> Any:
        """Rank 0's `value`, on every rank."""
        if self.rank:
            return self.receive(0)
        for other in range(1, self.size):
            self.send(value, other)
        return value

    def maximum(self, value: Any) -> Any:
        """The largest `value` of all ranks, entry by entry. NaN wins."""
        if self.size == 1:
            return value
        values = self.gather(value)
        return self.broadcast(np.max(values, axis=0) if values else None)

    def anywhere(self, flags: Any) -> bool:
        """Whether any of these `flags` is set, on any rank."""
        return bool(self.maximum(bool(flags.any())))

    def total(self, value: Any) -> Any:
        """The sum of all ranks' `value`, the same on each to the last bit."""
        if self.size == 1:
            return value
        values = self.gather(value)
        return self.broadcast(np.sum(values, axis=0) if values else None)

    def everyone(self, value: Any) -> list[Any]:
        """Every rank's `value`, on every rank."""
        return [value] if self.size == 1 else list(self.broadcast(self.gather(value)))

    @contextmanager
    def in_turn(self) -> Iterator[None]:
        """A block that ranks run one after another, and leave when all have."""
        if self.rank:
            self.receive(self.rank - 1)
        yield
        if self.rank + 1 < self.size:
            self.send(None, self.rank + 1)
        self.maximum(0)


@dataclass(frozen=True)
class _Notice:
    """A rank has given up, and sends nothing more within this block."""

    failure: BaseException


class MPIRanks(Ranks):
    """The ranks of an mpi4py communicator."""

    def __init__(self, comm: Any) -> None:
        super().__init__()
        mpi = require("mpi4py.MPI", "mpi")
        if not isinstance(comm, mpi.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator or None, got {comm!r}.")
        self._comm, place, self.neighbours = _private_copy(comm, mpi)
        self.turn = place if self.neighbours > 1 else None
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._sending: list[Any] = []
        self._notices: dict[int, _Notice] = {}
        self._inside = False

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError(
            "What was made with comm= is spread over its ranks, and cannot be pickled or copied. "
            "Make it again where it is needed."
        )

    def send(self, message: Any, to: int) -> None:
        if isinstance(message, np.ndarray):
            self.bytes_sent += message.nbytes * (to != self.rank)
            message = message.copy()  # it is read in place, perhaps after its buffer is reused
        if to == self.rank:
            return super().send(message, to)
        self._sending = [request for request in self._sending if not request.test()[0]]
        self._sending.append(self._comm.isend(message, to))

    def receive(self, sender: int) -> Any:
        if sender == self.rank:
            return super().receive(sender)
        message = self._next(sender)
        if isinstance(message, _Notice):
            raise message.failure
        return message

    def _next(self, sender: int) -> Any:
        # MPI's own wait spins, which starves the sender where ranks outnumber cores.
        while (arrived := self._comm.improbe(sender)) is None:
            os.sched_yield() if hasattr(os, "sched_yield") else time.sleep(0)
        message = arrived.recv()
        if isinstance(message, _Notice):
            self._notices[sender] = message
        return message

    @contextmanager
    def together(self) -> Iterator[None]:
        if self._inside:
            yield
            return
        self._inside = True
        try:
            yield
            self.maximum(0)
        except BaseException as failure:
            self._give_up(failure)
            raise
        finally:
            self._inside = False
            for request in self._sending:
                request.wait()
            self._sending = []

    def _give_up(self, failure: BaseException) -> None:
        notice = next(iter(self._notices.values()), None) or _Notice(_portable(failure, self.rank))
        others = [rank for rank in range(self.size) if rank != self.rank]
        for other in others:
            self.send(notice, other)
        for other in others:  # discard what is under way, so that the next block starts clean
            while other not in self._notices:
                self._next(other)
        self._notices.clear()
        self._to_self.clear()


def _portable(failure: BaseException, rank: int) -> BaseException:
    """`failure` as other ranks will raise it: of its own type, if that survives the trip."""
    try:
        copy: BaseException = type(failure)(f"On rank {rank}: {failure}")
        pickle.loads(pickle.dumps(copy))
    except Exception:
        return HPSError(f"On rank {rank}: {type(failure).__name__}: {failure}")
    return copy


_KEY: list[int] = []


def _private_copy(comm: Any, mpi: Any) -> tuple[Any, int, int]:
    """A duplicate of `comm` that the user's messages cannot enter, and our place on this machine.

    It is kept on `comm`, since MPI runs out of communicators after a few thousand.
    """
    if not _KEY:
        _KEY.append(mpi.Comm.Create_keyval(delete_fn=lambda _, __, kept: kept[0].Free()))
    if comm.Get_attr(_KEY[0]) is None:
        machine = comm.Split_type(mpi.COMM_TYPE_SHARED)
        large = require("mpi4py.util.pkl5", "mpi").Intracomm(comm.Dup())  # messages over 2 GB
        comm.Set_attr(_KEY[0], (large, machine.Get_rank(), machine.Get_size()))
        machine.Free()
    kept: tuple[Any, int, int] = comm.Get_attr(_KEY[0])
    return kept


def select_ranks(comm: Any) -> Ranks:
    """The ranks of `comm`; a lone process for `None`."""
    return Ranks() if comm is None else MPIRanks(comm)
