"""Grids and coefficients that are drawn at random from a seed. They are coarse on purpose."""

import numpy as np

import hpsgpu as hps
from hpsgpu.geometry.kinds import geometry_of
from tests.support.shapes import TURN

FLAT = ["line", "box", "ring", "holes", "cube"]
CURVED = ["ball", "disc", "cylinder", "skewed", "channel", "ellipse", "triangle", "sphere"]
SHAPES = FLAT + CURVED


def breaks(rng, most, contrast, length=1.0, least=1):
    widths = contrast ** rng.uniform(-1, 0, rng.integers(least, most + 1))
    return length * np.append(0, np.cumsum(widths) / widths.sum())


def grid(rng, shape, p, contrast=3):
    """Neighbouring leaves differ in width by up to `contrast`."""

    def edges(most=3, length=1.0, least=1):
        return breaks(rng, most, contrast, length, least)

    lean, width = rng.uniform(-1.5, 1.5), rng.uniform(0.4, 2.5)
    mappings = {
        "skewed": lambda a, b: [width * a + lean * b, b],
        "channel": lambda a, b: [a, b * (1 + 0.2 * np.sin(3 * a))],
        "triangle": lambda a, b: [a, a * (lean + width * b)],
        "ellipse": lambda a, b: [width * a * np.cos(b), a * np.sin(b)],
        "sphere": lambda a, b: [np.sin(a) * np.cos(b), np.sin(a) * np.sin(b), np.cos(a)],
    }
    named = {"ball": "spherical", "disc": "polar", "cylinder": "cylindrical"}
    axes, periodic, holes = [edges(), edges()], False, None
    if shape in ("line", "ball"):
        axes = [edges(5)]
    elif shape == "cube":
        axes, p = [edges(2) for _ in range(3)], min(p, 6)
    elif shape == "ring":
        periodic = True, False
    elif shape in ("disc", "ellipse", "sphere"):
        axes, periodic = (
            [edges(2, np.pi if shape == "sphere" else 1), np.linspace(0, TURN, 5)],
            (False, True),
        )
    elif shape == "holes":
        axes = [edges(least=2), edges(least=2)]
        holes = {"notch": lambda x, y: (x < axes[0][1]) & (y < axes[1][1])}
    coordinates = mappings.get(shape) or named.get(shape)
    p = max(p, 5) if shape in ("ellipse", "sphere") else p  # for the mapping itself
    return hps.Grid.from_breaks(axes, p, periodic, coordinates=coordinates, holes=holes)


def directions(grid):
    """The number of components of a vector."""
    return len(grid.gradient(np.zeros(grid.shape)))


def wavy(rng, grid, mean, swing, takes=""):
    """A coefficient that varies across the grid, and also `takes` these names."""
    k, phase = rng.uniform(-3, 3, 3), rng.uniform(0, 6)
    names = {"spherical": "r", "cylindrical": "r, z"}.get(grid._domain.coordinates.kind)
    names = names or ", ".join("xyz"[: len(grid.points())])
    terms = [f"{c} * {name}" for c, name in zip(k, names.split(", "), strict=False)]
    terms += {"": [], "t": ["0 * t"], "u": ["u"], "u0": ["u[0] - u[1]"]}[takes]
    formula = f"{mean} + {swing} * np.sin({' + '.join(terms)} + {phase})"
    return eval(f"lambda {names}{', ' + takes[0] if takes else ''}: {formula}")


def diffusion(rng, grid, kind, takes="", correlation=0.6):
    """`kind` is "constant", "variable" or "matrix"."""
    if kind == "constant":
        return wavy(rng, grid, 1, 0, takes) if takes else 1
    d = directions(grid)
    if kind == "variable" or d == 1:
        return wavy(rng, grid, 1, 0.5, takes)
    mixed = wavy(
        rng,
        grid,
        correlation / (d - 1) * rng.choice([-0.7, 0.7]),
        0.15 * correlation / (d - 1),
        takes,
    )
    return [
        [wavy(rng, grid, 1, 0.1, takes) if a == b else mixed for b in range(d)] for a in range(d)
    ]


def vector(rng, grid, takes=""):
    return [wavy(rng, grid, rng.uniform(-1, 1), 1, takes) for _ in range(directions(grid))]


def walls(rng, grid, kinds="DNFR", takes=""):
    """One of these `kinds` of condition on each wall."""

    def value():
        return wavy(rng, grid, 0.5, 0.3, takes)

    make = {
        "D": lambda: hps.Dirichlet(value()),
        "N": lambda: hps.Neumann(value()),
        "F": lambda: hps.Flux(value()),
        "R": lambda: hps.Robin(wavy(rng, grid, 2, 1), 0.5, value()),
        "0": lambda: hps.Dirichlet(0),
        "C": lambda: hps.Flux(0),
    }
    walls = geometry_of(grid).wall_names
    return {walls.keys[n][0]: make[rng.choice(list(kinds))]() for n in sorted(walls.open)}
