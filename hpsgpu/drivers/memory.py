"""Refusing what cannot fit, before anything large is allocated."""

from __future__ import annotations

import math

import numpy as np

from ..backend import Backend, Ranks, host
from ..geometry.domain import Domain
from ..geometry.layout import Layout

REMEDY = "Use fewer leaves or a lower p, factor_dtype='float32', or more machines through comm=."


def state_bytes(domain: Domain, ranks: Ranks, dtype: np.dtype) -> float:
    """The size of one scalar field on this rank."""
    return math.prod(domain.shape) * dtype.itemsize / ranks.size


def require_room(
    backend: Backend, ranks: Ranks, needed: float, what: str, remedy: str = REMEDY
) -> None:
    """Raise `MemoryError` unless every rank on this machine can have `needed` bytes."""
    if needed > 1e7 or (
        backend.is_device and needed > 1e6
    ):  # asking takes longer than a small solve
        sharers = 1 if backend.is_device else ranks.neighbours
        backend.require_memory(needed * sharers, what, remedy)


def require_room_to_plan(domain: Domain, ranks: Ranks) -> None:
    """Planning holds indices and coefficients on the host: several numbers per point."""
    needed = 8 * state_bytes(domain, ranks, np.dtype(float))
    what = f"Even to set up {domain}, with {math.prod(domain.shape):,} points,"
    require_room(host(), ranks, needed, what)


def free_bytes(layout: Layout) -> float:
    """This rank's share of the backend's free memory."""
    sharers = 1 if layout.backend.is_device else layout.ranks.neighbours
    return layout.backend.free_bytes() / sharers
