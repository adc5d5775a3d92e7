"""Grids that are no plain box."""

import numpy as np

from hpsgpu import Grid

TURN = 2 * np.pi


def disc(rings, sectors, p, mapped=False):
    coordinates = (lambda r, theta: [r * np.cos(theta), r * np.sin(theta)]) if mapped else "polar"
    return Grid([(0, 1), (0, TURN)], (rings, sectors), p, (False, True), coordinates=coordinates)


def sphere(p):
    def surface(theta, phi):
        return [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]

    return Grid([(0, np.pi), (0, TURN)], (3, 6), p, (False, True), coordinates=surface)


def torus(p):
    def surface(a, b):
        return [(2 + np.cos(a)) * np.cos(b), (2 + np.cos(a)) * np.sin(b), np.sin(a)]

    return Grid([(0, TURN)] * 2, (6, 4), p, True, coordinates=surface)


def l_shape(levels, p):
    """Three unit squares, with leaves that shrink fourfold so many times towards the corner."""
    near = 0.25 ** np.arange(levels + 1)
    breaks = [*-near, 0, *near[::-1]]
    return Grid.from_breaks([breaks, breaks], p, holes={"notch": lambda x, y: (x > 0) & (y < 0)})


def square_hole(p):
    return Grid(
        [(-1.5, 1.5)] * 2, 3, p, holes={"core": lambda x, y: (abs(x) < 0.5) & (abs(y) < 0.5)}
    )


def round_hole(p):
    def plate(s, angle):
        radius = 0.5 * (1 - s) + s / np.maximum(abs(np.cos(angle)), abs(np.sin(angle)))
        return [radius * np.cos(angle), radius * np.sin(angle)]

    return Grid([(0, 1), (0, TURN)], (1, 8), p, (False, True), coordinates=plate)


def channel(p):
    return Grid(
        [(0, 2), (0, 1)], (4, 2), p, coordinates=lambda x, s: [x, s * (1 + 0.2 * np.sin(np.pi * x))]
    )


SHAPES = {"square hole": square_hole, "round hole": round_hole, "channel": channel}
