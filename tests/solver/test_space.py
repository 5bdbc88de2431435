"""Reaction and diffusion on an interval, a rectangle and a box."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.fft import dctn, idctn
from small_models import distance, equations, finish, run, simulation

import spatialnpz as npz

PATCHY = {"tau2": 9, "d1": 0.01, "d2": 0.02, "initial.P": "P_eq*(1 + 0.8*cos(x)*cos(2*x))", "time.end": 30}


@pytest.mark.parametrize(
    "lengths, cells",
    [
        ([2], [19]),
        ([2], [67]),
        ([2], [90]),
        ([2, 3, 5], [20, 12, 10]),
        ([2, 3], [8, 7]),
        ([2, 3], [130, 75]),
        ([2, 3, 5], [18, 7, 9]),
        ([2, 3, 5], [9, 1, 11]),
    ],
)
def test_a_cosine_mode_decays_exactly(lengths, cells):
    waves = {
        axis: (count > 1) * 2 * np.pi / size for axis, size, count in zip("xyz", lengths, cells, strict=False)
    }
    shape = "*".join(f"cos({wave!r}*{axis})" for axis, wave in waves.items())
    field = {"u": {"rate": "0.3*u", "diffusivity": 0.05}}
    result = run(equations(field, {"u": f"2 + {shape}"}, 2, domain={"length": lengths, "cells": cells}))
    mode = np.exp(-0.05 * sum(wave**2 for wave in waves.values()) * result.time)
    for axis, wave in waves.items():
        mode = mode * np.cos(wave * result[axis])
    assert result.u.dims == ("time", *reversed(waves))
    assert abs(result.u - np.exp(0.3 * result.time) * (2 + mode)).max() < 1e-9


@pytest.mark.filterwarnings("ignore::spatialnpz.AccuracyWarning")
@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(st.sampled_from([1, 2, 4, 6, 7, 8, 10, 12, 16, 18, 20, 30, 32, 48, 50]), min_size=1, max_size=3)
    | st.lists(st.sampled_from([96, 128, 250, 256, 360, 1000]), min_size=1, max_size=1),
    st.integers(1, 6),
)
def test_every_mode_of_every_grid_is_transformed_as_scipy_does(cells, fields):
    """The rates pass through the compiled transforms both ways."""
    starts = np.random.default_rng(0).uniform(1, 2, (fields, *cells[::-1]))
    rates = {f"u{i}": {"rate": f"{i + 1}*u{i}", "diffusivity": 1} for i in range(fields)}
    domain = {"length": cells, "cells": cells}
    result = run(
        equations(rates, dict(zip(rates, starts, strict=True)), 0.05, domain=domain, time={"save_every": 1})
    )
    squares = sum(np.ix_(*((np.pi * np.arange(n) / n) ** 2 for n in cells[::-1])))
    for i, start in enumerate(starts):
        assert distance(result[f"u{i}"][-1], idctn(dctn(start) * np.exp((i + 1 - squares) * 0.05))) < 1e-9


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_error_in_space_falls_geometrically():
    """The source is made so that u = exp(cos x) stays as it is."""
    field = {"u": {"rate": "exp(2*cos(x)) - u^2 - (sin(x)^2 - cos(x))*exp(cos(x))", "diffusivity": 1}}
    errors = []
    for cells in (4, 6, 8, 10):
        result = run(
            equations(field, {"u": "exp(cos(x))"}, 5, 1e-13, domain={"length": "pi", "cells": cells})
        )
        errors.append(distance(result.u[-1], np.exp(np.cos(result.x))))
    gains = np.array(errors[:-1]) / errors[1:]
    assert (gains > 80).all()
    assert (np.diff(gains) > 0).all()  # faster than any fixed power of the spacing
    assert errors[-1] < 1e-10


def test_diffusion_sets_no_step_limit():
    steps = [
        run("gourley-ruan", {"domain.cells": cells, "time.end": 200}).solver_steps for cells in (32, 2048)
    ]
    assert steps[1] < 1.1 * steps[0] < 400


def test_the_written_out_q_form_agrees_when_q_starts_consistently():
    delayed = run("gourley-ruan", PATCHY | {"solver.rtol": 1e-10})
    written = run("gourley-ruan-q", PATCHY | {"solver.rtol": 1e-10})
    assert distance(delayed.P, written.P) < 1e-9
    assert distance(delayed.growth, written.Q) < 1e-9


def test_a_coarse_grid_is_reported_when_it_matters():
    with pytest.warns(npz.AccuracyWarning, match="domain.cells from 4") as caught:
        coarse = run("gourley-ruan", PATCHY | {"domain.cells": 4})
    enough, fine = (run("gourley-ruan", PATCHY | {"domain.cells": cells}) for cells in (12, 36))
    assert 1e-4 < distance(coarse.P, fine.P[:, 4::9]) < coarse.spectral_tail
    assert str(caught[0].message) in coarse.attrs["warnings"]
    assert distance(enough.P, fine.P[:, 1::3]) < 1e-5


def test_a_local_crash_is_followed_if_it_recovers():
    field = {"u": {"rate": "u*(2 + 2*cos(x))*tanh(t - 15)", "diffusivity": 1e-12}}
    result = run(equations(field, {"u": 1}, 30, 1e-9, domain={"length": "pi", "cells": 128}))
    assert result.u.min() < 1e-24
    assert distance(result.u[-1], 1) < 1e-4


def test_results_do_not_depend_on_the_number_of_threads():
    plane = PATCHY | {"domain.length": ["pi", 2], "domain.cells": [100, 90], "time.end": 3}
    plane["initial.N"] = "N_eq*(1 + 0.1*cos(pi*y))"
    results = []
    for threads in (1, 2):
        started = simulation("gourley-ruan", plane | {"solver.threads": threads})
        results.append(finish(started))
    assert (results[0]["P"] == results[1]["P"]).all()


def test_arrays_are_starting_values_and_noise_follows_the_seed():
    plane = {"domain.length": [3, 2], "domain.cells": [6, 4], "time.end": 0, "initial.N": 1}
    values = xr.DataArray(np.arange(1.0, 25).reshape(6, 4), dims=("x", "y"))
    assert distance(run("gourley-ruan", plane | {"initial.P": values}).P[0], values.T) < 1e-13
    noisy = [
        run("gourley-ruan", plane | {"initial.P": "9 + noise()", "solver.seed": seed}).P for seed in (1, 1, 2)
    ]
    assert distance(noisy[0], noisy[1]) == 0
    assert distance(noisy[0], noisy[2]) > 0.1
    with pytest.raises(npz.InputError, match=r"initial.P.*shape \(5,\)"):
        run("gourley-ruan", plane | {"initial.P": np.ones(5)})


def test_a_data_array_is_placed_by_its_coordinates():
    plane = npz.load(
        "gourley-ruan", {"domain": {"length": [3, 2], "cells": 4}, "time.end": 0, "initial.P": "9 + x*y^2"}
    )
    start = run(plane).P[0]
    assert distance(run(plane, {"initial.P": start[::-1, ::-1].T}).P[0], start) < 1e-13
    with pytest.raises(npz.InputError, match=r"initial.P.*lies at x = 3.75"):
        run(plane, {"initial.P": start.assign_coords(x=10 * start.x)})
    with pytest.raises(npz.InputError, match="Rename them to x, y and z"):
        run(plane, {"initial.P": start.rename(x="lon", y="lat")})


def test_noise_is_no_excuse_for_a_grid_that_later_proves_too_coarse():
    field = {"u": {"rate": "20*exp(-(t - 8)^2 - 40*(x - 1)^2) - u + 1", "diffusivity": 1}}
    setup = equations(field, {"u": "1 + 0.1*noise()"}, 30, 1e-8, domain={"length": 3, "cells": 16})
    assert run(setup, {"time.end": 3}).spectral_tail < 1e-6
    with pytest.warns(npz.AccuracyWarning, match=r"too coarse: by t = [678]"):
        run(setup)
