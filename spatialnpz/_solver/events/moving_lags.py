"""Moving lags from the Python side. How far back they read is not known, so history is fitted on demand."""

from collections.abc import Mapping

import numpy as np

from spatialnpz._errors import InputError
from spatialnpz._model.expressions.calculus import directional_derivative
from spatialnpz._model.expressions.graph import ONE, ZERO, apply, symbol
from spatialnpz._solver.core.breaks import resolution
from spatialnpz._solver.core.seams import restore, saved
from spatialnpz._solver.layout import Track, Watch, Workspace
from spatialnpz._solver.memory.moving import FORGOTTEN, FUTURE, KEPT_LAGS, Lag
from spatialnpz._solver.memory.tracks import POINT_ARRAYS, first_points, set_points
from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.setup.forms import Form
from spatialnpz._solver.setup.prehistory import DelayPast
from spatialnpz._solver.setup.rates import ARGUMENT, frozen_argument, past_slope
from spatialnpz._solver.setup.starting_state import StartingState
from spatialnpz._solver.setup.wiring import Wiring

_SAVED = ("reach", "oldest", "wanted", "undefined_at as barrier")
_OF_TRACK = ("lag as kept",)
_MAX_BISECTIONS = 30  # towards the time at which the history is known to be undefined
_SPARE_BREAKS = 64
_FAULT_WINDOW = 1e4  # a lag's fault explains a failure within this many resolutions of time


class MovingLags:
    """A run's lags that vary with time or the state. Making one gives each one's track its `Lag` struct."""

    def __init__(self, w: Workspace, wiring: Wiring, assembly: Assembly) -> None:
        self._w = w
        self._lags: list[tuple[Form, Track, Lag]] = []
        for form in assembly.outline.forms:
            if form.delay.argument:
                track, lag = assembly.tracks[form.delay.name], _make_lag(w, wiring, form.delay.name)
                _set_breaks(lag.watch, np.empty(0), np.empty(0))
                track.moving, lag.oldest = lag.address, track.times[0]
                self._lags.append((form, track, lag))
        w.moving_lags = len(self._lags)

    def make_room(self, starting: StartingState) -> None:
        """Fit the further history that a lag has asked for, and enlarge each full list of break points."""
        for form, track, lag in self._lags:
            if lag.wanted:
                self._extend_history(starting, form, track, lag)
            if lag.watch.break_count == lag.watch.break_capacity:
                _set_breaks(lag.watch, *_breaks(lag.watch))

    def _extend_history(self, starting: StartingState, form: Form, track: Track, lag: Lag) -> None:
        """Fit more history than is wanted, as far as it is defined: a table ends, and so does log(t + 1)."""

        def history_to(reach: float) -> DelayPast | None:
            try:
                return DelayPast(starting.start, form, starting.grid, reach)
            except InputError:
                lag.undefined_at = -reach
                return None

        wanted, lag.wanted = -lag.wanted, 0.0
        ample = wanted + max(wanted, self._w.typical_step)
        past = history_to(ample) if ample < -lag.undefined_at else None
        if not past and (past := history_to(wanted)):
            for _ in range(_MAX_BISECTIONS):
                if further := history_to((wanted - lag.undefined_at) / 2):
                    past = further
                    break
        if not past:
            return
        history = first_points(past.points())
        own = {name: getattr(track, name)[: track.count] for name in POINT_ARRAYS}
        # The run's own points begin with that of its first restart, whose stencil is that point alone.
        start = [*own["length"], 1].index(1)
        own["first"] = own["first"] + len(history["times"]) - start
        set_points(track, {name: np.concatenate([history[name], own[name][start:]]) for name in own})
        lag.fill(reach=np.inf if past.is_constant else past.reach, oldest=track.times[0])
        self._add_breaks(lag.watch, *past.corners())

    def _add_breaks(self, watch: Watch, times: np.ndarray, levels: np.ndarray) -> None:
        """Merge break points into a watch's own, keeping the lower level of two and the argument's piece."""
        lower, upper = watch.breaks[int(watch.side[0]) :][:2]
        argument = np.nan_to_num(watch.past[self._w.guards.latest, 0])
        inside = np.clip(argument, lower, np.nextafter(upper, lower))
        old_times, old_levels = _breaks(watch)
        times, levels = np.append(old_times, times), np.append(old_levels, levels)
        order = np.lexsort((levels, times))
        times, kept = np.unique(times[order], return_index=True)
        _set_breaks(watch, times, levels[order][kept])
        watch.side[0] = np.searchsorted(times, inside, side="right")

    def failure(self, when: str) -> str | None:
        """Return a message if a lag explains why the run has stopped. `when` puts the time in words."""
        time = self._w.time
        near = _FAULT_WINDOW * resolution(time)
        for form, _, lag in self._lags:
            what = f"At {when} a lag in {form.delay.key}"
            if lag.watch.has_no_solution:
                return (
                    f"{what} is caught on the jump in the past at t = "
                    f"{lag.watch.past[self._w.guards.latest, 0]:.6g}: from either side it is driven back "
                    "there, so that no solution goes on. Smooth that jump."
                )
            is_read = self._w.halted or not np.isnan(self._w.forcing[lag.watch.row, 0])
            if not (lag.fault and is_read and abs(lag.fault_time - time) <= near):
                continue
            value = f"{lag.fault_lag:.3g}, and so asks for t = {time - lag.fault_lag:.9g}"
            if lag.fault == FUTURE:
                return f"{what} falls to {value}, in the future. Keep the lag from going below 0."
            if lag.fault == FORGOTTEN:
                return (
                    f"{what} has grown to {value}. A long run keeps the past for only {KEPT_LAGS} times the "
                    "longest lag so far."
                )
            return f"{what} is {value}, where the history is not defined. Mend [history] or [initial]."
        return None

    def save(self) -> dict[str, np.ndarray]:
        state: dict[str, np.ndarray] = {}
        for index, (_, track, lag) in enumerate(self._lags):
            prefix, (times, levels) = f"lag{index}_", _breaks(lag.watch)
            state |= saved(lag, _SAVED, prefix) | saved(track, _OF_TRACK, prefix)
            state |= {prefix + "marks": times.copy(), prefix + "levels": levels.copy()}
        return state

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        for index, (_, track, lag) in enumerate(self._lags):
            prefix = f"lag{index}_"
            restore(lag, _SAVED, state, prefix)
            restore(track, _OF_TRACK, state, prefix)
            _set_breaks(lag.watch, state[prefix + "marks"], state[prefix + "levels"])
            self._w.needs_memory |= bool(lag.wanted)


