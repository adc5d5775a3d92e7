"""From the `backend` argument to a backend."""

import os
import re
from functools import cache

from ..errors import BackendUnavailableError, warn
from .base import Backend
from .cpu import CPU
from .cuda import CUDA, first_usable, has_gpu


@cache
def host() -> Backend:
    """The CPU backend."""
    return CPU()


@cache  # once per cause
def _announce_fallback(cause: str) -> None:
    warn(f"Running on the CPU, as HPSGPU_FALLBACK=cpu allows. {cause}")


def describe_device() -> str:
    """The GPU that "auto" takes, or why there is none."""
    try:
        return first_usable().describe()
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
        if name == "auto":
            return first_usable(turn)
        return CUDA(int(match[1]) if match[1] else None, turn)
    except BackendUnavailableError as error:
        cause = str(error).partition(" To run without")[0]
        if name != "auto":
            if os.environ.get("HPSGPU_FALLBACK", "").strip().lower() != "cpu":
                raise
            _announce_fallback(cause)
        elif has_gpu():
            warn(
                f"Running on the CPU, since no GPU of this machine can be used. {cause} "
                'With backend="cpu" there is no warning.'
            )
        return host()
