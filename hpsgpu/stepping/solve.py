"""`solve`: its arguments, and the parts that it puts together."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import real_number
from ..backend import Array, select_ranks
from ..errors import warn
from ..model.precision import Precision
from ..model.problem import Problem
from ..model.sampling import ComplexValuesError
from ..results.header import Header
from ..results.sink import InMemory, Sink
from ..results.solution import Solution
from ..results.stream import Stream
from .control import Control, EqualSteps, FactorCache, Ladder
from .history import history_length
from .methods import DEFAULT_METHOD
from .progress import progress_bar
from .run import Run
from .schedule import Schedule, require_distinct
from .setup import Setup


def solve(
    problem: Problem,
    t_span: Any,
    dt: float | None = None,
    *,
    t_eval: Any = None,
    method: str = DEFAULT_METHOD,
    formulation: str = "corrected",
    backend: str = "cpu",
    dtype: Any = None,
    rtol: float = 1e-6,
    atol: float = 1e-9,
    discontinuities: Any = (),
    stop_when: Callable[..., Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
    comm: Any = None,
) -> Solution:
    """Solve a time-dependent problem.

    Args:
        problem: The problem.
        t_span: `(t0, t1)`, or `t1` alone to start from 0.
        dt: The steps are the largest equal ones, not above `dt`, that fit the span (or each
            stretch between discontinuities). `None` adapts them to `rtol` and `atol`.
        t_eval: The output times, met exactly whatever the steps. By default `(t0, t1)`.
        method: `"ARK3(2)4L[2]SA"`, `"ARK4(3)6L[2]SA"`, `"ARK4(3)7L[2]SA"`, `"ARK5(4)8L[2]SA"`,
            `"ARK5(4)8L[2]SAb"` or `"backward-euler"`.
        formulation: `"corrected"`, `"stage"` or `"slope"`.
        backend: `"cpu"`, `"cuda"`, `"cuda:N"` or `"auto"`.
        dtype: By default float64, or complex128 if anything is complex; or float32 or complex64.
        rtol: An adaptive step's error, relative to the largest value of each component.
        atol: Its absolute error, in the units of `u`.
        discontinuities: Times at which the source or a boundary value jumps.
        stop_when: A function of `t, u`, called after each step with the state on the grid.
            True ends the run, with that state as the last snapshot.
        output: The path of a `.zarr` store that snapshots and checkpoints stream to.
        resume: Continue from `output`, if it exists.
        overwrite: Replace `output`, if it is a store of ours.
        progress: Show a bar. By default in a terminal or notebook, after two seconds.
        comm: An mpi4py communicator whose ranks each take a subtree.

    Raises:
        DivergenceError: If the solution stops being finite; it holds the snapshots so far.
        MemoryError: If the run would not fit, before it starts.
    """
    ranks, precision = select_ranks(comm), Precision(dtype)
    while True:
        try:
            with ranks.together():
                setup = Setup(problem, method, formulation, backend, precision, ranks)
                schedule = Schedule(t_span, t_eval, discontinuities)
                settings = {"method": method, "formulation": formulation}
                settings |= _step_settings(setup, schedule, dt, rtol, atol)
                test = None if stop_when is None else _stop_test(stop_when)
                sink = _sink(setup, schedule, output, resume, overwrite)
                with (
                    setup.layout.backend.working(),
                    progress_bar(schedule, False if ranks.rank else progress) as report,
                ):
                    return _prepare(setup, schedule, settings, sink, test, report).finish()
        except ComplexValuesError:
            # A function that was real at first has turned complex.
            if dtype is not None or output is not None:
                raise
            precision = Precision(dtype := precision.complex)


def _step_settings(
    setup: Setup, schedule: Schedule, dt: Any, rtol: Any, atol: Any
) -> dict[str, Any]:
    tolerances = {"rtol": real_number(rtol, "rtol"), "atol": real_number(atol, "atol")}
    if min(tolerances.values()) < 0 or max(tolerances.values()) == 0:
        raise ValueError(f"rtol and atol must not be negative, nor both 0; got {rtol} and {atol}.")
    span = {"t_start": schedule.start, "t_end": schedule.end}
    if dt is not None:
        dt = real_number(dt, "dt", above=0)
        require_distinct(dt, max(abs(schedule.start), abs(schedule.end)))
        return span | {"dt": dt}
    if setup.tableau.embedded is None:
        raise ValueError(
            "method='backward-euler' has no error estimate to adapt its steps to. "
            "Give dt, or use one of the ARK methods."
        )
    return span | tolerances


def _stop_test(stop_when: Any) -> Callable[[float, Array], bool]:
    """Like other functions it is bound by name; failing that, it is called as `(t, u)`."""
    try:
        signature = inspect.signature(stop_when)
        required = {name for name, p in signature.parameters.items() if p.default is p.empty}
        names = signature.parameters.keys() & {"t", "u"} if required <= {"t", "u"} else None
        if names is None:
            signature.bind(0, 0)
    except (TypeError, ValueError):
        raise TypeError(f"stop_when must be a function of t and u, got {stop_when!r}.") from None

    def test(t: float, u: Array) -> bool:
        offered = {"t": t, "u": u}
        verdict = stop_when(t, u) if names is None else stop_when(**{n: offered[n] for n in names})
        if getattr(verdict, "size", 1) != 1:
            raise ValueError(
                f"stop_when returned an array of shape {verdict.shape}, where one truth value is "
                "expected. Reduce it, as in `lambda t, u: u.max() > 1`."
            )
        return bool(verdict)

    return test


def _sink(setup: Setup, schedule: Schedule, output: Any, resume: bool, overwrite: bool) -> Sink:
    if output is not None:
        return Stream(setup.layout, output, resume, overwrite)
    if resume or overwrite:
        raise ValueError("resume and overwrite apply to a store: give output='name.zarr' too.")
    return InMemory(
        setup.layout, len(schedule.outputs), setup.problem.shape, setup.precision.of(False)
    )


def _prepare(
    setup: Setup,
    schedule: Schedule,
    settings: dict[str, Any],
    sink: Sink,
    stop_when: Callable[[float, Array], bool] | None,
    report: Callable[[float], None],
) -> Run:
    problem, layout = setup.problem, setup.layout
    window = schedule.window(*schedule.stretches(schedule.start)[0])
    kept = 2 * history_length(setup.tableau.order) if len(schedule.outputs) > 2 else 0
    scheme, initial = setup.build(schedule.start, window, kept)
    header = Header(
        problem.grid, problem.components, problem.ensemble, scheme.equation.dtype, settings
    )
    checkpoint = sink.open(header, scheme.state.shape)

    sharers = 1 if layout.backend.is_device else layout.ranks.neighbours
    spare = (
        layout.backend.free_bytes() / sharers
        - setup.needed
        - sink.reserved * (not layout.backend.is_device)
    )
    cache = FactorCache(scheme, room=spare / 2)
    if "dt" in settings:
        control: Control = EqualSteps(scheme, schedule, cache, settings["dt"])
    else:
        control = Ladder(scheme, schedule, cache, settings["rtol"], settings["atol"])
    run = Run(scheme, control, schedule, sink, stop_when, report)
    if checkpoint is None:
        run.start(initial)
    else:
        run.resume(checkpoint, _served(schedule, np.array(sink.times), checkpoint.t))
    return run


def _served(schedule: Schedule, stored: np.ndarray, checkpoint: float) -> int:
    """How many of the outputs lie behind a store with snapshots at the times `stored`."""
    reached = max(checkpoint, stored.max(initial=-math.inf))
    slack = max(1e-12 * (schedule.end - schedule.start), schedule.slack(reached))
    if not schedule.start - slack <= reached <= schedule.end + slack:
        raise ValueError(
            f"output has reached t = {reached:g}, outside t_span ({schedule.start:g}, "
            f"{schedule.end:g}). To resume it, give a span that includes that time."
        )
    behind = schedule.targets[schedule.targets <= reached + slack]
    following = np.append(stored, math.inf)[stored.searchsorted(behind - slack)]
    lost = behind[following > behind + slack]
    if lost.size:
        warn(
            f"output has passed t = {reached:g} with no snapshot at {lost.size} of the times in "
            f"t_eval, the first being {lost[0]:g}. They are left out; overwrite=True starts afresh."
        )
    return len(behind)
