"""`solve`: its arguments, and the parts that it puts together."""

import inspect
import math
import os
from collections.abc import Callable
from typing import Any, cast

from .._checks import real_number
from ..backend import Array, select_ranks
from ..direct.separable.costs import Workload
from ..geometry.layout import Layout
from ..model.entries import ComplexValuesError
from ..model.precision import Precision
from ..model.problem import Problem, statement_of
from ..results.header import Header
from ..results.sink import InMemory, Sink
from ..results.solution import Solution
from ..results.stream import Stream
from ..stepping.control import DEFAULT_ATOL, Tolerance
from ..stepping.methods import DEFAULT_METHOD
from ..stepping.schedule import Schedule, require_distinct
from .choice import Choice
from .epochs import solve_refining
from .events import Event
from .launch import Launch
from .progress import progress_bar
from .refiner import checked_tolerance
from .setup import Setup, plan_layout

_DEFAULT_RTOL = 1e-6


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
    rtol: float | None = None,
    atol: float | None = None,
    discontinuities: Any = (),
    stop_when: Callable[..., Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
    comm: Any = None,
    max_step: float = math.inf,
    solver: str = "auto",
    factor_dtype: Any = None,
    refine: float | None = None,
    until: Callable[..., Any] | None = None,
) -> Solution:
    """Solve a time-dependent problem.

    Args:
        problem: The problem.
        t_span: `(t0, t1)`, or `t1` alone to start from 0.
        dt: The steps are the largest equal ones, not above `dt`, that fit the span (or each
            interval between discontinuities). `None` adapts them to `rtol` and `atol`.
        t_eval: The output times, met exactly whatever the steps. By default `(t0, t1)`.
        method: `"ARK3(2)4L[2]SA"`, `"ARK4(3)6L[2]SA"`, `"ARK4(3)7L[2]SA"`, `"ARK5(4)8L[2]SA"`,
            `"ARK5(4)8L[2]SAb"` or `"backward-euler"`.
        formulation: `"corrected"`, `"stage"` or `"slope"`.
        backend: `"cpu"`, `"cuda"`, `"cuda:N"` or `"auto"`.
        dtype: By default float64, or complex128 if anything is complex; or float32 or complex64.
        rtol: An adaptive step's error, relative to the largest value of each component. By default
            1e-6, or `refine` if that is smaller.
        atol: Its absolute error, in the units of `u`. By default 1e-9 of each component's
            largest size so far.
        discontinuities: Times at which the source or a boundary value jumps.
        stop_when: A function of `t, u`, called after each step with the state on the grid.
            True ends the run, with that state as the last snapshot.
        output: The path of a `.zarr` store that snapshots and checkpoints stream to.
        resume: Continue from `output`, if it exists.
        overwrite: Replace `output`, if it is a store of ours.
        progress: Show a bar. By default in a terminal or notebook, after two seconds.
        comm: An mpi4py communicator whose ranks each take a subtree.
        max_step: No step is longer.
        solver: `"hps"` for the tree, `"separable"`, or `"auto"` for the quicker of those that fit.
        factor_dtype: `"float32"` stores the operators in single precision; results stay double.
        refine: A tolerance for `stats["error"]`. Leaves are split and joined to meet it, and
            `solution.grid` is a `Mesh`. It excludes `output` and `comm`.
        until: A function of `t`, `state` and scalars; see `Scalar`. The run ends where it changes
            sign, found to the accuracy of the steps, with that state as the last snapshot.

    Raises:
        DivergenceError: If the solution stops being finite. Like any exception that ends a run,
            Ctrl-C included, it holds the snapshots so far as `solution`.
        ConvergenceError: If a stage's iteration fails.
        MemoryError: If the run would not fit, before it starts.

    Examples:
        >>> hps.solve(problem, (0, 0.1), t_eval=[0.05, 0.1]).at(0.5).round(4)
        array([0.6105, 0.3727])
    """
    ranks, precision = select_ranks(comm), Precision(dtype, factor_dtype)
    while True:
        try:
            with ranks.together():
                statement = statement_of(problem)
                tolerance = None if refine is None else checked_tolerance(refine, ranks)
                layout = plan_layout(statement, backend, ranks)
                setup = Setup(statement, method, formulation, layout, precision)
                schedule = Schedule(t_span, t_eval, discontinuities)
                relative = min(_DEFAULT_RTOL, max(tolerance or 1, 1e-12)) if rtol is None else rtol
                steps = _steps(setup, schedule, dt, relative, atol, max_step)
                choice = Choice(solver, precision, _workload(setup, schedule, steps))
                test = None if stop_when is None else _stop_test(stop_when)
                settings: dict[str, Any] = {"method": method, "formulation": formulation}
                settings |= _settings(schedule, steps) | (
                    {"refine": tolerance} if tolerance else {}
                )
                event = None if until is None else Event(until, statement)
                header = Header.of(problem.grid, statement, precision.real, settings)
                if tolerance and (output is not None or resume or overwrite):
                    raise ValueError(
                        "refine cannot be combined with output, since a store has one mesh. Save "
                        "the solution afterwards, or stream a second run on solution.grid."
                    )
                with (
                    _sink(layout, header, schedule, output, resume, overwrite) as sink,
                    layout.backend.working(),
                    progress_bar(schedule, False if ranks.rank else progress) as report,
                ):
                    launch = Launch(schedule, steps, header, (test, event), report)
                    if tolerance:
                        return solve_refining(launch, setup, choice, tolerance)
                    return cast(Solution, launch.begin(setup, choice, sink).finish())
        except ComplexValuesError:
            # A function that was real at first has turned complex.
            if dtype is not None or output is not None:
                raise
            precision = Precision(dtype := precision.complex, factor_dtype)


