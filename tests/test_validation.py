"""Every figure in the tables of docs/validation.md, computed afresh and set beside the published one."""

import math
import re
from contextlib import nullcontext
from decimal import Decimal
from functools import cache, partial
from pathlib import Path

import pytest

import spatialnpz as npz

PAGE = (Path(__file__).parents[1] / "docs" / "validation.md").read_text("utf-8")
# The significant digits of a row are 7 unless they are here. The page leaves out trailing zeros.
DIGITS = {f"least and greatest biomass at {kappa} cm²/s": 3 for kappa in (0.2, 0.12)}
TYPE_3 = {"definitions.h": "P^2/(P^2 + K^2)"}
MODEL_1, MODEL_2 = "edwards-npzd-1", "edwards-npzd-2"


def read_rows(page):
    """Return (quantity, published, ours) for each row of every table, whether or not a script wrote it."""
    lines = [line.strip() for line in page.splitlines() if line.lstrip().startswith("|")]
    rows = [tuple(cell.strip() for cell in line.strip("|").split("|")) for line in lines]
    return [row for row in rows if row[0] not in ("quantity", "---")]


def numbers_in(text):
    return [Decimal(number) for number in re.findall(r"-?\d+(?:\.\d+)?", text.replace("−", "-"))]


def last_place(number):
    return 10.0 ** number.as_tuple().exponent


# How a row's values must agree with the published text.


def rounded(published, values):
    pairs = zip(numbers_in(published), values, strict=True)
    return all(abs(value - float(number)) <= last_place(number) / 2 for number, value in pairs)


def cut_off(published, values):
    pairs = zip(numbers_in(published), values, strict=True)
    return all(0 <= value - float(number) < last_place(number) for number, value in pairs)


def between(published, values):
    (low, high), [value] = numbers_in(published), values
    return low < value < high


def same_stability(published, values):
    [growth_rate] = values
    return {"stable": growth_rate < 0, "unstable": growth_rate > 0}[published]


def same_behaviour(published, values):
    least, greatest = values
    return {"steady": greatest - least < 1e-6 * least, "oscillates": greatest > 1.5 * least}[published]


def differs(text, check):
    """Return the check of a row where the page explains why the paper, which says `text`, is not met."""
    return lambda published, values: published == text and check(*values)


# The computations. Some use narrower ranges or coarser charts than runs/, which must not change a digit.


@cache
def branch(model, vary, *overrides):
    return npz.branch(npz.load(model, dict(overrides)), vary)


def located(kind, model, vary, overrides=None):
    found = branch(model, vary, *(overrides or {}).items())
    return sorted(found.value[found.kind == kind].values)


def hopf_curve(name, setup, *vary):
    chart = npz.chart(setup, list(vary))
    return chart[f"curve_{name}"][chart.curve_kind == "hopf"]


def period(model, **overrides):
    return [npz.cycle(npz.load(model, overrides)).period]


def growth_rate(model, overrides):
    return [npz.dispersion(npz.load(model, overrides)).growth_rate[0]]


def figure_18(total, tau):
    return growth_rate(
        "closed-npz", {"delays.recycling": {"kernel": "gamma", "shape": 20}, "N_T": total, "tau": tau}
    )


def least_unsettling_delay():
    setup = npz.load("closed-npz", {"delays.recycling": {"kernel": "discrete"}, "equilibrium.Z": 0})
    chart = npz.chart(setup, ["tau=0:400:10", "N_T=0.001:0.12:10"])
    return [
        chart.attrs["lambda"] * chart.curve_tau[(chart.curve_kind == "hopf") & (chart.curve_Z == 0)].min()
    ]


def largest_dilution():
    setup = npz.load("gourley-ruan", {"domain.length": 1})
    return [hopf_curve("D", setup, "tau2=1:1e6:8:log", "D=0.05:0.17:8").max()]


def steady_state(model):
    return [npz.dispersion(model)[f"{name}_eq"] for name in "NPZD"]


def leading_pair(model):
    roots = npz.dispersion(model).isel(mode=0)
    return [roots.root_real.where(roots.root_imag > 0).max()]


@cache
def edwards_chart(model, vary):
    return npz.chart(model, ["d=0.25:2.5:10", vary])


def special_points(kind, name, model, vary):
    chart = edwards_chart(model, vary)
    return sorted(chart[f"bifurcation_{name}"][chart.kind == kind].values)


def biomass_range(kappa):
    late = {"kappa": kappa, "time.end": 30000, "time.save_from": 28000}
    with pytest.warns(npz.AccuracyWarning, match="error in P may be 2%") if kappa == 0.12 else nullcontext():
        biomass = npz.run(npz.load("deep-maximum", late)).biomass
    return [biomass.min(), biomass.max()]


def onset(cells):
    return located("hopf", "deep-maximum", "kappa=0.2:0.25", {"time.end": 500, "domain.cells": cells})[-1:]


