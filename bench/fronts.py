"""`python -m bench.fronts [COUNT]`: the accuracy of melting, and how so many random fronts fare."""

import sys
import warnings
from multiprocessing import Pool

import numpy as np
from scipy.optimize import brentq

import hpsgpu as hps
from tests.support.front_sweep import outcome
from tests.support.fronts import Melting

from .tools import timed


def melt(leaves, refine=None):
    """The errors are the worst of four times, and relative."""
    ice, x, times = Melting(), np.linspace(0, 0.1, 20001), [2250, 2700, 3150, 3600]
    problem = ice.problem(hps.Grid((0, 0.16), leaves, 8))
    seconds, found = timed(lambda: hps.solve(problem, 3600, t_eval=times, refine=refine))
    errors = abs(found.at(x) - [ice.exact(x, t) for t in times]) / ice.wall
    places = [brentq(lambda x, i=i: found.at(x)[i], 0, 0.1) for i in range(len(times))]
    place = abs(np.divide(places, list(map(ice.position, times))) - 1).max()
    print(
        f"{leaves} leaves, refine={refine}: estimate {found.stats['error']:.0e}, largest "
        f"{errors.max():.0e}, mean {errors.mean(axis=1).max():.0e}, place {place:.0e}, "
        f"{seconds:.2g} s"
    )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=hps.ResolutionWarning):
        for each in (16,), (64,), (256,), (4, 1e-3), (4, 1e-4):
            melt(*each)
    with Pool() as pool:
        outcomes = pool.map(outcome, range(int(sys.argv[1]) if sys.argv[1:] else 400), 1)
    ratios = np.array([each.error / each.estimate for each in outcomes])
    for name, own in {"melting": ratios[::2], "wetting": ratios[1::2]}.items():
        print(
            f"{name}: {np.isfinite(own).sum()} of {len(own)} finish. Error over estimate: median "
            f"{np.nanmedian(own):.2g}, above 3 in {(own > 3).sum()}, at most {np.nanmax(own):.2g}."
        )
    for each, ratio in zip(outcomes, ratios, strict=True):
        if not ratio < 5:
            print(each)
