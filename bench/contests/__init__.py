"""Time to a given accuracy, set-up included, beside other packages. Needs the extra "bench".

A *contest* has a `reference(*points)`, a `GOAL` for the largest error, and entrants. An entrant is
a function of its settings that does a whole run, and returns what gives its values and their
points. Each is tried on a list of settings, and the quickest that meet the goal then take turns.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..tools import OUT, apart, in_turns, named, timed

SAMPLES = np.random.default_rng(0).uniform(size=(2, 400))


@dataclass(frozen=True)
class Contest:
    """`entrants` has each one's function and settings. Functions are named as "module:name"."""

    reference: str
    goal: float
    entrants: dict
    patience: float = 240  # seconds, after which an entrant is given up
    is_rms: bool = False  # the goal is for the root of the mean square, and not for the largest

    def results(self):
        """A row for each entrant."""
        patience, rules = self.patience, (self.reference, self.goal, self.is_rms)
        best = {
            name: apart(f"{__name__}:search", *rules, *each, timeout=patience)
            for name, each in self.entrants.items()
        }
        quick = [name for name, found in best.items() if found and found["seconds"] < 5]
        calls = [(name, best[name]["settings"]) for name in quick]
        calls = [(self.entrants[name][0], settings) for name, settings in calls]
        for name, found in zip(quick, in_turns(f"{__name__}:warm", calls, 5), strict=True):
            best[name]["seconds"] = found["seconds"]
        ours = best["hpsgpu"].get("seconds", np.nan)
        return [
            {"entrant": name, "goal": self.goal}
            | (found | {"over hpsgpu": found["seconds"] / ours} if found else {})
            for name, found in best.items()
        ]


def search(reference, goal, is_rms, entrant, settings):
    """The quickest of the `settings` that meet the goal; nothing if none does."""
    reference, entrant = (named(f"{__name__}.{name}") for name in (reference, entrant))
    passed = []
    for each in settings:
        seconds, result = timed(partial(entrant, *each))
        for _ in range((seconds < 15) + (seconds < 2)):  # the first may have compiled
            seconds = min(seconds, timed(partial(entrant, *each))[0])
        values, points = result()
        errors = np.abs(values - reference(*points))
        error = float(np.mean(errors**2) ** 0.5 if is_rms else errors.max())
        print(each, f"{seconds:.3g} s, error {error:.2e}", flush=True)
        if error <= goal:
            passed.append({"settings": each, "error": error, "seconds": seconds})
    return min(passed, key=lambda found: found["seconds"], default={})


def warm(entrant, settings):
    """For `in_turns`."""
    work = partial(named(f"{__name__}.{entrant}"), *settings)
    work()
    return {"warm": True}, work


def remembered(name, compute):
    """An array that is slow to compute, kept between processes."""
    path = OUT / f"reference-{name}.npy"
    if not path.exists():
        OUT.mkdir(exist_ok=True)
        np.save(path, compute())
    return np.load(path)
