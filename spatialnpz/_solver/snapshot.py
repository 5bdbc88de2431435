"""The part of a workspace that changes as a run goes on. These names are part of the checkpoint format."""

from collections.abc import Mapping

import numpy as np

from spatialnpz._solver.memory.tracks import POINT_ARRAYS, reachable_points, set_log, set_points, stage_tracks

from .layout import STAGE, Workspace

_NUMBERS = (
    *("time", "step", "typical_step", "order", "last_order", "depth", "present", "trial"),
    *(
        "noisy",
        "ramping",
        "held_steps",
        "failures",
        "forced",
        "cautious",
        "at_break",
        "next_stop",
        "next_corner",
    ),
    *("steps", "rejections", "evaluations"),
)
_ARRAYS = ("gaps", "size", "floor", "noise", "carrier_next", "roughest", "floored")
_ROWS = ("solution", "forcing")
_TRACK_NUMBERS = ("forgotten", "strayed", "largest", "next_break", "passed_mark", "arriving")


def take_snapshot(w: Workspace) -> dict[str, np.ndarray]:
    state = {name: np.array(getattr(w, name)) for name in _NUMBERS + _ARRAYS}
    state |= {name: getattr(w, name)[:, : w.modes].copy() for name in _ROWS}
    by_term = w.differences.transpose(2, 1, 0, 3)[: w.depth]
    state["differences"] = by_term.reshape(w.depth, w.channels, -1)[:, :, : w.modes].copy()
    state |= {name: getattr(w, name)[: w.log_count].copy() for name in ("log_times", "log_levels")}
    for index, track in enumerate(w.tracks):
        own = reachable_points(w, track) | {name: getattr(track, name) for name in _TRACK_NUMBERS}
        if track.kind == STAGE:
            own["marks"] = track.marks[: w.log_count]
        state |= {f"track{index}_{name}": np.array(value) for name, value in own.items()}
    return state


def restore_snapshot(w: Workspace, state: Mapping[str, np.ndarray]) -> None:
    """Raises KeyError or ValueError if the state does not fit this workspace."""
    w.fill(**{name: np.asarray(state[name]).item() for name in _NUMBERS})
    for name in _ARRAYS:
        getattr(w, name)[...] = np.reshape(state[name], getattr(w, name).shape)
    for name in _ROWS:
        getattr(w, name)[:, : w.modes] = state[name]
    padded = np.zeros((w.depth, w.channels, w.transform.stride))
    padded[:, :, : w.modes] = state["differences"]
    w.differences.transpose(2, 1, 0, 3)[: w.depth] = padded.reshape(w.depth, w.channels, -1, w.lanes)
    for index, track in enumerate(w.tracks):
        points = {name: np.asarray(state[f"track{index}_{name}"]) for name in POINT_ARRAYS}
        if points["values"].shape != (len(points["times"]), track.width):
            raise ValueError("its stored past has another shape")
        set_points(track, points)
        track.fill(**{name: np.asarray(state[f"track{index}_{name}"]).item() for name in _TRACK_NUMBERS})
    marks = [state[f"track{w.tracks.index(track)}_marks"] for track in stage_tracks(w)]
    set_log(w, state["log_times"], state["log_levels"], marks)
