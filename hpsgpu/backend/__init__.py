"""Where arrays live and how they travel. Nothing outside this folder knows CuPy or MPI."""

from .base import Array, Backend, Rates, on_device, to_host
from .choice import describe_device, host, select_backend
from .cuda import at_home
from .pickling import Portable
from .ranks import Ranks, select_ranks

__all__ = [
    "Array",
    "Backend",
    "Portable",
    "Ranks",
    "Rates",
    "at_home",
    "describe_device",
    "host",
    "on_device",
    "select_backend",
    "select_ranks",
    "to_host",
]
