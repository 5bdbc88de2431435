"""An exponential Adams method of variable step and of order 2 to 13.

A step predicts from the last `order` points, and corrects with the rates at the new one.
"""

from collections.abc import Mapping

import numpy as np

from spatialnpz._solver.core.control import set_tolerances
from spatialnpz._solver.core.seams import Method, restore, saved
from spatialnpz._solver.layout import (
    ACCEPT,
    CORRECT,
    INTERPOLATE,
    PREDICT,
    REJECT,
    RESTART,
    REVIEW,
    Workspace,
)
from spatialnpz._solver.runtime.jit import compiled, inlined, linked
from spatialnpz._solver.runtime.lanes import LANES
from spatialnpz._solver.runtime.loops import assign
from spatialnpz._solver.runtime.structs import aligned

from .passes import CORRECTING, PREDICTING, SAMPLING, grid_job, point_job, run_pass, settle
from .planning import plan_next_step, plan_retry, step_error
from .state import MAX_ORDER, Adams, adams_at
from .stiffness import finish_probe, start_probe
from .weights import extend_basis

_MAX_GRID_ORDER = 9  # higher orders need more frequent changes of step, which cost a grid more than they save
_SAVED = ("order", "last_order", "depth", "ramping", "held_steps", "gaps", "stiff_steps")


@inlined
def _predict(w: Workspace, adams: Adams) -> None:
    step = w.trial_step
    gaps = adams.trial_gaps
    same = True
    for j in range(1, adams.depth + 1):
        gaps[j] = step + adams.gaps[j - 1]
        if j < adams.depth:
            adams.ratios[j] = adams.ratios[j - 1] * (gaps[j] / adams.gaps[j])
    for j in range(1, adams.order + 1):
        # The basis depends on both lists of gaps, and its first terms often stay as they were.
        same = (
            same
            and j <= adams.weighted_order
            and gaps[j] == adams.weighted_gaps[j]
            and adams.gaps[j - 1] == adams.weighted_past[j]
        )
        if not same:
            inverse = 1 / gaps[j]
            extend_basis(adams.polynomials, j, step * inverse, adams.gaps[j - 1] * inverse)
            adams.weighted_gaps[j], adams.weighted_past[j] = gaps[j], adams.gaps[j - 1]
    adams.new_weights = not same or adams.order != adams.weighted_order
    adams.weighted_order = adams.order
    w.stencil = adams.order + 1
    run_pass(w, adams, PREDICTING)
    adams.unshifted = 0


@inlined
def _correct(w: Workspace, adams: Adams) -> None:
    run_pass(w, adams, CORRECTING)
    for state in range(w.states):
        w.exposure[state] = adams.spans[w.operator[state]][0]
    set_tolerances(w)
    w.error = step_error(w, adams)
    start_probe(w, adams)


@inlined
def _accept(w: Workspace, adams: Adams) -> None:
    adams.last_order = adams.order
    adams.depth = min(adams.depth + 1, adams.order + 2)
    adams.unshifted = 1
    assign(adams.shift_ratios, 1.0, adams.ratios, adams.depth)
    assign(adams.gaps, 1.0, adams.trial_gaps, adams.depth)
    plan_next_step(w, adams)


@compiled
def _interpolate(w: Workspace, adams: Adams) -> None:
    gaps = adams.gaps
    for j in range(1, adams.last_order + 1):
        extend_basis(adams.sample_polynomials, j, w.elapsed / gaps[j], (gaps[j - 1] - gaps[1]) / gaps[j])
    settle(w, adams)
    run_pass(w, adams, SAMPLING)


def adams_request(w: Workspace, request: int) -> None:
    adams = adams_at(w.method)
    if request == PREDICT:
        _predict(w, adams)
    elif request == CORRECT:
        _correct(w, adams)
    elif request == REVIEW:
        if adams.surplus:
            finish_probe(w, adams)
    elif request == ACCEPT:
        _accept(w, adams)
    elif request == REJECT:
        plan_retry(w, adams)
    elif request == RESTART:
        adams.depth = adams.order = adams.ramping = adams.unshifted = 1
    elif request == INTERPOLATE:
        _interpolate(w, adams)
    else:
        settle(w, adams)


class AdamsMethod(Method):
    name = "adams"

    def __init__(self, w: Workspace) -> None:
        on_grid = w.entries > 1
        lanes, max_order = (LANES, _MAX_GRID_ORDER) if on_grid else (1, MAX_ORDER)
        vectors, terms, room = w.stride // lanes, max_order + 2, MAX_ORDER + 3
        self._w = w
        self.function = linked(adams_request).address
        self.struct: Adams = Adams(
            job_function=linked(grid_job if on_grid else point_job).address,
            order=1,
            depth=1,
            max_order=max_order,
            terms=terms,
            differences=aligned((vectors, w.channels, terms, lanes)),
            weights=aligned((vectors, w.operators, terms, lanes)),
            spans=aligned((w.operators, w.stride)),
            correctors=aligned((w.operators, w.stride)),
            polynomials=np.eye(MAX_ORDER + 1),
            sample_polynomials=np.eye(MAX_ORDER + 1),
            scratch=aligned((w.team.threads, room * LANES)),
            ratios=np.ones(room),
            shift_ratios=np.ones(room),
            **{name: np.zeros(room) for name in ("gaps", "trial_gaps", "weighted_gaps", "weighted_past")},
        )

    def take_over(self, w: Workspace) -> None:
        super().take_over(w)
        self.struct.stiff_steps = 0

    def _by_term(self) -> np.ndarray:
        return self.struct.differences.transpose(2, 1, 0, 3)[: self.struct.depth]

    def save(self) -> dict[str, np.ndarray]:
        rows = self._by_term().reshape(self.struct.depth, self._w.channels, -1)
        return saved(self.struct, _SAVED) | {"differences": rows[:, :, : self._w.entries].copy()}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        w = self._w
        restore(self.struct, _SAVED, state)
        padded = np.zeros((self.struct.depth, w.channels, w.stride))
        padded[:, :, : w.entries] = state["differences"]
        self._by_term()[...] = padded.reshape(self._by_term().shape)
