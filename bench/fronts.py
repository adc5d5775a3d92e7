"""`python -m bench.fronts [COUNT]`: how random fronts fare, and their errors over the estimates."""

import sys
from multiprocessing import Pool

import numpy as np

from tests.support.front_sweep import outcome

if __name__ == "__main__":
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
