"""A user's function as a step of a program."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend import Array, Backend, Direct
from ..backend.kernels import variable
from .entries import Rows, store
from .sampling import Sampler


class Writer:
    """Writes `weight` times a sampler's values to `out`. `time` and `weight` are `variable`s.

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

    @property
    def calls(self) -> list[Any]:
        """For a `Program`. On a small grid, the checks of a call take longer than the function.

        So one that has passed them is called directly.
        """
        sampler, function = self._sampler, self._sampler.field.function
        if function is None or (given := sampler.arguments(self._state)) is None:
            return [self]
        parts = list(self._out) if self._entry is None and sampler.components else None
        time, out = self._time if "t" in given else None, (self._out, parts)
        return [Direct(function.bound(given), time, self._weight, *out, sampler.bounds, self)]

    def __call__(self) -> None:
        self._store(self._sampler.borrow(float(self._time), self._state))

    def take(self, result: Any) -> None:
        """Check and write what the function has returned."""
        self._store(self._sampler.entries(result, self._state))

    def explain(self, error: Exception) -> None:
        """Raise a clearer error than the function's, if there is one."""
        self._sampler.explain({}, error)

    def _store(self, entries: list[Any]) -> None:
        out, weight, role = self._out, float(self._weight), self._sampler.field.role
        if self._entry is not None or not self._sampler.components:
            store(self._backend, entries[self._entry or 0], out, role, weight)
        elif isinstance(entries, Rows):
            store(self._backend, entries.whole, out, role, weight)
        else:
            for entry, part in zip(entries, out, strict=True):
                store(self._backend, entry, part, role, weight)
