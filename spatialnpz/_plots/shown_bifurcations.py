"""The bifurcations that a diagram marks and a summary lists. A summary must not import matplotlib."""

import numpy as np
import xarray as xr

_MOST_OF_MODES = 30  # bifurcations of higher modes, beyond which they would hide the rest


def telling(data: xr.Dataset) -> np.ndarray:
    """Which bifurcations to show. On a large domain, mode after mode joins those that grow already."""
    if "mode" not in data or (data["mode"] > 0).sum() <= _MOST_OF_MODES:
        return np.ones(data.sizes["bifurcation"], bool)
    stable, at = np.pad(data["stable"].values.astype(bool), 1), data["at_point"].values
    return (data["mode"].values == 0) | stable[at] | stable[at + 2]  # type: ignore[no-any-return]
