"""A quarter of a square steel billet cools by radiation and convection."""

import hpsgpu as hps

EMISSION = 0.8 * 5.67e-8  # W / (m^2 K^4)
FILM = 30  # W / (m^2 K)
START, AIR = 1500, 300  # K
RUN: dict = {"t_span": 1800, "rtol": 1e-5}


def problem(leaves: int = 3, p: int = 12) -> hps.Problem:
    surface = hps.Flux(lambda u: EMISSION * (AIR**4 - u**4) + FILM * (AIR - u))
    return hps.Problem(
        hps.Grid([(0, 0.1), (0, 0.1)], leaves, p),  # m
        hps.Operator(lambda u: 27 + 27 / (1 + (u / 750) ** 4)),  # W / (m K)
        capacity=lambda u: 7850 * (420 + 0.2 * u),  # J / (m^3 K)
        initial=START,
        boundary={"x+": surface, "y+": surface, "*": hps.Flux(0)},
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN)
    solution.plot().figure.savefig("radiating-billet.png")
