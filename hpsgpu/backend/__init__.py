"""Where arrays live and how they travel. Nothing outside this folder knows CuPy or MPI."""

from .base import Array, Backend, Rates, clip, on_device, to_host
from .choice import describe_device, host, select_backend
from .compiled import describe_kernels
from .cuda import at_home
from .pickling import Portable
from .program import Direct, Program, Routines, Step, run, run_as_planned
from .ranks import Ranks, select_ranks
