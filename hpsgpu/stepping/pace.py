"""Where a run has got to, and what its step control must remember."""

from typing import Any, NamedTuple, Self

from ..backend import Array, Backend, to_host

_STORED_AS = {"exponent": "rung", "at_end": "landed"}  # the names in a checkpoint


class StepSize(NamedTuple):
    """The state of adaptive steps, which are `unit * 2^exponent` long.

    Attributes:
        anchor: The time from which `position` counts, in units.
        wait: The number of steps that must pass before they get longer.
        forced: Whether the latest step missed the tolerance, because none could be shorter.
        at_end: Whether it ended an interval between jumps.
    """

    unit: float
    exponent: float = -6
    anchor: float = 0
    position: float = 0
    wait: int = 0
    forced: bool = False
    at_end: bool = True


class Pace(NamedTuple):
    """All that a checkpoint must hold, besides the state, for the same steps to follow it.

    Attributes:
        peak: The largest size so far of each component and member, where steps adapt.
    """

    t: float
    steps: int = 0
    rejected: int = 0
    sizing: StepSize | None = None
    peak: Array | None = None

    def as_json(self) -> dict[str, Any]:
        """As a store holds it."""
        plain: dict[str, Any] = {"steps": self.steps, "rejected": self.rejected}
        if self.sizing:
            plain |= {_STORED_AS.get(k, k): v for k, v in self.sizing._asdict().items()}
            plain["t"] = self.t
        return plain if self.peak is None else plain | {"peak": to_host(self.peak).tolist()}

    @classmethod
    def from_json(cls, t: float, plain: dict[str, Any], backend: Backend, real: Any) -> Self:
        """The inverse of `as_json`."""
        sizing = None
        if "unit" in plain:
            sizing = StepSize(*(plain[_STORED_AS.get(name, name)] for name in StepSize._fields))
        peak = backend.asarray(plain["peak"], real) if "peak" in plain else None
        return cls(t, plain["steps"], plain["rejected"], sizing, peak)
