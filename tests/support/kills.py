"""A streamed run that is killed again and again. Run as a program, this is that run."""

import subprocess
import sys
import time
import warnings

import numpy as np

import hpsgpu as hps
from tests.support.problems import SQUARE, busy
from tests.support.processes import environment


def run(adaptive, snapshots, **options):
    dt = None if adaptive else 0.013
    with warnings.catch_warnings(action="ignore", category=hps.ResolutionWarning):
        times = np.linspace(0, 0.03 * snapshots, snapshots)
        problem = busy(hps.Grid(SQUARE, 2, 8))
        return hps.solve(problem, times[-1], dt, t_eval=times, rtol=1e-5, **options)


def run_with_kills(path, adaptive, snapshots, kills, seed=0):
    """The finished store, and how many snapshots it held after each SIGKILL."""
    command = [sys.executable, "-m", __name__, str(path), str(int(adaptive)), str(snapshots)]
    held = []
    for delay in np.random.default_rng(seed).uniform(0, 0.3, kills):
        with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            time.sleep(delay)
            process.kill()
        held.append(len(hps.load(path).t))
    return run(adaptive, snapshots, output=path, resume=True), held


if __name__ == "__main__":
    path, adaptive, snapshots = sys.argv[1:]
    run(
        int(adaptive), int(snapshots), output=path, resume=True, stop_when=lambda: print(flush=True)
    )
