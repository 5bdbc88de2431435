"""The messages that say why a run stopped, and the warnings about its accuracy."""

from collections.abc import Iterator

import numpy as np

from spatialnpz._solver.setup.assembly import Assembly

from .core.aliasing import ALIASED_HEIGHT, ALIASED_TIME, ALIASED_TURNS, GREATEST, LEAST, MIN_SAVES
from .core.small_values import PRODUCTS_UNDERFLOW
from .instability.detectors import instability_doubts
from .layout import BIRTHS, DISTRIBUTED, GROWTH, NEWBORN, STAGE, Status, Workspace
from .recovery import regrowth_warnings
from .rig import Rig

# The first two are multiples of rtol, well above what good runs reach, since both errors are crude bounds.
_MAX_TAIL_ERROR = 1e4  # from cutting off a kernel's tail
_MAX_BUDGET_ERROR = 1e3  # between a stage's total and its budget
_HARMLESS_BUDGET_ERROR = 1e-6  # a mismatch below this share of the total passes, however tight the tolerance
_NARROW_COHORT = 1e-6  # a collapsed cohort's width, as a share of the maturity; and its speed, of today's
_MIN_PEAK_OVER_CUTOFF = 1e4  # warn of a field that never exceeds its root cutoff by this factor
_MIN_ALIASED_SHARE = 0.1  # warn only of aliasing that lasts for this share of the saved span
_MIN_ALIASED_HEIGHT = 0.02  # and whose oscillation covers this share of the field's range


def _worst_row(w: Workspace, assembly: Assembly) -> tuple[str, str]:
    """Return the owner and the role of the row with the largest error."""
    name, role = ([state.channel for state in assembly.states] + assembly.stored)[w.worst_row]
    return "a lagged value" if "#" in name else name, role


def _collapsed_stage(w: Workspace, assembly: Assembly) -> str:
    """Return the name of a stage whose maturing cohort was born at almost zero speed, or ""."""
    for name, track in assembly.tracks.items():
        if track.kind == STAGE:
            past = track.values[: track.count]
            born = past[-1, GROWTH] - track.lag
            near = past[np.abs(past[:, GROWTH] - born) < _NARROW_COHORT * track.lag]
            speed = w.forcing[w.channel[track.state], 0]
            if (near[:, BIRTHS] < _NARROW_COHORT * speed * near[:, NEWBORN]).any():
                return name
    return ""


def _underflow_message(w: Workspace, assembly: Assembly) -> str:
    if not (w.worst_row < w.fields and 0 < w.size[w.worst_row] < PRODUCTS_UNDERFLOW):
        return ""
    return (
        f"At t = {w.time:.9g} {assembly.inputs[w.worst_row]} has fallen to {w.size[w.worst_row]:.1g}, where "
        "products of such numbers underflow and the rates are noise. It is extinct: end the run sooner, or "
        "add a small constant to any denominator that vanishes with it."
    )


def failure(w: Workspace, assembly: Assembly, status: int) -> str:
    """Return the message for a run that the time loop has stopped with this `status`."""
    name, role = _worst_row(w, assembly)
    when = f"t = {w.time:.9g}"
    if w.guards.cannot_slide:
        return (
            f"At {when} the state begins to slide along a switch that lies in a diffusivity or a velocity, "
            "or that depends on above(), integral(), top() or bottom(). That cannot be followed. Smooth the "
            "switch, as in (1 + tanh((a - b)/width))/2 for a > b."
        )
    if message := _underflow_message(w, assembly):
        return message
    if status == Status.OTHER_METHOD:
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
    field, size = assembly.inputs[largest], w.size[largest] / assembly.grid.unit
    if size > 1e100:
        return f"{field} blows up: at {when} it has passed 1e100."
    # Newton's method may also fail on rates that are numbers.
    if status == Status.NOT_FINITE and not (w.implicit and np.isfinite(w.forcing[: w.channels]).all()):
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
    """Return the message for a run whose steps are too short for it ever to end."""
    return _underflow_message(w, assembly) or (
        f"At t = {w.time:.9g} {_worst_row(w, assembly)[0]} holds the step at {step:.2g}, so the run would "
        "never end. Its rate switches back and forth, or oscillates very fast"
        + ("." if w.may_change or w.implicit else ', or is stiff: use solver.method = "auto".')
    )


