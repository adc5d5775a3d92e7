"""Tests that take `backend` run on the CPU and on "cuda".

"cuda" is the GPU where there is one, and otherwise the strict stand-in of `support/standin`.
`--standin` uses that even beside a GPU, for the tests that count transfers and launches.
"""

import gc
import os
import subprocess
import sys
from functools import partial

import pytest
from hypothesis import HealthCheck, Phase, settings

from tests.support.processes import STANDIN

# Test processes already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.pop("HPSGPU_FALLBACK", None)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    phases=[
        Phase.explicit,
        Phase.generate,
    ],  # shrinking a seed takes minutes and simplifies nothing
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--standin", action="store_true", help="use the CuPy stand-in beside a GPU")


def pytest_configure(config):
    probe = [sys.executable, "-c", "import cupy; assert cupy.cuda.runtime.getDeviceCount()"]
    config.has_gpu = (
        not config.getoption("standin")
        and not subprocess.run(probe, capture_output=True).returncode
    )
    if not config.has_gpu:
        sys.path.insert(0, str(STANDIN))


def pytest_collection_finish():
    gc.freeze()  # or each full collection would go through all modules and tests again


def pytest_report_header(config):
    return f'backend "cuda": {"a GPU" if config.has_gpu else "the stand-in, no GPU"}'


@pytest.fixture(params=["cpu", "cuda"])
def backend(request):
    return request.param


@pytest.fixture(params=["hps", "separable"])
def solver(request):
    return request.param


@pytest.fixture
def each_solver(solver, monkeypatch):
    """`solve` takes each solver in turn."""
    import hpsgpu  # not before the limit on BLAS's threads is set

    monkeypatch.setattr(hpsgpu, "solve", partial(hpsgpu.solve, solver=solver))


@pytest.fixture
def binary_tree(monkeypatch):
    """Every merge joins two boxes, however small the grid."""
    for name in ("_AT_ONCE", "_FEW", "_FOURFOLD_ON_HOST", "_FOURFOLD_ON_DEVICE"):
        monkeypatch.setattr(f"hpsgpu.direct.hps.solver.{name}", 0)


@pytest.fixture
def cupy_paths(request):
    """Where another process finds the CuPy that these tests use."""
    return (
        os.environ.get("PYTHONPATH", "").split(os.pathsep) if request.config.has_gpu else [STANDIN]
    )


@pytest.fixture
def standin(request):
    """The stand-in, with its counts at zero and its machine put right afterwards."""
    if request.config.has_gpu:
        pytest.skip("counts need the stand-in: pass --standin")
    import cupy

    cupy.machine.current = 0
    settings = "fault", "memory", "devices", "limit", "busy", "stream", "current"
    before = {name: getattr(cupy.machine, name) for name in settings}
    cupy.counts.clear()
    cupy.copied.clear()
    yield cupy
    vars(cupy.machine).update(before)
