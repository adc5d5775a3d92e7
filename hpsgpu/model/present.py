"""The values of a problem's scalars that its functions get."""

from collections.abc import Iterable
from typing import Any

import numpy as np


class Present:
    """Each run has one, and sets it before it evaluates anything.

    Attributes:
        values: `(scalars, members)`, on the host.
    """

    def __init__(self, names: tuple[str, ...], values: np.ndarray, *, is_ensemble: bool) -> None:
        self.names, self.values, self.is_ensemble = names, values, is_ensemble

    def offer(self, names: Iterable[str], shape: tuple[int, ...] | None, xp: Any) -> dict[str, Any]:
        """Numbers; or in an ensemble, arrays of a `shape` that has the members along its first axis.

        That axis may hold several copies of them. Without a shape, they are the first member's.
        """
        rows = {name: self.values[self.names.index(name)] for name in names}
        if not (self.is_ensemble and shape):
            return {name: row[0] for name, row in rows.items()}
        return {name: (xp or np).asarray(np.resize(row, shape)) for name, row in rows.items()}