def doubts(w: Workspace, rig: Rig) -> list[str]:
    """Return the run's warnings, but for that of `aliasing`."""
    assembly = rig.assembly
    return [
        *rig.starting.doubts,
        *rig.grid.doubts(w),
        *regrowth_warnings(w, assembly.problem),
        *_kernel_tail_warnings(w, assembly),
        *_stage_budget_warnings(w, assembly),
        *instability_doubts(w, rig.detectors, rig.methods.current, rig.starting, assembly),
        *_switch_and_root_warnings(w, assembly),
    ]


def _kernel_tail_warnings(w: Workspace, assembly: Assembly) -> Iterator[str]:
    for form in assembly.outline.forms:
        track = assembly.tracks.get(form.delay.name)
        if not track or track.kind != DISTRIBUTED or form.kernel.corners:
            continue
        if track.tail_ratio * form.kernel.survival(np.array(track.lag)) > _MAX_TAIL_ERROR * w.rtol:
            yield (
                f"The source of {form.delay.name} fell so fast that the part of its kernel beyond "
                f"{assembly.problem.clock.span(track.lag, 4)}, which the kernel form drops, came to "
                'matter. Use solver.form = "auto" or a lower solver.rtol.'
            )


def _stage_budget_warnings(w: Workspace, assembly: Assembly) -> Iterator[str]:
    tolerance = max(_MAX_BUDGET_ERROR * w.rtol, _HARMLESS_BUDGET_ERROR)
    for name, track in assembly.tracks.items():
        if track.mismatch > tolerance * track.largest + w.underflows.threshold:
            yield (
                f"{name}_total differs by {track.mismatch:.2g} from births less deaths and outflow: a "
                "narrow cohort, born while the stage's speed was low, is not resolved. Lower solver.rtol."
            )


def aliasing(w: Workspace, assembly: Assembly) -> list[str]:
    """Return a warning if a field oscillates too fast for the saved times, which must be evenly spaced."""
    if w.save_count < MIN_SAVES:
        return []
    gap = w.save_gap
    min_time = gap * max(_MIN_ALIASED_SHARE * w.save_count, MIN_SAVES / 2)
    for name, swing in zip(assembly.inputs, w.swings.tolist(), strict=False):
        duration, spread = swing[ALIASED_TIME], swing[GREATEST] - swing[LEAST]
        if duration >= min_time and swing[ALIASED_HEIGHT] / duration > _MIN_ALIASED_HEIGHT * spread:
            period = 2 * duration / swing[ALIASED_TURNS]
            return [
                f"{name} oscillates with a period of about {period:.3g}, too fast for time.save_every = "
                f"{gap:.6g}. Each saved value is right, but a curve through them hides the oscillation or "
                f"shows a false slow one. Lower time.save_every to {period / 10:.1g} or so."
            ]
    return []


def _switch_and_root_warnings(w: Workspace, assembly: Assembly) -> Iterator[str]:
    if w.guards.joint_since < np.inf:
        yield (
            f"From t = {w.guards.joint_since:.6g} the state slides along two switches at once that multiply "
            "each other. The equations do not say how the flows are then shared, and conditions that "
            "exclude each other need not add up to 1. Write the choice as a smooth function."
        )
    for field in w.root_cutoff.nonzero()[0] if assembly.outline.root_cutoffs else ():
        if 0 < w.guards.peak[field] < _MIN_PEAK_OVER_CUTOFF * (cutoff := w.root_cutoff[field]):
            yield (
                f"{assembly.inputs[field]} never rises far above {cutoff:.1g}, below which the root in "
                "its rate is not followed. Start it from its own scale, or lower solver.rtol."
            )
