"""Draw the cases of the gallery that `bench.paper` does not, and the tutorial's picture."""

import contextlib
import re
import sys
import tempfile

import matplotlib
import numpy as np

from hpsgpu.cases import CASES

from .tools import ROOT, keep

NAMES = ["burgers-wave", "heat-3d", *list(CASES)[list(CASES).index("allen-cahn") :]]

if __name__ == "__main__":
    matplotlib.use("agg")
    for name in sys.argv[1:] or NAMES:
        times = np.linspace(0, CASES[name].t_end, 5)
        keep(np.ravel(CASES[name].run(t_eval=times).plot())[0].figure, name)
    ax = CASES["torus"].run().plot(component="activator", cmap="magma")
    figure = ax.figure
    figure.set_size_inches(8, 4.4)
    for other in figure.axes[1:]:
        other.remove()
    figure.set_layout_engine("none")
    ax.set(title="", position=(-0.25, -0.72, 1.5, 2.5))
    ax.set_axis_off()
    keep(figure, "cover")
    page, names = (ROOT / "docs/tutorial.md").read_text("utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    keep(names["ax"].figure, "plate")
