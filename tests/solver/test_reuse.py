"""A run that takes over what an earlier one built must give what a fresh one does, bit for bit."""

import tomllib
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from small_models import equations, finish, simulation

import spatialnpz as npz
from spatialnpz._solver import rig

pytestmark = pytest.mark.filterwarnings("ignore::spatialnpz.AccuracyWarning")

SHORT = {"time.end": 6, "time.save_every": 2}
# A parameter in every place where one may stand.
CULTURE = equations(
    {
        "P": "r*P*(1 - P(t - lag*P))*light - loss*step(t - opened)*P - graze*sqrt(P)*P^steep",
        "W": "P - fast*W",
        "V": "-root*sqrt(V)",
    },
    {"P": "first", "W": 0, "V": "first"},
    "span",
    1e-7,
    parameters={
        **{"r": 1, "lag": 0.5, "loss": 0.2, "opened": 2, "graze": 0.1, "steep": 5, "fast": 30, "root": 0.3},
        **{"first": 0.2, "span": 6, "year": 4, "gap": 2.5, "kept": 0.5, "wave": 0.1, "shown": 2},
    },
    data={"light": {"points": [0, 1, 2], "values": [1, 2, 0.5], "period": "year"}},
    events={"dilution": {"every": "gap", "set": {"P": "kept*P"}}},
    history={"P": "first*(1 + wave*sin(t))"},
    definitions={"doubled": "shown*P"},
    output={"also": ["doubled"]},
)
STIFF_CLASSES = equations(
    {"A": {"rate": "-k*i*A*B + back*(1 - A)", "over": "i"}, "B": "supply - B*sum(A, i)"},
    {"A": "a/i", "B": 1},
    3,
    1e-6,
    classes={"i": 9},
    parameters={"k": 3000, "back": 2, "supply": 1, "a": 1},
)
RUNS = {
    "culture": (CULTURE, {}),
    "stiff classes": (STIFF_CLASSES, {}),
    "modes": ("gourley-ruan", SHORT | {"domain.cells": 8, "tau1": 1, "delays.growth.kernel": "discrete"}),
    "cells": (
        "gourley-ruan",
        SHORT | {"domain.cells": 8, "solver.space": "cells", "delays.growth.kernel": "discrete"},
    ),
    "balanced": ("closed-npz", SHORT | {"delays.recycling": {"kernel": "uniform", "half_width": 1}}),
    "stage": ("size-structured", SHORT),
    "column": ("seasonal-column", SHORT | {"domain.cells": 24, "solver.rtol": 1e-5}),
    "going back": ("invasion", SHORT | {"domain.cells": 128, "solver.rtol": 1e-5}),
}


@pytest.fixture
def builds(monkeypatch):
    count, build = [], rig.Rig._build
    monkeypatch.setattr(rig.Rig, "_build", lambda self: count.append(build(self)))
    return count


def fresh(setup):
    """From its text, so that it shares nothing."""
    return npz.run(npz.load(tomllib.loads(setup.run_file)))


@pytest.mark.parametrize("name", RUNS)
def test_changing_any_parameter_gives_the_fresh_result(name):
    base = npz.load(*RUNS[name])
    expected = fresh(base)
    for key, value in base.parameters.items():
        changed = npz.load(base, {key: 1.03 * value + 0.001})
        before, after, again = (npz.run(setup) for setup in (base, changed, base))
        assert after.identical(fresh(changed).assign_attrs(title=after.title)), key
        assert before.identical(again) and before.equals(expected), key


def test_only_what_a_parameter_bears_on_is_built_again(builds):
    base = npz.load("closed-npz", SHORT | {"delays.recycling.kernel": "discrete"})
    for changes, total in (({}, 1), ({"g": 6}, 1), ({"N_T": 1}, 1), ({"tau": 4}, 2), ({"time.end": 5}, 3)):
        npz.run(npz.load(base, changes))
        assert len(builds) == total


def test_a_result_is_not_touched_by_the_next_run():
    base = npz.load(CULTURE)
    first = npz.run(base)
    kept = first.copy(deep=True)
    second = npz.run(npz.load(base, {"r": 2}))
    second.P.attrs["units"] = second.time.attrs["units"] = "changed"
    second.P.values[:] = 0
    assert first.identical(kept)
    assert npz.run(base).identical(kept)


def test_a_failed_run_leaves_nothing_behind():
    base = npz.load(equations({"u": "a*u^2"}, {"u": 1}, 2, parameters={"a": -1}))
    with pytest.raises(npz.ComputationError, match="blows up"):
        npz.run(npz.load(base, {"a": 1}))
    result = npz.run(base)
    assert np.allclose(result.u, 1 / (1 + result.time), rtol=1e-8)


def test_new_labels_of_a_total_are_shown():
    base = npz.load("closed-npz", SHORT)
    npz.run(base)
    assert npz.run(npz.load(base, {"parameters.N_T.units": "mg"})).N_T.units == "mg"


def test_threads_never_share_a_workspace():
    base = npz.load(equations({"u": "-a*u^2"}, {"u": 1}, 3, parameters={"a": 1}))
    rates = np.linspace(1, 2, 200)
    with ThreadPoolExecutor(4) as pool:
        ends = list(pool.map(lambda a: float(npz.run(npz.load(base, {"a": a})).u[-1]), rates))
    assert np.allclose(ends, 1 / (1 + 3 * rates), rtol=1e-8)


def test_the_past_that_a_run_stored_is_not_kept():
    started = simulation(equations({"u": "sin(20*t) - u(t - 50)/100"}, {"u": 1}, 60))
    track = started._w.tracks[0]
    finish(started)
    grown = weakref.ref(track.values)
    assert track.count > 1000
    started.release()
    assert grown() is None