def _steps(
    setup: Setup, schedule: Schedule, dt: Any, rtol: Any, atol: Any, max_step: Any
) -> float | Tolerance:
    """The size of equal steps, or what bounds adaptive ones."""
    absolute = DEFAULT_ATOL if atol is None else real_number(atol, "atol")
    tolerances = real_number(rtol, "rtol"), absolute
    if min(tolerances) < 0 or max(tolerances) == 0:
        raise ValueError(f"rtol and atol must not be negative, nor both 0; got {rtol} and {atol}.")
    longest = math.inf if max_step == math.inf else real_number(max_step, "max_step", above=0)
    if dt is not None:
        longest = min(longest, real_number(dt, "dt", above=0))
    require_distinct(longest, max(abs(schedule.start), abs(schedule.end)))
    if dt is not None:
        return longest
    if setup.tableau.embedded is None:
        raise ValueError(
            "method='backward-euler' has no error estimate to adapt its steps to. "
            "Give dt, or use one of the ARK methods."
        )
    return Tolerance(tolerances[0], None if atol is None else tolerances[1], longest)


def _settings(schedule: Schedule, steps: float | Tolerance) -> dict[str, float]:
    span = {"t_start": schedule.start, "t_end": schedule.end}
    if isinstance(steps, Tolerance):
        atol = DEFAULT_ATOL if steps.atol is None else steps.atol
        return span | {"rtol": steps.rtol, "atol": atol}
    return span | {"dt": steps}


def _workload(setup: Setup, schedule: Schedule, steps: float | Tolerance) -> Workload:
    if isinstance(steps, Tolerance):
        return setup.workload(steps=100, factorizations=8)  # a guess
    count = math.ceil((schedule.end - schedule.start) / steps)
    return setup.workload(count, len(schedule.intervals(schedule.start)))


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


def _sink(
    layout: Layout, header: Header, schedule: Schedule, output: Any, resume: bool, overwrite: bool
) -> Sink:
    if output is not None:
        return Stream(layout, output, resume, overwrite)
    if resume or overwrite:
        raise ValueError("resume and overwrite apply to a store: give output='name.zarr' too.")
    return InMemory(layout, len(schedule.outputs), header)
