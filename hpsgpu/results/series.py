"""What a run records at each snapshot besides `u`: its `outflow`, and any `scalars`.

Each is an array `(time, [member], ...)`. Its last axis counts the walls or the scalars.
"""

import numpy as np

from ..model.statement import Statement

Series = dict[str, np.ndarray]


def readings(statement: Statement, outflow: np.ndarray) -> Series:
    """Those of the present instant, whose `outflow` is `(components, members, walls)`."""
    lead = statement.shape[: -statement.domain.rank]
    found = {"outflow": outflow.swapaxes(0, 1).reshape(*lead, outflow.shape[-1])}
    if statement.present:
        values = statement.present.values.T
        found["scalars"] = values.copy() if statement.ensemble else values[0].copy()
    return found


def stacked(each: list[Series], shapes: dict[str, tuple[int, ...]]) -> Series:
    """Those of all snapshots, which may be none."""
    return {
        name: np.reshape([own[name] for own in each], (len(each), *shape))
        for name, shape in shapes.items()
    }
