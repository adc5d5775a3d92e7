"""The eigenvalues of the map that one step applies."""

import numpy as np

import hpsgpu as hps
from hpsgpu.cases.line import conduction
from hpsgpu.stepping.methods import METHODS
from tests.support.step_map import step_map

from ..tools import keep, panels, report

STEPS = 1, 1e-2, 1e-4, 1e-6


def _spectra(ax, title, grid, operator, method):
    spectra = [
        np.linalg.eigvals(step_map(grid, operator, dt, method=method, solver="hps")) for dt in STEPS
    ]
    if ax is not None:
        for dt, values in zip(STEPS, spectra, strict=True):
            ax.plot(np.sort(values.real), ".", markersize=3, label=f"dt = {dt:g}")
        ax.axhline(1, color="0.6", linewidth=0.6)
        ax.set(title=title, xlabel="index", ylabel="eigenvalue")
    moduli = np.sort(np.abs(spectra))
    zeros = {int(n) for n in (moduli < 1e-11).sum(axis=1)}
    return moduli, ", ".join(map(str, sorted(zeros)))


def draw():
    figure, axes = panels(5, 3, 3.9, 2.6)
    places, rows = iter(axes), []
    for leaves in (1, 8):
        grid = hps.Grid((0, 2), leaves, 21)
        for method in METHODS:
            title = f"{method}, {leaves} {'leaves' if leaves > 1 else 'leaf'}"
            full, zeros = _spectra(next(places), title, grid, conduction(1), method)
            plain, _ = _spectra(None, title, grid, conduction(0), method)
            rows.append(
                {
                    "method": method,
                    "leaves": leaves,
                    "zeros": zeros,
                    "1 - radius, no reaction": float(1 - plain.max()),
                    "radius at dt = 1": f"{full[0, -1]:.5f}",
                    "1 - next modulus": float(1 - full[:, -2].max()),
                }
            )
    square, title = hps.Grid([(0, 1)] * 2, 4, 11), "2D heat, backward Euler, 4x4 leaves"
    moduli, zeros = _spectra(next(places), title, square, hps.Operator(1), "backward-euler")
    rows.append(
        {"method": title, "zeros": zeros, "1 - radius, no reaction": float(1 - moduli.max())}
    )
    for ax in places:
        ax.set_axis_off()
    axes[-2].legend(*axes[0].get_legend_handles_labels(), loc="center", markerscale=3)
    report("stability", rows)
    keep(figure, "stability")
