"""The part of a workspace that changes as a run goes on. These names are part of the checkpoint format."""

from collections.abc import Mapping

import numpy as np

from .core.seams import restore, saved
from .layout import STAGE, Workspace
from .memory.tracks import POINT_ARRAYS, reachable_points, set_log, set_points, stage_tracks

_SHARED = (
    *("time", "step", "typical_step", "present", "trial", "failures", "forced", "cautious"),
    *("at_break", "next_stop", "next_corner", "carrier_next", "size", "floor", "noise"),
    *("steps", "rejections", "evaluations"),
)
_ROWS = ("solution", "forcing")
_OF_TRACK = ("forgotten", "strayed", "largest", "next_break", "passed_mark", "arriving")


def take_snapshot(w: Workspace) -> dict[str, np.ndarray]:
    state = saved(w, _SHARED) | {name: getattr(w, name)[:, : w.entries].copy() for name in _ROWS}
    state |= {name: getattr(w, name)[: w.log_count].copy() for name in ("log_times", "log_levels")}
    for index, track in enumerate(w.tracks):
        own = reachable_points(w, track) | saved(track, _OF_TRACK)
        if track.kind == STAGE:
            own["marks"] = track.marks[: w.log_count]
        state |= {f"track{index}_{name}": np.array(value) for name, value in own.items()}
    return state


def restore_snapshot(w: Workspace, state: Mapping[str, np.ndarray]) -> None:
    """Raises KeyError or ValueError if the state does not fit this workspace."""
    restore(w, _SHARED, state)
    w.last_step = state["gaps"][1]
    for name in _ROWS:
        getattr(w, name)[:, : w.entries] = state[name]
    for index, track in enumerate(w.tracks):
        own = {name: np.asarray(state[f"track{index}_{name}"]) for name in (*POINT_ARRAYS, *_OF_TRACK)}
        if own["values"].shape != (len(own["times"]), track.width):
            raise ValueError("its stored past has another shape")
        set_points(track, own)
        restore(track, _OF_TRACK, own)
    marks = [state[f"track{w.tracks.index(track)}_marks"] for track in stage_tracks(w)]
    set_log(w, state["log_times"], state["log_levels"], marks)
