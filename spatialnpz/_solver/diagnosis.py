"""What the core noticed, in words: why a run stopped, and what it cannot vouch for."""

import numpy as np

from .._model.expressions import ZERO, substitute
from .assembly import Assembly
from .layout import DISTRIBUTED, NOT_FINITE, Workspace
from .prehistory import tail_tolerance
from .records import Recorder
from .sampling import ROUND_OFF_FLOOR

_STAGE_RULE = "A stage's speed must stay above 0 while there are births."


def culprit(w: Workspace, assembly: Assembly) -> tuple[str, str]:
    """The owner and role of the row with the largest error."""
    return ([state.channel for state in assembly.states] + assembly.stored)[w.worst]


def failure(w: Workspace, assembly: Assembly, status: int) -> str:
    name, role = culprit(w, assembly)
    name = "a lagged value" if "#" in name else name
    if role in ("speed", "newborn"):
        return f"At t = {w.time:.9g} the stage {name} has no finite density. {_STAGE_RULE}"
    sizes = np.abs(w.cells[: w.fields]).max(axis=1)
    largest = int(np.argmax(np.where(np.isfinite(sizes), sizes, np.inf)))
    field = assembly.inputs[largest]
    if w.steps and w.size[largest] > 1e100:
        return f"{field} blows up: at t = {w.time:.9g} it has passed 1e100."
    if status == NOT_FINITE:
        return (
            f"At t = {w.time:.9g} the {'rate' if role == 'rate' else 'source'} of {name} is not a number (NaN) or "
            "is infinite. Look for a division by zero, or a root, power or logarithm of a negative value."
        )
    return (
        f"{name} blows up or changes too fast to follow at t = {w.time:.9g}, where the step has shrunk to "
        f"{w.trial_gaps[1]:.2g} and the largest field, {field}, is {sizes[largest]:.3g}. "
        "If it only flickers about 0, set solver.atol."
    )


def spectral_tail(w: Workspace, assembly: Assembly) -> tuple[float, str, float]:
    """The largest share of a field in the highest modes, that field, and the time."""
    # Noise fills the spectrum on any grid, so only what is left of it at the end can be judged.
    noisy = assembly.starting.start.noisy
    shares = np.nan_to_num(w.roughest[:, 2 if noisy else 0])
    field = int(shares.argmax())
    return float(shares[field]), assembly.inputs[field], w.time if noisy else float(w.roughest[field, 1])


def doubts(w: Workspace, assembly: Assembly, recorder: Recorder) -> list[str]:
    problem = assembly.problem
    found = list(assembly.starting.doubts)
    share, name, time = spectral_tail(w, assembly)
    coupled = any(state.diffusivity for state in assembly.states) or any(
        track.diffusive for track in w.tracks
    )
    if coupled and share > max(1e-6, 10 * w.rtol):
        found.append(
            f"The grid is too coarse: at t = {time:.6g} the highest cosine modes hold {share:.1g} of {name}, and the "
            f"error may be as large. Raise domain.cells from {' x '.join(map(str, problem.domain.cells))}."
        )
    for field, (touched, negative) in zip(problem.equations.fields, w.floored, strict=True):
        # A field whose rate vanishes with it cannot truly change sign.
        trapped = (
            substitute(field.rate, {field.name: ZERO}) is ZERO
            and assembly.starting.fields[field.name].min() >= 0
        )
        time = min(touched, negative if trapped and w.modes > 1 else np.inf)
        if time < np.inf and w.modes > 1:
            found.append(
                f"By t = {time:.6g} {field.name} has reached the floor that round-off and the grid set in space "
                f"({ROUND_OFF_FLOOR:g} of its largest value at best). Its smallest values are noise, and so is the "
                "timing of any bloom that grows from them."
            )
        elif time < np.inf:
            found.append(
                f"By t = {time:.6g} {field.name} has fallen to 1e-295, where floating-point numbers end. "
                "Any later recovery of it is not to be trusted."
            )
    for form in assembly.starting.forms:
        track = assembly.tracks.get(form.delay.name)
        endless = track and track.kind == DISTRIBUTED and not form.kernel.corners
        if track and endless and track.forgotten * tail_tolerance(problem) > 1e4 * w.rtol:
            found.append(
                f"The source of {form.delay.name} fell so fast that the part of its kernel beyond {track.lag:.4g} "
                'days, which the kernel form drops, came to matter. Use solver.form = "auto" or a lower solver.rtol.'
            )
    for stage, (miscount, largest) in zip(problem.equations.stages, recorder.audit, strict=True):
        if miscount > max(1e4 * w.rtol, 1e-6) * largest + 1e-290:
            found.append(
                f"{stage.name}_total differs by {miscount:.2g} from births less deaths and outflow, so a narrow cohort "
                "has passed unseen. Lower solver.rtol or solver.max_step."
            )
    return found
