"""The solver's transport of each row, on finite volumes or on modes, and its Jacobian."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from spatialnpz._model.domain import Domain
from spatialnpz._model.equations import Delay, Field
from spatialnpz._model.expressions.graph import ZERO, Evaluator
from spatialnpz._model.resolution import ON_CELLS, ON_MODES, TAIL, too_coarse
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import moves
from spatialnpz._solver.setup.start import ambient_values

from .local_equations import Rows

# Relative steps of central differences. Upwind fluxes are smooth only over the second, smaller one.
_STEP, _ADVECTION_STEP = 1e-4, 1e-6
# The limiter has no derivative at 0, so differences are taken this fraction of a row's size above it. The
# offset is larger for derivatives of other rows, whose round-off would otherwise swamp the differences.
_OFFSET, _CROSS_OFFSET = 1e-12, 1e-6
_FLAT = 1e-9  # a row that varies by less than this fraction of its size has no shape to resolve


@lru_cache(maxsize=8)
def mode_matrix(domain: Domain) -> np.ndarray:
    """Return the orthogonal matrix that takes values in cells to amplitudes of modes."""
    return domain.to_modes(np.eye(domain.size)).T if domain.size > 1 else np.ones((1, 1))


@lru_cache(maxsize=8)
def _stencil(cells: tuple[int, ...], periodic: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (target, source) pairs of cells that fluxes couple, and a colour for each cell.

    No target has two sources of one colour, so those are perturbed together (Curtis, Powell and Reid 1974).
    """
    radius, index = 3 if len(cells) == 1 else 2, np.arange(np.prod(cells)).reshape(cells[::-1])
    span, pairs, colours = 2 * radius + 1, [], np.zeros(index.shape, int)
    for axis, cell in enumerate(np.indices(index.shape)):
        count = index.shape[axis]
        whole = count - count % span if periodic else count  # on a ring, leftovers get new colours
        colours = 2 * span * colours + np.where(cell < whole, cell % span, span + cell - whole)
        for offset in range(-radius, radius + 1):
            inside = periodic | ((cell + offset >= 0) & (cell + offset < count))
            pairs.append(index[inside] * index.size + np.roll(index, -offset, axis)[inside])
    targets, sources = np.divmod(np.unique(np.concatenate(pairs)), index.size)
    return targets, sources, np.unique(colours.ravel(), return_inverse=True)[1]


