"""Finite volumes, against exact solutions: orders, totals, signs and fronts."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf
from small_models import distance, equations, finish, run, simulation

import spatialnpz as npz
from spatialnpz._model.domain import Domain
from spatialnpz._model.equations import Wall
from spatialnpz._solver.memory.carried_delays import steady_chain, transport_matrix
from spatialnpz._solver.simulation import Simulation

# u = 2 + exp(-t) cos(2 z + 1) under a diffusivity K and a velocity v, by a source that makes it so.
MADE = {
    "U": "2 + exp(-t)*cos(2*z + 1)",
    "dU": "-2*exp(-t)*sin(2*z + 1)",
    "K": "k*(1 + a*z)",
    "v": "w*(1 + a*z)",
    "flux": "v*U - K*dU",
    "source": "2 - U + w*a*U + v*dU - k*a*dU - 4*K*(2 - U)",
}
WALLS = {
    "values": {"top": {"value": "U"}, "bottom": {"value": "U"}},
    "inflows": {"top": {"inflow": "flux"}, "bottom": {"inflow": "-flux + 3*(U^2 - u^2)"}},
}


def edges(kind, count):
    even = np.linspace(0, 1, count + 1)
    if kind == "ragged":  # widths of 1, 3 and 2, over and over
        return np.append(0, np.cumsum(np.tile([1, 3, 2], count // 3))) / (2 * count)
    return even if kind == "even" else np.expm1(2 * even) / np.expm1(2)


def observed_order(error, count):
    return np.log2(error(count) / error(2 * count))


@pytest.mark.parametrize("grid", ["even", "stretched", "ragged"])
@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize("k, w", [(1, 0), (1, 2), (1, -2), (0, 1)])
def test_second_order_with_walls_and_uneven_cells(grid, walls, k, w):
    def error(count):
        field = {"rate": "source", "diffusivity": "K", "velocity": "v", **WALLS[walls]}
        field |= {} if k else {"bottom": "open"}
        sections = {"definitions": MADE, "parameters": {"k": k, "w": w, "a": 0.5}}
        result = run(
            equations({"u": field}, {"u": "U"}, 0.5, domain={"edges": edges(grid, count)}, **sections)
        )
        return distance(result.u[-1], 2 + np.exp(-0.5) * np.cos(2 * result.z + 1))

    assert observed_order(error, 96) > 1.9


@pytest.mark.parametrize(
    "shape, walls", [([1], "closed"), ([1], "periodic"), ([1, 1], "closed"), ([1, 1, 1], "periodic")]
)
def test_fourth_order_for_even_mixing(shape, walls):
    wave = "*".join(f"cos(2*pi*{axis})" for axis in "xyz"[: len(shape)])

    def error(count):
        domain = {"length": shape, "cells": count, "walls": walls}
        field = {"rate": 0, "diffusivity": 0.01}
        result = run(
            equations({"u": field}, {"u": f"2 + {wave}"}, 1, domain=domain, time={"save_every": 1}),
            {"solver.space": "cells"},
        )
        return distance(result.u[-1] - 2, (result.u[0] - 2) * np.exp(-0.04 * np.pi**2 * len(shape)))

    assert observed_order(error, 18) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("walls", ["closed", "periodic"])
def test_fourth_order_for_mixing_that_varies_smoothly_on_a_line(walls):
    def error(count):
        field = {"rate": "K*(cos(x) - sin(x)^2)", "diffusivity": "K"}
        sections = {
            "domain": {"length": "2*pi", "cells": count, "walls": walls},
            "definitions": {"K": "exp(cos(x))"},
        }
        result = run(equations({"u": field}, {"u": "2 + cos(x)"}, 1, 1e-11, **sections))
        return distance(result.u[-1], result.u[0])

    assert observed_order(error, 96) > 3.8


@pytest.mark.parametrize("mixing, order", [(0, 5), (0.1, 4)])
@pytest.mark.parametrize("method", ["adams", "bdf"])
def test_order_of_advection_on_a_ring(mixing, order, method):
    def error(count):
        field, domain = {"rate": 0, "diffusivity": mixing, "velocity": -1}, {"length": "2*pi", "cells": count}
        setup = equations({"u": field}, {"u": "3 + sin(x)"}, 1, 1e-12, domain=domain | {"walls": "periodic"})
        result = run(setup, {"solver.method": method})
        return distance(result.u[-1], 3 + np.exp(-mixing) * np.sin(result.x + 1))

    assert observed_order(error, 67) == pytest.approx(order, abs=0.15)


def test_a_diffusivity_that_varies_in_a_plane():
    def error(count):
        field = {
            "rate": "(1 + x*y)*2*pi^2*U + pi*(y*sin(pi*x)*cos(pi*y) + x*cos(pi*x)*sin(pi*y))",
            "diffusivity": "1 + x*y",
        }
        sections = {"domain": {"length": [1, 1], "cells": count}, "definitions": {"U": "cos(pi*x)*cos(pi*y)"}}
        result = run(equations({"u": field}, {"u": "2 + U"}, 0.05, 1e-8, **sections))
        return distance(result.u[-1], result.u[0])

    assert observed_order(error, 40) > 1.9


def test_layers_conduct_in_series():
    field = {"rate": 0, "diffusivity": "if(z < 4, 100, 1)", "top": {"value": 0}, "bottom": {"value": 6.04}}
    result = run(equations({"u": field}, {"u": 0}, 500, domain={"depth": 10, "cells": 50}))
    assert distance(result.u[-1], np.interp(result.z, [0, 4, 10], [0, 0.04, 6.04])) < 1e-8
    assert float(result.u_bottom_inflow[-1]) == pytest.approx(1) == -float(result.u_top_inflow[-1])


def test_a_diffusivity_that_vanishes_with_the_field_gives_barenblatts_front():
    field = {"u": {"rate": 0, "diffusivity": "u"}}
    result = run(equations(field, {"u": "max(0, 1 - x^2/6)"}, 7, 1e-7, domain={"length": 6, "cells": 240}))
    assert distance(result.u[-1], np.maximum(0, 1 - result.x**2 / 24) / 2) < 3e-3
    assert result.u.min() >= 0


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_a_jump_is_carried_without_ripples():
    field = {"u": {"rate": 0, "velocity": 1, "top": {"value": 1}, "bottom": "open"}}
    result = run(equations(field, {"u": "1 + (20 < z < 50)"}, 40, 1e-6, domain={"depth": 100, "cells": 100}))
    assert 1 - 2e-3 < result.u.min() < result.u.max() < 2 + 2e-3
    assert float(result.u[-1].sel(z=75.5)) == pytest.approx(2, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from(["adams", "bdf"]))
def test_a_stock_is_kept_and_nothing_turns_negative(seed, method):
    random = np.random.default_rng(seed)
    fields = {
        "P": {"rate": "N*P*exp(-above(P)) - 0.3*P", "diffusivity": "K", "velocity": "v", "bottom": "open"},
        "N": {"rate": "0.3*P - N*P*exp(-above(P))", "diffusivity": "K", "bottom": {"inflow": "r*(S - N)"}},
        "S": {"rate": "bottom(v*P) - r*(S - bottom(N))", "pool": True},
    }
    sections = {
        "parameters": {
            "k": 10 ** random.uniform(-4, 0),
            "w": 10 ** random.uniform(-1, 1),
            "r": 10 ** random.uniform(-2, 1),
        },
        "definitions": {"K": "k*(1.1 + sin(z + t))", "v": "w*t*(1 + z/9)", "stock": "integral(P + N) + S"},
        "domain": {"edges": np.append(0, np.cumsum(random.uniform(0.2, 1, 24)))},
        "output": {"also": ["stock"]},
    }
    start = {name: random.uniform(0, 1, 24) * (random.uniform(size=24) < 0.5) for name in "PN"} | {"S": 0}
    result = run(equations(fields, start, 5, 1e-6, **sections), {"solver.method": method})
    assert np.ptp(result.stock.values) < 1e-11 * result.stock[0]
    assert min(result.P.min(), result.N.min(), result.S.min()) >= 0


def test_a_stiff_pool_sets_no_limit_on_the_step():
    fields = {
        "u": {"rate": 0, "diffusivity": 50, "top": {"inflow": "1e4*(S - u)"}},
        "S": {"rate": "1e4*(top(u) - S)", "pool": True},
    }
    result = run(equations(fields, {"u": 1, "S": 12}, 1e5, 1e-8, domain={"depth": 10}))
    assert (float(result.S[-1]), float(result.u[-1].min())) == pytest.approx((2, 2), rel=1e-10)
    assert result.solver_steps < 2000


def fisher(length, cells, end, start="1/(1 + exp((x - 30)/sqrt(6)))^2", rate="u*(1 - u)", **sections):
    field = {"u": {"rate": rate, "diffusivity": 1}}
    return equations(field, {"u": start}, end, 1e-8, domain={"length": length, "cells": cells}, **sections)


def test_a_front_has_its_exact_speed_and_its_tail():
    """The wave of Ablowitz and Zeppetella (1979). What was 1e-60 at the start is the front by the end."""
    result = run(fisher(500, 1500, 100))
    exact = (1 + np.exp((result.x - 30 - 500 / np.sqrt(6)) / np.sqrt(6))) ** -2.0
    assert result.solver_space == "cells"
    assert distance(result.u[-1], exact) < 1e-3
    assert distance((result.u[-1] / exact).sel(x=slice(0, 400)), 1) < 0.02


def test_a_front_with_a_nonlocal_delay_is_the_same_on_both_grids_while_modes_can_follow():
    for delay in ({"kernel": "discrete"}, {"kernel": "strong"}):
        delays = {"born": {"of": "u*exp(-u)", "mean": 1, "diffusivity": 0.5} | delay}
        setup = fisher(
            30, 300, 4, "1e-6 + exp(-x^2/4)", "3*born - u", delays=delays, history={"u": "u*exp(t)"}
        )
        modes, cells = (run(setup, {"solver.space": space}) for space in ("modes", "cells"))
        assert distance(cells.u / modes.u, 1) < 1e-2
        assert distance(cells.born, modes.born) < 1e-4


@pytest.mark.parametrize("kernel", ["discrete", "weak"])
def test_ahead_of_a_front_with_a_nonlocal_delay_there_is_nothing(kernel):
    delays = {"born": {"of": "u*exp(-u)", "mean": 1, "diffusivity": 0.5, "kernel": kernel}}
    result = run(fisher(300, 600, 60, "exp(-x^2)", "4*born - u", delays=delays))
    assert float(result.u[-1].sel(x=20, method="nearest")) == pytest.approx(np.log(4), rel=1e-4)
    assert 0 <= result.u[-1].sel(x=slice(250, None)).max() < 1e-20


def test_a_discrete_delay_sinks_as_far_as_it_should():
    delay = {"of": "P", "kernel": "discrete", "mean": 4, "velocity": 5, "diffusivity": 2, "bottom": "open"}
    setup = equations(
        {"P": 0, "N": "fallen"}, {"P": "exp(-(z - 30)^2/50)", "N": 0}, 1, domain={"depth": 100, "cells": 200}
    )
    result = run(setup | {"delays": {"fallen": delay}})
    assert distance(result.N[-1], 5 / np.sqrt(41) * np.exp(-((result.z - 50) ** 2) / 82)) < 2e-3


def test_a_total_with_a_delay_that_sinks_is_kept():
    delays = {"back": {"of": "0.2*P", "kernel": "strong", "mean": 3, "velocity": 0.5, "diffusivity": "1 + z"}}
    fields = {"N": {"rate": "back - N*P", "diffusivity": 1}, "P": {"rate": "N*P - 0.2*P", "diffusivity": 1}}
    sections = {"parameters": {"T": 2.6}, "conserved": {"T": "N + P + pending(back)"}, "delays": delays}
    result = run(
        equations(
            fields, {"N": 1, "P": 1}, 20, 1e-7, domain={"edges": 5 * edges("stretched", 30)}, **sections
        )
    )
    assert distance(result["T"], 2.6) < 1e-12


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_a_nutrient_that_runs_out_in_space_stays_positive(rtol):
    fields = {
        "N": {"rate": "0.1*(10 - N) - N/(1e-6 + N)*P", "diffusivity": 0.01},
        "P": {"rate": "N/(1e-6 + N)*P - 0.1*P", "diffusivity": 0.01},
    }
    result = run(equations(fields, {"N": 10, "P": "0.1*(1 + 0.9*cos(x))"}, 12, rtol, domain={"length": "pi"}))
    assert result.N.min() > 0
    assert distance((result.N + result.P).mean("x"), 10 + 0.1 * np.exp(-0.1 * result.time)) < 20 * rtol


@pytest.mark.parametrize("shape", [[12, 10], [6, 5, 4]])
def test_stiff_reactions_in_a_box(shape):
    field = {"rate": "cos(t) - 1e8*(u^2 - (3 + sin(t) + x)^2)", "diffusivity": "1 + y"}
    result = run(
        equations({"u": field}, {"u": "3 + x"}, 5, 1e-8, domain={"length": [1] * len(shape), "cells": shape})
    )
    assert float(abs(result.u - 3 - np.sin(result.time) - result.x).max()) < 1e-6
    assert result.solver_bdf_steps < 1000


def test_modes_serve_a_torus_and_a_pulse_that_cannot_grow():
    domain = {"length": [6, 4], "cells": [16, 15], "walls": "periodic"}
    wave = run(
        equations(
            {"u": {"rate": 0, "diffusivity": 0.1}}, {"u": "2 + sin(2*pi*(x/6 - y/2))"}, 1, domain=domain
        )
    )
    assert distance(wave.u[-1] - 2, (wave.u[0] - 2) * np.exp(-0.1 * np.pi**2 * (1 / 9 + 1))) < 1e-12
    pulse = run(fisher(40, 256, 2, "exp(-x^2)", "-u"))
    assert (wave.solver_space, pulse.solver_space, pulse.u.min()) == ("modes", "modes", 0)
    assert distance(pulse.u[-1], np.exp(-2 - pulse.x**2 / 9) / 3) < 1e-9


def test_modes_that_are_insisted_on_say_when_they_fail():
    with pytest.warns(npz.AccuracyWarning, match="u has reached the floor"):
        run(fisher(100, 256, 10, "exp(-x^2/4)"), {"solver.space": "modes"})


def test_a_run_that_goes_back_is_the_same_however_it_was_extended(tmp_path):
    setup = npz.load(fisher(360, 900, 1, "exp(-x^2/9)", time={"save_every": 0.5}))
    npz.run(setup, tmp_path / "front.nc")
    for end in (30, 80):  # first from modes to cells, then to a deeper floor
        longer = npz.load(setup, {"time.end": end})
        xr.testing.assert_equal(npz.run(longer, tmp_path / "front.nc", resume=True), npz.run(longer))


def test_checkpoints_of_a_column_change_nothing():
    fields = {
        "P": {
            "rate": "N*P*exp(-above(P)) - 0.3*P",
            "diffusivity": "9 + 8*sin(t)",
            "velocity": 1,
            "bottom": "open",
        },
        "N": {"rate": "0.3*P - N*P*exp(-above(P))", "diffusivity": 5, "bottom": {"inflow": "S*step(sin(t))"}},
        "S": {"rate": "bottom(P) - S*step(sin(t))", "pool": True},
    }
    problem = npz.load(
        equations(fields, {"P": 1, "N": 1, "S": 0}, 9, 1e-7, domain={"depth": 5, "cells": 20})
    )._problem
    times, state, parts = np.linspace(0, 9, 19), None, []
    for count in range(1, len(times) + 1):
        piece = Simulation(problem, times[:count], state)
        parts.append(finish(piece))
        state = piece.state()
    for name, values in finish(Simulation(problem, times[::3])).items():
        np.testing.assert_array_equal(np.concatenate([part[name] for part in parts])[::3], values)
    inflow, stored = (np.concatenate([part[name] for part in parts]) for name in ("N_bottom_inflow", "S"))
    assert distance(inflow, stored * (np.sin(times) >= 0)) < 1e-12


def test_threads_change_nothing_in_a_plane():
    setup = fisher([40, 36], [102, 90], 1, "exp(-(x^2 + y^2)/9)", time={"save_every": 1})
    one, two = (
        finish(simulation(setup, {"solver.threads": n, "solver.space": "cells"}))["u"] for n in (1, 2)
    )
    assert (one == two).all()


def sinking(cells):
    field = {"u": {"rate": 0, "velocity": 1, "diffusivity": 0.01, "bottom": "open"}}
    result = run(
        equations(field, {"u": "exp(-(z - 20)^2/8)"}, 50, 1e-7, domain={"depth": 100, "cells": cells})
    )
    return result, distance(result.u[-1], np.sqrt(0.8) * np.exp(-((result.z - 70) ** 2) / 10))


def wave(cells):
    result = run(fisher(200, cells, 50))
    return result, distance(
        result.u[-1], (1 + np.exp((result.x - 30 - 250 / np.sqrt(6)) / np.sqrt(6))) ** -2.0
    )


@pytest.mark.parametrize("case, cells", [(sinking, 64), (sinking, 100), (wave, 100)])
def test_the_grid_warning_names_cells_that_do(case, cells):
    with pytest.warns(npz.AccuracyWarning, match=f"too coarse.*domain.cells from {cells} to") as caught:
        assert case(cells)[1] > 0.02
    assert case(int(str(caught[0].message).split()[-1].rstrip(".")))[1] < 0.01


@pytest.mark.parametrize("depth", [3, 30])
def test_a_layer_against_a_wall_that_is_thinner_than_a_cell_is_warned_of(depth):
    field = {"u": {"rate": "u*(200 - u)", "diffusivity": 1, "top": {"value": 0}}}
    setup = equations(field, {"u": 100}, 1, domain={"depth": depth, "cells": 10})
    with pytest.warns(npz.AccuracyWarning, match="too coarse"):
        run(setup)
    # The first integral gives the flux out of a deep column.
    loss = -run(setup, {"domain.cells": 100 * depth}).u_top_inflow[-1]
    assert loss == pytest.approx(np.sqrt(200**3 / 3), rel=0.01)


def test_a_start_that_is_rough_only_at_first_is_not_warned_of():
    field = {"u": {"rate": 0, "diffusivity": 1}}
    for start in ("1 + (x < 5)", "1 + x", "1 + 0.1*noise()"):
        result = run(equations(field, {"u": start}, 1, domain={"length": 10}))
        assert result.warnings == ""
    result = run(equations(field, {"u": "x < 5"}, 1, domain={"length": 10}))
    assert distance(result.u[-1], (1 - erf((result.x - 5) / 2)) / 2) < 1e-3


@pytest.mark.parametrize("key", ["initial.u", "fields.u.rate"])
def test_a_feature_between_the_centres_is_warned_of(key):
    with pytest.warns(npz.AccuracyWarning, match=f"{key} has a feature between.*domain.cells from 64"):
        run(fisher(10, 64, 1, 1, 0), {key: "1 + 100*exp(-((x - 5)/0.01)^2)"})


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"fields.u.diffusivity": "5 - z*t"}, "fields.u.diffusivity.*must not be negative"),
        ({"domain.edges": [0, 2, 1, 10]}, "domain.edges.*must rise"),
        ({"fields.u.left": "open"}, "no left wall.*top and bottom"),
        ({"fields.u.top": "open", "domain.walls": "periodic"}, "no top wall.*periodic"),
        ({"fields.u.velocity": 1, "solver.space": "modes"}, "solver.space.*velocity"),
        ({"fields.S": {"rate": "u", "pool": True}, "initial.S": 0}, "fields.S.rate.*varies in space"),
        (
            {"delays.m": {"of": "u", "kernel": "tent", "mean": 1, "half_width": 1, "velocity": 1}},
            "delays.m.kernel",
        ),
        ({"delays.m": {"of": "u", "kernel": "discrete", "mean": 1, "velocity": "t"}}, "delays.m.velocity"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(changes, words):
    with pytest.raises(npz.InputError, match=words):
        run(equations({"u": "-u"}, {"u": 1}, 2, domain={"depth": 10}), changes)


@pytest.mark.parametrize(
    "rate, depth, exact",
    [("-u/(1e-6 + u)", 5, "max(0, sqrt(2) - z)^2/2"), ("-sqrt(u)", 10, "max(0, 1 - z/sqrt(12))^4")],
)
def test_what_is_used_up_reaches_only_so_deep(rate, depth, exact):
    field = {"u": {"rate": rate, "diffusivity": 1, "top": {"value": 1}}}
    sections = {
        "domain": {"depth": depth, "cells": 100},
        "definitions": {"exact": exact},
        "output": {"also": ["exact"]},
    }
    result = run(equations(field, {"u": 1}, 50, 1e-8, **sections))
    assert result.u.min() >= 0
    assert float(abs(result.u[-1] - result.exact).max()) < 1e-3


def test_a_wall_whose_inflow_jumps_rests_on_the_jump():
    field = {"u": {"rate": "-0.1*u", "diffusivity": 1, "top": {"inflow": "5*(u < 1)"}}}
    result = run(equations(field, {"u": 0}, 200, 1e-8, domain={"depth": 10, "cells": 50}))
    assert distance(result.u[-1], np.cosh(0.1**0.5 * (10 - result.z)) / np.cosh(0.1**0.5 * 10)) < 1e-3


def test_sliding_on_a_sum_stops_with_its_cause():
    field = {"u": {"rate": "u*(1 - u) - 0.8*u*(integral(u) > 5)", "diffusivity": 1}}
    with pytest.raises(npz.ComputationError, match=r"slide.*integral\(\).*tanh"):
        run(equations(field, {"u": 1}, 100, 1e-8, domain={"depth": 10}))


def test_a_front_in_a_field_that_is_negative():
    down, up = (run(fisher(200, 500, 50, f"{sign}*exp(-x^2/4)", "u - u^3")) for sign in (-1, 1))
    assert distance(down.u, -up.u) < 1e-5
    assert abs(down.u[-1, -1]) < 1e-30


def test_a_front_into_an_unstable_value_other_than_zero_is_warned_of():
    with pytest.warns(npz.AccuracyWarning, match="unstable value other than 0"):
        run(fisher(300, 512, 80, "1 - 0.5*exp(-x^2/9)", "-u*(1 - u)"))


def test_a_turing_instability_that_the_implicit_method_damps_is_warned_of():
    fields = {
        "u": {"rate": "0.1 - u + u*u*v", "diffusivity": 1},
        "v": {"rate": "0.9 - u*u*v", "diffusivity": 40},
    }
    setup = equations(
        fields, {"u": "1 + 1e-10*cos(pi*x/5)", "v": 0.9}, 400, 1e-8, domain={"length": 50, "cells": 200}
    )
    with pytest.warns(npz.AccuracyWarning, match="unstable equilibrium"):
        run(setup, {"solver.space": "cells"})


@pytest.mark.parametrize(
    "mixing",
    [
        "0.1 + 500*(1 - tanh((z - 41)/0.5))",
        "0.1 + 1000*min(1, max(0, (43 - z)/4))",
        "10/sqrt(z)",
        "10 + sin(z)/z",
    ],
)
def test_a_steep_or_singular_diffusivity_only_smooths(mixing):
    field = {"rate": 0, "diffusivity": mixing, "signed": True}
    result = run(equations({"u": field}, {"u": "cos(pi*z/100)"}, 200, domain={"depth": 100, "cells": 50}))
    assert (np.diff((result.u**2).sum("z")) < 1e-9).all() and np.abs(result.u).max() < 1.001


@pytest.mark.parametrize("periodic", [False, True])
def test_a_chain_in_a_box_starts_from_the_balance_of_its_links(periodic):
    domain, source = Domain((2, 3), (9, 6), periodic=periodic), np.random.default_rng(0).uniform(1, 2, 54)
    transport = domain, np.full(54, 0.3), np.zeros(54), (Wall(), Wall())
    links = steady_chain(*transport, 0.7, source, 3)
    for link, before in zip(links, [source, *links], strict=False):
        assert distance(transport_matrix(*transport) @ link, 0.7 * (link - before)) < 1e-13
