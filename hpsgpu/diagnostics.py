"""What goes into a bug report: the environment, and a backend checked against the CPU."""

import importlib.metadata
import platform
import time

import numpy as np

from ._version import __version__
from .backend import describe_device, describe_kernels, host, select_backend
from .cases.trials import TRIALS

_PACKAGES = "numpy", "scipy", "array-api-compat"
_EXTRAS = "matplotlib", "xarray", "netCDF4", "zarr", "mpi4py"


def environment() -> str:
    """Versions, kernels, BLAS and device, one per line."""
    rows = {
        "hpsgpu": __version__,
        "python": f"{platform.python_version()} on {platform.platform()}",
    }
    for name in (*_PACKAGES, *_EXTRAS):
        try:
            rows[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            rows[name] = "not installed"
    rows |= {"kernels": describe_kernels(), "BLAS": host().describe(), "device": describe_device()}
    return "\n".join(f"{name:18}{value}" for name, value in rows.items())


def selftest(backend: str) -> bool:
    """Print how `backend` differs from the CPU and from exact solutions; true if all is well."""
    name = select_backend(backend).name
    print(f"{'on ' + name:32}{'from CPU':>10}{'from exact':>12}{'seconds':>9}")
    failures = 0
    for label, (trial, dtype) in TRIALS.items():
        start = time.perf_counter()
        try:
            found, exact = trial(backend=name, dtype=dtype)
            seconds = time.perf_counter() - start
            gap, error = (np.abs(found - other).max() for other in (trial(dtype=dtype)[0], exact))
            good = max(gap, error) < 1e-3 if dtype else gap < 1e-10 and error < 1e-6
            print(f"{label:32}{gap:10.1e}{error:12.1e}{seconds:9.2f}  {'ok' if good else 'FAILED'}")
        except Exception as failure:  # the report is worth more with the other trials in it
            good = False
            print(f"{label:32}FAILED with {type(failure).__name__}: {failure}")
        failures += not good
    print(f"\n{len(TRIALS) - failures} of {len(TRIALS)} passed on {name}.")
    if name == "cpu":
        print("No GPU took part.")
    return not failures
