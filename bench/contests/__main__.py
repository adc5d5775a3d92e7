"""`python -m bench.contests [NAME...]`; by default all of them."""

import sys

from ..tools import report
from . import (
    allen_cahn,
    cahn_hilliard,
    conduction,
    front,
    infiltration,
    melting,
    shapes,
    stiff_pair,
    welding,
)

MODULES = (
    allen_cahn,
    conduction,
    welding,
    stiff_pair,
    cahn_hilliard,
    shapes,
    front,
    melting,
    infiltration,
)
CONTESTS = {name: contest for module in MODULES for name, contest in module.CONTESTS.items()}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CONTESTS):
        sys.exit(f"There is no contest {unknown.pop()}. Choose from: {', '.join(CONTESTS)}.")
    for name in sys.argv[1:] or CONTESTS:
        report(name, CONTESTS[name].results())
