"""How much memory a factorization takes, known before anything large is allocated."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..backend import Backend, Ranks, host
from ..spectral.grid import Grid
from .tree import Tree

REMEDY = "Use fewer leaves or a lower p, dtype='float32', or more machines through comm=."


@dataclass(frozen=True)
class Footprint:
    """Bytes on this rank."""

    stored: float  # the operators that are kept
    peak: float  # the most held at once during the build, those included


def footprint(tree: Tree, diagonalized: bool, lifted: int, itemsize: int) -> Footprint:
    """Follow the build without doing it. `lifted` counts the leaves at a Dirichlet wall."""
    layout, leaves = tree.layout, tree.groups[0]
    m, e, batches = layout.interior_size, layout.faces_size, leaves.batches.count
    if diagonalized:
        stored, passing = 2 * m * e + (m + e) * (layout.count if batches > 1 else 1), 3 * m * e
    else:
        stored, passing = batches * m * (m + e), (4 + layout.grid.ndim) * (m + e) ** 2
    stored += e * e * (lifted if batches > 1 else 1)
    dtn = {leaves: batches * e * e}
    peak = stored + dtn[leaves] + passing
    readers = Counter(child.group for group in tree.groups for child in group.children)
    for group in tree.groups[1:]:
        i, e = (faces.shape[1] * layout.face_size for faces in (group.interface, group.exterior))
        stored += group.batches.count * i * (i + 2 * e)
        dtn[group] = group.batches.count * e * e
        peak = max(peak, stored + sum(dtn.values()) + 2 * i * (i + e))
        readers.subtract(child.group for child in group.children)
        dtn = {group: size for group, size in dtn.items() if readers[group]}
    return Footprint(stored * itemsize, peak * itemsize)


def state_bytes(grid: Grid, ranks: Ranks, dtype: np.dtype) -> float:
    """The size of one scalar field on this rank."""
    return math.prod(grid.shape) * dtype.itemsize / ranks.size


def require_room(
    backend: Backend, ranks: Ranks, needed: float, what: str, remedy: str = REMEDY
) -> None:
    """Raise `MemoryError` unless every rank on this machine can have `needed` bytes."""
    if needed > 1e7:  # asking takes longer than a small solve
        backend.require_memory(
            needed * (1 if backend.is_device else ranks.neighbours), what, remedy
        )


def require_room_to_plan(grid: Grid, ranks: Ranks) -> None:
    """Planning holds indices and coefficients on the host: several numbers per point."""
    needed = 8 * state_bytes(grid, ranks, np.dtype(float))
    require_room(
        host(), ranks, needed, f"Even to set up {grid}, with {math.prod(grid.shape):,} points,"
    )
