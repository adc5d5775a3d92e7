"""Restoring what a state holds, once it has moved to other leaves.

A constant cannot be added, as it is for a smooth `u`: it would wet what is dry, and `stored` is not
linear. So each point moves by a share of the difference from its neighbours, which shifts a front.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..geometry.meshes.transfer import Transfer

_HALVINGS = 48
_LEVEL = 1e-3  # of a component's range: what a level part may move by, if it must

# From some leaves, and `(members, components, leaves, p, ...)` on them, to each leaf's totals.
Totals = Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]]


def inside(ndim: int) -> Any:
    """The index of the interior points of leaves."""
    return ..., *[slice(1, -1)] * ndim


def restored(
    found: np.ndarray, transfer: Transfer, before: np.ndarray, totals: Totals, *, is_local: bool
) -> np.ndarray:
    """`found`, such that leaves which overlap hold the totals that they did `before`.

    If what is held `is_local`, it varies with position even where `u` is level.
    """
    ndim, (old, new) = found.ndim - 3, transfer.groups
    if not (leaves := transfer.changed).size:
        return found
    wanted, own, of_leaves = transfer.sums(before, old), found[:, :, leaves], totals(leaves)
    axes, inner = tuple(range(2, found.ndim)), inside(ndim)
    least, greatest = found.min(axes, keepdims=True), found.max(axes, keepdims=True)
    level = is_local * _LEVEL * (greatest - least + 1e-3 * abs(greatest))
    reach: np.ndarray = np.zeros(own.shape)
    for axis in range(-ndim, 0):
        for way in (-1, 1):
            reach[inner] = np.maximum(reach, abs(np.roll(own, way, axis) - own) + level)[inner]

    def moved(i: int, shares: np.ndarray) -> np.ndarray:
        trial, each = own.copy(), np.expand_dims(shares[:, new[leaves]], tuple(range(-ndim, 0)))
        each = each + each**5  # a smooth slope may have to go altogether, where a leaf was dry
        trial[:, i] = (own[:, i] + each * reach[:, i]).clip(
            (least - level)[:, i], (greatest + level)[:, i]
        )
        return trial

    count, is_changed = found.shape[1], np.isin(range(wanted.shape[-1]), new[leaves])
    for i in [*range(count)] * min(count, 3):  # what one component holds may take the others
        shares, first = np.zeros((2, *wanted[:, i].shape))
        slack = 1e-15 * abs(wanted[:, i])
        for halving in range(_HALVINGS):
            missing = wanted[:, i] - transfer.sums(of_leaves(moved(i, shares))[:, i], new[leaves])
            first = first if halving else missing
            is_open = (abs(missing) > slack) & is_changed
            if not is_open.any():
                break
            shares += is_open * np.sign(missing) * 2.0**-halving
        own = moved(i, shares * (abs(missing) < abs(first) / 2))  # no move helps where it is flat
    found[:, :, leaves] = own
    return found
