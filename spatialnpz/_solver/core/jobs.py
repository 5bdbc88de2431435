"""The work of a step, cut into blocks, and the compiled functions that do a block of any job."""

from spatialnpz._solver.adams.passes import (
    correct,
    deliver_present,
    measure_difference,
    predict,
    sample,
    shift_differences,
)
from spatialnpz._solver.layout import BLOCK, Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import LANES, Lanes, lanes
from spatialnpz._solver.runtime.structs import Floats, call
from spatialnpz._solver.runtime.threads import run_job
from spatialnpz._solver.space.cosine.transform import batch_count, transform_batch

RATES, ROUNDING, PREDICT, CORRECT, SHIFT, MEASURE, DELIVER, SAMPLE, TRANSFORM = range(9)


@inlined
def _do(w: Workspace, zero: Lanes, job: int, block: int, thread: int, start: int, stop: int) -> None:
    if job <= ROUNDING:
        out = w.forcing if job == RATES else w.extrapolated
        first, last = block * BLOCK, min((block + 1) * BLOCK, w.modes)
        call(w.rate_function, (job, w.rate_time, w.constants, w.places, w.cells, out, first, last))
    elif job == PREDICT:
        predict(w, zero, start, stop)
    elif job == CORRECT:
        correct(w, zero, start, stop, w.sums[block])
    elif job == SHIFT:
        shift_differences(w, zero, start, stop)
    elif job == MEASURE:
        measure_difference(w, zero, start, stop, w.sums[block])
    elif job == DELIVER:
        deliver_present(w, zero, start, stop)
    else:
        sample(w, zero, start, stop, w.scratch[thread])


def point_job(w: Workspace, job: int, block: int, thread: int) -> None:
    _do(w, 0.0, job, 0, 0, 0, 1)


def grid_job(w: Workspace, job: int, block: int, thread: int) -> None:
    if job == TRANSFORM:
        transform_batch(w.transform, block, thread)
    else:
        stop = (min((block + 1) * BLOCK, w.modes) + LANES - 1) // LANES
        _do(w, lanes(0.0), job, block, thread, block * (BLOCK // LANES), stop)


@compiled
def run_pass(w: Workspace, job: int) -> None:
    run_job(w, job, w.blocks)


@compiled
def settle(w: Workspace) -> None:
    """Bring the differences up to the last step. The next prediction does so in passing, if left to."""
    if w.unshifted:
        run_pass(w, SHIFT)
        w.unshifted = 0


@compiled
def transform(w: Workspace, values: Floats, rows: int, kind: int) -> None:
    if w.modes == 1:
        return
    plan = w.transform
    plan.values, plan.rows, plan.kind = values, rows, kind
    for axis in range(plan.axes):
        plan.axis = axis
        run_job(w, TRANSFORM, batch_count(plan))
