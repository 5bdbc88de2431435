"""Each paper's script and notebook, at the reduced size: what the datasets hold, and what is drawn."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image, ImageSequence
from scipy import ndimage
from scipy.integrate import trapezoid

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
PAPERS = runpy.run_path(str(ROOT / "runs" / "papers.py"))
WORD = (25, 80)  # pixels: no connected piece of lettering has sides longer than these


def shows_data(path):
    """Say whether a picture has a connected mark that is neither lettering nor the frame of a panel."""
    with Image.open(path) as image:
        lightness = np.asarray(image.convert("RGB")).min(axis=2)
    dark = lightness < 100
    rows, columns = (ndimage.binary_opening(dark, np.ones(shape)) for shape in ((1, 60), (60, 1)))
    # A long thin line is part of a frame. An area that is long in both directions is data.
    frames = ndimage.binary_dilation(rows ^ columns, iterations=2)
    marks, _ = ndimage.label((lightness < 245) & ~frames, np.ones((3, 3)))
    boxes = [[side.stop - side.start for side in box] for box in ndimage.find_objects(marks)]
    return any(min(box) > WORD[0] or max(box) > WORD[1] for box in boxes)


def swing(series, quarter=3):
    """Return the range of the values in one quarter of a run, by default the last, over their mean."""
    part = np.array_split(series.values, 4)[quarter]
    return np.ptp(part) / part.mean()


def period(series):
    """Return the time between the last two upward crossings of the later half's mean."""
    time, excess = series.time.values, series.values - series.values[len(series) // 2 :].mean()
    rising = np.flatnonzero((excess[:-1] < 0) & (excess[1:] >= 0))[-2:]
    return np.diff([np.interp(0, excess[i : i + 2], time[i : i + 2]) for i in rising]).item()


def located(branch, kind):
    return sorted(branch.value[branch.kind == kind].values)


def last_state(run, names):
    return [float(run[name][-1]) for name in names]


def banas_2011(data):
    """Grazers open gaps in a spectrum that starts even, and the community balances its nitrogen."""
    P, community = data["spectrum"].P, data["community"].isel(equilibrium=0)
    assert np.ptp(P[0].values) == 0
    assert ndimage.label(P[-1] > 1e-3)[1] > 1  # clusters
    # In a steady state the supply S leaves by mortality, egestion and higher predation.
    size = np.geomspace(1, 20, community.sizes["i"])
    mortality, predation = (0.1 * 2.6 * size**-0.45 * community.P).sum(), community.Z.sum() ** 2
    assert float(mortality + 2 * predation) == pytest.approx(1, rel=1e-8)  # egestion equals growth


def edwards_2001(data):
    assert last_state(data["fig2-1.0"], "NPZD") == pytest.approx([0.33, 0.034, 0.072, 0.060], rel=0.01)
    assert last_state(data["fig7-1.0"], "NPZD") == pytest.approx([0.36, 0.035, 0.091, 0.036], rel=0.02)
    assert swing(data["fig2-1.0"].P) < 1e-5 and swing(data["fig7-1.5"].P) < 1e-5
    assert round(period(data["fig2-1.5"].P)) == 34
    assert round(period(data["fig9-1.25"].P)) == 59
    for name, hopf, is_subcritical in (("fig3", [1.43, 1.84], [0, 0]), ("fig8", [1.11, 1.31], [1, 0])):
        points = data[name].isel(bifurcation=data[name].kind == "hopf").sortby("value")
        assert points.value.values.round(2).tolist() == hopf
        assert (points.lyapunov > 0).values.tolist() == is_subcritical


def garvie_2007(data):
    """The prey spreads both ways, below Fisher's speed of 2, and far ahead the predator only starves."""
    run = data["invasion"]
    assert run.u.min() >= 0
    np.testing.assert_allclose(run.u, run.u[:, ::-1], atol=1e-9)
    np.testing.assert_allclose(run.v[:, 0], 0.4 * np.exp(-0.8 * run.time), rtol=1e-6)
    front = run.x.where(run.u > 0.01).max("x")
    assert 1.7 < (front.sel(time=10) - front.sel(time=6)) / 4 < 2


def gourley_ruan_2003(data):
    assert [data[f"fig1-{tau}"].unstable_roots.item() for tau in ("02", "12", "45")] == [0, 2, 4]
    assert data["fig2"].P[-1].values == pytest.approx(0.263, abs=1e-3)
    uniform, orbit = data["fig3"].P, data["orbit"]
    assert uniform.std("x").max() < 1e-8
    assert period(uniform[:, 0]) == pytest.approx(37.703911, abs=0.01)
    assert [orbit.P_min.item(), orbit.P_max.item()] == pytest.approx([0.205292, 0.334880], abs=1e-6)
    np.testing.assert_allclose(data["form-kernel"].P, data["form-auxiliary"].P, rtol=1e-8)
    averaged, local = data["growth-gourley-ruan"], data["growth-ruan"]
    assert averaged.growth_rate[0].item() == pytest.approx(local.growth_rate[0].item())
    assert (averaged.growth_rate[1:] < local.growth_rate[1:]).all()
    for roots in (averaged, local):
        np.testing.assert_allclose(roots.measured_growth_rate, roots.growth_rate, rtol=1e-3)


def huisman_2006(data):
    """The maximum lies deep, under a surface layer without nutrient, and is stable above 0.4 cm²/s."""
    onset = data["onset"]
    assert onset.stable.all() and not onset.sizes["bifurcation"]
    for profile in (data["kappa-0.5"].isel(time=-1), onset.isel(point=0), onset.isel(point=-1)):
        assert 50 < profile.P.idxmax("z") < 150
        assert profile.P[0] < 0.1 * profile.P.max()
        assert profile.N[0] < 0.025 and 9.9 < profile.N[-1] < 10


def kloosterman_2014(data):
    # N_T1 = k λ/(μ − λ), and N_T2 adds P* = K δ/(γ g − δ).
    first = 0.017 / (5.9 - 0.017)
    assert located(data["fig1"], "transcritical") == pytest.approx([first, first + 0.17 / (4.9 - 0.17)])
    for kernel in ("uniform", "tent", "gamma"):
        lag, survival = data["fig8"].time, 1 - data["fig8"][kernel]
        mean = trapezoid(survival, lag)
        assert mean == pytest.approx(10, abs=0.01)
        assert 2 * trapezoid(lag * survival, lag) - mean**2 == pytest.approx(5, abs=0.02)
    runs = [data[f"fig17-{total}-0.20"] for total in (0.001, 0.025, 0.5, 1.25)]
    present = [[name for name in "PZ" if run[name][-1] > 1e-6] for run in runs]
    assert present == [[], ["P"], ["P", "Z"], ["P", "Z"]]
    assert swing(runs[2].P) < 0.05 and swing(runs[3].P) > 1
    for case in ("0.5, tau 05", "0.5, tau 08", "0.5, tau 12", "0.35, tau 08"):
        run = data[f"fig18-N_T {case}"]
        assert (swing(run.P) > swing(run.P, 1)) == (case == "0.5, tau 08")
        np.testing.assert_allclose(run["N_T"], run.attrs["N_T"], rtol=1e-6)


def kloosterman_2016(data):
    stable, unstable = data["fig7-0.49"], data["fig7-0.51"]
    assert (np.diff([swing(stable.P, quarter) for quarter in range(4)]) < 0).all()
    assert (np.diff([swing(unstable.P, quarter) for quarter in range(4)]) > 0).all()
    assert period(stable.P) == pytest.approx(2 * np.pi / 0.844319, rel=0.01)  # as at the Hopf point
    for run, exponent in ((stable, 0.49), (unstable, 0.51), (data["fig8"], 0.73)):
        np.testing.assert_allclose(run.N + run.P + run.Z + run.rho_total, 10**exponent, rtol=1e-6)
    irregular = data["fig8"].P.values
    peaks = irregular[1:-1][(irregular[1:-1] > irregular[:-2]) & (irregular[1:-1] > irregular[2:])]
    assert len(np.unique(peaks.round(2))) > 10


def patchiness(data):
    """The start is far from uniform and stays so, and every cell moves."""
    P = data["patchiness"].P
    assert P.min() > 0
    assert (P.std(["x", "y"]) > 0.2 * P.mean(["x", "y"])).all()
    assert P.std("time").min() > 0


def seasonal_column(data):
    """Nitrogen changes only by what crosses the bottom, and in summer the maximum lies below the surface."""
    year = data["year"]
    stock = (year.N + year.P + year.Z + year.D).sum("z")  # the cells are 1 m thick
    inflow = trapezoid(year.N_bottom_inflow + year.D_bottom_inflow, year.time)
    assert float(stock[-1] - stock[0]) == pytest.approx(inflow, rel=0.01)
    winter, summer = year.sel(time=365), year.sel(time=200)
    assert summer.N[0] < 0.1 * winter.N[0]
    assert summer.P.idxmax("z") > summer.h


def sterpu_2023(data):
    assert located(data["fig1"], "hopf") == pytest.approx([1.0967], abs=1e-4)
    assert not located(data["fig2"], "hopf")
    decaying, cycling = data["fig4-1.05"].P, data["fig4-1.2"].P
    assert swing(decaying) < swing(decaying, 2) < swing(decaying, 1)
    # These are the periods of the orbits, which the runs are still approaching from below.
    assert 0 < 10.460178 - period(cycling) < 0.05
    assert 0 < 10.501648 - period(data["fig5-1.05"].P) < 0.05
    ranges = [np.ptp(data[f"fig5-{total}"].P.values) for total in (1.05, 1.096, 1.2)]
    assert 0.1 < ranges[0] < ranges[1] < ranges[2]


# At the reduced size these runs are too short for the rows of the manual.
SHORTENED = {"huisman_2006"}


@pytest.mark.parametrize("name", PAPERS["NAMES"])
def test_a_script_and_its_notebook_give_the_papers_results_and_the_gallerys_figures(name, tmp_path):
    PAPERS["reproduce"](name, tmp_path, "--quick")
    folder = tmp_path / name
    assert list(folder.glob("*.nc"))
    assert list(folder.glob("*.png"))
    for source in PAPERS["GALLERY"].values():
        assert not source.startswith(name) or (tmp_path / source).stat().st_size > 1000

    data = {path.stem: xr.load_dataset(path) for path in folder.glob("*.nc")}
    assert {dataset.status for dataset in data.values()} == {"complete"}
    globals()[name](data)  # each paper has its checks above, in a function of its name
    if name not in SHORTENED:
        page = (ROOT / "docs" / "validation.md").read_text("utf-8").splitlines()
        assert [
            row for row in (folder / "numbers.md").read_text("utf-8").splitlines() if row not in page
        ] == []

    assert [path.name for path in folder.glob("*.png") if not shows_data(path)] == []
    for path in folder.glob("*.gif"):
        with Image.open(path) as animation:
            assert len({frame.convert("RGB").tobytes() for frame in ImageSequence.Iterator(animation)}) > 1
        assert shows_data(path)


def test_empty_panels_count_as_blank(tmp_path):
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(title="Fig. 1: the steady state", xlabel="total nutrient", ylabel="maturity")
    figure.savefig(tmp_path / "empty.png", dpi=80)
    axes.plot([0, 1], [0, 1], "k")
    figure.savefig(tmp_path / "line.png", dpi=80)
    assert not shows_data(tmp_path / "empty.png") and shows_data(tmp_path / "line.png")
