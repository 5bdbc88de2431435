"""Backward differentiation formulas of order 1 to 5, on the steps as they fall.

The polynomial through the new point and the last `order` points must have the model's slope at the new one.
"""

import math
from collections.abc import Mapping

import numpy as np

from spatialnpz._solver.adams.passes import shift
from spatialnpz._solver.core.control import scaled_norm
from spatialnpz._solver.core.evaluation import copy_links, deliver
from spatialnpz._solver.core.seams import Method, Partials, restore, saved
from spatialnpz._solver.layout import ACCEPT, CORRECT, INTERPOLATE, PREDICT, REJECT, RESTART, Workspace
from spatialnpz._solver.runtime.array_loops import accumulate, assign, fill
from spatialnpz._solver.runtime.jit import compiled, inlined, linked
from spatialnpz._solver.runtime.lanes import LANES, Lanes, lanes, load_at, store_at
from spatialnpz._solver.runtime.pointers import Floats, skip
from spatialnpz._solver.runtime.structs import Struct

from .bdf_control import plan_next_step, plan_retry, weigh_cost
from .bdf_state import MAX_ORDER, MOST_SCREENED, Bdf, bdf_at
from .jacobian import make_jacobian
from .linear import LinearSolver
from .newton import measure, renew_tolerances, solve_step

_MOST_SAMPLES, _SAMPLED_VALUES = 256, 2**15
_SAVED = (
    *("order", "last_order", "held_steps", "fresh", "depth", "differences", "first_slope", "gaps"),
    *("factored_gamma", "age", "mild_steps", "has_paid", "samples", "sampled", "next_sample"),
)
_OF_JACOBIAN = ("stiffness", "damping", "fastest", "longest", "partials")


@compiled
def _gather(w: Workspace, half: int, out: Floats) -> None:
    """The states of that half of the solution, and then the channels that the tracks store."""
    assign(out, 1.0, w.solution[half], w.states * w.stride)
    for row in range(w.states, w.rows):
        assign(skip(out, row * w.stride), 1.0, w.forcing[w.channel[row]], w.stride)


@compiled
def _restart(w: Workspace, bdf: Bdf) -> None:
    for block in range(1, w.blocks):  # only the first is used
        fill(w.sums[block], 0.0, 2 * w.rows)
    _gather(w, w.present, bdf.differences[0])
    for state in range(w.states):
        slope, values = skip(bdf.first_slope, state * w.stride), w.solution[w.present + state]
        forcing, decay = w.forcing[w.channel[state]], w.decay[w.operator[state]]
        for i in range(w.entries):
            slope[i] = w.gain[state] * forcing[i] - decay[i] * values[i]
    bdf.order, bdf.depth, bdf.fresh, bdf.held_steps = 1, 2, 1, 0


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
    count, gaps = w.rows * w.stride, bdf.trial_gaps
    if bdf.fresh:  # the slope stands for a point one step back
        bdf.gaps[1] = w.trial_step
        assign(bdf.differences[1], w.trial_step, bdf.first_slope, count)
    for j in range(1, bdf.depth + 1):
        gaps[j] = w.trial_step + bdf.gaps[j - 1]
        if j < bdf.depth:
            bdf.ratios[j] = bdf.ratios[j - 1] * (gaps[j] / bdf.gaps[j])
    steepness = 0.0
    for j in range(1, bdf.order + 1):
        steepness += 1 / gaps[j]
        bdf.slope_ratios[j] = bdf.ratios[j] * steepness
    for i in range(0, count - count % LANES, LANES):
        _extrapolate(bdf, lanes(0.0), i)
    for i in range(count - count % LANES, count):
        _extrapolate(bdf, 0.0, i)
    bdf.gamma, w.stencil = 1 / steepness, bdf.order + 1
    assign(w.solution[w.trial], 1.0, bdf.predicted, w.states * w.stride)
    for row in range(w.states, w.rows):
        assign(w.extrapolated[w.channel[row]], 1.0, skip(bdf.predicted, row * w.stride), w.entries)
    deliver(w, w.solution, w.trial)


