"""Where a run has got to, and what its step control must remember."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from ..backend import Array, Backend, to_host


@dataclass(frozen=True)
class Rungs:
    """The state of adaptive steps, which are `unit * 2^rung` long.

    Attributes:
        anchor: The time from which `position` counts, in units.
        wait: The steps that must pass before the next climb.
        forced: Whether the latest step missed the tolerance, because none could be shorter.
        landed: Whether it ended a stretch.
    """

    unit: float
    rung: float = -6
    anchor: float = 0
    position: float = 0
    wait: int = 0
    forced: bool = False
    landed: bool = True


@dataclass(frozen=True)
class Pace:
    """All that a checkpoint must hold, besides the state, for the same steps to follow it.

    Attributes:
        peak: The largest size so far of each component and member, where steps adapt.
    """

    t: float
    steps: int = 0
    rejected: int = 0
    rungs: Rungs | None = None
    peak: Array | None = None

    def as_json(self) -> dict[str, Any]:
        """As a store holds it."""
        plain: dict[str, Any] = {"steps": self.steps, "rejected": self.rejected}
        if self.rungs:
            plain |= vars(self.rungs) | {"t": self.t}
        return plain if self.peak is None else plain | {"peak": to_host(self.peak).tolist()}

    @classmethod
    def from_json(cls, t: float, plain: dict[str, Any], backend: Backend, real: Any) -> Pace:
        """The inverse of `as_json`."""
        rungs = None
        if "unit" in plain:
            rungs = Rungs(**{field.name: plain[field.name] for field in fields(Rungs)})
        peak = backend.asarray(plain["peak"], real) if "peak" in plain else None
        return cls(t, plain["steps"], plain["rejected"], rungs, peak)
