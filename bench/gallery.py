"""Copy the gallery's scripts into its page, and draw their pictures and the manual's others.

`python -m bench.gallery [NAME...]`; by default all. The name `page` draws nothing.
"""

import contextlib
import re
import runpy
import sys
import tempfile

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from hpsgpu.cases import CASES

from .tools import ROOT, keep

PAGE = ROOT / "docs/gallery.md"
# A picture's name, the path of its script, and the block for that script.
ENTRY = re.compile(r"\(figures/(\S+)\.png\)\n\n`(\S+)`:\n\n```python\n(.*?)```", re.DOTALL)
SCRIPTS = {name: ROOT / path for name, path, _ in ENTRY.findall(PAGE.read_text("utf-8"))}


def copy_scripts():
    def filled(entry):
        head = entry.string[entry.start() : entry.start(3)]
        return head + SCRIPTS[entry[1]].read_text("utf-8") + "```"

    PAGE.write_text(ENTRY.sub(filled, PAGE.read_text("utf-8")), "utf-8")


def case(name):
    """The figure that its script draws."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runpy.run_path(str(SCRIPTS[name]), run_name="__main__")
    plt.close(figure := plt.gcf())
    return figure


def cover():
    """The torus, finely sampled and lit."""
    solution = CASES["torus"].run()
    grid, angles = solution.grid, np.ix_(*(np.linspace(0, 2 * np.pi, n) for n in (260, 640)))
    u = solution.at(*angles)[-1, 0]
    figure = Figure(figsize=(7, 4))
    ax = figure.add_axes((-0.21, -0.69, 1.4, 2.3), projection="3d")
    ax.plot_surface(
        *(grid.interpolate(c, *angles) for c in grid.points()),
        facecolors=matplotlib.colormaps["magma"](0.2 + 0.8 * (u - u.min()) / np.ptp(u)),
        lightsource=matplotlib.colors.LightSource(120, 60),
        rstride=1,
        cstride=1,
        linewidth=0,
        antialiased=False,
    )
    ax.set_box_aspect((5.8, 5.8, 1.8), zoom=0.88)
    ax.view_init(elev=36)
    ax.set_axis_off()
    return figure


def plate():
    page, names = (ROOT / "docs/tutorial.md").read_text("utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return names["ax"].figure


if __name__ == "__main__":
    matplotlib.use("agg")
    others = {"cover": cover, "plate": plate}
    copy_scripts()
    for name in sys.argv[1:] or [*SCRIPTS, *others]:
        if name != "page":
            keep(others[name]() if name in others else case(name), name)
