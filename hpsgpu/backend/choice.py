"""From the `backend` argument to a backend."""

import os
import re
from functools import cache

from ..errors import BackendUnavailableError, warn
from .base import Backend
from .cpu import CPU
from .cuda import CUDA


@cache
def host() -> Backend:
    """The CPU backend."""
    return CPU()


@cache  # once per cause
def _announce_fallback(cause: str) -> None:
    warn(f"Running on the CPU, as HPSGPU_FALLBACK=cpu allows. {cause}")


def describe_device() -> str:
    """The default GPU, or why there is none."""
    try:
        return CUDA(None).describe()
    except BackendUnavailableError as error:
        return f"none. {error}"


def select_backend(name: str, turn: int | None = None) -> Backend:
    """The backend called `name`. Ranks that share a machine pass their `turn` at its GPUs."""
    match = re.fullmatch(r"cpu|auto|cuda(?::(\d+))?", name) if isinstance(name, str) else None
    if match is None:
        raise ValueError(f"backend must be 'cpu', 'cuda', 'cuda:N' or 'auto'; got {name!r}.")
    if name == "cpu":
        return host()
    try:
        return CUDA(int(match[1]) if match[1] else None, turn)
    except BackendUnavailableError as error:
        if name != "auto":
            if os.environ.get("HPSGPU_FALLBACK", "").strip().lower() != "cpu":
                raise
            _announce_fallback(str(error).partition(" To run without")[0])
        return host()
