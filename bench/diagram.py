"""Draws the manual's picture of a leaf and a tree: `python -m bench.diagram`."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Rectangle

from hpsgpu.geometry import chebyshev, traces

from .tools import keep

INTERIOR, FACE, CORNER, SHADE = "#1f6fb4", "#e07b00", "#777777", "#eaf2fa"


def leaf(ax, p=8):
    x = chebyshev.points(p)
    ax.add_patch(Rectangle((-1, -1), 2, 2, facecolor=SHADE, edgecolor="black", linewidth=0.8))
    styles = [
        ("interior: the equation", INTERIOR, "o"),
        ("faces: flux continuity, or a wall", FACE, "s"),
        ("corners: not unknowns", CORNER, "X"),
    ]
    for (i, j), (label, color, marker) in zip(traces.sort_points(p, 2), styles, strict=True):
        ax.plot(x[i], x[j], marker, color=color, label=label, markersize=6, clip_on=False)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False)
    ax.set(title=f"A leaf with p = {p}", xlim=(-1.1, 1.1), ylim=(-1.1, 1.1))


def tree(ax, centre, shape, level, spread):
    """A box of leaves with its interface, and below it the two halves that it is merged from."""
    size, top = np.array(shape) * 0.62, -2.1 * level
    corner = np.array([centre, top]) - size / 2
    for place in np.ndindex(shape):
        ax.add_patch(Rectangle(corner + 0.62 * np.array(place), 0.62, 0.62, fc=SHADE, ec="#9bb"))
    ax.add_patch(Rectangle(corner, *size, fill=False, edgecolor="black"))
    if max(shape) == 1:
        return
    axis = shape.index(max(shape))
    cut = np.array([[centre, top]] * 2) + np.outer([-0.5, 0.5], size * (np.arange(2) != axis))
    ax.plot(
        *cut.T,
        color=FACE,
        linewidth=3,
        label="_" * bool(level) + "interface: eliminated by the merge",
    )
    half = tuple(n // 2 if a == axis else n for a, n in enumerate(shape))
    for child in (centre - spread, centre + spread):
        ends = [top - size[1] / 2 - 0.05, top - 2.05 + 0.31 * half[1]]
        ax.plot([centre, child], ends, color=CORNER, linewidth=0.8)
        tree(ax, child, half, level + 1, spread / 2)


def main():
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 4.2), width_ratios=(2, 3), layout="constrained"
    )
    leaf(left)
    tree(right, 0, (4, 2), 0, 2.6)
    right.legend(loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False)
    right.set_title("The tree of 4 by 2 leaves")
    for ax in (left, right):
        ax.set_aspect("equal")
        ax.set_axis_off()
    keep(figure, "leaf-and-tree")


if __name__ == "__main__":
    main()
