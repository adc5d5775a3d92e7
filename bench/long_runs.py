"""Streamed runs: 20 kills and resumptions, and the memory of 100 and of 1,000 snapshots."""

import tempfile
from pathlib import Path

import numpy as np

from hpsgpu.cases import CASES
from tests.support import kills

from .tools import apart, peak_bytes, report


def streamed(count):
    with tempfile.TemporaryDirectory() as folder:
        times = np.linspace(0, 1, count)
        solution = CASES["heat"].run(t_eval=times, output=Path(folder) / "run.zarr")
        assert CASES["heat"].error(solution) < 1e-10
        return {"snapshots": count, "MB": solution.u.nbytes / 1e6, "peak MB": peak_bytes() / 1e6}


def killed(adaptive):
    with tempfile.TemporaryDirectory() as folder:
        resumed, held = kills.run_with_kills(Path(folder) / "run.zarr", adaptive, 250, kills=20)
        whole = kills.run(adaptive, 250)
        assert resumed.t.tolist() == whole.t.tolist()
        return {
            "steps": "adaptive" if adaptive else "fixed",
            "kills before the end": sum(count < 250 for count in held),
            "snapshots at the last kill": held[-1],
            "difference": float(np.abs(resumed.u - whole.u).max()),
        }


if __name__ == "__main__":
    report("kills", [killed(adaptive) for adaptive in (False, True)])
    report("streaming", [apart("bench.long_runs:streamed", count) for count in (100, 1000)])
