"""A graphite particle takes up lithium at a constant current, until its surface is nearly full."""

import numpy as np

import hpsgpu as hps

RADIUS = 5e-6  # m
DIFFUSION = 1e-14  # m^2 / s
START, CUT_OFF, FULL = 3000, 28500, 30000  # mol / m^3
CURRENT, FARADAY = 4, 96485  # A / m^2, and C / mol
RUN: dict = {"t_span": 1000, "until": lambda state: state.mean("r+") - CUT_OFF}


def problem(leaves: int = 4, p: int = 12) -> hps.Problem:
    return hps.Problem(
        hps.Grid((0, RADIUS), leaves, p, coordinates="spherical"),
        hps.Operator(DIFFUSION),
        initial=START,
        boundary={"r+": hps.Flux(CURRENT / FARADAY)},
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN, t_eval=np.arange(0, RUN["t_span"], 200))
    title = f"Cut off after {solution.t[-1]:.1f} s, {solution.mean()[-1] / FULL:.1%} full"
    print(title)

    ax = solution.plot()
    ax.axhline(CUT_OFF, color="k", linestyle=":", label="cut-off")
    ax.legend(title="t in seconds", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(title=title, xlabel="radius (m)", ylabel="lithium (mol/m³)")
    ax.figure.savefig("battery.png")
