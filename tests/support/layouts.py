"""Layouts with the leaves of a grid in a random order, and each turned or mirrored at random."""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np

from hpsgpu.geometry.layout import SideMatrices
from hpsgpu.geometry.metric import Metric
from hpsgpu.geometry.tables import layout_of
from hpsgpu.geometry.traces import node_order


@contextmanager
def scrambled(seed=0, turned=True):
    """Within it, every solver gets such a layout, which is no lattice."""

    def make(domain, backend, ranks):
        return scramble(layout_of(domain, backend, ranks), np.random.default_rng(seed), turned)

    with mock.patch("hpsgpu.drivers.setup.layout_of", make):
        yield


def scramble(layout, rng, turned):
    count, d, p, m, f = layout.count, layout.ndim, layout.p, layout.interior_size, layout.face_size
    order, every = rng.permutation(count), np.arange(count)
    # Axis `a` of new leaf `k` is axis `axes[k, a]` of the old leaf `order[k]`, perhaps reversed.
    axes = np.array([rng.permutation(d) if turned else range(d) for _ in every])
    flips = rng.integers(0, 1 + turned, (count, d))
    old_side = (2 * axes[:, :, None] + (flips[:, :, None] ^ [0, 1])).reshape(count, -1)
    within = np.hstack(layout.sorted_points[:2])
    old_within = np.empty((count, *within.shape), int)
    old_within[every[:, None], axes] = np.where(flips[:, :, None], p - 1 - within, within)
    old_point = node_order(p, d)[np.ravel_multi_index(tuple(old_within.swapaxes(0, 1)), (p,) * d)]

    def moved(values):
        return np.broadcast_to(values, old_point.shape)[order[:, None], old_point]

    steps = np.zeros((d, d, count), int)
    steps[axes, np.arange(d), every[:, None]] = 1 - 2 * flips
    metric = layout.metric or Metric(np.ones((1, 1)), {(a, a): 1.0 for a in range(d)})
    gradient = {
        (c, a): sum(
            steps[b, a][:, None] * moved(factor)
            for (direction, b), factor in metric.gradient.items()
            if direction == c
        )
        for c in {c for c, _ in metric.gradient}
        for a in range(d)
    }
    walls, scales = (
        layout.walls[order[:, None], old_side],
        np.hstack([s + 0 * every[:, None] for s in layout.scales]),
    )
    sides = np.flatnonzero(walls.ravel() < 0)
    # A face keeps its old order of points. It also mixes them, to tell a matrix from its transpose.
    mixing = np.linalg.qr(rng.normal(size=(f, f)))[0]
    to_side = mixing @ np.eye(f)[(old_point[:, m:].reshape(-1, f)[sides] - m) % f].mT
    return replace(
        layout,
        faces=layout.faces[order[:, None], old_side],
        walls=walls,
        origins=layout.origins[:, order] + (p - 1) * (steps.sum(axis=1) < 0),
        steps=steps,
        scales=tuple(scales[order, axes[:, a], None] for a in range(d)),
        metric=Metric(moved(metric.volume), {k: g for k, g in gradient.items() if g.any()}),
        leaf_shape=(count,),
        side_matrices=SideMatrices(sides, to_side, to_side.mT) if turned and sides.size else None,
        lattice=None,
    )
