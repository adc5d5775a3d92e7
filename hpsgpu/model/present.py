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

    def offer(self, names: Iterable[str], columns: Any, xp: Any) -> dict[str, Any]:
        """The numbers of the member `columns`, which is by default the first.

        If that is a shape, they are arrays whose first axis has all members, perhaps several times.
        """
        rows = {name: self.values[self.names.index(name)] for name in names}
        if not isinstance(columns, tuple):
            return {name: row[columns or 0] for name, row in rows.items()}
        return {name: (xp or np).asarray(np.resize(row, columns)) for name, row in rows.items()}
