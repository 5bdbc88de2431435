"""A sweep's values, held in memory."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spatialnpz._storage.growing import Index

from .outcomes import Results, Write

if TYPE_CHECKING:
    import xarray as xr


class Held:
    def __init__(self, results: Results) -> None:
        self._plan = plan = results.plan
        layout = plan.layout
        self._values = {n: np.full(layout.shape(n), np.nan) for n in layout.variables.keys() - layout.texts}
        self._values |= {plan.status: results.status, plan.warnings: results.warnings}
        self._changed: dict[str, None] = {}

    def write(self, name: str, index: Index, block: Any) -> None:
        plan, values = self._plan, self._values
        if name in plan.layout.lists.values() and (more := len(block) - values[name].shape[-1]) > 0:
            values[name] = np.concatenate([values[name], np.full((*plan.shape, more), np.nan)], axis=-1)
        values[name][index] = block
        self._changed[name] = None

    def pass_on(self, write: Write) -> None:
        """Each variable that has changed since the last time, whole."""
        for name in self._changed:
            write(name, (), self._values[name])
        self._changed.clear()

    def dataset(self, attributes: dict[str, Any]) -> xr.Dataset:
        layout = self._plan.layout
        texts = {name: self._values[name].astype(str) for name in layout.texts}
        return layout.dataset(self._values | texts, attributes)