def _make_lag(w: Workspace, wiring: Wiring, name: str) -> Lag:
    """Compile a lag's argument a = t - lag and its sensitivity Σ |y ∂a/∂y|, and return their struct."""
    argument, watch = wiring.argument((name, ARGUMENT))
    states = sorted(argument.names & wiring.stateful)
    moves = [apply("abs", directional_derivative(argument, {used: ONE}) * symbol(used)) for used in states]
    slope, frozen = (
        wiring.storage(w, slot) if slot in wiring.symbols.constants else np.zeros(1)
        for slot in (past_slope(name), frozen_argument(name))
    )
    return Lag(
        formulas=wiring.symbols.formulas(((argument, sum(moves, ZERO)),), range(2)),
        outputs=np.zeros((2, 1)),
        watch=w.guards.watches[watch],
        slope=slope,
        frozen=frozen,
        undefined_at=-np.inf,
    )


def _breaks(watch: Watch) -> tuple[np.ndarray, np.ndarray]:
    """Return a watch's break points and their levels, without the infinities at either end."""
    return watch.breaks[1 : watch.break_count - 1], watch.levels[1 : watch.break_count - 1]


def _set_breaks(watch: Watch, times: np.ndarray, levels: np.ndarray) -> None:
    spare = len(times) + _SPARE_BREAKS
    watch.fill(break_count=len(times) + 2, break_capacity=len(times) + 1 + spare)
    watch.breaks = np.concatenate([[-np.inf], times, np.full(spare, np.inf)])
    watch.levels = np.concatenate([[0], levels, np.zeros(spare)])