ROWS = {
    # Gourley and Ruan (2003)
    "P*": (rounded, lambda: [npz.equilibria("gourley-ruan").P[0]]),
    "Hopf delay": (rounded, lambda: branch("gourley-ruan", "tau2=1:20").value[:1]),
    "period there": (rounded, lambda: math.tau / branch("gourley-ruan", "tau2=1:20").frequency[:1]),
    "largest D with a Hopf point, up to a delay of 10⁶": (rounded, largest_dilution),
    "period at a delay of 7.4": (
        differs("about 38.5", lambda value: abs(value - 38.5) < 1),
        partial(period, "gourley-ruan", tau2=7.4),
    ),
    # Kloosterman, Campbell and Poulin (2014)
    **{
        f"Fig. 18, growth rate at N_T {total}, τ {tau}": (same_stability, partial(figure_18, total, tau))
        for total, tau in ((0.5, 5), (0.5, 8), (0.5, 12), (0.35, 8))
    },
    "Fig. 18, growth rate at N_T 0.4, τ 8": (
        differs("stable (a misprint)", lambda rate: rate > 0),
        partial(figure_18, 0.4, 8),
    ),
    "N_T3 without delay": (rounded, partial(located, "hopf", "closed-npz", "N_T=0.5:1.6", {"tau": 0})),
    "least λτ that unsettles the state without zooplankton": (rounded, least_unsettling_delay),
    # Sterpu et al. (2023)
    "N_T1, and N_T2 for type II grazing": (
        cut_off,
        partial(located, "transcritical", "sterpu-weak", "N_T=0.0005:1.5"),
    ),
    "N_T2 for type III grazing": (
        cut_off,
        lambda: located("transcritical", "sterpu-strong", "N_T=0.0005:1.5", TYPE_3)[-1:],
    ),
    "N_T3, weak kernel": (cut_off, partial(located, "hopf", "sterpu-weak", "N_T=0.0005:1.5")),
    "N_T3, strong kernel": (cut_off, partial(located, "hopf", "sterpu-strong", "N_T=0.5:1.5")),
    "Hopf points for type III grazing up to N_T 1.5": (
        differs("one, at 1.0967 (a misprint)", lambda count: count == 0),
        lambda: [len(located("hopf", "sterpu-strong", "N_T=0.0005:1.5", TYPE_3))],
    ),
    # Kloosterman, Campbell and Poulin (2016)
    **{
        f"Fig. 7, growth rate at log10 N_T = {exponent}": (
            same_stability,
            partial(growth_rate, "size-structured", {"N_T": 10**exponent}),
        )
        for exponent in (0.49, 0.51)
    },
    "log10 N_T at the Hopf point, m 6": (
        rounded,
        lambda: map(math.log10, located("hopf", "size-structured", "N_T=2:4")),
    ),
    "largest m with zooplankton": (
        rounded,
        lambda: located("transcritical", "size-structured", "m=19.75:19.9", {"N_T": 1e8, "m": 19.9})[-1:],
    ),
    # Edwards (2001)
    "Hopf d, model 1": (rounded, partial(located, "hopf", MODEL_1, "d=0.25:2.2")),
    "Hopf d, model 2": (rounded, partial(located, "hopf", MODEL_2, "d=0.25:2.2")),
    "steady state, model 1": (rounded, partial(steady_state, MODEL_1)),
    "leading complex pair, model 1": (rounded, partial(leading_pair, MODEL_1)),
    "steady state, model 2": (rounded, partial(steady_state, MODEL_2)),
    "leading complex pair, model 2": (rounded, partial(leading_pair, MODEL_2)),
    "Hopf d, NPZ model": (rounded, partial(located, "hopf", "edwards-npz", "d=0.25:2.2")),
    "Hopf d at omega 0.05": (rounded, partial(located, "hopf", MODEL_2, "d=0.25:2.2", {"omega": 0.05})),
    "period, model 1 at d 1.5": (rounded, partial(period, MODEL_1, d=1.5)),
    "period, model 2 at d 1.25": (rounded, partial(period, MODEL_2, d=1.25)),
    "period, model 2 at d 1.21": (rounded, partial(period, MODEL_2, d=1.21)),
    "c at which model 1's Hopf points meet": (
        rounded,
        lambda: [hopf_curve("c", MODEL_1, "d=0.25:2.5:10", "c=0.3:1.2:10").max()],
    ),
    "omega at which Hopf A turns subcritical": (
        cut_off,
        lambda: special_points("bautin", "omega", MODEL_2, "omega=0:2:10")[:1],
    ),
    "omega at model 2's cusp": (rounded, partial(special_points, "cusp", "omega", MODEL_2, "omega=0:2:10")),
    "d at model 1's cusp in (d, mu)": (
        rounded,
        partial(special_points, "cusp", "d", MODEL_1, "mu=0.02:0.1:10"),
    ),
    # Huisman et al. (2006)
    **{
        f"least and greatest biomass at {kappa} cm²/s": (same_behaviour, partial(biomass_range, kappa))
        for kappa in (0.5, 0.2, 0.12)
    },
    "onset of oscillation (cm²/s)": (between, partial(onset, 900)),
}


def test_each_row_of_the_page_has_one_computation():
    assert sorted(row[0] for row in read_rows(PAGE)) == sorted(ROWS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "quantity, published, shown", read_rows(PAGE), ids=[row[0] for row in read_rows(PAGE)]
)
def test_a_row_is_what_the_package_computes_and_agrees_with_the_paper(quantity, published, shown):
    agrees, compute = ROWS[quantity]
    values = [float(value) for value in compute()]
    assert ", ".join(f"{value:.{DIGITS.get(quantity, 7)}g}" for value in values) == shown
    assert agrees(published, values)


def in_the_text(words):
    return words in " ".join(PAGE.replace("−", "-").split())


def test_the_real_root_of_edwards_first_model():
    rightmost = npz.dispersion(MODEL_1).isel(mode=0)
    assert rightmost.frequency == 0
    assert in_the_text(f"a real one, {float(rightmost.growth_rate):.6f}, lies to its right")


@pytest.mark.slow
@pytest.mark.parametrize("cells", [300, 2700])
def test_the_onset_on_other_grids(cells):
    assert in_the_text(f"on {cells} it is {onset(cells)[0]:.4f}")
