"""Hydrogen passes through a coated steel wall, from gas on one side to a vacuum on the other."""

import numpy as np

import hpsgpu as hps

EDGES = 0, 0.0003, 0.0023  # of the coating and the steel, m
DIFFUSION = {"coating": 1.5e-10, "steel": 1e-8}  # m^2 / s
SOLUBILITY = {"coating": 0.02, "steel": 0.002}  # mol / (m^3 Pa^0.5), in Sieverts' law
PRESSURE = 1e6  # Pa
RUN: dict = {"t_span": 2400}


def problem(leaves: int = 2, p: int = 16) -> hps.Problem:
    """`leaves` counts those in each layer."""
    breaks = np.unique(np.linspace(EDGES[:-1], EDGES[1:], leaves + 1))
    layers = {"coating": lambda x: x < EDGES[1], "steel": lambda x: x > EDGES[1]}
    contact = hps.Contact(ratio=SOLUBILITY["steel"] / SOLUBILITY["coating"])
    gas = hps.Dirichlet(SOLUBILITY["coating"] * PRESSURE**0.5)
    return hps.Problem(
        hps.Grid.from_breaks(breaks, p, regions=layers),
        hps.Operator(hps.ByRegion(DIFFUSION)),
        interfaces={("coating", "steel"): contact},
        scalars={"passed": hps.Scalar(0, lambda state: state.outflow("x+"))},  # mol / m^2
        initial=0,
        boundary={"x-": gas, "x+": hps.Dirichlet(0)},
    )


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = hps.solve(problem(), **RUN, t_eval=np.linspace(0, RUN["t_span"], 61))
    t, passed, flux = solution.t, solution.scalars["passed"], solution.outflow("x+")[-1]
    lag = t[-1] - passed[-1] / flux
    print(f"flux: {flux:.4g} mol/(m^2 s); time lag: {lag:.1f} s")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for time in (40, 160, 400, 2400):
        solution.plot(time, ax=left, label=f"{time} s")
    left.set(title="", xlabel="depth (m)", ylabel="hydrogen (mol/m³)")
    left.legend()
    right.plot(t, passed)
    right.plot([lag, t[-1]], [0, passed[-1]], "k:", label=f"a time lag of {lag:.0f} s")
    right.set(xlabel="time (s)", ylabel="hydrogen that has passed (mol/m²)")
    right.legend()
    figure.savefig("hydrogen.png")
