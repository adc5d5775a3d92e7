"""Running Python in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
STANDIN = Path(__file__).parent / "standin"


def environment(*paths, **variables):
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (*paths, ROOT)))} | variables


def run(*command, paths=(), cwd=None, **variables):
    """The output of a command that must succeed."""
    done = subprocess.run(
        list(map(str, command)),
        env=environment(*paths, **variables),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, (done.stdout + done.stderr)[-2000:]
    return done.stdout


def python(code, *arguments, **options):
    return run(sys.executable, "-c", code, *arguments, **options)


def mpiexec(ranks):
    """The command that starts Python on `ranks` ranks, on this machine only."""
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    local = "-launcher", "fork", "-iface", "lo", "-hosts", "127.0.0.1"
    return [launcher, *local, "-n", str(ranks), sys.executable]
