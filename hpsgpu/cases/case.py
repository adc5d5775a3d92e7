"""What a case of the gallery consists of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import signature
from types import ModuleType
from typing import Any

import numpy as np

from .. import Problem, Solution, solve
from .._checks import whole_number


@dataclass(frozen=True)
class Case:
    """A problem with the resolution and steps that suit it."""

    summary: str
    problem: Callable[[int, int], Problem]  # of the leaves along an axis, and p
    leaves: int
    p: int
    dt: float | None
    t_end: float
    exact: Callable[..., Any] | None = None  # of t and the coordinates
    options: dict[str, Any] = field(default_factory=dict)  # for `solve`

    @classmethod
    def of(cls, script: ModuleType, summary: str) -> "Case":
        """From a script's `problem` with its defaults, its `RUN`, and its `exact` if it has one."""
        leaves, p = (signature(script.problem).parameters[name].default for name in ("leaves", "p"))
        options, exact = dict(script.RUN), getattr(script, "exact", None)
        dt, t_end = options.pop("dt", None), options.pop("t_span")
        return cls(summary, script.problem, leaves, p, dt, t_end, exact, options)

    def run(self, leaves: int | None = None, p: int | None = None, **changes: Any) -> Solution:
        """Solve it, with any `changes` to the arguments of `solve`."""
        leaves = self.leaves if leaves is None else whole_number(leaves, "leaves", least=1)
        p = self.p if p is None else p
        times: dict[str, Any] = {"t_span": self.t_end, "dt": self.dt}
        return solve(self.problem(leaves, p), **times | self.options | changes)

    def error(self, solution: Solution) -> float:
        """The largest error of the last snapshot."""
        assert self.exact
        exact = self.exact(solution.t[-1], *solution.grid.points())
        return float(np.abs(solution.u[-1] - np.array(exact)).max())
