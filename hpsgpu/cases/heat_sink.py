"""An aluminium heat sink with three fins warms up."""

import numpy as np

import hpsgpu as hps

CONDUCTIVITY = 200  # W / (m K)
CAPACITY = 2.4e6  # J / (m^3 K)
CHIP = 1.5e5  # W / m^2
FILM, AIR = 150, 20  # W / (m^2 K), and degrees Celsius
EDGES = (0, 4, 14, 18, 28, 32), (0, 5, 30)  # of the fins and the base, along x and y, mm
RUN: dict = {"t_span": 120}


def problem(leaves: int = 2, p: int = 14) -> hps.Problem:
    """`leaves` counts those between two edges."""
    breaks = [np.unique(np.linspace(mm[:-1], mm[1:], leaves + 1)) / 1000 for mm in EDGES]
    gaps = {"air": lambda x, y: (y > 0.005) & (abs(abs(x - 0.016) - 0.007) < 0.005)}
    return hps.Problem(
        hps.Grid.from_breaks(breaks, p, holes=gaps),
        hps.Operator(CONDUCTIVITY),
        capacity=CAPACITY,
        initial=AIR,
        boundary={
            "y-": [hps.Flux(CHIP, where=lambda x: (x > 0.004) & (x < 0.014)), hps.Flux(0)],
            "*": hps.Robin(FILM, CONDUCTIVITY, FILM * AIR),
        },
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    solution.plot().figure.savefig("heat-sink.png")
