"""Which boxes are equal, and so share one operator."""

import numpy as np


def classify(count: int, *features: np.ndarray) -> np.ndarray:
    """Number `count` items so that those with equal rows in all `features` share a number.

    Numbers go by first appearance. A feature with one row holds for all items.
    """
    varying = [np.ascontiguousarray(f) for f in features if len(f) > 1 and f.size]
    if not varying:
        return np.zeros(count, np.intp)
    rows = np.hstack([feature.reshape(count, -1).view(np.uint8) for feature in varying])
    as_one_value = rows.view(np.dtype((np.void, rows.shape[1]))).ravel()
    _, first, labels = np.unique(as_one_value, return_index=True, return_inverse=True)
    by_appearance = np.argsort(np.argsort(first))
    return np.asarray(by_appearance[labels])


class Batches:
    """Boxes dealt into batches of one size, each of equal boxes, so that one GEMM serves a batch.

    Attributes:
        count: The number of batches: 1 where all boxes are alike.
        order: The boxes, batch after batch.
        first: One box of each batch.
        of: The batch of each box.
    """

    def __init__(self, classes: np.ndarray) -> None:
        size = int(np.gcd.reduce(np.bincount(classes)))
        self.count = len(classes) // size
        self.order = np.argsort(classes, kind="stable") if size > 1 else np.arange(len(classes))
        self.first = self.order[::size]
        self.of = np.argsort(self.order) // size
