"""Which boxes are equal, and so share one operator."""

import numpy as np

from ...backend import Array, on_device


def classify(count: int, *features: Array) -> np.ndarray:
    """Number `count` items so that those with equal rows in all `features` share a number.

    Numbers go by first appearance. A feature with one row holds for all items. Rows on a device
    count as different.
    """
    varying = [feature for feature in features if len(feature) > 1 and feature.size]
    if not varying:
        return np.zeros(count, np.intp)
    if any(map(on_device, varying)):
        return np.arange(count)
    flat = (np.ascontiguousarray(feature).reshape(count, -1) for feature in varying)
    rows = np.concatenate([feature.view(np.uint8) for feature in flat], axis=1)
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row, len(numbers)) for row in map(bytes, rows)], np.intp)


class Batches:
    """Boxes dealt into batches of one size, each of equal boxes, so that one GEMM serves a batch.

    Attributes:
        count: The number of batches: 1 where all boxes are alike.
        order: The boxes, batch after batch.
        is_in_order: Whether that is their own order.
        first: One box of each batch.
        of: The batch of each box.
    """

    def __init__(self, classes: np.ndarray) -> None:
        size = int(np.gcd.reduce(np.bincount(classes)))
        self.count = len(classes) // size
        self.order = np.argsort(classes, kind="stable") if size > 1 else np.arange(len(classes))
        self.is_in_order = size == 1 or bool((self.order[1:] > self.order[:-1]).all())
        self.first = self.order[::size]
        self.of = self.order.argsort() // size
