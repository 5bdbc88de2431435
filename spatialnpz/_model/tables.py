"""Users' data as functions of one coordinate, and measured delay kernels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .kernels import Kernel, PiecewiseLinear
from .schema import Document


@dataclass(frozen=True, eq=False)
class Table:
    """On [knots[i], knots[i + 1]) the value is Σ coefficients[i, n] (x - knots[i])^n, n = 0 to 3."""

    key: str
    along: str
    knots: np.ndarray  # rising; with a period, they span exactly one
    coefficients: np.ndarray
    period: float  # 0 if there is none
    smoothness: int  # the lowest derivative that jumps at a knot: 0 step, 1 linear, 3 cubic

    def __call__(self, where: np.ndarray | float, slope: bool = False) -> np.ndarray:
        """Values or slopes. Raises `BadKey` outside the range of a table without a period."""
        raise NotImplementedError


def inline_files(document: Document) -> Document:
    """A copy in which each `file` is replaced by what it holds: points and values, or lags and weights."""
    return document


def make_table(key: str, entry: Document, number: Callable[[str, str | float], float]) -> Table:
    raise NotImplementedError


def measured_kernel(key: str, entry: Document) -> Kernel:
    return PiecewiseLinear.through(entry["lags"], entry["weights"])
