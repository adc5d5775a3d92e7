"""A user's function as a step of a program."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..backend.kernels import variable
from .entries import Rows, store
from .sampling import Sampler


class Writer:
    """Writes `weight` times a sampler's values to `out`. `time` and `weight` are `variable`s.

    On a small grid, the checks of a call take longer than the function. So once it has passed
    them it is called directly, and only a result that is not just like `out` is checked again.

    Args:
        state: Arrays that stay in place. The function may change them.
        entry: If given, `out` takes this one alone. Otherwise its first axis counts them, unless
            there is only one.
    """

    def __init__(
        self,
        backend: Backend,
        sampler: Sampler,
        arguments: tuple[np.ndarray, Mapping[str, Any] | None],
        out: Array,
        *,
        weight: np.ndarray | None = None,
        entry: int | None = None,
    ) -> None:
        self._backend, self._sampler, self._out, self._entry = backend, sampler, out, entry
        self._time, self._state = arguments
        self._weight = variable(1) if weight is None else weight
        self._parts = list(out) if entry is None and sampler.components else []
        self._arguments: dict[str, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_arguments": None, "_scale": None}

    def __call__(self) -> None:
        arguments, sampler = self._arguments, self._sampler
        if arguments is None or sampler.bounds:
            self._store(sampler(float(self._time), self._state))
            if not sampler.bounds and (function := sampler.field.function):
                self._arguments, self._function = sampler.arguments(self._state), function.function
                self._scale = self._backend.scale_if_alike
            return
        if "t" in arguments:
            arguments["t"] = float(self._time)
        try:
            result = self._function(**arguments)
        except Exception as error:
            sampler.explain(arguments, error)
            raise
        if not (self._scale(result, self._weight, self._out) or self._scale_each(result)):
            self._store(sampler.entries(result, self._state))

    def _scale_each(self, result: Any) -> bool:
        """Store a list, if each entry is a real number or just like its part of `out`."""
        if type(result) is not list or len(result) != len(self._parts) or not result:
            return False
        for entry, part in zip(result, self._parts, strict=True):
            if type(entry) in (int, float):
                part.fill(float(self._weight) * entry)
            elif not self._scale(entry, self._weight, part):
                return False
        return True

    def _store(self, entries: list[Any]) -> None:
        out, weight, role = self._out, float(self._weight), self._sampler.field.role
        if self._entry is not None or not self._sampler.components:
            store(self._backend, entries[self._entry or 0], out, role, weight)
        elif isinstance(entries, Rows):
            store(self._backend, entries.whole, out, role, weight)
        else:
            for entry, part in zip(entries, out, strict=True):
                store(self._backend, entry, part, role, weight)
