"""From the checked arguments of `solve` to a run that has begun."""

import math
from dataclasses import dataclass

from ..results.header import Header
from ..results.sink import Sink
from ..stepping.control import AdaptiveSteps, Control, EqualSteps, Tolerance
from ..stepping.history import history_length
from ..stepping.schedule import Schedule
from .choice import Choice
from .handover import Handover
from .progress import Report
from .run import Ends, Run
from .setup import Setup, Start


@dataclass(frozen=True)
class Launch:
    """What a run needs besides its problem.

    Attributes:
        steps: The size of equal steps, or what bounds adaptive ones.
        noise: What an iteration may leave at most.
    """

    schedule: Schedule
    steps: float | Tolerance
    header: Header
    ends: Ends
    report: Report
    noise: float | None = None

    def begin(self, setup: Setup, choice: Choice, sink: Sink, after: Handover | None = None) -> Run:
        """At the start of the span, or `after` another run, whose state is the initial data."""
        schedule, steps = self.schedule, self.steps
        t = after.pace.t if after else schedule.start
        first, last = schedule.window(*schedule.intervals(t)[0])
        # Data that are infinite at the very start must be seen to be so.
        window = first if schedule.is_jump(t) else -math.inf, last
        kept = (
            2 * history_length(setup.tableau.order)
            if len(schedule.outputs) > 2 or self.ends[1]
            else 0
        )
        span, adapts = schedule.end - schedule.start, isinstance(steps, Tolerance)
        if (present := setup.statement.present) and setup.statement.scalars:
            present.values = after.scalars if after else setup.statement.scalars.initial
        scheme, initial, x = setup.build(
            choice, Start(t, span, window, kept, sink.reserved, adapts)
        )
        control: Control
        if isinstance(steps, Tolerance):
            control = AdaptiveSteps(scheme, schedule, steps)
        else:
            control = EqualSteps(scheme, schedule, steps)
        if self.noise:
            scheme.keep_noise_below(self.noise)
        run = Run(control, sink, choice, self.ends, self.report)
        if after and after.pace.steps:
            run.take_over(self.header, after)
        else:
            run.start(self.header, initial, x, after.pace if after else None)
        return run
