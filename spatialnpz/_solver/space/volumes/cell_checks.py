"""Error weights for tiny values, and checks that there are enough cells.

Ahead of a front the values are tiny but set its speed, so a positive field's error is also measured cell by
cell, against the cell's own value, down to a floor. If values below the floor have had time to grow to the
field's mean, the run starts again with a lower one. So the floor never depends on when the run ends.
"""

import math
from collections.abc import Iterator

import numpy as np

from spatialnpz._model.resolution import ON_CELLS, too_coarse
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.core.evaluation import rates_in_cells
from spatialnpz._solver.core.small_values import (
    MIN_CELL_FLOOR,
    NEGLIGIBLE_ON_CELLS,
    growth_when_rare,
    lowest_zero,
    zero_between,
)
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import fill, magnitude, max_abs
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.pointers import Floats, skip

from .volume_structs import GHOSTS, Axis, Tracer, Volumes
from .walls import wall_mismatch

_MIN_TAIL_RATIO = 0.3  # between neighbours. A steeper tail is not resolved in space, so need not be in time
_NEAR_FLOOR = 1e6  # growth at the floor is measured in cells up to this factor above it
_LEADING_EDGE = 1e-3  # a front's leading edge lies below this share of the field's largest value
_MIN_NET_GROWTH = 0.05  # such a cell keeps this share of its growth after transport; a steady tail does not
_SMOOTHING_CROSSINGS = 10  # a rough start counts as smoothed once transport has crossed a cell this often
# Errors as shares of a field's largest value, calibrated on fronts, pulses and layers with known solutions.
_ERROR_BY_ROUGHNESS = 0.05  # for each unit of the fourth difference
_ERROR_BY_LAG = 0.06  # for each e-fold by which a leading edge is held back
_ERROR, _TIME, _IS_SMOOTHED, _LARGEST = range(4)  # the columns of `roughest`


@compiled
def _raise_steep_tails(axis: Axis, values: Floats) -> None:
    """Raise each value, in place, to at least _MIN_TAIL_RATIO times its neighbours along one axis."""
    length, inner = axis.length, axis.inner
    for slab in range(axis.outer):
        line = skip(values, slab * length * inner)
        if inner == 1:  # both ways at once, since each is a chain of dependent operations
            rising = falling = 0.0
            for i in range(length):
                rising = line[i] = max(line[i], _MIN_TAIL_RATIO * rising)
                falling = line[length - 1 - i] = max(line[length - 1 - i], _MIN_TAIL_RATIO * falling)
            continue
        for i in range(inner, length * inner):
            line[i] = max(line[i], _MIN_TAIL_RATIO * line[i - inner])
        for i in range((length - 1) * inner - 1, -1, -1):
            line[i] = max(line[i], _MIN_TAIL_RATIO * line[i + inner])


@compiled
def update_error_weights(w: Workspace, grid: Volumes, with_trial: bool) -> None:
    """Set each field's floor, and weight each cell's error by about 1 + mean / (slack |value|)."""
    count = w.entries
    for field in range(w.fields):
        values, trial, scales = w.solution[w.present + field], w.solution[w.trial + field], w.scales[field]
        least, negatives = lowest_zero(w, field), 0
        for i in range(count):
            negatives += values[i] < least
        zero_between(values, -w.negligible[field] * w.guards.positive[field], 0.0, count)
        mean = magnitude(values, count) / count
        floor = grid.floors[field] = max(grid.floor_depth * mean, MIN_CELL_FLOOR)
        expected = mean if mean or not with_trial else magnitude(trial, count) / count
        w.negligible[field] = max(NEGLIGIBLE_ON_CELLS * expected, floor) if expected < math.inf else floor
        if not mean or ((negatives or not w.guards.positive[field]) and not grid.breeds[field]):
            fill(scales, 1.0, count)
            continue
        for i in range(count):
            trial_size = abs(trial[i]) if with_trial and abs(trial[i]) < mean else 0.0
            scales[i] = max(trial_size, abs(values[i])) + floor
        for index in range(grid.axis_count):
            _raise_steep_tails(grid.axes[index], scales)
        absolute = (w.atol / count + w.root_cutoff[field]) / w.rtol
        for i in range(count):
            scales[i] = 1 + mean / (grid.slack * scales[i] + absolute)


