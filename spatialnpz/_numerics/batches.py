"""Batches: many problems of one form, held as arrays."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def taken(value: Any, index: Any) -> Any:
    """Some members of a batch: `value` with every array inside it indexed."""
    if isinstance(value, float):
        return value
    if isinstance(value, np.ndarray):
        return value[index] if value.ndim else value
    if isinstance(value, dict):
        return {key: taken(item, index) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(taken(item, index) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        return type(value)(*(taken(getattr(value, field.name), index) for field in fields(value)))
    return value
