"""Refusing what cannot fit, before anything large is allocated."""

import math

import numpy as np

from ..backend import Ranks, host
from ..geometry.base import Geometry
from ..geometry.layout import Layout

_WORTH_ASKING = 3e7  # bytes on the host: less than Python and NumPy take. Asking costs 1 ms.
_REMEDY = "Use fewer leaves or a lower p, factor_dtype='float32', or more machines through comm=."


def state_bytes(domain: Geometry, ranks: Ranks, dtype: np.dtype) -> float:
    """The size of one scalar field on this rank."""
    return math.prod(domain.shape) * dtype.itemsize / ranks.size


def require_room(layout: Layout, needed: float, what: str, remedy: str = _REMEDY) -> None:
    """Raise `MemoryError` unless every rank on this machine can have `needed` bytes."""
    if needed > (1e6 if layout.backend.is_device else _WORTH_ASKING):
        layout.backend.require_memory(needed * layout.sharers, what, remedy)


def require_room_to_plan(domain: Geometry, ranks: Ranks) -> None:
    """Planning holds indices and coefficients on the host: several numbers per point."""
    if (needed := 8 * state_bytes(domain, ranks, np.dtype(float))) > _WORTH_ASKING:
        what = f"Even to set up {domain}, with {math.prod(domain.shape):,} points,"
        host().require_memory(needed * ranks.neighbours, what, _REMEDY)
