"""What the core noticed, in words: why a run stopped, and what it cannot vouch for."""

from collections.abc import Iterator

import numpy as np

from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.space.mixed import SMALLEST_TRUSTED

from .layout import DISTRIBUTED, NOT_FINITE, Workspace

# In tolerances, and well above what good runs reach, since both are crude bounds.
_TAIL_MATTERS = 1e4
_MISCOUNT = 1e3
_LEAST_MISCOUNT = 1e-6  # of a stage's total, however tight the tolerance


def _culprit(w: Workspace, assembly: Assembly) -> tuple[str, str]:
    """The owner and role of the row with the largest error."""
    name, role = ([state.channel for state in assembly.states] + assembly.stored)[w.worst]
    return "a lagged value" if "#" in name else name, role


def failure(w: Workspace, assembly: Assembly, status: int) -> str:
    name, role = _culprit(w, assembly)
    when = f"t = {w.time:.9g}"
    if role in ("speed", "newborn"):
        return f"At {when} the stage {name} has no finite density. With births, its speed must be above 0."
    largest = int(w.size[: w.fields].argmax())
    field, size = assembly.inputs[largest], w.size[largest] / assembly.starting.grid.unit
    if size > 1e100:
        return f"{field} blows up: at {when} it has passed 1e100."
    if status == NOT_FINITE:
        return (
            f"At {when} the {'rate' if role == 'rate' else 'source'} of {name} is not a number (NaN) or is "
            "infinite. Look for a division by zero, or a root, power or logarithm of a negative value."
        )
    return (
        f"{name} blows up or changes too fast to follow at {when}, where the step has shrunk to "
        f"{w.trial_step:.2g} and the largest field, {field}, is {size:.3g}. "
        "If it only flickers about 0, set solver.atol."
    )


def stall(w: Workspace, assembly: Assembly, step: float) -> str:
    return (
        f"At t = {w.time:.9g} {_culprit(w, assembly)[0]} holds the step at {step:.2g}, so the run would "
        "never end. Its rate is very stiff, or switches back and forth."
    )


def doubts(w: Workspace, assembly: Assembly) -> list[str]:
    found = [*assembly.starting.doubts, *assembly.starting.grid.doubts(w)]
    return [*found, *_dropped_tails(w, assembly), *_miscounts(w, assembly)]


def _dropped_tails(w: Workspace, assembly: Assembly) -> Iterator[str]:
    for form in assembly.starting.forms:
        track = assembly.tracks.get(form.delay.name)
        if not track or track.kind != DISTRIBUTED or form.kernel.corners:
            continue
        if track.forgotten * form.kernel.survival(np.array(track.lag)) > _TAIL_MATTERS * w.rtol:
            yield (
                f"The source of {form.delay.name} fell so fast that the part of its kernel beyond "
                f"{assembly.problem.clock.span(track.lag, 4)}, which the kernel form drops, came to "
                'matter. Use solver.form = "auto" or a lower solver.rtol.'
            )


def _miscounts(w: Workspace, assembly: Assembly) -> Iterator[str]:
    for name, track in assembly.tracks.items():
        if track.strayed > max(_MISCOUNT * w.rtol, _LEAST_MISCOUNT) * track.largest + SMALLEST_TRUSTED:
            yield (
                f"{name}_total differs by {track.strayed:.2g} from births less deaths and outflow: a "
                "narrow cohort is not resolved. Lower solver.rtol or solver.max_step."
            )
