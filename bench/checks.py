"""What the checks add to a run, by clocks round each of them: `python -m bench.checks [RUN...]`."""

import sys
import time
from collections import Counter
from functools import partial, wraps

from hpsgpu.cases import CASES
from hpsgpu.discrete.guards import Guard
from hpsgpu.discrete.probes import Probes
from hpsgpu.drivers.pollution import PollutionWatch
from hpsgpu.drivers.resolution import ResolutionWatch
from hpsgpu.drivers.watches import DataWatch, StepWatch
from hpsgpu.model.sampling import Sampler
from hpsgpu.stepping.peaks import CapacityPeaks

from . import runs
from .tools import report, timed

CHECKS = {
    "error in space": {
        ResolutionWatch: ["check", "check_initial"],
        PollutionWatch: ["sample", "report"],
    },
    "data": {
        DataWatch: ["__init__", "probe", "report"],
        Probes: ["check_function", "check_array", "_misfit"],
        Sampler: ["try_out"],
    },
    "steps": {
        StepWatch: ["begin", "check"],
        CapacityPeaks: ["missed"],
        Guard: ["require", "margin"],
    },
}
GALLERY = (
    "allen-cahn",
    "radiating-billet",
    "freezing-ground",
    "stiff-pair",
    "heat-sink",
    "layered-wall",
)


class Clock:
    """The seconds in each kind of check. One inside another counts for the outer one."""

    def __init__(self):
        self.seconds, self._is_running = Counter(), False
        for kind, classes in CHECKS.items():
            for owner, names in classes.items():
                for name in names:
                    setattr(owner, name, self._timing(kind, getattr(owner, name)))

    def _timing(self, kind, check):
        @wraps(check)
        def timing(*arguments, **named):
            if self._is_running:
                return check(*arguments, **named)
            self._is_running, start = True, time.perf_counter()
            try:
                return check(*arguments, **named)
            finally:
                self.seconds[kind] += time.perf_counter() - start
                self._is_running = False

        return timing


def main():
    works = {run.__name__: run()[0] for run in runs.RUNS}
    works |= {name: partial(CASES[name].run, progress=False) for name in GALLERY}
    clock, rows = Clock(), []
    for name in sys.argv[1:] or works:
        repeats = max(1, int(2 / timed(works[name])[0]))
        clock.seconds.clear()
        whole = sum(timed(works[name])[0] for _ in range(repeats))
        rest = whole - clock.seconds.total()
        rows.append(
            {"run": name, "seconds": whole / repeats}
            | {f"{kind}, %": 100 * clock.seconds[kind] / rest for kind in CHECKS}
            | {"all, %": 100 * (whole / rest - 1)}
        )
    report("checks", rows)


if __name__ == "__main__":
    main()
