"""Transport of a discrete delay's source over its lag τ, by the matrices exp(τ A)."""

from dataclasses import replace

import numpy as np

from spatialnpz._model.expressions.graph import evaluate
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, fill
from spatialnpz._solver.runtime.jit import compiled, linked, vectorised
from spatialnpz._solver.runtime.pointers import Floats, skip
from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.setup.rates import memory, recalled
from spatialnpz._solver.setup.start import ambient_values

from .volume_structs import Axis, Band, CarriedDelay, Volumes, volumes_at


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
            target = skip(result, i * inner)
            fill(target, 0.0, inner)
            for k in range(band.count):
                accumulate(target, weights[k], skip(line, (first + k) % length * inner), inner)


def transport_delays(w: Workspace) -> None:
    """Set each carried delay's input from its recalled source, one axis at a time."""
    grid = volumes_at(w.grid)
    for index in range(grid.delay_count):
        delay = grid.delays[index]
        for axis in range(grid.axis_count):
            source = w.cells[delay.row if axis else delay.recalled]
            _multiply(grid.axes[axis], delay.bands[axis], source, grid.spare[0])
            assign(w.cells[delay.row], 1.0, grid.spare[0], w.entries)


def add_carried_delays(grid: Volumes, assembly: Assembly) -> None:
    """Fill in the transported discrete delays, each with its matrix exp(τ A) along every axis."""
    domain, delays = assembly.problem.domain, []
    for form in (form for form in assembly.outline.forms if form.carried and not form.links):
        from spatialnpz._solver.memory.carried_delays import lag_propagator

        name = form.delay.name
        mixing, velocity = (
            np.full(domain.size, evaluate(part, ambient_values(assembly.problem, part.names)))
            for part in form.delay.transport[:2]
        )
        bands = []
        for length, count in zip(domain.lengths, domain.cells, strict=True):
            line, walls = replace(domain, lengths=(length,), cells=(count,)), form.delay.walls
            first, weights = lag_propagator(line, mixing[:count], velocity[:count], walls, form.kernel.mean)
            bands.append(Band(first=first, count=weights.shape[1], weights=weights))
        source, row = assembly.inputs.index(recalled(name)), assembly.inputs.index(memory(name))
        delays.append(CarriedDelay(recalled=source, row=row, bands=bands))
    if delays:
        grid.fill(delay_count=len(delays), delays=delays, delay_function=linked(transport_delays))
