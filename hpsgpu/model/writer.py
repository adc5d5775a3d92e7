"""A user's function as a step of a program."""

from collections.abc import Mapping
from functools import partial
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
        self._direct: partial[Any] | None = None
        self._target: Any = out

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_direct": None, "_scale": None}

    @property
    def calls(self) -> list[Any]:
        """For a `Program`, which calls a method faster than an object."""
        return [self.__call__]

    def __call__(self) -> None:
        if self._direct is None or self._sampler.bounds:
            return self._call_with_checks()
        if self._is_timed:
            self._direct.keywords["t"] = float(self._time)
        try:
            result = self._direct()
        except Exception as error:
            self._sampler.explain({}, error)
            raise
        if not self._scale(result, self._weight, self._target):
            self._target = self._like(result)
            self._store(self._sampler.entries(result, self._state))
        return None

    def _call_with_checks(self) -> None:
        sampler, function = self._sampler, self._sampler.field.function
        self._store(sampler(float(self._time), self._state))
        if (
            function
            and not sampler.bounds
            and (given := sampler.arguments(self._state)) is not None
        ):
            self._direct, self._is_timed = function.bound(given), "t" in given
            self._scale = self._backend.scale_if_alike

    def _like(self, result: Any) -> Any:
        """`out`, as a list of its parts if the function gives those."""
        has_parts = self._entry is None and self._sampler.components and type(result) is list
        return list(self._out) if has_parts else self._out

    def _store(self, entries: list[Any]) -> None:
        out, weight, role = self._out, float(self._weight), self._sampler.field.role
        if self._entry is not None or not self._sampler.components:
            store(self._backend, entries[self._entry or 0], out, role, weight)
        elif isinstance(entries, Rows):
            store(self._backend, entries.whole, out, role, weight)
        else:
            for entry, part in zip(entries, out, strict=True):
                store(self._backend, entry, part, role, weight)