@compiled
def _largest_fourth_difference(axis: Axis, values: Floats, mixing: Floats, varies: bool) -> tuple[float, int]:
    """Return the size and the cell. Sizes are discounted at a jump of diffusivity, where a kink is right."""
    length, inner, largest, cell = axis.length, axis.inner, 0.0, 0
    for slab in range(axis.outer):
        for place in range(length):
            weights, near = axis.fourth_difference[place], skip(axis.neighbours, GHOSTS - 2 + place)
            for i in range(slab * length * inner, (slab * length + 1) * inner):
                total, least, most = 0.0, math.inf, 0.0
                for k in range(5):
                    total += weights[k] * values[near[k] * inner + i]
                if abs(total) > largest:
                    for k in range(5 if varies else 0):
                        diffusivity = mixing[near[k] * inner + i]
                        least, most = min(least, diffusivity), max(most, diffusivity)
                    size = abs(total) * (least / most if most else 1.0)
                    if size > largest:
                        largest, cell = size, place * inner + i
    return largest, cell


@compiled
def _diffusivity(w: Workspace, tracer: Tracer, cell: int) -> float:
    row = tracer.diffusivity.row
    return w.forcing[row][cell] if row >= 0 else tracer.diffusivity.faces[0]


@compiled
def _inverse_square_widths(grid: Volumes, cell: int) -> tuple[float, float]:
    """Return the sum and the minimum, over the axes, of 1 / width² for a cell."""
    if grid.axis_count == 1:
        return grid.line.inverse_widths[cell] ** 2, grid.line.inverse_widths[cell] ** 2
    total, least = 0.0, math.inf
    for index in range(grid.axis_count):
        if grid.axes[index].length > 1:
            total, least = total + grid.axes[index].spacing ** -2, min(least, grid.axes[index].spacing ** -2)
    return total, least


@compiled
def _crossing_rate(w: Workspace, grid: Volumes, tracer: Tracer, cell: int) -> float:
    """Return K / h² + |v| / h: how often transport crosses this cell in unit time."""
    inverse = _inverse_square_widths(grid, cell)[0]
    carried = abs(tracer.velocity.faces[1 + cell]) * math.sqrt(inverse) if tracer.advected else 0.0
    return _diffusivity(w, tracer, cell) * inverse + carried


@compiled
def max_crossing_rate(w: Workspace, grid: Volumes, tracer: Tracer) -> float:
    rate = 0.0
    for i in range(w.entries if grid.axis_count == 1 or tracer.diffusivity.row >= 0 else 1):
        rate = max(rate, _crossing_rate(w, grid, tracer, i))
    return rate


@compiled
def _check_floor(w: Workspace, grid: Volumes, field: int) -> None:
    """Add up the growth of a field's cells at the floor, and ask for a lower floor if it matters."""
    floor, empty = grid.floors[field], 0
    for i in range(w.entries):
        empty += abs(w.cells[field][i]) < floor
    if not (empty and w.guards.peak[field]):
        grid.floor_growth[field] = 0.0
        return
    growth = growth_when_rare(w, field, floor * grid.breeds[field], floor, _NEAR_FLOOR * floor)[1]
    grid.floor_growth[field] += growth * (w.time - grid.checked)
    w.change_grid |= grid.can_deepen and grid.floor_growth[field] > -math.log(grid.floor_depth)


@inlined
def _front_lag_rate(w: Workspace, grid: Volumes, tracer: Tracer, largest: float) -> float:
    """Return the greatest truncation error in the growth rate of a front's leading edge, exp(-κ x)."""
    field, worst = tracer.state, 0.0
    values, rates, net = w.cells[field], w.extrapolated[w.channel[field]], w.forcing[w.channel[field]]
    for i in range(w.entries if grid.breeds[field] else 0):
        growth = rates[i] / values[i]
        is_rare = grid.floors[field] < abs(values[i]) < _LEADING_EDGE * largest
        if is_rare and net[i] / values[i] > _MIN_NET_GROWTH * growth > 0:
            inverse = _inverse_square_widths(grid, i)[1]
            mixing = _diffusivity(w, tracer, i) * inverse
            kh2 = min(growth / mixing, 10.0) if mixing else 0.0  # (κ h)²
            carried = abs(tracer.velocity.faces[1 + i]) * math.sqrt(inverse * kh2) if tracer.advected else 0.0
            # The leading errors of fourth-order differences: (κ h)⁴ / 90 of u'', and (κ h)⁴ / 30 of u'.
            worst = max(worst, kh2 * kh2 * (mixing * kh2 / 90 + carried / 30))
    return worst


