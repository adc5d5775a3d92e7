"""The paper's pictures of solutions, each checked against reference values."""

import numpy as np

import hpsgpu as hps
from hpsgpu.cases import CASES
from hpsgpu.cases import filamentation as beam
from tests.cases.references import LINES, filament_error, line_error, rotating_error

from ..tools import keep, panels, report, timed


def lines():
    figure, axes = panels(1, 3, 3.9, 3.2)
    rows = []
    for ax, name in zip(axes, LINES, strict=True):
        solution = CASES[name].run(solver="hps", t_eval=[0, 0.01, 0.05, 0.2, 0.35, 0.5])
        solution.plot(ax=ax).set_title(name)
        rows.append({"case": name, "error": line_error(name, solution)})
    report("lines", rows)
    keep(figure, "lines")


def rotating_flow():
    times = [0.01, 0.51, 1.01]
    seconds, solution = timed(
        lambda: CASES["rotating-flow"].run(solver="hps", t_eval=[*times, 1.5])
    )
    figure, axes = panels(2, 3, 3.9, 3.2)
    for column, t in enumerate(times):
        for ax in solution.plot(t, ax=axes[column::3]):
            ax.set(xlim=(-2, 2), ylim=(-2, 2))
    errors = {f"error at t = {t}": rotating_error(solution, t) for t in times[1:]}
    report("rotating-flow", [{"seconds": seconds} | errors])
    keep(figure, "rotating-flow")


def _axisymmetric(times):
    """The modulus at the beam's centre, from the radial equation on a far finer grid."""
    diffusion = 1j + beam.A * beam.EPS
    breaks = [0, *np.geomspace(1e-3, 0.02, 6), *np.linspace(0.04, 1.5, 74), 2, 3, 4, 6, beam.CENTRE]
    problem = hps.Problem(
        hps.Grid.from_breaks(breaks),
        hps.Operator(diffusion, lambda x: -diffusion / x, beam.B * beam.EPS),
        initial=lambda x: 5 * np.exp(-(x**2)),
        boundary={"x-": hps.Neumann(0), "x+": hps.Dirichlet(0)},
        nonlinear=lambda u: (1j - beam.C * beam.EPS) * abs(u) ** 2 * u,
    )
    return abs(hps.solve(problem, times[-1], t_eval=times, rtol=1e-7, solver="hps").at(0))


def filamentation():
    figure, axes = panels(2, 3, 3.9, 3.2)
    shown, early = [0, 1.66, 3.325, 4.995], np.arange(1, 20) * 0.005
    coarse = CASES["filamentation"].run(solver="hps", t_eval=sorted([*shown, *early]))
    for ax, t in zip(axes, shown, strict=False):
        coarse.plot(t, ax=ax)

    times = np.r_[0:0.0901:0.005, 0.091:0.0941:0.001, 0.0941:0.09499:0.00002, 0.095]
    seconds, fine = timed(lambda: CASES["filamentation-collapse"].run(solver="hps", t_eval=times))
    centre, radial = abs(fine.at(beam.CENTRE, beam.CENTRE)), _axisymmetric(times)
    axes[4].semilogy(times, radial, color="0.7", linewidth=4, label="radial equation")
    axes[4].semilogy(times, centre, label="graded, adaptive")
    axes[4].semilogy(
        early, abs(coarse.at(beam.CENTRE, beam.CENTRE))[1:20], ".", label="the paper's grid"
    )
    axes[4].set(title="|u| at the centre", xlabel="t")
    axes[4].legend(fontsize="small")
    r = np.geomspace(1e-4, 4, 2000)
    profiles = abs(fine.at(beam.CENTRE + 0.8 * r, beam.CENTRE + 0.6 * r))
    for i in (0, 18, centre.argmax(), -1):
        axes[5].loglog(r, profiles[i], label=f"t = {times[i]:.5g}")
    axes[5].set(title="|u| along a ray, graded", xlabel="r", ylim=(0.05, 500))
    axes[5].legend(fontsize="small")
    row = {"error to t = 0.08": filament_error(fine), "peak": float(centre.max())}
    row |= {"at t": f"{times[centre.argmax()]:.5f}", "seconds": seconds, **fine.stats}
    row |= {"from the radial equation": float(np.abs(centre / radial - 1).max())}
    report("filamentation", [row | {"tail on the paper's grid": coarse.stats["tail"]}])
    keep(figure, "filamentation")
