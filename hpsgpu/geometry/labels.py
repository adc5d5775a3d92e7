"""Arrays whose axes have names, such as xarray's, are read by those names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import ResolutionWarning, warn
from .base import Geometry


def is_labelled(value: Any) -> bool:
    """Whether `value` is like an `xarray.DataArray`."""
    return not isinstance(value, np.ndarray) and hasattr(value, "dims") and hasattr(value, "coords")


def unlabelled(value: Any, domain: Geometry, role: str, components: Sequence[Any] = ()) -> Any:
    """`value` with its axes in our order and direction. Anything unlabelled stays as it is."""
    if not is_labelled(value):
        return value
    if not set(domain.labels) <= set(value.dims):
        return np.asarray(value)  # the names say nothing: by position
    ours = [name for name in ("member", "component", *domain.labels) if name in value.dims]
    value = value.transpose(..., *ours)
    if "component" in value.dims and "component" in value.coords:
        labels = value.coords["component"].values.tolist()
        if components and set(labels) == set(components):
            value = value.isel(component=[labels.index(name) for name in components])
    for name, axis in domain.labels.items():
        if name in value.coords and value.sizes[name] == len(axis):
            labels = np.asarray(value.coords[name])
            if labels.dtype.kind != axis.dtype.kind:
                continue
            order = np.argsort(labels, kind="stable")
            if np.abs(labels[order] - axis).max() <= 1e-6 * np.ptp(axis):
                value = value.isel({name: order})
            else:
                warn(
                    f"{role} has {name} coordinates that are not the grid's, and is taken point "
                    f"for point. To resample it, use .interp({name}=grid.axes[...]).",
                    ResolutionWarning,
                )
    return np.asarray(value)
