"""Where a run puts its snapshots."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..backend import host
from ..geometry.kinds import part_of
from ..geometry.layout import Layout
from .header import Header
from .series import Series, stacked
from .solution import Solution


@dataclass(frozen=True)
class Checkpoint:
    """What a run needs to go on: the state `(components, members, leaves, points)` of this rank."""

    t: float
    state: np.ndarray
    memory: dict[str, Any]  # the step control's


class Sink(ABC):
    """Takes each rank's part of every snapshot.

    Attributes:
        times: The times of the snapshots so far.
        readings: Their `Series`, one by one.
        status: How the run that is resumed had ended, if there is one.
        earlier_stats: Its statistics.
        reserved: The host memory that snapshots are going to take.
    """

    keeps_checkpoints = False

    def __init__(self) -> None:
        self.times: list[float] = []
        self.readings: list[Series] = []
        self.status = "running"
        self.earlier_stats: dict[str, Any] = {}
        self.reserved = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return

    @property
    def last(self) -> float:
        """The time of the latest snapshot."""
        return self.times[-1] if self.times else -math.inf

    @abstractmethod
    def open(self, header: Header, state_shape: tuple[int, ...]) -> Checkpoint | None:
        """Get ready for a run, and return the checkpoint that it is to go on from, if any."""

    def append(self, t: float, owned: np.ndarray, readings: Series) -> None:
        """Take a snapshot."""
        self._keep(owned)
        self.times.append(float(t))
        self.readings.append(readings)

    @abstractmethod
    def _keep(self, owned: np.ndarray) -> None:
        """Take its values."""

    def commit(self, checkpoint: Checkpoint, status: str, stats: dict[str, Any]) -> None:
        """If it `keeps_checkpoints`, make this one and the snapshots so far outlast a crash."""
        return

    @abstractmethod
    def solution(self, status: str, stats: dict[str, Any]) -> Solution:
        """The snapshots so far. It involves no other rank, so it is safe after a failure."""


class InMemory(Sink):
    """Gathers up to `count` snapshots, and a last one at a stop, on rank 0."""

    def __init__(self, layout: Layout, count: int, header: Header) -> None:
        super().__init__()
        self._ranks, self._part = layout.ranks, part_of(layout)
        self._shape = (0 if self._ranks.rank else count + 1, *header.shape)
        self._reserve(header.dtype)

    def _reserve(self, dtype: np.dtype) -> None:
        self.reserved = math.prod(self._shape) * dtype.itemsize
        if self.reserved > 1e7:
            host().require_memory(
                self.reserved,
                f"Keeping {self._shape[0] - 1:,} snapshots of shape {self._shape[1:]}",
                "Ask for fewer times in t_eval, or stream them to disk with output='name.zarr'.",
            )

    def open(self, header: Header, state_shape: tuple[int, ...]) -> None:
        self._reserve(header.dtype)
        self._header, self._u = header, np.empty(self._shape, header.dtype)

    def _keep(self, owned: np.ndarray) -> None:
        whole = self._part.collect(owned)
        if whole is not None:
            self._u[len(self.times)] = whole

    def solution(self, status: str, stats: dict[str, Any]) -> Solution:
        u = None if self._ranks.rank else self._u[: len(self.times)]
        series = stacked(self.readings, self._header.series_shapes)
        return Solution(np.array(self.times), u, self._header, status, stats, series)
