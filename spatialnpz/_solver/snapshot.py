"""The part of a workspace that changes as a run goes on. These names are part of the checkpoint format."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .core.breaks import resolution
from .core.seams import restore, saved
from .instability.detector_state import Detectors
from .layout import KINK, STAGE, Workspace
from .memory.tracks import POINT_ARRAYS, reachable_points, set_log, set_points, stage_tracks
from .runtime.lanes import LANES
from .runtime.structs import Struct

_WORKSPACE_KEYS = (
    *("time", "step", "last_step", "typical_step", "present", "trial", "steps", "rejections", "evaluations"),
    *("failures", "forced_steps as forced", "forced_error as roughness", "stop_at_end as cautious"),
    *("at_break", "break_level", "next_stop", "next_corner", "lag_next_break as carrier_next"),
    *("size", "last_size", "stand_in_size as floor", "min_size as least_size", "round_off as noise"),
    *("tolerance", "change_method as changing", "stiff_limit as patience", "transport_rate"),
)
_ROWS = ("solution", "forcing")
_GUARD_KEYS = (
    *("latest", "points", "flips", "sliding", "positive", "peak"),
    *("jacobian_outdated as shaken", "joint_since as ambiguous"),
)
_SWITCH_KEYS = ("past", "round_off as noise", "side", "ramp_slope as band")
_DETECTOR_KEYS = (
    *("min_rate as least_pace", "min_rate_time as stillest", "rest_sizes as at_rest"),
    *("front_growth as poised", "checked", "departure_times as amplified"),
)
_DRIFT_KEYS = ("errors", "sizes", "frequency", "departure", "checked", "times")
_TRACK_KEYS = (
    *("tail_ratio as forgotten", "mismatch as strayed", "largest"),
    *("next_break", "passed_growth as passed_mark", "arriving"),
)


def _parts(w: Workspace, detectors: Detectors) -> Iterator[tuple[str, Struct, tuple[str, ...]]]:
    """Yield a prefix for the keys, a struct and its keys, for each struct that is saved."""
    yield "", w, _WORKSPACE_KEYS
    yield "guards_", w.guards, _GUARD_KEYS
    yield "guards_", w, ("negligible",)
    yield "symptoms_", w, ("swings",)
    yield "symptoms_", detectors, _DETECTOR_KEYS
    yield "drift_", detectors.drift, _DRIFT_KEYS
    for index, watch in enumerate(w.guards.watches):
        yield f"watch{index}_", watch, _SWITCH_KEYS if watch.kind <= KINK else ("past",)
    for index, track in enumerate(w.tracks):
        yield f"track{index}_", track, _TRACK_KEYS


def take_snapshot(w: Workspace, detectors: Detectors) -> dict[str, np.ndarray]:
    state = {name: getattr(w, name)[:, : w.entries].copy() for name in _ROWS}
    for prefix, struct, names in _parts(w, detectors):
        state |= saved(struct, names, prefix)
    state |= {name: getattr(w, name)[: w.log_count].copy() for name in ("log_times", "log_levels")}
    regrowth = np.where(w.underflows.is_washed_out, np.nan, w.underflows.regrowth_time)
    state["symptoms_floored"] = np.column_stack([w.underflows.fall_time, regrowth])
    for index, track in enumerate(w.tracks):
        own = reachable_points(track)
        if track.kind == STAGE:
            own["marks"] = track.break_growths[: w.log_count]
        state |= {f"track{index}_{name}": np.array(value) for name, value in own.items()}
    return state


def restore_snapshot(w: Workspace, detectors: Detectors, state: Mapping[str, np.ndarray]) -> None:
    """Load what `take_snapshot` returned. Raise KeyError or ValueError if it does not fit the workspace."""
    for prefix, struct, names in _parts(w, detectors):
        restore(struct, names, state, prefix)
    log, (fall, regrowth) = w.underflows, np.transpose(state["symptoms_floored"])
    log.fall_time[:], log.is_washed_out[:] = fall, np.isnan(regrowth)
    log.regrowth_time[:] = np.where(log.is_washed_out, np.inf, regrowth)
    for name in _ROWS:
        getattr(w, name)[: len(state[name]), : w.entries] = state[name]
    for index, track in enumerate(w.tracks):
        own = {name: np.asarray(state[f"track{index}_{name}"]) for name in POINT_ARRAYS}
        if own["values"].shape != (len(own["times"]), track.width):
            raise ValueError("its stored past has another shape")
        set_points(track, own)
    growths = [state[f"track{w.tracks.index(track)}_marks"] for track in stage_tracks(w)]
    set_log(w, state["log_times"], state["log_levels"], growths)


def _upgrade_floors(state: Mapping[str, np.ndarray], w: Workspace) -> dict[str, np.ndarray]:
    """Return the changes to a format 2 state on cells: a field below its old floor is set to 0.

    Those floors were shares of each field's peak, and below them lies only round-off.
    """
    if "floors" not in state:
        return {}
    solution, first = np.array(state["solution"]), int(state["present"])
    fields = solution[first : first + w.fields]
    lost = np.abs(fields).mean(axis=1) < state["floors"]
    fields[lost] = 0
    at_break = state["at_break"] | lost.any()
    return {"solution": solution, "least_size": w.min_size.copy(), "at_break": at_break}


def upgraded(
    state: Mapping[str, np.ndarray], w: Workspace, at_start: Callable[[], dict[str, np.ndarray]]
) -> Mapping[str, np.ndarray]:
    """Return the state in today's format. Format 1 has no guards, so these begin afresh with a restart."""
    if "symptoms_floored" in state:
        return state
    floored = state["floored"] if w.entries == 1 else np.full((w.fields, 2), np.inf)
    if "method" in state:  # format 2, with fewer keys
        defaults = {"highest_error": np.zeros(()), "symptoms_floored": floored}
        return {**defaults, **state, **_upgrade_floors(state, w)}
    new = at_start() | dict(state)
    new["forcing"] = np.zeros((len(w.forcing), w.entries))
    new["forcing"][: len(state["forcing"])] = state["forcing"]
    # Its corners included switches that are now located on the way.
    time = state["time"].item()
    passed = time + resolution(time) * (-1 if state["at_break"] else 1)
    changes = {"method": "adams", "last_step": state["gaps"][1], "gaps": np.resize(state["gaps"], LANES)}
    changes |= {"at_break": 1, "next_corner": np.searchsorted(w.corners, passed)}
    if w.entries == 1:  # the second column meant something else, and any underflow gave a warning
        changes["symptoms_floored"] = floored[:, [0, 0]]
    return new | {name: np.array(value) for name, value in changes.items()}
