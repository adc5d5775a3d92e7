"""A silicon chip warms an aluminium heat sink through thermal paste, per metre of depth."""

import numpy as np

import hpsgpu as hps

X, Y = (-0.012, -0.005, 0.005, 0.012), (-0.005, 0, 0.001)  # edges, m; the paste is at y = 0
CONDUCTIVITY = {"chip": 150, "sink": 200}  # W / (m K)
CAPACITY = {"chip": 1.6e6, "sink": 2.4e6}  # J / (m^3 K)
POWER = 3e8  # W / m^3
PASTE = 5e-5  # m^2 K / W
FILM, AIR = 4000, 25  # W / (m^2 K), which stands for the fins; and degrees Celsius
RUN: dict = {"t_span": 20}


def problem(leaves: int = 4, p: int = 12) -> hps.Problem:
    """`leaves` counts those between two edges."""
    grid = hps.Grid.from_breaks(
        [np.unique(np.linspace(edges[:-1], edges[1:], leaves + 1)) for edges in (X, Y)],
        p,
        holes={"beside": lambda x, y: (y > 0) & (abs(x) > X[2])},
        regions={"chip": lambda y: y > 0, "sink": lambda y: y < 0},
    )
    return hps.Problem(
        grid,
        hps.Operator(hps.ByRegion(CONDUCTIVITY)),
        capacity=hps.ByRegion(CAPACITY),
        source=hps.ByRegion({"chip": POWER, "sink": 0}),
        interfaces={("chip", "sink"): hps.Contact(resistance=PASTE)},
        initial=AIR,
        boundary={"y-": hps.Robin(FILM, CONDUCTIVITY["sink"], FILM * AIR), "*": hps.Flux(0)},
    )


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    solution = hps.solve(problem(), **RUN, t_eval=np.linspace(0, RUN["t_span"], 401))
    print(f"chip: {solution.mean('chip')[-1]:.3f} C; to air: {solution.outflow('y-')[-1]:.1f} W/m")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
    solution.plot(ax=left, cmap="inferno").set(title="°C at 20 s", xlabel="x (m)", ylabel="y (m)")
    for region in ("chip", "sink"):
        right.plot(solution.t, solution.mean(region), label=region)
    right.set(xlabel="time (s)", ylabel="mean temperature (°C)")
    right.legend()
    figure.savefig("chip.png")
