"""What the pictures show: chosen fields and scales, constants, dashes and peaks."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from small_models import equations

import spatialnpz as npz
from spatialnpz._cli.main import main
from spatialnpz._plots.chart_plot.shading import growth_in_pixels
from spatialnpz._plots.saved_values import peaks

PREDATION = equations(
    {"N": "N*(1 - N/K) - N*P/(1 + N)", "P": "P*(N/(1 + N) - 0.5)"},
    {"N": 1, "P": 0.5},
    200,
    rtol=1e-7,
    parameters={"K": 3.5},
)
DATASETS = {
    "run": lambda: npz.run(PREDATION),
    "sweep": lambda: npz.sweep(PREDATION, "K=2,4", jobs=1),
    "equilibria": lambda: npz.equilibria(PREDATION),
    "branch": lambda: npz.branch(PREDATION, "K=2:4"),
    "cycle": lambda: npz.cycle(PREDATION),
}


@pytest.mark.parametrize("command", DATASETS)
def test_fields_and_their_scale_can_be_chosen(command):
    data = DATASETS[command]()
    before = data.copy(deep=True)

    def shown(**choices):
        pairs = [(axes.get_ylabel(), axes.get_yscale()) for axes in npz.plot(data, **choices).axes]
        return [pair for pair in pairs if pair[0] in ("N", "P")]

    assert shown(fields="P,N", log=True) == [("P", "log"), ("N", "log")]
    assert shown(fields=["P"]) == [("P", "linear")]
    assert data.identical(before)
    with pytest.raises(npz.InputError, match="no field 'Q'"):
        npz.plot(data, fields="Q")


def test_log_reaches_colour_bars_and_spares_a_field_of_either_sign():
    rates = {"u": "-u", "v": "-1 - v"}
    data = npz.run(equations(rates, {"u": 1, "v": 1}, 20, domain={"length": 1, "cells": 4}))
    for log, expected in ((True, [True, False]), (False, [False, False])):
        meshes = [axes.collections[0] for axes in npz.plot(data, log=log).axes[:2]]
        assert [isinstance(mesh.norm, LogNorm) for mesh in meshes] == expected


def test_the_flags_reach_the_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["equilibria", "closed-npz", "-o", "e.nc"]) == 0
    assert main(["plot", "e.nc", "--fields", "Z", "--log", "-o", "e.svg"]) == 0
    picture = (tmp_path / "e.svg").read_text("utf-8")
    assert "Z (mmol" in picture and "10^{" in picture and "P (mmol" not in picture
    assert main(["dispersion", "closed-npz", "-o", "d.nc"]) == 0
    assert main(["plot", "d.nc", "--log"]) == 2
    assert "show no fields" in capsys.readouterr().err


def test_a_constant_frequency_is_drawn_as_one():
    data = npz.dispersion(npz.load("closed-npz", {"domain.length": 30, "d": 0.01}), 4)
    low, high = npz.plot(data).axes[1].get_ylim()
    assert low < 0.99 * data.frequency[0] and high > 1.01 * data.frequency[0]


def test_unstable_branches_that_overlap_keep_their_gaps():
    rates = {"u": "u*(u - p)*(u - 2*p)*(u - 3*p^2 - 4)", "v": "v - 1"}
    data = npz.branch(equations(rates, {"u": 1, "v": 1}, 1, parameters={"p": 1}), "p=1:2")
    figure = npz.plot(data, fields="v")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    (left, row), (right, _) = figure.axes[0].transData.transform([(1, 1), (2, 1)]).round().astype(int)
    strip = np.asarray(canvas.buffer_rgba())[::-1][row - 2 : row + 2, left:right, 0].min(axis=0)
    assert 0.1 < np.mean(strip > 230) < 0.4


@pytest.mark.parametrize(("low", "scale"), [(0, "linear"), (1e-4, "log")])
def test_only_a_range_of_many_decades_gets_a_logarithmic_axis(low, scale):
    lake = equations({"P": "load - 0.6*P + P^8/(1 + P^8)"}, {"P": 0.1}, 1, parameters={"load": 0.1})
    assert npz.plot(npz.branch(lake, {"load": (low, 0.5)})).axes[0].get_xscale() == scale


@given(st.floats(0, 6), st.floats(0.05, 0.3))
def test_peaks_lie_between_saved_times(phase, spacing):
    heights, is_fine = peaks(np.sin(phase + spacing * np.arange(300)))
    assert is_fine
    assert heights == pytest.approx(1, abs=0.03 * spacing**4)


def test_an_orbit_diagram_shows_a_doubled_period():
    rates = {"u": "-sin(t) - a/2*sin(t/2)", "v": "1 - v"}  # u = cos t + a cos(t/2)
    setup = equations(rates, {"u": "1 + a", "v": 0}, 80, parameters={"a": 0})
    data = npz.sweep(setup, "a=0,0.25", jobs=1)
    upper, lower = npz.plot(data, "peaks").axes
    assert {*map(tuple, upper.lines[0].get_xydata().round(3))} == {(0, 1), (0.25, 0.75), (0.25, 1.25)}
    assert lower.lines[0].get_ydata() == pytest.approx(1)
    assert "Too few" not in upper.get_title()
    assert "Too few" in npz.plot(data.isel(time=slice(None, None, 9)), "peaks").axes[0].get_title()


def test_long_tick_labels_do_not_run_into_one_another():
    fields = {name: {"rate": "0", "diffusivity": 1} for name in "abcd"}
    start = dict.fromkeys(fields, "1e5*(1.05 + cos(pi*z/20))")
    figure = npz.plot(npz.run(equations(fields, start, 1, domain={"depth": 20, "cells": 16})), "profiles")
    FigureCanvasAgg(figure).draw()
    boxes = [text.get_window_extent() for text in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 2 and all(left.x1 < right.x0 for left, right in pairwise(boxes))


@pytest.mark.parametrize("spacing", ["", ":log"])
def test_the_shading_of_a_coarse_chart_reaches_its_curves(spacing):
    """Hutchinson's equation is stable where r tau < π/2."""
    setup = {"parameters": {"r": 1, "tau": 1}, "fields": {"N": {"rate": "r*N*(1 - N(t - tau))"}}}
    figure = npz.plot(npz.chart(setup, [f"r=0.5:4:4{spacing}", f"tau=0.5:4:4{spacing}"]))
    stable = figure.axes[0].collections[0].get_paths()[0]
    for r in np.linspace(0.6, 2.8, 12):
        assert stable.contains_point((r, 0.97 * np.pi / 2 / r))
        assert not stable.contains_point((r, 1.03 * np.pi / 2 / r))


