"""The steps of a factorization. They are planned as they run, and may be kept to run again."""

from collections.abc import Callable, Iterable

from ...backend import Backend, Program, Step, run_as_planned
from ...backend.kernels import variable


class Build:
    """The work for `scale * L + shift * mass`. Both are `variable`s.

    If it `keeps` its steps, it keeps all their arrays too.
    """

    def __init__(self, backend: Backend, scale: float, shift: float, *, keeps: bool) -> None:
        self.backend, self.keeps = backend, keeps
        self.scale, self.shift = variable(scale), variable(shift)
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

    def repeat(self, scale: float, shift: float) -> None:
        """Do all of it again, in the same arrays."""
        self.scale[()], self.shift[()] = scale, shift
        self._program = self._program or Program(self.backend, self._steps)
        self._program()