@compiled
def _correct(w: Workspace, bdf: Bdf) -> None:
    bdf.diverged = not solve_step(w, bdf)
    if bdf.diverged:
        w.error = math.inf
        return
    deliver(w, w.solution, w.trial)
    copy_links(w, w.trial)
    _gather(w, w.trial, bdf.residual)
    accumulate(bdf.residual, -1.0, bdf.predicted, w.rows * w.stride)
    measure(w, bdf.residual, w.rows)
    renew_tolerances(w, bdf)
    # After a sharp cut the distant past is no guide, so the constant stays near that of equal steps.
    w.error = scaled_norm(w) * max(w.trial_step / bdf.trial_gaps[bdf.order + 1], 0.5 / (bdf.order + 1))


@compiled
def _accept(w: Workspace, bdf: Bdf) -> None:
    bdf.depth = min(bdf.depth + 1, bdf.order + 3)
    carry, count = bdf.residual, w.rows * w.stride
    _gather(w, w.present, carry)
    for i in range(0, count - count % LANES, LANES):
        shift(load_at(lanes(0.0), carry, i), skip(bdf.differences[0], i), count, bdf.ratios, bdf.depth)
    for i in range(count - count % LANES, count):
        shift(carry[i], skip(bdf.differences[0], i), count, bdf.ratios, bdf.depth)
    assign(bdf.gaps, 1.0, bdf.trial_gaps, bdf.depth)
    bdf.last_order, bdf.fresh = bdf.order, 0
    bdf.age += 1
    plan_next_step(w, bdf)
    if w.may_change:
        weigh_cost(w, bdf)


@compiled
def _interpolate(w: Workspace, bdf: Bdf) -> None:
    count, back, factor = w.states * w.stride, w.elapsed - w.last_step, 1.0
    fill(w.between[0], 0.0, count)
    for j in range(1, bdf.last_order + 1):
        factor *= (back + bdf.gaps[j - 1]) / bdf.gaps[j]
        accumulate(w.between[0], factor, bdf.differences[j], count)
    accumulate(w.between[0], 1.0, bdf.differences[0], count)


def bdf_request(w: Workspace, request: int) -> None:
    bdf = bdf_at(w.method)
    if request == PREDICT:
        _predict(w, bdf)
    elif request == CORRECT:
        _correct(w, bdf)
    elif request == ACCEPT:
        _accept(w, bdf)
    elif request == REJECT:
        plan_retry(w, bdf)
    elif request == RESTART:
        _restart(w, bdf)
    elif request == INTERPOLATE:
        _interpolate(w, bdf)


class BdfMethod(Method):
    name = "bdf"
    implicit = True

    def __init__(self, w: Workspace, partials: Partials, solver: LinearSolver) -> None:
        count, room = w.rows * w.stride, MAX_ORDER + 4
        self._w, self._solver = w, solver
        self.function = linked(bdf_request, w.entries == 1)
        self.struct: Bdf = Bdf(
            max_order=MAX_ORDER,
            jacobian=make_jacobian(w, partials),
            solver=solver.struct.address,
            solver_function=solver.function,
            exactness=solver.exactness,
            max_age=solver.max_age,
        )
        self.struct.allocate(
            differences=(MAX_ORDER + 3, count),
            screen=min(w.states, MOST_SCREENED) ** 2,
            **dict.fromkeys(("first_slope", "predicted", "slope", "residual"), count),
            **dict.fromkeys(("gaps", "trial_gaps", "ratios", "slope_ratios"), room),
        )
        self.struct.ratios[0] = 1
        width = 2 + w.states + self.struct.jacobian.partial_count
        # A grid is judged only where the run ends, and only if it is uniform there.
        samples = 1 if w.entries > 1 else min(max(_SAMPLED_VALUES // width, 1), _MOST_SAMPLES)
        self.struct.fill(samples=np.zeros((samples, width)), sample_room=samples)

    def take_over(self, w: Workspace) -> None:
        super().take_over(w)
        w.implicit_cost = self._solver.cost
        self.struct.fill(mild_steps=0, has_paid=0)
        self.struct.jacobian.stiffness = math.inf

    def _parts(self) -> list[tuple[Struct, tuple[str, ...]]]:
        """The matrix goes too: renewing it at a checkpoint would change the result."""
        solvers = [solver for solver in (self._solver, self._solver.inner) if solver]
        own = [(self.struct, _SAVED), (self.struct.jacobian, _OF_JACOBIAN)]
        return [*own, *((solver.struct, solver.SAVED) for solver in solvers)]

    def save(self) -> dict[str, np.ndarray]:
        return {name: value for part in self._parts() for name, value in saved(*part).items()}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        for struct, names in self._parts():
            restore(struct, names, state)
