"""Whole runs beside an earlier commit: `python -m bench.against COMMIT [RUN...]`.

The two take turns, and a ratio is the median of those of the rounds.
"""

import argparse
import subprocess
import sys
import tempfile

import numpy as np

from .runs import NAMES
from .tools import ROOT, in_turns, report


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("runs", nargs="*", help=f"of {', '.join(NAMES)}; by default all")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    named = subprocess.check_output(["git", "rev-parse", options.commit], cwd=ROOT, text=True)
    commit, rows = named.strip(), []
    with tempfile.TemporaryDirectory() as earlier:
        # Installed, and not merely unpacked, so that it has its own compiled kernels.
        source = f"git+{ROOT.as_uri()}@{commit}"
        pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"
        subprocess.run([*pip, "--target", earlier, source], check=True)
        for name in options.runs or NAMES:
            old, new = in_turns("bench.runs:checked", [[name]] * 2, options.rounds, [earlier, ROOT])
            rows.append(
                {"run": name, "solver": new["solver"]}
                | {"then, s": old["seconds"], "now, s": new["seconds"]}
                | {"times as fast": float(np.median(np.divide(old["turns"], new["turns"])))}
                | {"MB then": old["peak"] / 1e6, "MB now": new["peak"] / 1e6}
                | {"error then": old["error"], "error now": new["error"]}
            )
    report(f"against-{options.commit}", rows)


if __name__ == "__main__":
    main()
