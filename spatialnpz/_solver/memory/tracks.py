"""Tracks from the Python side: filling them with their first points, and enlarging them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spatialnpz import _limits
from spatialnpz._solver.layout import FAR_NODES, MOVING, STAGE, STENCIL, Track, Workspace

from .past import RESERVE

POINT_ARRAYS = ("times", "values", "first", "length", "scales")
_SPARE_BYTES, _SPARE_POINTS, _SPARE_BREAKS = 2**17, 256, 64
_WHOLE_PAST_BYTES = 2**25  # a moving lag may reach anywhere, so up to this size nothing is dropped


@dataclass(frozen=True)
class Points:
    """A track's history: times (panel, point) and values (panel, point, column). A panel is one stencil."""

    times: np.ndarray
    values: np.ndarray


def first_points(points: Points) -> dict[str, np.ndarray]:
    stencils = _stencils(points.times.astype(float).tobytes(), *points.times.shape)
    return stencils | {"values": points.values.reshape(points.times.size, -1)}


@lru_cache(maxsize=16)
def _stencils(packed: bytes, panels: int, length: int) -> dict[str, np.ndarray]:
    times = np.frombuffer(packed).reshape(panels, length)
    gaps = (times[:, :, None] - times[:, None, :]) / np.ptp(times, axis=1)[:, None, None]
    scales = np.zeros((panels, STENCIL))
    scales[:, :length] = 1 / (gaps + np.eye(length)).prod(axis=2)
    return {
        "times": times.ravel(),
        "first": np.repeat(np.arange(panels) * length, length),
        "length": np.full(panels * length, length),
        "scales": np.repeat(scales, length, axis=0),
    }


def set_points(track: Track, points: Mapping[str, np.ndarray]) -> None:
    """Give a track these points, with so much spare capacity that the core seldom has to drop old ones."""
    count = len(points["times"])
    masses = track.mass_width * (1 if track.kind == STAGE else FAR_NODES + 1)
    point_bytes = 8 * (track.width + masses + STENCIL + 4)
    capacity = count + max(2 * count // 3, 2 * RESERVE, min(_SPARE_BYTES // point_bytes, _SPARE_POINTS))
    _limits.require_memory(
        capacity * point_bytes, "The past that a delay reaches", "Lower domain.cells, or shorten the delay."
    )
    shapes = {name: (capacity, *points[name].shape[1:]) for name in POINT_ARRAYS}
    track.allocate(**shapes, has_masses=capacity)
    for name in POINT_ARRAYS:
        getattr(track, name)[:count] = points[name]
    track.fill(count=count, capacity=capacity, cursor=1, unreachable=0, masses=np.empty(capacity * masses))


def reachable_points(track: Track) -> dict[str, np.ndarray]:
    count, start = track.count, track.unreachable
    if track.kind == MOVING and 8 * count * (track.width + STENCIL) < _WHOLE_PAST_BYTES:
        start = 0
    points = {name: getattr(track, name)[start:count] for name in POINT_ARRAYS}
    return points | {"first": np.maximum(points["first"] - start, 0)}


def set_log(w: Workspace, times: np.ndarray, levels: np.ndarray, growths: list[np.ndarray]) -> None:
    """Set the log of break points, and each stage's growth at them, with spare capacity."""
    count, capacity = len(times), len(times) + _SPARE_BREAKS
    w.fill(log_count=count, log_capacity=capacity)
    w.allocate(log_times=capacity, log_levels=capacity)
    if count:
        w.log_times[:count], w.log_levels[:count] = times, levels
    for track, growth in zip(stage_tracks(w), growths, strict=True):
        track.allocate(break_growths=capacity)
        track.break_growths[:count] = growth


def stage_tracks(w: Workspace) -> list[Track]:
    return [track for track in w.tracks if track.kind == STAGE]


def make_room(w: Workspace) -> None:
    """Enlarge each full track and the log of break points, dropping what nothing will read again."""
    for track in w.tracks:
        if track.count + RESERVE > track.capacity:
            set_points(track, reachable_points(track))
    stages, count = stage_tracks(w), w.log_count
    start = min([count, *w.lag_next_break, *(track.next_break for track in stages)])
    growths = [track.break_growths[start:count] for track in stages]
    set_log(w, w.log_times[start:count], w.log_levels[start:count], growths)
    w.lag_next_break -= start
    for track in stages:
        track.next_break -= start