class OnModes:
    """Diffusion by cosine modes. A call returns its rate for a state y (row x cell)."""

    limits = ON_MODES

    def __init__(self, rows: Rows, problem: Problem) -> None:
        self.domain = domain = problem.domain
        modes = mode_matrix(domain)
        self._laplacian = -modes.T @ (domain.squared_wavenumbers[:, None] * modes)
        self._mixing = np.array([problem.value(r.moved.diffusivity) if r.moved else 0.0 for r in rows.rows])

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self._mixing[:, None] * ((y - y[:, :1]) @ self._laplacian)

    def blocks(self, y: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the Jacobian's entries as rows, columns and values."""
        targets, sources = np.indices(self._laplacian.shape).reshape(2, -1)
        for row in np.flatnonzero(self._mixing):
            first = row * y.shape[1]
            yield first + targets, first + sources, self._mixing[row] * self._laplacian.ravel()

    def errors(self, y: np.ndarray) -> np.ndarray:
        """Return the share of each diffusing row that lies in the highest modes."""
        modes = np.abs(y @ mode_matrix(self.domain).T)
        return (self._mixing > 0) * (modes @ self.domain.modes_above(TAIL)) / (modes.sum(axis=1) + 1e-300)


class OnCells:
    """Transport by the solver's finite volumes. A call returns its rate for a state y (row x cell)."""

    limits = ON_CELLS

    def __init__(self, rows: Rows, problem: Problem) -> None:
        from spatialnpz._solver.frozen import FrozenVolumes

        moved = [row.moved for row in rows.rows if row.moved]
        self._read = {name for f in moved for part in (f.rate, *f.transport) for name in part.names}
        self._used = [i for i, row in enumerate(rows.rows) if row.moved or row.name in self._read]
        self._fields = [
            rows.rows[i].moved or Field(rows.names[i], ZERO, True, diffusivity=ZERO) for i in self._used
        ]
        self.domain, self._parameters = problem.domain, problem.parameters
        self._volumes = FrozenVolumes(problem, self._fields)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        change = np.zeros(y.shape)
        change[self._used] = self._volumes(y[self._used])
        return change

    def _differences(self, y: np.ndarray, index: int, offset: float, size: float) -> np.ndarray:
        """Differentiate each used row's transport by row `index`, centrally (row x stencil pair)."""
        targets, sources, colours = _stencil(self.domain.cells, self.domain.periodic)
        field, y = self._fields[index], y.copy()
        # Just past an extinction a whole profile is negative, and the limiter treats it as its mirror image.
        sign = -1.0 if y[index].sum() < -offset * size * y.shape[1] else 1.0
        base = y[index].copy() if field.signed else sign * (np.maximum(sign * y[index], 0) + offset * size)
        steps = (_STEP if field.velocity is ZERO else _ADVECTION_STEP) * (np.abs(base) + field.signed * size)
        changes = []
        for colour in range(colours.max() + 1):
            y[index] = base + steps * (colours == colour)
            ahead = self._volumes(y)
            y[index] = base - steps * (colours == colour)
            changes.append(ahead - self._volumes(y))
        return np.array(changes)[colours[sources], :, targets].T / (2 * steps[sources])

    def blocks(self, y: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the Jacobian's entries as rows, columns and values."""
        targets, sources, _ = _stencil(self.domain.cells, self.domain.periodic)
        cells, y = y.shape[1], y[self._used]
        for index, (column, field) in enumerate(zip(self._used, self._fields, strict=True)):
            found = {}
            if field.name in self._read:
                found = dict(enumerate(self._differences(y, index, _CROSS_OFFSET, sizes[column])))
            if moves(field, self._parameters):
                found[index] = self._differences(y, index, _OFFSET, sizes[column])[index]
            for row, values in found.items():
                some = values != 0
                yield self._used[row] * cells + targets[some], column * cells + sources[some], values[some]

    def errors(self, y: np.ndarray) -> np.ndarray:
        errors = np.zeros(len(y))
        errors[self._used] = self._volumes.errors(y[self._used])  # in each row's own units
        return errors / (np.abs(y).max(axis=1) + 1e-300)  # type: ignore[no-any-return]


def grid_warning(
    transport: OnModes | OnCells, rows: Rows, y: np.ndarray, sizes: np.ndarray, where: str = ""
) -> tuple[float, str]:
    """Return the largest relative error of a field and a warning, or (0, "") if the grid is fine enough."""
    errors = (transport.errors(y) * (np.ptp(y, axis=1) > _FLAT * sizes))[: len(rows.fields)]
    error, name = float(errors.max()), rows.names[int(errors.argmax())]
    if not error > transport.limits.coarse:
        return 0.0, ""
    return error, too_coarse(transport.domain, name, error, transport.limits, where)


def propagator(problem: Problem, delay: Delay) -> sparse.csr_array:
    """Return the matrix exp(lag A) that transports a discrete delay's source on finite volumes."""
    domain, parts = problem.domain, delay.transport[:2]
    values = Evaluator(parts)(ambient_values(problem, parts[0].names | parts[1].names, t=0.0))
    mixing, velocity = (np.broadcast_to(value, domain.size).tobytes() for value in values)
    return _propagator(domain, mixing, velocity, delay.walls, float(delay.kernel(problem.parameters).mean))


@lru_cache(maxsize=4)
def _propagator(domain: Domain, mixing: bytes, velocity: bytes, walls: tuple, lag: float) -> sparse.csr_array:
    from spatialnpz._solver.memory.carried_delays import lag_propagator

    matrix = sparse.csr_array([[1.0]])
    diffusivities, velocities = np.frombuffer(mixing), np.frombuffer(velocity)
    for length, count in zip(domain.lengths, domain.cells, strict=True):
        line = replace(domain, lengths=(length,), cells=(count,))
        first, band = lag_propagator(line, diffusivities[:count], velocities[:count], walls, lag)
        columns = (first[:, None] + np.arange(band.shape[1])) % count
        places = np.repeat(np.arange(count), band.shape[1]), columns.ravel()
        matrix = sparse.kron(sparse.csr_array((band.ravel(), places), (count, count)), matrix, "csr")
    return matrix
