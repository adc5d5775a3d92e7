"""The steps of a factorization. They are planned as they run, and may be kept to run again."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import dropwhile

import numpy as np

from ...backend import Backend, Program, Step, run_as_planned
from ...backend.kernels import Chain, Invert, Lazy, Sum, variable
from .tree import Group


class Build:
    """The work for `scale * L + shift * mass`. Both are `variable`s.

    If it `keeps` its steps, it keeps all their arrays too.

    Attributes:
        due: For groups of merges, which batches a `repeat` must do; see `Lazy`. Others do all.
    """

    def __init__(self, backend: Backend, scale: float, shift: float, *, keeps: bool) -> None:
        self.backend, self.keeps = backend, keeps
        self.scale, self.shift = variable(scale), variable(shift)
        self.due: dict[Group, np.ndarray] = {}
        self._steps: list[Step] = []
        self._program: Program | None = None

    def run(self, steps: Iterable[Step]) -> None:
        """Do a part of it."""
        if self.keeps:
            self._steps += (steps := list(steps))
        run_as_planned(self.backend, steps)

    def in_chunks(
        self, plan: Callable[[slice], Iterable[Step]], count: int, item_bytes: int
    ) -> None:
        """`run` what is planned for each chunk; see `Backend.in_chunks`."""
        self.backend.in_chunks(lambda part: self.run(plan(part)), count, item_bytes)

    def merge(self, plan: Callable[[slice], Iterable[Step]], group: Group, item_bytes: int) -> None:
        """`in_chunks`, for the batches of a group."""

        def lazily(part: slice) -> list[Step]:
            is_due, steps = self.due[group][part], list(plan(part))
            kernels = list(dropwhile(lambda step: not isinstance(step, tuple), steps))
            # A batch must have all of its kernels or none, since they work in place.
            if all(isinstance(step, Sum | Invert | Chain) for step in kernels):
                steps[len(steps) - len(kernels) :] = [Lazy(kernels, is_due)]
            return [partial(_if_any, is_due, Program(self.backend, steps))]

        self.in_chunks(lazily if group in self.due else plan, group.batches.count, item_bytes)

    def repeat(self, scale: float, shift: float) -> None:
        """Do all of it again, in the same arrays."""
        self.scale[()], self.shift[()] = scale, shift
        self._program = self._program or Program(self.backend, self._steps)
        self._program()


def _if_any(flags: np.ndarray, program: Program) -> None:
    if np.count_nonzero(flags):
        program()
