import sys
import warnings

import hpsgpu as hps

from . import complexity, convergence, snapshots, stability

STUDIES = {
    "lines": snapshots.lines,
    "stability": stability.draw,
    "convergence": convergence.linear,
    "burgers": convergence.burgers,
    "complexity": complexity.draw,
    "rotating-flow": snapshots.rotating_flow,
    "filamentation": snapshots.filamentation,
}

if unknown := set(sys.argv[1:]) - STUDIES.keys():
    sys.exit(f"There is no study {unknown.pop()!r}. Choose from {', '.join(STUDIES)}.")
warnings.simplefilter("ignore", hps.ResolutionWarning)  # some of the paper's grids are coarse
for name in sys.argv[1:] or STUDIES:
    STUDIES[name]()