def test_the_bifurcation_that_ends_stability_is_not_lost_among_higher_modes(tmp_path, capsys):
    fields = {name: entry | {"diffusivity": 1} for name, entry in PREDATION["fields"].items()}
    (tmp_path / "wide.toml").write_text(
        npz.load(PREDATION | {"fields": fields, "domain": {"length": 500}}).run_file
    )
    assert main(["branch", str(tmp_path / "wide.toml"), "--vary", "K=2:8", "-o", str(tmp_path / "b.nc")]) == 0
    said = capsys.readouterr().out
    assert [line.split()[:3] for line in said.splitlines() if line.startswith("hopf")] == [["hopf", "3", "0"]]
    assert "bifurcations of higher modes" in said
    figure = npz.plot(tmp_path / "b.nc")
    assert [text.get_text() for text in figure.legends[0].texts if "Hopf" in text.get_text()] == ["Hopf"]


def test_maps_of_a_long_strip_stand_above_one_another():
    setup = equations({"u": "-u"}, {"u": "x"}, 1, domain={"length": [9, 2], "cells": [8, 4]})
    assert npz.plot(npz.run(setup)).axes[0].get_gridspec().get_geometry() == (4, 1)


def test_an_undefined_region_is_blank_right_up_to_its_curve():
    places = np.linspace(0, 1, 6)
    growth = np.where(places[:, None] > 0.45, np.nan, -1.0 - places)
    shaded = growth_in_pixels(places, places, growth, [np.array([[0.45, 0], [0.45, 1]])])
    across = np.linspace(0, 1, len(shaded))
    assert (shaded[across < 0.445] < 0).all()
    assert np.isnan(shaded[across > 0.455]).all()


def test_a_branch_of_unknown_stability_is_not_drawn_as_unstable():
    data = npz.branch(equations({"P": "P*(r - P)"}, {"P": 1}, 1, parameters={"r": 1}), "r=0.5:2")
    data["unstable_roots"] = data.unstable_roots.where(data.stable, -1)
    labels = [text.get_text() for text in npz.plot(data).legends[0].get_texts()]
    assert sorted(labels) == ["equilibrium of unknown stability", "stable equilibrium"]
