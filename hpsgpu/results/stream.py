"""Streaming a run to a Zarr store, and picking it up again.

The group `checkpoint` holds two states by leaf, `(slot, component, member, *leaves, point)`. A new
one goes to the slot that the last commit does not name. Ranks write their parts in turn.
"""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._extras import require
from ..errors import warn
from ..geometry.kinds import part_of
from ..geometry.layout import Layout
from . import store
from .appender import Appender
from .contents import Contents, native
from .files import checked_path, reading, replacing, require_replaceable
from .header import Header, unused
from .lock import Lock
from .series import stacked
from .sink import Checkpoint, Sink
from .snapshots import IDENTITY, StoredSnapshots
from .solution import Solution

_ACCURACY = ("dt", "rtol", "atol")


class Stream(Sink):
    """The sink behind `output=`. It holds the store's lock while it is entered."""

    keeps_checkpoints = True

    def __init__(self, layout: Layout, output: Any, resume: bool, overwrite: bool) -> None:
        super().__init__()
        self._layout, self._ranks, self._part = layout, layout.ranks, part_of(layout)
        self._path = checked_path(output, "output", (".zarr",))
        require("zarr", "io")
        if resume and overwrite:
            raise ValueError("resume and overwrite exclude each other: pass only one.")
        self._resume, self._overwrite = resume, overwrite
        self._lock = Lock(self._path)
        self._stored: Contents | None = None
        self._appender: Appender | None = None
        self._pending: list[np.ndarray] = []
        self._note: dict[str, Any] = {}  # on the committed checkpoint
        self._leaves = self._part.leaves
        self._present: Any = (slice(None), slice(None), *self._part.positions)

    def __enter__(self) -> Self:
        path = self._path
        with ExitStack() as held:
            if not self._ranks.rank:
                held.enter_context(self._lock)
            is_taken = path.exists() and (path.is_file() or any(path.iterdir()))
            exists = self._ranks.broadcast(is_taken)
            if exists and not (self._resume or self._overwrite):
                raise StoreExistsError(
                    f"output {path} exists. Pass resume=True to continue it or overwrite=True to "
                    "replace it, or choose another path."
                )
            if exists and self._resume:
                self._stored = store.read(path)
            elif not self._ranks.rank:
                require_replaceable(path, store.is_ours)
            self._held = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def open(self, header: Header, state_shape: tuple[int, ...]) -> Checkpoint | None:
        self._header, self._shapes = header, header.series_shapes
        self._state_shape = (*state_shape[:2], *self._part.leaf_shape, state_shape[-1])
        axes = (self._stored.header if self._stored else header).domain.labels
        self._group = store.checkpoint_name(axes)
        if self._stored is None:
            return None
        group = store.open_to_read(self._path)
        if self._group not in group:
            raise ValueError(
                f"output {self._path} was written by save() and has no checkpoint to resume from. "
                "Start a new run with its last snapshot as the initial data."
            )
        self._require_same(self._stored.header)
        self.times, series = self._stored.t.tolist(), self._stored.series
        self.readings = [{n: each[i] for n, each in series.items()} for i in range(len(self.times))]
        self._shapes = {name: shape for name, shape in self._shapes.items() if name in series}
        self.status, self.earlier_stats = self._stored.status, self._stored.stats
        with reading(self._path):
            self._note = dict(group[self._group].attrs)
            index = self._note["slot"], slice(None), slice(None), *self._leaves, slice(None)
            state = native(group[f"{self._group}/state"].oindex[index])[self._present]
            if not np.isfinite(state).all():
                raise ValueError("part of its checkpoint is missing")
        if state.shape != state_shape:
            raise ValueError(
                f"output {self._path} is from another kind of problem: only one of the two has "
                "implicit terms, constraints or coefficients in t or u. Start a new run with its "
                "last snapshot as the initial data."
            )
        if not self._ranks.rank:
            for scrap in self._path.rglob("*.partial"):  # of writes that were cut short
                scrap.unlink()
        self._appender, self._resumed_at = Appender(self._path), self._note["t"]
        self._warn_if_nothing_changes(self._stored.header.settings)
        return Checkpoint(self._note["t"], state, self._note["memory"])

    def _warn_if_nothing_changes(self, old: dict[str, Any]) -> None:
        new = self._header.settings
        changed = [name for name in _ACCURACY if name in new and new[name] != old.get(name)]
        if changed and self.status == "finished" and new["t_end"] <= old["t_end"]:
            warn(
                f"output {self._path} has reached its end already, so the new {changed[0]} changes "
                "nothing. To compute it again, pass overwrite=True."
            )

    def _true_header(self, reached: float) -> Header:
        """With settings that hold for all of the store's data: the loosest that computed any."""
        if self._stored is None:
            return self._header
        old, new = self._stored.header.settings, self._header.settings
        if reached <= self._resumed_at:
            return replace(self._header, settings=old)
        loosest = {n: max(old[n], new[n]) for n in _ACCURACY if n in old and n in new}
        if self._resumed_at <= old["t_start"]:  # nothing had been computed
            old, loosest = {"t_start": old["t_start"]}, {}
        return replace(self._header, settings=old | new | loosest | {"t_start": old["t_start"]})

    def _require_same(self, stored: Header) -> None:
        def essentials(header: Header) -> dict[str, Any]:
            named = {
                n: getattr(header, n)
                for n in ("grid", "components", "ensemble", "dtype", "scalars")
            }
            return named | {name: header.settings[name] for name in ("method", "formulation")}

        pairs = zip(essentials(stored).items(), essentials(self._header).values(), strict=True)
        for (name, old), new in pairs:
            if old != new:
                raise ValueError(
                    f"output {self._path} is from a run with a different {name}: {old}, where this "
                    f"one has {new}. Resume with the same {name}, or write to another store."
                )

    def _keep(self, owned: np.ndarray) -> None:
        self._pending.append(owned)

    def commit(self, checkpoint: Checkpoint, status: str, stats: dict[str, Any]) -> None:
        if not self._ranks.rank:
            self._lock.require_held()
        reached = max(checkpoint.t, self.last if self._pending else -np.inf)
        attributes = self._true_header(reached).attributes(status, stats)
        try:
            if self._appender:
                self._write(self._appender, checkpoint, attributes)
            elif self._ranks.rank:
                self._write(Appender(self._ranks.broadcast(None)), checkpoint, attributes)
            else:  # a new store appears whole, and only then does an old one go
                with replacing(self._path) as draft:
                    self._create(draft)
                    self._write(Appender(self._ranks.broadcast(draft)), checkpoint, attributes)
        except OSError as error:
            error.add_note(
                f"Writing to {self._path} failed. What it held before is intact: make room or "
                "mend the cause, then go on with resume=True."
            )
            raise
        self._ranks.maximum(0)
        self._appender = self._appender or Appender(self._path)

    def _create(self, path: Path) -> None:
        shape, dtype = self._state_shape, self._header.dtype
        axes = list(self._header.domain.labels)
        leaves = (f"leaf_{name}" for name in axes[: len(self._leaves)])
        parts = "slot", "component", "member", *leaves, "point"
        names = [unused(f"state_{part}", axes) for part in parts]
        kinds: dict[str, Any] = {"outflow": dtype, "scalars": self._header.scalar_dtype}
        root = store.create(
            path, self._header, {n: np.empty((0, *s), kinds[n]) for n, s in self._shapes.items()}
        )
        chunks = (1, *store.chunks_for(shape, dtype))
        store.add_array(root.create_group(self._group), "state", (2, *shape), dtype, names, chunks)
        store.commit(root, {})

    def _write(
        self, appender: Appender, checkpoint: Checkpoint, attributes: dict[str, Any]
    ) -> None:
        count, first = len(self.times), len(self.times) - len(self._pending)
        moved = checkpoint.t != self._note.get("t")
        slot = (self._note.get("slot", 1) + moved) % 2
        with self._ranks.in_turn():
            lead = [np.arange(n) for n in self._header.shape[: -self._layout.domain.rank]]
            for i, owned in enumerate(self._pending, first):
                appender.write("u", [np.array([i]), *lead, *self._part.owned], owned)
            if moved:
                shape = *self._state_shape[:2], *map(len, self._leaves), self._state_shape[-1]
                state = np.zeros(shape, self._header.dtype)
                state[self._present] = checkpoint.state
                components, members, *_, points = map(np.arange, state.shape)
                index = [np.array([slot]), components, members, *self._leaves, points]
                appender.write(f"{self._group}/state", index, state)
        note = {"slot": slot, "t": checkpoint.t, "memory": checkpoint.memory}
        if not self._ranks.rank:
            if self._pending:
                appender.write("t", [np.arange(first, count)], np.array(self.times[first:]))
                appender.resize("t", count)
                appender.resize("u", count)
                variables = self._header.variables(stacked(self.readings[first:], self._shapes))
                for name, ((axis, *_), values) in variables.items():
                    if axis == "t":
                        appender.write(
                            name,
                            [np.arange(first, count), *map(np.arange, values.shape[1:])],
                            values,
                        )
                        appender.resize(name, count)
            appender.set_attributes(note, self._group)
            appender.set_attributes(attributes | {IDENTITY: appender.attributes()[IDENTITY]})
            appender.commit()
        self._note = note
        self._pending.clear()

    def solution(self, status: str, stats: dict[str, Any]) -> Solution:
        t = np.array(self.times[: len(self.times) - len(self._pending)])
        path = self._path
        u = None if self._ranks.rank else StoredSnapshots(path, store.open_to_read(path))
        header = self._true_header(max(self._note["t"], self.last))
        return Solution(t, u, header, status, stats, stacked(self.readings[: len(t)], self._shapes))


class StoreExistsError(FileExistsError, ValueError):
    """The store is there, and no argument says what to do about it."""
