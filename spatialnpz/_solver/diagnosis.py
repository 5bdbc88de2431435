"""What the core noticed, in words: why a run stopped, and what it cannot vouch for."""

from collections.abc import Iterator

import numpy as np

from spatialnpz._model.expressions.graph import ZERO, substitute
from spatialnpz._solver.core.sampling import RESOLVED, ROUND_OFF_FLOOR, SMALLEST_TRUSTED
from spatialnpz._solver.setup.assembly import Assembly

from .layout import DISTRIBUTED, NOT_FINITE, Workspace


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
    field, size = assembly.inputs[largest], w.size[largest] / np.sqrt(w.modes)
    if size > 1e100:
        return f"{field} blows up: at {when} it has passed 1e100."
    if status == NOT_FINITE:
        return (
            f"At {when} the {'rate' if role == 'rate' else 'source'} of {name} is not a number (NaN) or is "
            "infinite. Look for a division by zero, or a root, power or logarithm of a negative value."
        )
    return (
        f"{name} blows up or changes too fast to follow at {when}, where the step has shrunk to "
        f"{w.trial_gaps[1]:.2g} and the largest field, {field}, is {size:.3g}. "
        "If it only flickers about 0, set solver.atol."
    )


def stall(w: Workspace, assembly: Assembly, step: float) -> str:
    return (
        f"At t = {w.time:.9g} {_culprit(w, assembly)[0]} holds the step at {step:.2g}, so the run would "
        "never end. Its rate is very stiff, or switches back and forth."
    )


def spectral_tail(w: Workspace, assembly: Assembly) -> tuple[float, str, float]:
    """The largest share of a field in the highest modes, that field, and the time."""
    shares = np.fmax(w.roughest[:, 0], 0)
    field = int(shares.argmax())
    return float(shares[field]), assembly.inputs[field], float(w.roughest[field, 1])


def doubts(w: Workspace, assembly: Assembly) -> list[str]:
    found = [*assembly.starting.doubts, *_coarse_grid(w, assembly), *_floors(w, assembly)]
    return [*found, *_dropped_tails(w, assembly), *_miscounts(w, assembly)]


def _coarse_grid(w: Workspace, assembly: Assembly) -> Iterator[str]:
    diffusive = [state.diffusivity for state in assembly.states] + [track.diffusive for track in w.tracks]
    if w.modes == 1 or not any(diffusive):  # cells that do not interact are exact on any grid
        return
    share, name, time = spectral_tail(w, assembly)
    if share > max(RESOLVED, 10 * w.rtol):
        cells = " x ".join(map(str, assembly.problem.domain.cells))
        yield (
            f"The grid is too coarse: at t = {time:.6g} the highest cosine modes hold {share:.1g} of {name}, "
            f"and the error may be as large. Raise domain.cells from {cells}."
        )


def _floors(w: Workspace, assembly: Assembly) -> Iterator[str]:
    for field, (touched, negative) in zip(assembly.problem.equations.fields, w.floored, strict=True):
        name = field.name
        if w.modes == 1:
            if touched < np.inf:
                yield (
                    f"By t = {touched:.6g} {name} has fallen to {SMALLEST_TRUSTED:g}, where floating-point "
                    "numbers end. Any later recovery of it is not to be trusted."
                )
            continue
        # A field whose rate vanishes with it cannot truly change sign.
        trapped = substitute(field.rate, {name: ZERO}) is ZERO and assembly.starting.fields[name].min() >= 0
        time = min(touched, negative if trapped else np.inf)
        if time < np.inf:
            yield (
                f"By t = {time:.6g} {name} has reached the floor that round-off and the grid set in space "
                f"({ROUND_OFF_FLOOR:g} of its largest value at best). Its smallest values are noise, and so "
                "is the timing of any bloom that grows from them."
            )


def _dropped_tails(w: Workspace, assembly: Assembly) -> Iterator[str]:
    for form in assembly.starting.forms:
        track = assembly.tracks.get(form.delay.name)
        if not track or track.kind != DISTRIBUTED or form.kernel.corners:
            continue
        if track.forgotten * form.kernel.survival(np.array(track.lag)) > 1e4 * w.rtol:
            yield (
                f"The source of {form.delay.name} fell so fast that the part of its kernel beyond "
                f"{track.lag:.4g} days, which the kernel form drops, came to matter. "
                'Use solver.form = "auto" or a lower solver.rtol.'
            )


def _miscounts(w: Workspace, assembly: Assembly) -> Iterator[str]:
    for name, track in assembly.tracks.items():
        if track.strayed > max(1e3 * w.rtol, 1e-6) * track.largest + SMALLEST_TRUSTED:
            yield (
                f"{name}_total differs by {track.strayed:.2g} from births less deaths and outflow: a "
                "narrow cohort is not resolved. Lower solver.rtol or solver.max_step."
            )
