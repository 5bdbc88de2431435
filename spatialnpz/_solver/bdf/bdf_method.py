"""Backward differentiation formulas of order 1 to 5, with variable coefficients (Byrne and Hindmarsh 1975).

The polynomial through the new point and the last `order` points must have the model's slope at the new one.
It is stored as modified divided differences, as in the Adams method.
"""

import math
from collections.abc import Mapping

import numpy as np

from spatialnpz._solver.core.control import scaled_norm
from spatialnpz._solver.core.evaluation import copy_links, deliver
from spatialnpz._solver.core.seams import Method, Partials, restore, saved
from spatialnpz._solver.layout import ToMethod, Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, fill, shift
from spatialnpz._solver.runtime.jit import compiled, inlined, linked
from spatialnpz._solver.runtime.lanes import LANES, Lanes, lanes, load_at, store_at
from spatialnpz._solver.runtime.pointers import Floats, skip
from spatialnpz._solver.runtime.structs import Struct

from .bdf_control import plan_next_step, plan_retry, switch_to_adams_if_cheaper
from .bdf_state import MAX_ORDER, MAX_SCREENED_STATES, Bdf, LinearSolver, bdf_at
from .jacobian import make_jacobian
from .newton import solve_step, sum_errors, update_tolerances

_MAX_SAMPLES, _MAX_SAMPLED_VALUES = 256, 2**15
_SAVED = (
    *("order", "last_order", "held_steps", "at_restart as fresh", "depth", "differences", "first_slope"),
    *("gaps", "factored_gamma", "age", "nonstiff_steps as mild_steps", "has_saved_work as has_paid"),
    *("samples", "sampled", "next_sample"),
)
_OF_JACOBIAN = ("stiffness", "damping", "fastest", "longest", "partials")


@compiled
def _gather_rows(w: Workspace, half: int, out: Floats) -> None:
    """Copy the states from that half of `w.solution` to `out`, followed by the channels that tracks store."""
    assign(out, 1.0, w.solution[half], w.states * w.stride)
    for row in range(w.states, w.rows):
        assign(skip(out, row * w.stride), 1.0, w.forcing[w.channel[row]], w.stride)


@compiled
def _restart(w: Workspace, bdf: Bdf) -> None:
    """Start again at order 1, from the present states and their slopes."""
    for block in range(1, w.blocks):  # BDF sums whole rows into the first block's sums
        fill(w.sums[block], 0.0, 2 * w.rows)
    _gather_rows(w, w.present, bdf.differences[0])
    for state in range(w.states):
        slope, values = skip(bdf.first_slope, state * w.stride), w.solution[w.present + state]
        forcing, decay = w.forcing[w.channel[state]], w.decay[w.operator[state]]
        for i in range(w.entries):
            slope[i] = w.gain[state] * forcing[i] - decay[i] * values[i]
    bdf.order, bdf.depth, bdf.at_restart, bdf.held_steps = 1, 2, 1, 0


@inlined
def _extrapolate(bdf: Bdf, zero: Lanes, i: int) -> None:
    change = slope = zero
    for j in range(1, bdf.order + 1):
        difference = load_at(zero, bdf.differences[j], i)
        change += bdf.ratios[j] * difference
        slope += bdf.slope_ratios[j] * difference
    store_at(bdf.predicted, i, change + load_at(zero, bdf.differences[0], i))
    store_at(bdf.slope, i, slope)


@compiled
def _predict(w: Workspace, bdf: Bdf) -> None:
    """Extrapolate the rows and their slopes to `trial_time`, and set γ."""
    count, gaps = w.rows * w.stride, bdf.trial_gaps
    if bdf.at_restart:  # the slope stands for a point one step back
        bdf.gaps[1] = w.trial_step
        assign(bdf.differences[1], w.trial_step, bdf.first_slope, count)
    for j in range(1, bdf.depth + 1):
        gaps[j] = w.trial_step + bdf.gaps[j - 1]
        if j < bdf.depth:
            bdf.ratios[j] = bdf.ratios[j - 1] * (gaps[j] / bdf.gaps[j])
    inverse_gamma = 0.0
    for j in range(1, bdf.order + 1):
        inverse_gamma += 1 / gaps[j]
        bdf.slope_ratios[j] = bdf.ratios[j] * inverse_gamma
    for i in range(0, count - count % LANES, LANES):
        _extrapolate(bdf, lanes(0.0), i)
    for i in range(count - count % LANES, count):
        _extrapolate(bdf, 0.0, i)
    bdf.gamma, w.stencil = 1 / inverse_gamma, bdf.order + 1
    assign(w.solution[w.trial], 1.0, bdf.predicted, w.states * w.stride)
    for row in range(w.states, w.rows):
        assign(w.extrapolated[w.channel[row]], 1.0, skip(bdf.predicted, row * w.stride), w.entries)
    deliver(w, w.solution, w.trial)


