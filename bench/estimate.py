"""`stats["error"]` over the true error in space, on many grids: `python -m bench.estimate`."""

import warnings

import numpy as np

from tests.support.known import KNOWN, ratios

from .tools import report

GRIDS = (4, 4), (2, 5), (8, 6), (2, 8), (4, 8), (16, 8), (8, 10), (2, 12), (4, 12), (4, 16), (8, 16)


def on_grid(leaves, p):
    names = [name for name in KNOWN if name != "cube" or leaves * p <= 50]
    return list(ratios(names, leaves, p).values())


def main():
    warnings.simplefilter("ignore")
    found = {f"{leaves} leaves, p = {p}": on_grid(leaves, p) for leaves, p in GRIDS}
    found["all"] = np.concatenate(list(found.values()))
    rows = [
        {"grid": grid, "runs": len(each), "least": min(each), "median": float(np.median(each))}
        for grid, each in found.items()
    ]
    report("estimate", rows)


if __name__ == "__main__":
    main()
