"""How a run is ended early, for another to go on with a different mesh."""

from dataclasses import dataclass
from typing import Any, Protocol

from ..backend import Array
from ..stepping.pace import Pace
from ..stepping.scheme import Scheme


class Supervisor(Protocol):
    """What may send a run back, to go on with another mesh."""

    @property
    def is_done(self) -> bool:
        """Whether it has another mesh, for the steps after those that it has let pass."""

    def is_due(self, t: float) -> bool:
        """Whether it wants to see the attempt that ends at `t`. It is asked once for each step."""

    def refuses(self, scheme: Scheme, t: float) -> bool:
        """Judge the attempt that ends at `t`. It keeps the last state that it has let pass."""


@dataclass(frozen=True)
class Handover:
    """Where a run has left off, for another to go on."""

    pace: Pace
    peak: Array
    served: int
    stats: dict[str, Any]
    scalars: Array