@compiled
def _check_resolution(w: Workspace, grid: Volumes, tracer: Tracer, rate: float) -> None:
    """Update `roughest` with a field's spatial error, from its roughness, front lag and smearing."""
    field, elapsed = tracer.state, w.time - grid.checked
    values, rates = w.cells[field], w.extrapolated[w.channel[field]]
    largest = max_abs(values, w.entries)
    lag_rate = _front_lag_rate(w, grid, tracer, largest)
    grid.front_lag[field] = grid.front_lag[field] + lag_rate * elapsed if lag_rate else 0.0
    rough, cell, roughest, row = 0.0, 0, grid.roughest[field], tracer.diffusivity.row
    for index in range(grid.axis_count):
        size, place = _largest_fourth_difference(grid.axes[index], values, w.forcing[max(row, 0)], row >= 0)
        if size > rough * largest:
            rough, cell = size / largest, place
    if tracer.radius == 3 and largest:
        # WENO damps a sharp feature by (κ h)⁶ / 60 a cell, until it leaves or reactions renew it.
        renewal = magnitude(rates, w.entries) / magnitude(values, w.entries)
        renewal += (1 - grid.periodic) * rate / w.entries
        smeared = grid.smearing[field] + elapsed * rate * rough**1.5 / 60
        grid.smearing[field] = smeared / (1 + elapsed * renewal)
    for end in range(2 if grid.has_walls and largest else 0):
        mismatch = min(wall_mismatch(w, grid, tracer, end) / largest, 1.0)
        if mismatch > rough:
            rough, cell = mismatch, end * (w.entries - 1)
    share = max(_ERROR_BY_ROUGHNESS * rough, _ERROR_BY_LAG * grid.front_lag[field], grid.smearing[field])
    roughest[_LARGEST] = max(roughest[_LARGEST], largest)
    is_smoothed = w.time * _crossing_rate(w, grid, tracer, cell) > _SMOOTHING_CROSSINGS
    if largest * share > roughest[_ERROR] or not roughest[_IS_SMOOTHED]:
        roughest[_ERROR], roughest[_TIME], roughest[_IS_SMOOTHED] = largest * share, w.time, is_smoothed


@compiled
def check(w: Workspace, grid: Volumes) -> None:
    """Check each field's resolution and floor and each diffusivity's sign, and set `transport_rate`."""
    rates_in_cells(w)
    fastest = 0.0
    for index in range(grid.tracer_count):
        tracer = grid.tracers[index]
        rate = max_crossing_rate(w, grid, tracer)
        fastest = max(fastest, rate)
        if tracer.state < w.fields and rate:
            _check_resolution(w, grid, tracer, rate)
    for field in range(w.fields):
        _check_floor(w, grid, field)
    w.transport_rate = 4 * fastest if grid.axis_count > 1 else 0.0
    for index in range(grid.coefficient_count):
        mixing = w.forcing[grid.coefficients[index].row]
        least = -w.rtol * max_abs(mixing, w.entries)
        for i in range(w.entries if grid.coefficients[index].is_diffusivity else 0):
            if mixing[i] < least:
                grid.negative_since = min(grid.negative_since, w.time)
    grid.checked = w.time


def warnings_of(problem: Problem, w: Workspace, grid: Volumes) -> Iterator[str]:
    """Yield a warning if the cells were too coarse, and one if a diffusivity became negative."""
    errors = np.fmax(grid.roughest[:, _ERROR], 0) / np.fmax(grid.roughest[:, _LARGEST], MIN_CELL_FLOOR)
    field = int(errors.argmax())
    error, time = errors[field], grid.roughest[field, _TIME]
    if error > ON_CELLS.coarse:
        name = problem.equations.fields[field].name
        yield too_coarse(problem.domain, name, error, ON_CELLS, f"by t = {time:.6g}")
    if grid.negative_since < np.inf:
        yield (
            f"By t = {grid.negative_since:.6g} a diffusivity has become negative. It was taken as 0 there, "
            "since the model has no solution otherwise."
        )
