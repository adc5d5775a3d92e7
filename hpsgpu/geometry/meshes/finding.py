"""The leaves that touch given points, and the points' places in them."""

from typing import NamedTuple

import numpy as np

from .boxes import ONE, Boxes, bounding, overlaps
from .patches import Patches

# How far off a patch a point may lie, as a share of its size, and still count as on it:
_STRAIGHT = 1e-9
_BENT = 1e-3  # a bent wall is only near the true one
_SURFACE = 0.2  # and flat cells are far from the surface that they stand for
_ON_EDGE = 2e-15  # in the coordinates of a patch
_AT_ONCE = 20_000  # points


class Found(NamedTuple):
    """Pairs of a point and a leaf, in the order of the points. `unit` is `(ndim, pairs)`."""

    target: np.ndarray
    leaf: np.ndarray
    unit: np.ndarray


def find(patches: Patches, boxes: Boxes, points: np.ndarray) -> Found:
    """Those for `points (coordinates, count)`. A point that no leaf touches has no pair."""
    starts = range(0, max(1, points.shape[1]), _AT_ONCE)
    parts = [_find(patches, boxes, points[:, start : start + _AT_ONCE]) for start in starts]
    parts = [part._replace(target=part.target + n) for n, part in zip(starts, parts, strict=True)]
    return Found(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def _find(patches: Patches, boxes: Boxes, points: np.ndarray) -> Found:
    target, patch, places = _in_patches(patches, points)
    low, high = (np.rint((places.T + gap) * ONE).astype(np.int64) for gap in (-_ON_EDGE, _ON_EDGE))
    pair, leaf = overlaps(Boxes(patch, low, high), boxes)
    order = np.lexsort((-leaf, target[pair]))  # as on a grid, the leaf above an edge comes first
    pair, own = pair[order], boxes[leaf[order]]
    unit = 2 * (places[:, pair] - own.low.T / ONE) / (own.widths.T / ONE) - 1
    return Found(target[pair], leaf[order], unit.clip(-1, 1))


def _in_patches(patches: Patches, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    low, high = patches.bounds
    size, is_bent = np.linalg.norm(high - low, axis=0), patches.bent >= 0
    share = _SURFACE if len(points) > patches.ndim else np.where(is_bent, _BENT, _STRAIGHT)
    rounding = 8 * np.spacing(abs(patches.bounds).max())
    reach = share * size + rounding
    margin = reach + 0.05 * size * is_bent  # the bounds are those of samples
    if patches.is_upright:  # the axes of a grid may have any units
        margin = 1e-12 * (high.max(axis=1) - low.min(axis=1))[:, None]
    target, patch = overlaps(bounding(points, points), bounding(low - margin, high + margin))
    if patches.is_upright:
        places = (points[:, target] - low[:, patch]) / (high - low)[:, patch]
        return target, patch, places.clip(0, 1)
    places, gap = _nearest(patches, patch, points[:, target])
    least = np.full(points.shape[1], np.inf)
    np.minimum.at(least, target, gap)
    kept = (gap <= reach[patch]) & (gap <= least[target] + 4 * rounding)
    return target[kept], patch[kept], places[:, kept]


def _nearest(
    patches: Patches, patch: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The place in each `patch` that is nearest to its point, by Gauss-Newton; and the distance."""
    places, going = np.full((2, len(patch)), 0.5), np.arange(len(patch))
    for _ in range(40):
        here = places[:, going]
        gap = points[:, going] - patches.at(patch[going], here)
        tangents = patches.at(patch[going], here, slopes=True)
        pull, squares = (tangents * gap).sum(axis=1), (tangents**2).sum(axis=1)
        mixed = tangents.prod(axis=0).sum(axis=0)
        area = np.maximum(squares.prod(axis=0) - mixed**2, 1e-15 * squares.prod(axis=0))
        step = (squares[::-1] * pull - mixed * pull[::-1]) / area
        # Held at one edge, it moves along that edge alone.
        is_held = ((here == 0) & (step < 0)) | ((here == 1) & (step > 0))
        step = np.where(is_held[::-1], pull / squares, step)
        places[:, going] = moved = (here + step).clip(0, 1)
        going = going[(abs(moved - here) > 1e-10).any(axis=0)]
        if not going.size:
            break
    return places, np.linalg.norm(points - patches.at(patch, places), axis=0)
