"""Draw the cases of the gallery that `bench.paper` does not, and the manual's other pictures.

`python -m bench.gallery [NAME...]`; by default all.
"""

import contextlib
import re
import sys
import tempfile

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from hpsgpu.cases import CASES

from .tools import ROOT, keep

NAMES = ["burgers-wave", "heat-3d", *list(CASES)[list(CASES).index("allen-cahn") :]]
WITH_LEAVES = "heated-plate", "invasion"


def case(name):
    times = np.linspace(0, CASES[name].t_end, 5)
    return np.ravel(CASES[name].run(t_eval=times).plot(leaves=name in WITH_LEAVES))[0].figure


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
    for name in sys.argv[1:] or [*NAMES, *others]:
        keep(others[name]() if name in others else case(name), name)
