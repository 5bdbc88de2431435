"""`steady` against exact profiles and roots, runs, and the analysis of uniform states."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq
from scipy.special import lambertw

import spatialnpz as npz
from spatialnpz._analysis.profiles import pencil_root_count
from spatialnpz._analysis.profiles.pencil_roots import rightmost
from spatialnpz._analysis.profiles.pseudo_transient import ProfileModel, sample_run
from spatialnpz._cli.main import main
from spatialnpz._model.runfile.setup import problem_of

LETHAL = {"left": {"value": 0}, "right": {"value": 0}}


def on_a_line(rate, start, cells=40, length="pi", end=20, field=None, **more):
    return {
        "fields": {"u": {"rate": rate, "diffusivity": 1} | (LETHAL if field is None else field)},
        "domain": {"length": length, "cells": cells},
        "initial": {"u": start},
        "time": {"end": end},
    } | more


def root_of(data):
    return complex(data.growth_rate, data.frequency)


def test_bratu_converges_to_its_exact_profile():
    theta = brentq(lambda theta: theta - 2 * np.cosh(theta / 4), 0, 4)
    errors = []
    for cells in (20, 40):
        data = npz.steady(on_a_line("2*exp(u)", 0, cells, 1))
        errors.append(
            np.abs(data.u + 2 * np.log(np.cosh((data.x - 0.5) * theta / 2) / np.cosh(theta / 4))).max()
        )
    assert data.stable and errors[1] < errors[0] / 4 and errors[1] < 1e-4


@pytest.mark.parametrize("lag", [0.2, 1.5, 12])
def test_the_rightmost_root_under_a_lag_is_lamberts(lag):
    setup = on_a_line("1 - 3*u(t - tau)", 0, 60, end=1, parameters={"tau": lag})
    setup["fields"]["u"]["signed"] = True
    data = npz.steady(setup)
    exact = lambertw(-3 * lag * np.exp(lag)) / lag - 1
    assert root_of(data) == pytest.approx(exact, abs=2e-4)
    assert data.stable == (exact.real < 0)


@pytest.mark.parametrize("kernel", [{"kernel": "discrete"}, {"kernel": "strong"}])
def test_a_delay_that_spreads_between_lethal_walls(kernel):
    delay = {"of": "u", "mean": 1.5, "diffusivity": 0.2} | kernel | LETHAL
    data = npz.steady(on_a_line("1 + born - u", 0, 60, delays={"born": delay}))
    transform = (
        (lambda s: np.exp(-1.5 * s)) if "discrete" in kernel.values() else lambda s: (1 + 0.75 * s) ** -2
    )
    assert root_of(data) == pytest.approx(brentq(lambda s: s + 2 - transform(s + 0.2), -1, 0), abs=2e-4)


def test_settling_keeps_its_undeclared_stock_and_has_no_root_at_zero():
    data = npz.steady(on_a_line("0", 1, 100, 20, field={"diffusivity": 4, "velocity": 1}))
    np.testing.assert_allclose(data.u, 5 * np.exp(data.x / 4) / np.expm1(5), rtol=1e-3)
    assert root_of(data) == pytest.approx(-1 / 16 - 4 * (np.pi / 20) ** 2, rel=1e-4)


SEDIMENT = {
    "definitions": {
        "U": "2*N/(1 + N)*P*exp(-above(0.1 + 0.2*P))",
        "stock": "integral(N + P + pending(r)) + S",
    },
    "fields": {
        "N": {"rate": "r - U", "diffusivity": "2 + 0.2*z", "bottom": {"inflow": "0.1*S"}},
        "P": {"rate": "U - 0.2*P", "diffusivity": 2, "velocity": 0.3, "bottom": "open"},
        "S": {"rate": "0.3*bottom(P) - 0.1*S", "pool": True},
    },
    "delays": {"r": {"of": "0.2*P", "kernel": "strong", "mean": 3, "diffusivity": 1, "velocity": 1}},
    "domain": {"edges": (12 * np.linspace(0, 1, 31) ** 1.3).tolist()},
    "initial": {"N": 2, "P": 0.1, "S": 0},
    "output": {"also": ["stock"]},
    "time": {"end": 15},
}


def test_a_column_with_a_pool_and_a_sinking_delay_is_where_its_run_ends():
    data = npz.steady(SEDIMENT)
    run = npz.run(npz.load(SEDIMENT, {"time.end": 400, "time.save_every": 1, "solver.rtol": 1e-10}))
    for name in ("N", "P", "S", "r", "stock"):
        np.testing.assert_allclose(data[name], run[name][-1], rtol=1e-7)
    assert data.S.dims == () and data.z.positive == "down" and data.frequency == 0
    gaps = np.abs(run.S - data.S).sel(time=[70, 90]).values
    assert np.log(gaps[1] / gaps[0]) / 20 == pytest.approx(float(data.growth_rate), rel=1e-2)


def as_a_profile(setup):
    """The rightmost root by the method for profiles, which `steady` would not use on a uniform state."""
    problem = problem_of(setup)
    samples = sample_run(problem)
    model = ProfileModel(problem, samples)
    steady = model.equations_at(problem)
    means = {name: late.mean(axis=0) for name, late in samples.late.items()}
    y = model.find_steady(steady, means, samples.span)
    return rightmost(steady.pencil(y, model.sizes(y)))


@pytest.mark.parametrize(
    "kernel",
    [
        {"kernel": "discrete"},
        {"kernel": "weak"},
        {"kernel": "gamma", "shape": 2.5},
        {"kernel": "uniform", "half_width": 2},
        {"kernel": "tent", "half_width": 3},
    ],
)
def test_both_methods_agree_on_a_closed_ecosystem(kernel):
    changes = {f"delays.recycling.{key}": value for key, value in kernel.items()} | {"tau": 5, "N_T": 0.7}
    setup = npz.load("closed-npz", changes | {"time.end": 200})
    root, verified = as_a_profile(setup)
    assert verified and root == pytest.approx(root_of(npz.steady(setup)), abs=1e-7)


@pytest.mark.parametrize("domain", [{"length": 9, "cells": 24}, {"length": [9, 4], "cells": [8, 4]}])
def test_both_methods_agree_on_the_mode_that_a_nonlocal_delay_excites(domain):
    delay = {"of": "u", "kernel": "uniform", "mean": 1, "half_width": 0.5, "diffusivity": 3}
    setup = on_a_line("u*(1 + u - 2*q)", 1, field={"diffusivity": 0.1}, delays={"q": delay}, end=1)
    setup["domain"] = domain
    root, verified = as_a_profile(setup)
    assert verified and root == pytest.approx(root_of(npz.steady(setup)), abs=1e-7) and root.real > 0


@pytest.mark.parametrize("seed", range(4))
def test_the_count_is_that_of_a_dense_eigensolver(seed):
    random = np.random.default_rng(seed)
    fields = {
        name: {
            "rate": f"{name}a*u + {name}b*cos(x)*v + {name}c*above(u + v)",
            "diffusivity": f"{name}d",
            "velocity": f"{name}w",
            "signed": True,
            "left": {"value": 0},
        }
        for name in "uv"
    }
    parameters = {name + key: random.normal(0, 3) for name in "uv" for key in "abcw"}
    parameters |= {f"{name}d": random.uniform(0.2, 1) for name in "uv"}
    setup = on_a_line("0", 0, 30, 8, parameters=parameters) | {"fields": fields, "initial": {"u": 0, "v": 0}}
    problem = problem_of(setup)
    model = ProfileModel(problem, sample_run(problem, run=False))
    steady = model.equations_at(problem)
    matrix = steady.jacobian(np.zeros(steady.shape), model.usual).toarray()
    roots = np.linalg.eigvals(
        matrix[:60, :60] - matrix[:60, 60:] @ np.linalg.solve(matrix[60:, 60:], matrix[60:, :60])
    )
    pencil = steady.pencil(np.zeros(steady.shape), model.usual)
    for line in (-3, 0.01, 1):
        assert pencil_root_count.count_right(pencil, line).roots == np.sum(roots.real > line)
    root, verified = rightmost(pencil)
    assert verified and root.real == pytest.approx(roots.real.max(), abs=1e-6)


def test_a_plane_with_mixing_that_varies():
    setup = on_a_line("2 + cos(x)*cos(y) - u", 1, field={"diffusivity": "0.5 + 0*x + 1e-9*y"})
    data = npz.steady(setup | {"domain": {"length": ["pi", "pi"], "cells": [12, 10]}})
    np.testing.assert_allclose(data.u, 2 + np.cos(data.y) * np.cos(data.x) / 2, atol=1e-4)
    assert root_of(data) == pytest.approx(-1, abs=1e-7)


def test_a_pattern_on_a_ring_is_where_the_run_ends_and_is_neutral():
    setup = {
        "fields": {
            "u": {"rate": "0.1 - u + u^2*v", "diffusivity": 1},
            "v": {"rate": "1.5 - u^2*v", "diffusivity": 40},
        },
        "domain": {"length": 10, "cells": 48, "walls": "periodic"},
        "initial": {"u": "1.6 + 0.1*sin(pi*x/5 + 0.3)", "v": 0.6},
        "time": {"end": 200},
    }
    with pytest.warns(npz.AccuracyWarning, match="round a ring"):
        data = npz.steady(setup)
    np.testing.assert_allclose(data.u, npz.run(setup).u[-1], atol=1e-4)
    assert not data.stable and np.ptp(data.u.values) > 1


def test_the_search_goes_on_where_a_short_run_was_going():
    assert npz.steady(on_a_line("u*(2 - u)", 1e-9, end=1)).u.max() > 1
    mixed = {"fields": {"u": {"rate": "u*(2 - u)"}}, "initial": {"u": 1e-9}, "time": {"end": 1}}
    assert npz.steady(mixed).u == pytest.approx(2)


def test_a_population_that_dies_out_is_exactly_absent():
    data = npz.steady(on_a_line("u*(0.5 - u)", 1))
    assert not data.u.any() and root_of(data) == pytest.approx(-0.5, abs=1e-4)


def test_a_coarse_grid_and_an_uncounted_spectrum_are_warned_of(monkeypatch):
    with pytest.warns(npz.AccuracyWarning, match="too coarse.* u .*domain.cells"):
        npz.steady(on_a_line("200*(exp(-30*(x - 1.4)^2) - u)", 1, 10))
    monkeypatch.setattr(pencil_root_count, "_MAX_WORK", 1)
    with pytest.warns(npz.AccuracyWarning, match="further right"):
        npz.steady(on_a_line("2*exp(u)", 0, 20, 1))


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_the_warning_of_a_coarse_grid_does_not_depend_on_the_units(size):
    rate = f"200*({size}*exp(-30*(x - 1.4)^2) - u)"
    npz.steady(on_a_line(rate, size, 100))
    with pytest.warns(npz.AccuracyWarning, match="too coarse"):
        npz.steady(on_a_line(rate, size, 10))


def test_forcing_is_refused_by_name_unless_it_is_switched_off():
    forced = on_a_line("1 - u", 0, field={"left": {"value": "1 + a*sin(t)"}}, parameters={"a": 1})
    with pytest.raises(npz.InputError, match=r"fields\.u\.left.*forced"):
        npz.steady(forced)
    np.testing.assert_allclose(npz.steady(npz.load(forced, {"a": 0})).u, 1)


def test_events_and_moving_lags_are_refused_by_name():
    with pytest.raises(npz.InputError, match=r"events\.cut"):
        npz.steady(on_a_line("1 - u", 0, events={"cut": {"every": 1, "set": {"u": "u/2"}}}))
    with pytest.raises(npz.InputError, match="lag that depends"):
        npz.branch(on_a_line("a - u(t/2)", 0, parameters={"a": 1}), "a=1:2")


def test_growth_without_end_has_no_steady_state():
    with pytest.raises(npz.ComputationError, match="No steady state"):
        npz.steady(on_a_line("0", 1, field={"left": {"inflow": 1}}))


def test_the_command_writes_and_draws(tmp_path, capsys):
    (tmp_path / "lake.toml").write_text(npz.load(SEDIMENT).run_file)
    assert main(["steady", str(tmp_path / "lake.toml"), "-o", str(tmp_path / "lake.nc"), "--plot"]) == 0
    assert "This steady state is stable" in capsys.readouterr().out
    [top, _] = npz.plot(xr.load_dataset(tmp_path / "lake.nc")).axes
    assert top.yaxis_inverted() and (tmp_path / "lake.png").exists()
    assert top.get_ylabel().split()[0] == "z"  # as in the picture of a run
