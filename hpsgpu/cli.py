"""The command line."""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._checks import real_number
from ._extras import require
from ._version import __version__
from .cases import CASES
from .diagnostics import environment, selftest
from .drivers.choice import SOLVERS
from .errors import HPSError
from .results.files import checked_path

_SNAPSHOTS = 21  # in a saved file


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            return int(options.command(options))
    except (HPSError, ValueError, TypeError, MemoryError, ImportError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("hpsgpu", description="Parabolic PDEs to many digits, fast.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Any) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=function.__doc__, description=function.__doc__)
        added.set_defaults(command=function)
        return added

    command("list", _list)
    run = command("run", _run)
    command("info", _info)
    test = command("selftest", _selftest)
    run.add_argument("case", metavar="CASE", choices=CASES, help="a name from `hpsgpu list`")
    for each, default in ((run, "cpu"), (test, "auto")):
        choices = f"cpu, cuda, cuda:N or auto (default: {default})"
        each.add_argument("--backend", default=default, help=choices)
    run.add_argument("--solver", choices=SOLVERS, default="auto", help="default: auto")
    run.add_argument("--leaves", type=int, metavar="N", help="leaves along each axis")
    run.add_argument("--p", type=int, help="Chebyshev points per leaf and axis")
    run.add_argument("--dt", type=float, help="the largest step")
    run.add_argument("--t-end", type=float, metavar="T", help="the end time")
    run.add_argument("--plot", metavar="FILE", help="draw the result: .png, .pdf, .svg or .gif")
    run.add_argument("--save", metavar="FILE", help=f"{_SNAPSHOTS} snapshots: .nc, .zarr or .pvd")
    return parser


def _list(options: argparse.Namespace) -> int:
    """List the cases of the gallery."""
    for name, case in CASES.items():
        print(f"{name:26}{case.summary}")
    return 0


def _run(options: argparse.Namespace) -> int:
    """Solve a case of the gallery."""
    case = CASES[options.case]
    # Whatever can fail, before the run and not after it.
    pictures = ".png", ".jpg", ".pdf", ".svg", ".gif"
    picture = options.plot and checked_path(options.plot, "--plot", pictures)
    if picture:
        require("matplotlib", "plot").use("agg")
        picture.parent.mkdir(parents=True, exist_ok=True)
    if options.save:
        suffix = checked_path(options.save, "--save", (".nc", ".zarr", ".pvd")).suffix.lower()
        require({".nc": "netCDF4", ".zarr": "zarr", ".pvd": "pyevtk"}[suffix], "io")
    t_end = case.t_end if options.t_end is None else real_number(options.t_end, "--t-end", above=0)
    dt = case.dt if options.dt is None else options.dt
    film = bool(picture) and picture.suffix.lower() == ".gif"
    lines = bool(picture) and case.summary.startswith("1D")
    t_eval = np.linspace(0, t_end, _SNAPSHOTS if options.save or film else 6 if lines else 2)

    start = time.perf_counter()
    where = {"backend": options.backend, "solver": options.solver}
    solution = case.run(options.leaves, options.p, t_span=t_end, dt=dt, t_eval=t_eval, **where)
    seconds, stats = time.perf_counter() - start, solution.stats
    print(f"case     {options.case}: {case.summary}")
    print(f"grid     {solution.grid}, {math.prod(solution.grid.shape):,} points")
    print(
        f"steps    {stats['steps']} to t = {solution.t[-1]:g}, {stats['rejected']} rejected, "
        f"{stats['factorizations']} factorization{'s' * (stats['factorizations'] != 1)}"
    )
    print(f"solver   {stats['solver']}, {stats['iterations']} iterations")
    each = f"{1e3 * seconds / stats['steps']:.3g} ms a step"
    print(f"time     {seconds:.2f} s on {stats['backend']}, {each}, set-up included")
    if case.exact:
        print(f"error    {case.error(solution):.2e}")
    if options.save:
        solution.save(options.save)
        print(f"saved    {options.save}")
    if film:
        solution.animate(picture)
    elif picture:
        np.ravel(solution.plot())[0].figure.savefig(picture, dpi=120)
    if picture:
        print(f"plotted  {options.plot}")
    return 0


def _info(options: argparse.Namespace) -> int:
    """Show versions, BLAS and device."""
    print(environment())
    return 0


def _selftest(options: argparse.Namespace) -> int:
    """Compare a backend with the CPU on a few problems, and print a report."""
    print(environment(), end="\n\n")
    return 0 if selftest(options.backend) else 1
