"""`stats["error"]` over the true error in space, on many grids: `python -m bench.estimate`."""

import warnings

import numpy as np

import hpsgpu as hps
from tests.support.known import KNOWN, errors

from .tools import report

GRIDS = (4, 4), (2, 5), (8, 6), (2, 8), (4, 8), (16, 8), (8, 10), (2, 12), (4, 12), (4, 16), (8, 16)


def ratios(leaves, p):
    for name in KNOWN:
        if name == "cube" and leaves * p > 50:
            continue
        try:
            true, estimate = errors(name, leaves, p)
        except hps.DivergenceError:  # on a grid that is far too coarse
            continue
        yield estimate / max(true, 1e-16)


def main():
    warnings.simplefilter("ignore")
    found = {f"{leaves} leaves, p = {p}": list(ratios(leaves, p)) for leaves, p in GRIDS}
    found["all"] = np.concatenate(list(found.values()))
    rows = [
        {"grid": grid, "runs": len(each), "least": min(each), "median": float(np.median(each))}
        for grid, each in found.items()
    ]
    report("estimate", rows)


if __name__ == "__main__":
    main()
