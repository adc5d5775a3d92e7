"""Work that is planned once, on arrays that stay in place, and then run many times."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple, Protocol, TypeAlias

from .base import Backend
from .kernels import Array, Kernel

Call: TypeAlias = Callable[[], object]
# A kernel, or a function without arguments. One with `calls`, as a program has, stands for those.
Step: TypeAlias = Kernel | Call


class Checked(Protocol):
    """What makes the call of a `Direct` with all checks."""

    def __call__(self) -> None: ...

    def take(self, result: Any) -> None: ...

    def explain(self, error: Exception) -> None: ...


class Direct(NamedTuple):
    """One of a step's `calls`: `out = weight * function()`.

    Compiled code makes it without Python's help, for as long as the result is just like `out`.

    Attributes:
        time: If given, a `variable` that the function takes as `t`.
        parts: Those of `out`, if the result may be a list.
        unless: While this list has entries, the call is left to `checked`.
    """

    function: partial[Any]
    time: Any
    weight: Any
    out: Array
    parts: list[Array] | None
    unless: list[Any]
    checked: Checked

    def __call__(self) -> None:
        if self.unless:
            return self.checked()
        if self.time is not None:
            self.function.keywords["t"] = float(self.time)
        try:
            result = self.function()
        except Exception as error:
            self.checked.explain(error)
            raise
        return self.checked.take(result)


class Program:
    """Steps in order. On the CPU, all kernels between two other steps are one compiled call.

    An object that keeps a program must not be among its steps, as a bound method is. Its memory
    would wait for the garbage collector.
    """

    def __init__(self, backend: Backend, steps: Iterable[Step]) -> None:
        self._backend, self._steps = backend, list(steps)
        self._longer: tuple[Program, Program] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self._backend, self._steps)

    @cached_property
    def calls(self) -> list[Call]:
        """What it comes to, once the kernels are bound."""
        return list(_calls(self._backend, self._steps))

    def then(self, other: "Program") -> "Program":
        """Both as one, so that the kernels where they meet are one call. The latest is kept."""
        if self._longer is None or self._longer[0] is not other:
            rest = other._steps if isinstance(self._steps[-1], tuple) else [other]
            self._longer = other, Program(self._backend, [*self._steps, *rest])
        return self._longer[1]

    def __call__(self) -> None:
        self._backend.in_order(self.calls)


def _calls(backend: Backend, steps: Iterable[Step]) -> Iterator[Call]:
    for are_kernels, group in groupby(steps, lambda step: isinstance(step, tuple)):
        if are_kernels:
            kernels = tuple(group)  # on a device, only this keeps their arrays while they run
            yield from backend.bind(kernels)
            del kernels
        else:
            for step in group:
                yield from getattr(step, "calls", [step])


def run(backend: Backend, *steps: Step) -> None:
    """Run steps once. A device gets a table of their arrays, which is a transfer."""
    run_as_planned(backend, steps)


def run_as_planned(backend: Backend, steps: Iterable[Step]) -> None:
    """`run`, and let go of each step's arrays before later ones are planned."""
    for call in _calls(backend, steps):
        call()


class Routines:
    """Programs for arguments that change: each is planned on copies, once for every shape.

    Attributes:
        latest: The copies of the latest call. An argument that is written there is not copied.
    """

    _KEPT = 4

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._kept: dict[Hashable, tuple[Sequence[Array], Program, Any]] = {}
        self.latest: Sequence[Array] = (None,)

    def __call__(
        self, plan: Callable[..., tuple[Iterable[Step], Any]], *arrays: Array, key: Hashable = None
    ) -> Any:
        """Run `steps` from `steps, result = plan(*arrays)`. The result holds until the next call.

        An array may be `None`. `key` stands for all else that the plan depends on.
        """
        backend = self._backend
        key = key, *(a if a is None else (a.shape, a.dtype) for a in arrays)
        if key not in self._kept:
            if len(self._kept) >= self._KEPT:
                del self._kept[next(iter(self._kept))]
            copies = [a if a is None else backend.empty(a.shape, a.dtype) for a in arrays]
            steps, result = plan(*copies)
            self._kept[key] = copies, Program(backend, steps), result
        self.latest, program, result = self._kept[key]
        for given, target in zip(arrays, self.latest, strict=True):
            if given is not target:
                backend.scale(given, 1.0, target)
        program()
        return result
