"""Values that differ from one region to the next."""

from collections.abc import Mapping
from typing import Any


class ByRegion:
    """A value or a function for each region.

    It stands for a coefficient, `capacity`, `stored`, `initial`, `source`, `implicit` or
    `nonlinear`. A function is called only with the points of its own region.

    Args:
        values: By the name of a region, what that argument would be without regions. `"*"` is for
            the leaves that are left.

    Examples:
        >>> conductivity = hps.ByRegion({"steel": lambda u: 60 - 0.03 * u, "*": 0.04})
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        if not (isinstance(values, Mapping) and values and all(isinstance(n, str) for n in values)):
            raise TypeError(
                "ByRegion takes a dict by the regions' names, which are strings, as in "
                f"ByRegion({{'steel': 50, '*': 0.04}}); got {values!r}."
            )
        self.values = dict(values)

    def __repr__(self) -> str:
        return f"ByRegion({self.values})"
