"""Time to accuracy, set-up included, beside py-pde and NGSolve. Needs the extra "bench".

Both problems live on the unit square and have exact solutions:

- heat: `u_t = 0.05 Laplacian(u)` from three sine modes, with zero walls;
- Fisher: `u_t = 0.01 Laplacian(u) + 5 u (1 - u)`, a slanted front, with its own wall values.

Each solver runs a range of settings, and the plot keeps those that no other of its own beats.
"""

import importlib
from dataclasses import dataclass

import numpy as np

from .tools import apart, keep, panels, report, timed

END = 0.5


@dataclass(frozen=True)
class Equation:
    """`lib` supplies `sin` and `exp`: NumPy, NGSolve or SymPy."""

    name: str

    @property
    def diffusion(self):
        return 0.05 if self.name == "heat" else 0.01

    @property
    def rate(self):
        return 0 if self.name == "heat" else 5

    def exact(self, t, x, y, lib=np):
        if self.rate:
            along = (0.8 * x + 0.6 * y - 0.3) * (self.rate / 6 / self.diffusion) ** 0.5
            return 1 / (1 + lib.exp(along - 5 * self.rate * t / 6)) ** 2
        return sum(
            lib.exp(-self.diffusion * np.pi**2 * (i * i + j * j) * t)
            * (lib.sin(i * np.pi * x) * lib.sin(j * np.pi * y))
            for i, j in ((1, 1), (2, 3), (5, 2))
        )


_SPECTRAL = [
    (leaves, p, steps)
    for (leaves, p), counts in {
        (2, 8): (2, 4, 8),
        (2, 12): (4, 8, 16),
        (3, 12): (16, 32, 64),
        (3, 16): (32, 64, 128),
        (4, 16): (128, 256),
    }.items()
    for steps in counts
]
SETTINGS = {
    "hpsgpu": _SPECTRAL,
    "ngsolve": _SPECTRAL,
    "pypde": [(16, "numpy"), (32, "numpy"), (64, "numpy"), (128, "numpy"), (256, "numba")],
}


def measure(solver, name):
    """Seconds and error for each setting, after a small run to warm up."""
    evolve, equation = importlib.import_module(f"bench.solvers.{solver}").evolve, Equation(name)
    for setting in SETTINGS[solver][:1] + [(16, "numba")] * (solver == "pypde"):
        evolve(equation, END, *setting)
    rows = []
    for setting in SETTINGS[solver]:
        runs = [timed(lambda s=setting: evolve(equation, END, *s))]
        while sum(seconds for seconds, _ in runs) < 1:
            runs.append(timed(lambda s=setting: evolve(equation, END, *s)))
        values, points = runs[0][1]()
        error = float(np.abs(values - equation.exact(END, *points)).max())
        rows.append((float(np.median([seconds for seconds, _ in runs])), error))
    return rows


def main():
    figure, axes = panels(1, 2, 4.8, 3.8)
    rows, labels = [], {"hpsgpu": "hpsgpu", "ngsolve": "NGSolve", "pypde": "py-pde"}
    for ax, name in zip(axes, ("heat", "Fisher"), strict=True):
        for solver, label in labels.items():
            found = sorted(apart("bench.work_precision:measure", solver, name))
            best = [f for i, f in enumerate(found) if all(f[1] < g[1] for g in found[:i])]
            ax.loglog(*np.transpose(best), "o-", label=label)
            rows.append(
                {"problem": name, "solver": label}
                | {
                    f"s to {goal:.0e}": next((s for s, error in best if error < goal), None)
                    for goal in (1e-3, 1e-5, 1e-7, 1e-9)
                }
            )
        ax.set(title=name, xlabel="seconds, set-up included", ylabel="largest error")
        ax.legend()
    report("work-precision", rows)
    keep(figure, "work-precision")


if __name__ == "__main__":
    main()
