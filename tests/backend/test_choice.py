"""Choosing a backend, and what each way of lacking a GPU says."""

import contextlib
import os
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hpsgpu as hps
from hpsgpu.backend import describe_device, select_backend
from hpsgpu.backend.cgroups import cpu_quota
from hpsgpu.backend.threads import TEAM
from tests.support.problems import SQUARE, growth
from tests.support.processes import python


def used(backend):
    return hps.solve(growth(), 1, 0.5, backend=backend).stats["backend"]


def test_names(standin):
    assert list(map(used, ["cpu", "cuda", "cuda:1", "auto"])) == [
        "cpu",
        "cuda",
        "cuda:1",
        "cuda",
    ]
    assert standin.machine.current == 0


@pytest.mark.parametrize(
    ("machine", "message", "has_gpu"),
    [
        ({"fault": "driver"}, "no working NVIDIA driver .* nvidia-smi", False),
        ({"fault": "driver", "driver": 11080}, "update the driver", True),
        ({"devices": 0}, "counts no device.*CUDA_VISIBLE_DEVICES", False),
        ({"fault": "cublas"}, r"cannot run cuBLAS.*hpsgpu\[cuda12\]", True),
        ({"memory": 0}, "no free memory.*End the programs", True),
        ({"devices": 1, "busy": 0}, "device 0 cannot be opened.*busy", True),
    ],
)
def test_each_fault_has_its_message_and_auto_takes_the_cpu(
    standin, monkeypatch, machine, message, has_gpu
):
    for name, value in machine.items():
        monkeypatch.setattr(standin.machine, name, value)
    with pytest.raises(hps.BackendUnavailableError, match=message):
        used("cuda")
    warns = pytest.warns(RuntimeWarning, match=f"Running on the CPU.*{message}")
    with warns if has_gpu else contextlib.nullcontext():
        assert used("auto") == "cpu"


@pytest.mark.parametrize(("busy", "turn", "name"), [(0, None, "1"), (1, 1, "2"), (2, 5, "0")])
def test_auto_takes_the_next_device_where_one_is_busy(standin, busy, turn, name):
    standin.machine.devices, standin.machine.busy = 3, busy
    assert select_backend("auto", turn).name == f"cuda:{name}"


def test_a_report_names_the_device_that_auto_takes(standin):
    standin.machine.busy = 0
    assert "(device 1," in describe_device()


def test_a_wrong_device_number(standin):
    with pytest.raises(hps.BackendUnavailableError, match=r"no CUDA device 5.* shows 2"):
        used("cuda:5")


def test_too_little_device_memory(standin):
    standin.machine.memory = standin.machine.live + 10**7
    operator = hps.Operator(lambda x, y: 1 + x * y)
    with pytest.raises(MemoryError, match=r"GB of device memory on cuda.*float32"):
        hps.factorize(hps.Grid(SQUARE, 8, 16), operator, hps.Dirichlet(0), backend="cuda")


def test_without_cupy_the_fallback_warns_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(
        hps.BackendUnavailableError, match=r"CuPy is not installed.*hpsgpu\[cuda13\]"
    ):
        used("cuda")
    assert used("auto") == "cpu"
    monkeypatch.setenv("HPSGPU_FALLBACK", "cpu")
    with pytest.warns(RuntimeWarning, match="Running on the CPU") as caught:
        assert [used("cuda"), used("cuda:1")] == ["cpu", "cpu"]
    assert len(caught) == 1


@pytest.mark.parametrize("limit", [1, 2])
def test_thread_limits_are_honoured_and_left_as_they_were(limit):
    seen = set()
    with threadpool_limits(limit):
        before, variables = threadpool_info(), dict(os.environ)
        hps.solve(growth(), 1, 0.5, stop_when=lambda: seen.add(TEAM.size))
        with pytest.raises(ZeroDivisionError):
            hps.solve(growth(), 1, 0.5, stop_when=lambda: 1 / 0)
        assert (threadpool_info(), dict(os.environ)) == (before, variables)
    assert seen == {min(limit, cpu_quota())}


def test_a_serial_run_imports_no_extra():
    code = """
import sys
from hpsgpu.cases import CASES
CASES["heat"].run(2, 10, dt=0.5)
print(*{"mpi4py", "cupy", "matplotlib", "xarray", "zarr", "netCDF4"} & set(sys.modules))
"""
    assert python(code).strip() == ""
