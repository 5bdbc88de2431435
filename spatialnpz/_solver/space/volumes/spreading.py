"""Transport of a discrete delay's source over its lag τ, by the matrices exp(τ A)."""

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, fill
from spatialnpz._solver.runtime.jit import compiled, vectorised
from spatialnpz._solver.runtime.pointers import Floats, skip

from .volume_structs import Axis, Band, volumes_at


@vectorised
def _dot(first: Floats, second: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@compiled
def _multiply(axis: Axis, band: Band, values: Floats, out: Floats) -> None:
    """Set `out` to the band matrix times `values`, along one axis."""
    length, inner = axis.length, axis.inner
    for slab in range(axis.outer):
        line, result = skip(values, slab * length * inner), skip(out, slab * length * inner)
        for i in range(length):
            weights, first = band.weights[i], band.first[i]
            unwrapped = min(band.count, length - first)
            if inner == 1:
                wrapped = _dot(skip(weights, unwrapped), line, band.count - unwrapped)
                result[i] = _dot(weights, skip(line, first), unwrapped) + wrapped
                continue
            fill(skip(result, i * inner), 0.0, inner)
            for k in range(band.count):
                accumulate(
                    skip(result, i * inner), weights[k], skip(line, (first + k) % length * inner), inner
                )


def transport_delays(w: Workspace) -> None:
    grid = volumes_at(w.grid)
    for index in range(grid.delay_count):
        spread = grid.delays[index]
        for axis in range(grid.axis_count):
            _multiply(
                grid.axes[axis],
                spread.bands[axis],
                w.cells[spread.row if axis else spread.recalled],
                grid.spare[0],
            )
            assign(w.cells[spread.row], 1.0, grid.spare[0], w.entries)
