"""Choosing a backend, and what each way of lacking a GPU says."""

import os
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hpsgpu as hps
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
    ("machine", "message"),
    [
        ({"fault": "driver"}, "no working NVIDIA driver .* nvidia-smi"),
        ({"devices": 0}, "counts no device.*CUDA_VISIBLE_DEVICES"),
        ({"fault": "cublas"}, r"cannot run cuBLAS.*hpsgpu\[cuda12\]"),
        ({"memory": 0}, "no free memory.*End the programs"),
    ],
)
def test_each_fault_has_its_message_and_auto_takes_the_cpu(standin, machine, message):
    vars(standin.machine).update(machine)
    with pytest.raises(hps.BackendUnavailableError, match=message):
        used("cuda")
    assert used("auto") == "cpu"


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
    assert seen == {limit}


def test_a_serial_run_imports_no_extra():
    code = """
import sys
from hpsgpu.cases import CASES
CASES["heat"].run(2, 10, dt=0.5)
print(*{"mpi4py", "cupy", "matplotlib", "xarray", "zarr", "netCDF4"} & set(sys.modules))
"""
    assert python(code).strip() == ""
