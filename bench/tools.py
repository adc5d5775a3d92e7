"""Timing, memory, child processes and reports."""

import importlib
import json
import os
import platform
import re
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
OUT = ROOT / "bench" / "out"
FIGURES = ROOT / "docs" / "figures"
CORES = len(os.sched_getaffinity(0))


def timed(work):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def typical(work, seconds=1.5, least=5):
    """The median seconds per call, after a call to warm up."""
    work()
    times = []
    while len(times) < least or sum(times) < seconds:
        times.append(timed(work)[0])
    return float(np.median(times))


def peak_bytes():
    """This process's largest resident size so far."""
    # Not getrusage: a child starts with its parent's figure.
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def apart(function, *arguments, timeout=None, launcher=(sys.executable,), threads=None):
    """`function(*arguments)` in a new process; `None` if it runs out of time or memory.

    `function` is named as "module:name", and takes and returns what JSON can hold.
    """
    limits = {} if threads is None else {"OPENBLAS_NUM_THREADS": str(threads)}
    command = [*launcher, "-m", "bench.tools", function, json.dumps(arguments)]
    try:
        done = subprocess.run(
            command, cwd=ROOT, env=os.environ | limits, timeout=timeout, capture_output=True
        )
    except subprocess.TimeoutExpired:
        return None
    if re.search(rb"MemoryError|bad_alloc|RESOURCE_EXHAUSTED", done.stderr):
        return None
    if done.returncode:
        raise RuntimeError(f"{function}{arguments} failed:\n{done.stderr.decode()}")
    return json.loads(done.stdout.splitlines()[-1])


def in_turns(function, calls, rounds=9, packages=None):
    """Time a piece of work for each list of arguments in `calls`, each in a process of its own.

    The processes take turns, the others being suspended, so that all meet the same drift in the
    machine's speed. `function` returns a dict, and the work. `packages` has for each call the
    folder to import hpsgpu from.

    Returns:
        The dicts, with the seconds per call in each round as "turns", and their median as
        "seconds".
    """
    processes, results = [], []
    try:
        for arguments, folder in zip(calls, packages or [ROOT] * len(calls), strict=True):
            paths = {"PYTHONPATH": os.pathsep.join(map(str, (folder, ROOT)))}
            command = [sys.executable, "-P", "-m", "bench.tools", "bench.tools:serve"]
            pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
            command.append(json.dumps([function, *arguments]))
            processes.append(subprocess.Popen(command, env=os.environ | paths, text=True, **pipes))
            results.append(_ask(processes[-1]))
        times = [[_ask(process) for process in processes] for _ in range(rounds)]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    pairs = zip(results, np.transpose(times), strict=True)
    return [
        result | {"seconds": float(np.median(own)), "turns": own.tolist()} for result, own in pairs
    ]


def _ask(process):
    process.send_signal(signal.SIGCONT)
    print(file=process.stdin, flush=True)
    answer = json.loads(process.stdout.readline())
    process.send_signal(signal.SIGSTOP)
    return answer


def serve(function, *arguments):
    """The other end of `in_turns`."""
    answer, work = named(function)(*arguments)
    for _ in sys.stdin:
        print(json.dumps(answer or _turn(work)), flush=True)
        answer = None


def _turn(work):
    seconds = timed(work)[0]
    return seconds if seconds > 0.3 else typical(work, 0.3, 3)


def named(function):
    """The function that is named as "module:name"."""
    module, _, name = function.partition(":")
    return getattr(importlib.import_module(module), name)


def race(works, seconds=4):
    """The median seconds per call of several pieces of work that take turns in this process."""
    times, end = [], time.perf_counter() + seconds
    while len(times) < 5 or time.perf_counter() < end:
        times.append([typical(work, 0.05, 2) for work in works])
    return np.median(times, axis=0).tolist()


def cap_memory(gigabytes):
    """Have allocations fail, where the system would end the process."""
    resource.setrlimit(resource.RLIMIT_DATA, (int(gigabytes * 1e9),) * 2)


def exponent(sizes, values):
    """The slope of a straight line through the logarithms."""
    return float(np.polyfit(np.log(sizes), np.log(values), 1)[0])


def hardware():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{CORES} cores of {model[1] if model else platform.machine()}"


def report(name, rows, where=None):
    """Print a list of dicts as a Markdown table, and keep it as `out/name.json`."""

    def cell(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if 999 < abs(value) < 1e9 else f"{value:.3g}"
        return "-" if value is None else f"{value:,}" if type(value) is int else str(value)

    where = where or hardware()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([cell(r.get(c)) for c in columns] for r in rows)]
    print(f"\n{name}, on {where}\n")
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)
    OUT.mkdir(exist_ok=True)
    (OUT / f"{name}.json").write_text(json.dumps({"hardware": where, "rows": rows}, indent=1))


def panels(rows, columns, width=4.4, height=3.4):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, np.ravel(figure.subplots(rows, columns))


def keep(figure, name, folder=FIGURES):
    """Save a figure as a PNG of 256 colours, which is a third of the size."""
    from PIL import Image

    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := folder / f"{name}.png", dpi=90)
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)
    print("drew", path.relative_to(ROOT), flush=True)


if __name__ == "__main__":
    result = named(sys.argv[1])(*json.loads(sys.argv[2]))
    if result is not None:
        print(json.dumps(result))
