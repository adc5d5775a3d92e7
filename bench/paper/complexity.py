"""The time of a backward-Euler step against the number of points, beside a banded LU."""

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

import hpsgpu as hps

from ..steps import DT, problem
from ..tools import exponent, keep, panels, report, timed, typical

LEAVES = np.array([4, 8, 16, 32, 64])


def _ours(leaves, coefficients):
    stated = problem(coefficients, leaves, 11)
    builds = [
        timed(lambda: hps.Stepper(stated, DT, method="backward-euler", solver="hps"))
        for _ in range(2)
    ]
    return min(seconds for seconds, _ in builds), typical(builds[-1][1].step)


def _banded(leaves):
    """Five-point differences with as many unknowns. At 64x64 leaves the band takes 6.3 GB."""
    n = 10 * leaves + 1
    coupling, x = DT * (n + 1) ** 2, np.pi * np.arange(1, n + 1) / (n + 1)
    band = np.zeros((3 * n + 1, n * n), order="F")
    band[2 * n], band[[n, 2 * n - 1, 2 * n + 1, 3 * n]] = 1 + 4 * coupling, -coupling
    band[2 * n - 1, ::n] = band[2 * n + 1, n - 1 :: n] = 0
    build, (factors, pivots, _) = timed(lambda: dgbtrf(band, n, n, overwrite_ab=True))
    mode = np.outer(np.sin(x), np.sin(x)).ravel()
    decay = 1 + 8 * coupling * np.sin(x[0] / 2) ** 2
    assert np.abs(decay * dgbtrs(factors, n, n, mode, pivots)[0] - mode).max() < 1e-10
    return build, typical(lambda: dgbtrs(factors, n, n, mode, pivots))


def draw():
    points = (10 * LEAVES + 1) ** 2
    series = {
        "hpsgpu, constant": [_ours(n, "constant") for n in LEAVES],
        "hpsgpu, variable": [_ours(n, "variable") for n in LEAVES],
        "banded LU": [_banded(n) for n in LEAVES],
    }
    figure, axes = panels(1, 2)
    rows = []
    for name, times in series.items():
        rows.append({"solver": name})
        for ax, part, seconds in zip(axes, ("build", "step"), np.transpose(times), strict=True):
            power = exponent(points[-3:], seconds[-3:])
            rows[-1] |= {f"{part} s at 64x64": float(seconds[-1]), f"{part} exponent": power}
            ax.loglog(points, seconds, "o-", label=f"{name}: $N^{{{power:.2f}}}$")
            ax.set(title=part, xlabel="points N", ylabel="seconds")
            ax.legend(fontsize="small")
    report("complexity", rows)
    keep(figure, "complexity")