@compiled
def _correct(w: Workspace, bdf: Bdf) -> None:
    """Solve the implicit equation, and set `w.error` from the distance to the prediction."""
    bdf.diverged = not solve_step(w, bdf)
    if bdf.diverged:
        w.error = math.inf
        return
    deliver(w, w.solution, w.trial)
    copy_links(w, w.trial)
    _gather_rows(w, w.trial, bdf.residual)
    accumulate(bdf.residual, -1.0, bdf.predicted, w.rows * w.stride)
    sum_errors(w, bdf.residual, w.rows)
    update_tolerances(w, bdf)
    # After a sharp cut the distant points predict badly, so the error constant is kept from falling
    # far below that of equal steps.
    w.error = scaled_norm(w) * max(w.trial_step / bdf.trial_gaps[bdf.order + 1], 0.5 / (bdf.order + 1))


@compiled
def _accept(w: Workspace, bdf: Bdf) -> None:
    bdf.depth = min(bdf.depth + 1, bdf.order + 3)
    carry, count = bdf.residual, w.rows * w.stride
    _gather_rows(w, w.present, carry)
    for i in range(0, count - count % LANES, LANES):
        shift(load_at(lanes(0.0), carry, i), skip(bdf.differences[0], i), count, bdf.ratios, bdf.depth)
    for i in range(count - count % LANES, count):
        shift(carry[i], skip(bdf.differences[0], i), count, bdf.ratios, bdf.depth)
    assign(bdf.gaps, 1.0, bdf.trial_gaps, bdf.depth)
    bdf.last_order, bdf.at_restart = bdf.order, 0
    bdf.age += 1
    plan_next_step(w, bdf)
    if w.may_change:
        switch_to_adams_if_cheaper(w, bdf)


@compiled
def _interpolate(w: Workspace, bdf: Bdf) -> None:
    """Set `w.between` to the states at `w.elapsed` into the last step."""
    count, back, factor = w.states * w.stride, w.elapsed - w.last_step, 1.0
    fill(w.between[0], 0.0, count)
    for j in range(1, bdf.last_order + 1):
        factor *= (back + bdf.gaps[j - 1]) / bdf.gaps[j]
        accumulate(w.between[0], factor, bdf.differences[j], count)
    accumulate(w.between[0], 1.0, bdf.differences[0], count)


def bdf_request(w: Workspace, request: int) -> None:
    bdf = bdf_at(w.method)
    if request == ToMethod.PREDICT:
        _predict(w, bdf)
    elif request == ToMethod.CORRECT:
        _correct(w, bdf)
    elif request == ToMethod.ACCEPT:
        _accept(w, bdf)
    elif request == ToMethod.REJECT:
        plan_retry(w, bdf)
    elif request == ToMethod.RESTART:
        _restart(w, bdf)
    elif request == ToMethod.INTERPOLATE:
        _interpolate(w, bdf)


class BdfMethod(Method):
    name = "bdf"
    implicit = True

    def __init__(self, w: Workspace, partials: Partials, solver: LinearSolver) -> None:
        """Compile the method, and allocate its differences, its Jacobian and the samples of that."""
        count, room = w.rows * w.stride, MAX_ORDER + 4
        self._w, self._solver = w, solver
        self.function = linked(bdf_request, w.entries == 1)
        self.struct: Bdf = Bdf(
            max_order=MAX_ORDER,
            jacobian=make_jacobian(w, partials),
            solver=solver.struct.address,
            solver_function=solver.function,
            goal_factor=solver.goal_factor,
            max_age=solver.max_age,
        )
        self.struct.allocate(
            differences=(MAX_ORDER + 3, count),
            screen=min(w.states, MAX_SCREENED_STATES) ** 2,
            **dict.fromkeys(("first_slope", "predicted", "slope", "residual"), count),
            **dict.fromkeys(("gaps", "trial_gaps", "ratios", "slope_ratios"), room),
        )
        self.struct.ratios[0] = 1
        width = 2 + w.states + self.struct.jacobian.partial_count
        # On a grid, damped growth is tested only at the end of the run, and only if the state is uniform.
        samples = 1 if w.entries > 1 else min(max(_MAX_SAMPLED_VALUES // width, 1), _MAX_SAMPLES)
        self.struct.fill(samples=np.zeros((samples, width)), sample_room=samples)

    def take_over(self, w: Workspace) -> None:
        super().take_over(w)
        w.implicit_cost = self._solver.cost
        self.struct.fill(nonstiff_steps=0, has_saved_work=0)
        self.struct.jacobian.stiffness = math.inf

    def _saved_parts(self) -> list[tuple[Struct, tuple[str, ...]]]:
        """Return the structs and keys to save. They include the matrix: refactoring would change results."""
        solvers = [solver for solver in (self._solver, self._solver.inner) if solver]
        own = [(self.struct, _SAVED), (self.struct.jacobian, _OF_JACOBIAN)]
        return [*own, *((solver.struct, solver.SAVED) for solver in solvers)]

    def save(self) -> dict[str, np.ndarray]:
        return {name: value for part in self._saved_parts() for name, value in saved(*part).items()}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        for struct, names in self._saved_parts():
            restore(struct, names, state)
