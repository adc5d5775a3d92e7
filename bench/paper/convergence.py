"""Error against step size, in each formulation."""

from functools import partial

import numpy as np

import hpsgpu as hps
from hpsgpu.cases import CASES, line
from tests.support.problems import wave, wave_problem

from ..tools import exponent, keep, panels, report


def _line(k, homogeneous):
    """A 1D case with the source that makes a given function its solution.

    That is `sin(a + b x) cos(1 + t^2 x) (1 + t^3 x)`: the paper's data, or with `a = 0` and
    `b = 2 pi` a twin that vanishes on both walls.
    """
    a, b = (0, 2 * np.pi) if homogeneous else (1, 1.7 * np.pi)

    def exact(t, x):
        return np.sin(a + b * x) * np.cos(1 + t**2 * x) * (1 + t**3 * x)

    def source(t, x):
        # Cauchy's integral gives the derivatives of an entire function to rounding error.
        z = 0.1 * np.exp(2j * np.pi * np.arange(16) / 16)
        in_t, in_x = exact(t + z, x[..., None]), exact(t, x[..., None] + z)
        ut, ux, uxx = ((v / z**n).mean(-1).real * n for v, n in ((in_t, 1), (in_x, 1), (in_x, 2)))
        phase = 1 + 1.9 * np.pi * x
        if k:
            return ut - uxx + k * np.sin(phase) * ux
        slope = 0.9 * 1.9 * np.pi * np.cos(phase)
        return ut - (1 + 0.9 * np.sin(phase)) * uxx - slope * ux - exact(t, x)

    problem = hps.Problem(
        hps.Grid((0, 2), 32, 21),
        line.convection(k) if k else line.conduction(1),
        initial=partial(exact, 0),
        boundary=hps.Dirichlet(0 if homogeneous else exact),
        source=source,
    )
    return problem, exact, 0.5


def _case(name):
    case = CASES[name]
    return case.problem(case.leaves, case.p), case.exact, case.t_end


def _study(ax, title, problem, exact, end, formulations, counts, floor=2e-11):
    """Draw the errors, and return the order over the three finest steps above rounding error."""
    steps, row = end / np.array(counts), {"problem": title}
    expected = np.array(exact(end, *problem.grid.mesh()))
    for formulation, marker in zip(formulations, "o+x", strict=False):
        runs = (hps.solve(problem, end, dt, formulation=formulation, solver="hps") for dt in steps)
        errors = np.array([np.abs(run.u[-1] - expected).max() for run in runs])
        ax.loglog(steps, errors, marker + "-", label=formulation, fillstyle="none")
        used = np.flatnonzero(errors > floor)[-3:]
        row[formulation] = f"{exponent(steps[used], errors[used]):.1f}"
    for order, style in ((3, ":"), (4, "--")):
        guide = errors[0] / 4 * (steps / steps[0]) ** order
        ax.loglog(steps[:5], guide[:5], style, color="0.5", label=f"order {order}")
    ax.set(title=title, xlabel="dt", ylabel="largest error")
    ax.tick_params(which="minor", labelbottom=False)
    ax.legend(fontsize="small")
    return row


def linear():
    studies = {
        f"{name}, {'zero' if homogeneous else 'moving'} walls": _line(k, homogeneous)
        for name, k in (("k = 1", 1), ("k = 100", 100), ("conductivity", 0))
        for homogeneous in (False, True)
    }
    square = hps.Grid([(0, 1)] * 2, 8, 21)
    studies |= {
        "2D heat, moving walls": _case("heat"),
        "2D heat, zero walls": _case("heat-homogeneous"),
        "cos(5t + x + 2y)": (wave_problem(square), wave, 1),
    }
    figure, axes = panels(3, 3, 3.9, 3.2)
    formulations, counts = ("stage", "slope", "corrected"), 5 * 2 ** np.arange(7)
    rows = [
        _study(ax, title, *study, formulations, counts)
        for ax, (title, study) in zip(axes, studies.items(), strict=True)
    ]
    report("convergence", rows)
    keep(figure, "convergence")


def burgers():
    studies = {
        "Burgers, travelling wave": _case("burgers-wave"),
        "Burgers, diffusive": _case("burgers-diffusive"),
        "cos(5t + x + 2y) with u - u^3": (wave_problem(cubic=True), wave, 1),
    }
    figure, axes = panels(1, 3, 3.9, 3.2)
    rows = [
        _study(ax, title, *study, ("stage", "corrected"), 20 * 2 ** np.arange(5), floor=5e-12)
        for ax, (title, study) in zip(axes, studies.items(), strict=True)
    ]
    report("nonlinear-convergence", rows)
    keep(figure, "nonlinear-convergence")
