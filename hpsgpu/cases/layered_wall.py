"""A warm wall of brick and insulation on a cold day."""

import numpy as np

import hpsgpu as hps

EDGES = 0, 0.2, 0.3  # m
BRICK, INSULATION = 0.8, 0.1  # W / (m K)
CAPACITY = 1.2e6  # J / (m^3 K), of both
INSIDE, OUTSIDE = 20, -10  # degrees Celsius
INNER_FILM, OUTER_FILM = 8, 25  # W / (m^2 K)
RUN: dict = {"t_span": 86400}


def problem(leaves: int = 4, p: int = 16) -> hps.Problem:
    breaks = np.unique(np.linspace(EDGES[:-1], EDGES[1:], leaves + 1))
    return hps.Problem(
        hps.Grid.from_breaks(breaks, p, regions={"brick": lambda x: x < EDGES[1]}),
        hps.Operator(hps.ByRegion({"brick": BRICK, "*": INSULATION})),
        capacity=CAPACITY,
        initial=INSIDE,
        boundary={
            "x-": hps.Robin(INNER_FILM, BRICK, INNER_FILM * INSIDE),
            "x+": hps.Robin(OUTER_FILM, INSULATION, OUTER_FILM * OUTSIDE),
        },
    )


if __name__ == "__main__":
    solution = hps.solve(problem(), **RUN, t_eval=np.linspace(0, RUN["t_span"], 5))
    solution.plot().figure.savefig("layered-wall.png")
