"""What the checks add to a run, by clocks round each of them: `python -m bench.checks [RUN...]`."""

import sys
import time
from collections import Counter
from functools import partial, wraps

import numpy as np

from hpsgpu.cases import CASES
from hpsgpu.discrete.equation import Equation
from hpsgpu.discrete.guards import Guard
from hpsgpu.discrete.probes import Probes
from hpsgpu.drivers.choice import Choice
from hpsgpu.drivers.pollution import PollutionWatch
from hpsgpu.drivers.resolution import ResolutionWatch, SnapshotWatch
from hpsgpu.drivers.run import Run
from hpsgpu.drivers.watches import DataWatch, StepWatch
from hpsgpu.iterative.confinement import Confinement
from hpsgpu.iterative.stiffness import StiffnessCheck
from hpsgpu.model.sampling import Sampler
from hpsgpu.stepping import consistency, iterated
from hpsgpu.stepping.peaks import CapacityPeaks
from hpsgpu.stepping.scheme import Scheme

from . import runs
from .tools import report, timed

CHECKS = {
    "error in space": {
        ResolutionWatch: ["check", "check_initial", "check_totals"],
        SnapshotWatch: ["check", "catch_up"],
        PollutionWatch: ["__init__", "sample", "report"],
    },
    "data": {
        DataWatch: ["__init__", "probe", "report"],
        Equation: ["probe_initial", "check_function", "warn_of_dropped_values"],
        Probes: ["sample"],  # with the values of a steady source, which a run needs anyway
        Sampler: ["try_out"],
        iterated: ["require_well_posed", "require_solvable_constraints", "require_compatible"],
        consistency: ["require_compatible"],
    },
    "steps": {
        Run: ["_size"],
        StepWatch: ["begin", "check"],
        CapacityPeaks: ["__init__", "missed"],
        Guard: ["require", "margin", "fault"],
        Confinement: ["__init__", "begin_step"],
        StiffnessCheck: ["escape"],
        Scheme: ["learn_cancellation"],
    },
}
# The set-up for the faces falls to whoever needs them first, but the last snapshot needs it too.
NEEDED = {Choice: ["faces"]}


class Clock:
    """The seconds in each kind of check. One inside another counts for the inner one."""

    def __init__(self):
        self.seconds, self._kind, self._since = Counter(), None, 0
        for kind, classes in (CHECKS | {None: NEEDED}).items():
            for owner, names in classes.items():
                for name in names:
                    setattr(owner, name, self._timing(kind, getattr(owner, name)))

    def _switch(self, kind):
        now, before = time.perf_counter(), self._kind
        if before:
            self.seconds[before] += now - self._since
        self._kind, self._since = kind, now
        return before

    def _timing(self, kind, check):
        @wraps(check)
        def timing(*arguments, **named):
            outer = self._switch(kind)
            try:
                return check(*arguments, **named)
            finally:
                self._switch(outer)

        return timing


def main():
    works = {name: partial(case.run, progress=False) for name, case in CASES.items()}
    works |= {run.__name__: run()[0] for run in (runs.line, runs.quench, runs.varying, runs.cube)}
    for name in ("heat", "convection-diffusion"):
        case = CASES[name]
        times = np.arange(0, case.t_end + case.dt / 2, case.dt)
        works[f"{name}, each step kept"] = partial(works[name], t_eval=times)
    clock, rows = Clock(), []
    for name in sys.argv[1:] or works:
        clock.seconds.clear()
        whole = timed(works[name])[0]
        if (repeats := int(4 / whole)) > 1:  # the first of the short ones only warms the caches
            clock.seconds.clear()
            whole = sum(timed(works[name])[0] for _ in range(repeats))
        rest = whole - clock.seconds.total()
        rows.append(
            {"run": name, "seconds": whole / max(repeats, 1)}
            | {f"{kind}, %": 100 * clock.seconds[kind] / rest for kind in CHECKS}
            | {"all, %": 100 * (whole / rest - 1)}
        )
    report("checks", rows)


if __name__ == "__main__":
    main()
