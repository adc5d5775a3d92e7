"""Streaming a run to a Zarr store, and picking it up again.

The group `checkpoint` holds two states by leaf, `(slot, component, member, *leaves, point)`. A new
one goes to the slot that the last commit does not name. Ranks write their parts in turn.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._extras import require
from ..spectral.layout import Layout
from . import store
from .files import checked_path, reading, replacing, require_replaceable
from .header import Header
from .sink import Checkpoint, Sink
from .solution import Solution


class Stream(Sink):
    """The sink behind `output=`."""

    keeps_checkpoints = True

    def __init__(self, layout: Layout, output: Any, resume: bool, overwrite: bool) -> None:
        super().__init__(layout)
        self._path = path = checked_path(output, "output", (".zarr",))
        require("zarr", "io")
        if resume and overwrite:
            raise ValueError("resume and overwrite exclude each other: pass only one.")
        exists = self._ranks.broadcast(path.exists() and (path.is_file() or any(path.iterdir())))
        if exists and not (resume or overwrite):
            raise StoreExistsError(
                f"output {path} exists. Pass resume=True to continue it or overwrite=True to "
                "replace it, or choose another path."
            )
        self._resuming = exists and resume
        if self._resuming:
            self._stored = store.read(path)
        elif not self._ranks.rank:
            require_replaceable(path, store.is_ours)
        self._pending: list[np.ndarray] = []
        self._note: dict[str, Any] = {}  # on the committed checkpoint
        box = zip(layout.start, layout.shape, strict=True)
        self._leaves = (slice(None), slice(None), *(slice(s, s + n) for s, n in box))

    def open(self, header: Header, state_shape: tuple[int, ...]) -> Checkpoint | None:
        self._header = header
        self._state_shape = (*state_shape[:2], *header.grid.leaves, state_shape[-1])
        if not self._resuming:
            return None
        t, _, stored, self.status, self.earlier_stats = self._stored
        self._require_same(stored)
        self.times = t.tolist()
        group = store.open_to_read(self._path)
        if "checkpoint" not in group:
            raise ValueError(
                f"output {self._path} was written by save() and has no checkpoint to resume from. "
                "Start a new run with its last snapshot as the initial data."
            )
        with reading(self._path):
            self._note = dict(group["checkpoint"].attrs)
            state = group["checkpoint/state"][(self._note["slot"], *self._leaves)]
            if not np.isfinite(state).all():
                raise ValueError("part of its checkpoint is missing")
        if not self._ranks.rank:
            for scrap in self._path.rglob("*.partial"):  # of writes that were cut short
                scrap.unlink()
        return Checkpoint(self._note["t"], state, self._note["memory"])

    def _require_same(self, stored: Header) -> None:
        def essentials(header: Header) -> dict[str, Any]:
            named = {
                name: getattr(header, name) for name in ("grid", "components", "ensemble", "dtype")
            }
            return named | {name: header.settings[name] for name in ("method", "formulation")}

        for (name, old), new in zip(
            essentials(stored).items(), essentials(self._header).values(), strict=True
        ):
            if old != new:
                raise ValueError(
                    f"output {self._path} is from a run with a different {name}: {old}, where this "
                    f"one has {new}. Resume with the same {name}, or write to another store."
                )

    def append(self, t: float, owned: np.ndarray) -> None:
        self.times.append(float(t))
        self._pending.append(owned)

    def commit(self, checkpoint: Checkpoint, status: str, stats: dict[str, Any]) -> None:
        attributes = self._header.attributes(status, stats)
        try:
            if self._note:
                self._write(self._path, checkpoint, attributes)
            elif self._ranks.rank:
                self._write(self._ranks.broadcast(None), checkpoint, attributes)
            else:  # a new store appears whole, and only then does an old one go
                with replacing(self._path) as draft:
                    self._create(draft)
                    self._write(self._ranks.broadcast(draft), checkpoint, attributes)
        except OSError as error:
            error.add_note(
                f"Writing to {self._path} failed. What it held before is intact: make room or "
                "mend the cause, then go on with resume=True."
            )
            raise
        self._ranks.maximum(0)

    def _create(self, path: Any) -> None:
        shape, dtype = self._state_shape, self._header.dtype
        names = [
            "slot",
            "component",
            "member",
            *(f"leaf_{a}" for a in "xyz"[: len(shape) - 3]),
            "point",
        ]
        group = store.create(path, self._header).create_group("checkpoint")
        chunks = (1, *store.chunks_for(shape, dtype))
        store.add_array(group, "state", (2, *shape), dtype, [f"state_{n}" for n in names], chunks)

    def _write(self, path: Any, checkpoint: Checkpoint, attributes: dict[str, Any]) -> None:
        count, first = len(self.times), len(self.times) - len(self._pending)
        moved = checkpoint.t != self._note.get("t")
        slot = (self._note.get("slot", 1) + moved) % 2
        with self._ranks.in_turn():
            group = store.open_to_write(path)
            snapshots = group["u"]
            if not self._ranks.rank:
                store.grow(snapshots, count)
            for i, owned in enumerate(self._pending, first):
                snapshots.oindex[(i, ..., *map(_as_slice, self._layout.owned))] = owned
            if moved:
                shape = (*self._state_shape[:2], *self._layout.shape, -1)
                group["checkpoint/state"][(slot, *self._leaves)] = checkpoint.state.reshape(shape)
        self._note = {"slot": slot, "t": checkpoint.t, "memory": checkpoint.memory}
        self._pending.clear()
        if not self._ranks.rank:
            store.grow(group["t"], count)[first:] = self.times[first:]
            group["checkpoint"].attrs.put(self._note)
            store.commit(group, attributes)

    def solution(self, status: str, stats: dict[str, Any]) -> Solution:
        t = np.array(self.times[: len(self.times) - len(self._pending)])
        u = (
            None
            if self._ranks.rank
            else store.StoredSnapshots(self._path, store.open_to_read(self._path))
        )
        return Solution(t, u, self._header, status, stats)


class StoreExistsError(FileExistsError, ValueError):
    """The store is there, and no argument says what to do about it."""


def _as_slice(index: np.ndarray) -> Any:
    """A slice where one will do, since zarr writes those without reading first."""
    return slice(int(index[0]), int(index[-1]) + 1) if (np.diff(index) == 1).all() else index
