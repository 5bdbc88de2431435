"""What the core noticed, in words: why a run stopped, and what it cannot vouch for."""

from collections.abc import Iterator

import numpy as np

from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.space.mixed import SMALLEST_TRUSTED

from .core.seams import Method
from .core.symptoms import GREATEST, HIDDEN, HIDDEN_HEIGHT, HIDDEN_TURNS, LEAST, STILL
from .layout import BIRTHS, DISTRIBUTED, GROWTH, NEWBORN, NOT_FINITE, OTHER_METHOD, STAGE, Workspace

# In tolerances, and well above what good runs reach, since both are crude bounds.
_TAIL_MATTERS = 1e4
_MISCOUNT = 1e3
_LEAST_MISCOUNT = 1e-6  # of a stage's total, however tight the tolerance
_NARROW_COHORT = 1e-6  # of the maturity, and of the speed
_A_SERIES = 20  # saved times; fewer are read as snapshots, not as a curve
_HIDDEN_SHARE = 0.1  # of the saved span, over which an oscillation was too fast for it
_VISIBLE = 0.02  # of a field's range


def _culprit(w: Workspace, assembly: Assembly) -> tuple[str, str]:
    """The owner and role of the row with the largest error."""
    name, role = ([state.channel for state in assembly.states] + assembly.stored)[w.worst]
    return "a lagged value" if "#" in name else name, role


def _collapsed_stage(w: Workspace, assembly: Assembly) -> str:
    """One whose speed, at the birth of those who are about to mature, was nothing beside today's."""
    for name, track in assembly.tracks.items():
        if track.kind == STAGE:
            past = track.values[: track.count]
            born = past[-1, GROWTH] - track.lag
            near = past[np.abs(past[:, GROWTH] - born) < _NARROW_COHORT * track.lag]
            speed = w.forcing[w.channel[track.state], 0]
            if (near[:, BIRTHS] < _NARROW_COHORT * speed * near[:, NEWBORN]).any():
                return name
    return ""


def failure(w: Workspace, assembly: Assembly, status: int) -> str:
    name, role = _culprit(w, assembly)
    when = f"t = {w.time:.9g}"
    if status == OTHER_METHOD:
        return (
            f'At {when} the state begins to slide along a switch, which solver.method = "adams" cannot '
            'follow. Use "auto".'
        )
    if collapsed := _collapsed_stage(w, assembly):
        return (
            f"At {when} a cohort of the stage {collapsed} matures that is too narrow to follow: its speed "
            "had all but vanished while births went on. Let the births fall with the speed, or keep the "
            "speed above a small floor."
        )
    if role in ("speed", "newborn"):
        return f"At {when} the stage {name} has no finite density. With births, its speed must be above 0."
    largest = int(w.size[: w.fields].argmax())
    field, size = assembly.inputs[largest], w.size[largest] / assembly.starting.grid.unit
    if size > 1e100:
        return f"{field} blows up: at {when} it has passed 1e100."
    # Newton's method may also fail on rates that are numbers.
    if status == NOT_FINITE and not (w.implicit and np.isfinite(w.forcing[: w.channels]).all()):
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
        "never end. Its rate switches back and forth, or oscillates very fast"
        + ("." if w.may_change or w.implicit else ', or is stiff: use solver.method = "auto".')
    )


def doubts(w: Workspace, assembly: Assembly, method: Method) -> list[str]:
    found = [*assembly.starting.doubts, *assembly.starting.grid.doubts(w)]
    return [
        *found,
        *_dropped_tails(w, assembly),
        *_miscounts(w, assembly),
        *_aliasing(w, assembly),
        *_amplification(w, method),
    ]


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
                "narrow cohort, born while the stage's speed was low, is not resolved. Lower solver.rtol."
            )


def _aliasing(w: Workspace, assembly: Assembly) -> Iterator[str]:
    if w.save_count < _A_SERIES:
        return
    gap = w.symptoms.save_gap
    for name, swing in zip(assembly.inputs, w.symptoms.swings.tolist(), strict=False):
        if swing[HIDDEN] < gap * max(_HIDDEN_SHARE * w.save_count, _A_SERIES / 2):
            continue
        if swing[HIDDEN_HEIGHT] / swing[HIDDEN] > _VISIBLE * (swing[GREATEST] - swing[LEAST]):
            period = 2 * swing[HIDDEN] / swing[HIDDEN_TURNS]
            yield (
                f"{name} oscillates with a period of about {period:.3g}, too fast for time.save_every = "
                f"{gap:.6g}. Each saved value is right, but a curve through them hides the oscillation or "
                f"shows a false slow one. Lower time.save_every to {period / 10:.1g} or so."
            )
            return


def _amplification(w: Workspace, method: Method) -> Iterator[str]:
    still, grown = w.symptoms.amplified
    mend = "Start further from it, or lower solver.rtol."
    if grown < np.inf:
        yield (
            f"At t = {still:.6g} the state lay within about solver.rtol of an unstable equilibrium, and by "
            f"t = {grown:.6g} it has left it. The disturbance that grew was too small for the error control, "
            f"so its size and timing are not to be trusted. {mend}"
        )
    elif grown == np.inf and (rate := method.hidden_growth()) * w.time > np.log(STILL):
        yield (
            f"The run ends on an unstable equilibrium, where disturbances grow at the rate {rate:.3g}. The "
            f"implicit method damps those that are below solver.rtol. {mend}"
        )
