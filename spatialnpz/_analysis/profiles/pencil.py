"""The characteristic matrix T(σ) = σ E - J - Σ K(σ) B. It is singular where exp(σ t) is a solution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spatialnpz._model.kernels import Gamma, Kernel

from .factors import Factors, Pattern

_RESOLUTION = 1e-11  # fraction of the fastest rate; round-off and differences move a root by a tenth of it
_DIFFERENCE_STEP = 1e-5  # step in σ for a central difference, times the longest mean delay


@dataclass(frozen=True)
class Memory:
    """A delayed or pending value K(σ). It spreads by a `decay` of each mode, or a `propagator` on cells."""

    unknowns: slice  # its indices among the unknowns
    kernel: Kernel
    pending: bool
    decay: Any = 0.0
    modes: np.ndarray | None = None
    propagator: Any = None

    def response(self, sigma: complex) -> Any:
        return (self.kernel.survival_transform if self.pending else self.kernel.transform)(sigma + self.decay)

    def steady(self) -> Any:
        """Return the matrix K(0), which takes a steady source to the memory."""
        if self.modes is not None:
            return self.modes.T @ (np.real(self.response(0j))[:, None] * self.modes)
        unit = sparse.eye_array(self.unknowns.stop - self.unknowns.start)
        return float(np.real(self.response(0j))) * (unit if self.propagator is None else self.propagator)


class Pencil:
    """T(σ) in unknowns divided by their `sizes`. For large σ its determinant grows as σ to the `degree`.

    resolution          no root is known more closely than this
    asymptotic_height   beyond this |σ|, only the `degree` shows
    min_real            the real part of the rightmost pole of a memory
    fastest_cycle       an estimate of the highest frequency that the fields' coupling can make
    """

    def __init__(
        self,
        instant: sparse.csr_array,
        memories: Sequence[tuple[Memory, sparse.csr_array]],
        dynamic: np.ndarray,
        sizes: np.ndarray,
        cells: int,
        degree: int,
        fastest_cycle: float,
    ) -> None:
        """Merge the entries of E (`dynamic`), J (`instant`) and each memory's B into one sparse pattern."""
        self.size, self.sizes, self.degree, self.fastest_cycle = len(sizes), sizes, degree, fastest_cycle
        self.dynamic = dynamic
        first, diagonal = instant.tocoo(), np.arange(self.size)
        parts = [(diagonal, diagonal), (first.row, first.col)]
        self._memories: list[tuple[Memory, np.ndarray]] = []
        for memory, slopes in memories:
            if memory.modes is None:
                block = (slopes if memory.propagator is None else memory.propagator @ slopes).tocoo()
                rows, columns, values = block.row, block.col, block.data
            else:
                used = np.unique(slopes.indices)
                rows, columns = np.repeat(np.arange(cells), len(used)), np.tile(used, cells)
                values = memory.modes @ slopes[:, used].toarray()
            parts.append((memory.unknowns.start + rows, columns))
            self._memories.append((memory, values))
        flat = np.concatenate([rows.astype(np.int64) * self.size + columns for rows, columns in parts])
        keys, where = np.unique(flat, return_inverse=True)
        self._rows, self._columns = np.divmod(keys, self.size)
        self._diagonal, own, *self._slots = np.split(where, np.cumsum([len(rows) for rows, _ in parts[:-1]]))
        self._units = sizes[self._columns] / sizes[self._rows]
        self._instant = np.bincount(own, first.data, len(keys))
        self._pattern = Pattern(self._rows, self._columns, self.size, cells)
        self.cost = self._pattern.cost

        norm = float(np.max(np.bincount(self._rows, np.abs(self.entries(0j)), self.size) * dynamic))
        self.fastest_rate = max(np.abs(instant.diagonal() * dynamic).max(), fastest_cycle, 1e-6 * norm) or 1.0
        self.resolution = _RESOLUTION * self.fastest_rate
        self.asymptotic_height = 100 * self.size * max(norm, self.fastest_rate)
        kernels = [memory.kernel for memory, _ in memories]
        self.min_real = max((-one.rate for one in kernels if isinstance(one, Gamma)), default=-math.inf)
        self.longest_mean = max((float(kernel.mean) for kernel in kernels), default=0.0)

    def entries(self, sigma: complex, share: float = 1.0) -> np.ndarray:
        """Return the entries of T(σ), with each memory multiplied by `share`."""
        values = -self._instant.astype(complex)
        values[self._diagonal] += sigma * self.dynamic
        for (memory, block), slots in zip(self._memories if share else (), self._slots, strict=False):
            response = share * memory.response(complex(sigma))
            if memory.modes is None:
                values[slots] -= response * block
            else:
                spread = (response[:, None] * block).view(float)  # real products are four times as quick
                values[slots] -= (memory.modes.T @ spread).view(complex).ravel()
        return values * self._units

    def factored(self, sigma: complex, share: float = 1.0) -> Factors | None:
        """Return the LU factors of T(σ), or None if it is singular or undefined."""
        values = self.entries(sigma, share)
        return self._pattern.factored(values) if np.isfinite(values).all() else None

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, (self._rows, self._columns)), (self.size, self.size))

    def slope(self, sigma: complex) -> sparse.csr_array:
        """Return T'(σ)."""
        values = np.zeros(len(self._rows), complex)
        if self.longest_mean:
            step = _DIFFERENCE_STEP / self.longest_mean
            values = (self.entries(sigma + step) - self.entries(sigma - step)) / (2 * step)
        values[self._diagonal[self.dynamic > 0]] = 1
        return self.matrix(values)
