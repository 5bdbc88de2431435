"""Users' tables: as people save them, and as the solver integrates them."""

import tomllib

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from small_models import distance, equations, run

import spatialnpz as npz

CLEAN = "day,depth (m)\n0,80.5\n90,-120.25\n200,20.75\n"
AREA = 45 * (80.5 - 120.25) + 55 * (20.75 - 120.25)
SPELLINGS = {
    "clean": CLEAN.encode(),
    "byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "a code page, semicolons and decimal commas": (
        "Bucht, 4 °C\n\n" + CLEAN.replace(",", ";").replace(".", ",")
    ).encode("cp1252"),
    "runs of spaces": CLEAN.replace(",", "    ").encode(),
    "padding and capitals": CLEAN.replace("day,depth (m)", " Day , DEPTH (m) ").encode(),
    "comments and empty rows": ("# cruise 7\n" + CLEAN.replace("\n90", "\n\n,\n90")).encode(),
    "falling": b"day,depth (m)\n200,20.75\n90,-120.25\n0,80.5\n",
    "dates": b"day,depth (m)\n2021-01-01,80.5\n2021-04-01,-120.25\n2021-07-20,20.75\n",
    "pasted from a PDF": CLEAN.replace("-", "−").replace("depth (m)", "“depth (m)”").encode(),
}


def integral_of(table, end=200, rate="H"):
    return equations({"u": rate}, {"u": 0}, end, data={"H": table})


def from_file(path, **keys):
    return integral_of({"file": str(path), "column": "depth (m)", "coordinate": "day"} | keys)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_result(spelling, tmp_path):
    (tmp_path / "table.csv").write_bytes(SPELLINGS[spelling])
    assert float(run(from_file(tmp_path / "table.csv")).u[-1]) == pytest.approx(AREA, rel=1e-11)


@pytest.mark.parametrize(
    "text, keys, words",
    [
        (CLEAN.replace("-120.25", ""), {}, "line 3"),
        (CLEAN.replace("-120.25", "NA"), {}, "line 3"),
        (CLEAN, {"column": "depht (m)"}, r"Did you mean 'depth \(m\)'"),
        (CLEAN.replace("200,", "150,"), {}, "covers t = 0 to 150"),
        (CLEAN + "100,3\n300,3\n", {}, "turns back"),
    ],
)
def test_faults_are_named(text, keys, words, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(npz.InputError, match=words):
        run(from_file(tmp_path / "table.csv", **keys))


def test_netcdf_and_a_run_repeated_from_its_output_alone(tmp_path):
    xr.Dataset({"depth": ("day", [80.5, -120.25, 20.75])}, {"day": [0, 90, 200]}).to_netcdf(
        tmp_path / "in.nc"
    )
    first = npz.run(from_file(tmp_path / "in.nc", column="depth"), tmp_path / "out.nc")
    (tmp_path / "in.nc").unlink()
    assert float(first.u[-1]) == pytest.approx(AREA, rel=1e-11)
    assert (npz.run(tmp_path / "out.nc").u == first.u).all()


@pytest.mark.parametrize("interpolation, yearly", [("step", 2.5), ("linear", 2.05)])
def test_a_periodic_table_is_integrated_exactly(interpolation, yearly):
    table = {"points": [0, 0.1, 0.3], "values": [1, 5, 2], "period": 1, "interpolation": interpolation}
    assert float(run(integral_of(table, 50)).u[-1]) == pytest.approx(50 * yearly, rel=1e-11)


def test_a_periodic_cubic_and_its_slope():
    points = np.linspace(0, 2 * np.pi, 201)
    table = {"points": points, "values": np.sin(points).round(15), "period": "2*pi", "interpolation": "cubic"}
    for rate, exact in (("H", lambda t: 1 - np.cos(t)), ("slope(H)", np.sin)):
        result = run(integral_of(table, 9, rate))
        assert distance(result.u, exact(result.time)) < 1e-6


def test_profiles_along_x_and_s():
    ramp = {"points": [0, 4], "values": [1, 3]}
    spatial = run(
        equations(
            {"u": "H"}, {"u": "2*H"}, 1, data={"H": ramp | {"along": "x"}}, domain={"length": 4, "cells": 5}
        )
    )
    assert distance(spatial.u[-1], 3 * (1 + spatial.x / 2)) < 1e-12
    stage = {"rho": {"births": 0, "speed": 1, "maturity": 4}}
    staged = run(
        equations(
            {"u": "outflow(rho)"}, {"u": 0, "rho": "H"}, 5, data={"H": ramp | {"along": "s"}}, stages=stage
        )
    )
    assert float(staged.u[-1]) == pytest.approx(8, rel=1e-10)


def test_a_measured_kernel_equals_the_tent_that_it_traces(tmp_path):
    (tmp_path / "lags.csv").write_text("lag,weight\n2,0\n5,40\n8,0\n")
    measured = npz.load(
        "closed-npz",
        {"delays.recycling": {"kernel": "table", "file": str(tmp_path / "lags.csv")}, "N_T": 0.6},
    )
    tent = npz.load(measured, {"delays.recycling": {"kernel": "tent", "mean": 5, "half_width": 3}})
    assert distance(npz.run(measured).P, npz.run(tent).P) < 1e-9
    assert distance(npz.dispersion(measured).growth_rate, npz.dispersion(tent).growth_rate) < 1e-10


def test_an_origin_aligns_dated_tables_and_its_lack_is_reported(tmp_path):
    """Both tables hold the day of the year."""
    (tmp_path / "a.csv").write_text("date,v\n2021-01-01,0\n2021-12-31,364\n")
    dates = np.array(["2021-03-01", "2021-12-31"], "datetime64[ns]")
    xr.Dataset({"v": ("date", [59.0, 364.0])}, {"date": dates}).to_netcdf(
        tmp_path / "b.nc", engine="h5netcdf"
    )

    def difference(**keys):
        data = {
            name: {"file": str(tmp_path / file), "column": "v", "coordinate": "date"} | keys
            for name, file in (("A", "a.csv"), ("B", "b.nc"))
        }
        return run(equations({"u": "A", "v": "B"}, {"u": 0, "v": 0}, 10, data=data))

    aligned = difference(origin="2021-04-01")
    assert [float(aligned.u[-1]), float(aligned.v[-1])] == pytest.approx([950, 950])
    assert run(aligned).equals(aligned)
    with pytest.warns(UserWarning, match="shifted against each other"):
        difference()
    with pytest.raises(npz.InputError, match=r"origin.*must be a date"):
        difference(origin="spring")


def test_a_gap_matters_only_where_the_run_goes(tmp_path):
    (tmp_path / "table.csv").write_text(CLEAN + "250,NA\n300,10\n350,\n")
    short = npz.run(from_file(tmp_path / "table.csv"), tmp_path / "out.nc")
    assert float(short.u[-1]) == pytest.approx(AREA, rel=1e-11)
    assert npz.run(from_file(tmp_path / "table.csv"), tmp_path / "out.nc", resume=True).equals(short)
    with pytest.raises(npz.InputError, match=r'gap.*t = 250.*gaps = "bridge"'):
        npz.run(npz.load(short, {"time.end": 201}))
    longer = npz.load(short, {"time.end": 300, "data.H.gaps": "bridge"})
    assert float(npz.run(longer).u[-1]) == pytest.approx(AREA + 50 * 30.75, rel=1e-11)
    with pytest.raises(npz.InputError, match=r"t = 350.*No value lies beyond"):
        npz.run(npz.load(longer, {"time.end": 301}))


def loaded(table, **sections):
    return npz.load(equations({"u": 0}, {"u": 0}, 1, data={"H": table}, **sections))


def table_in(setup):
    return setup._problem.tables["H"]


def test_a_gap_comes_round_with_the_period():
    table = table_in(loaded({"points": [0, 1, 2, 3], "values": [np.nan, 1, 2, 3], "period": 4}))
    assert table([41, 43]).tolist() == [1, 3]
    for span in ([0, 1], [42, 43.5], [-4.5, -4.4]):
        with pytest.raises(npz.InputError, match="gap"):
            table(span)


TIMES, DEPTHS = np.array([0.0, 2, 3, 7]), np.array([5.0, 15, 25, 40])
MIXING = np.random.default_rng(1).uniform(1, 9, (4, 4)).round(3)


@pytest.mark.parametrize("layout", ["netcdf", "upwards", "text", "written in"])
def test_a_table_in_time_and_depth_is_bilinear(layout, tmp_path):
    keys = {"file": str(tmp_path / "in"), "column": "K", "coordinate": ["day", "depth"], "along": ["t", "z"]}
    data = xr.Dataset({"K": (("day", "depth"), MIXING)}, {"day": TIMES, "depth": DEPTHS})
    if layout == "netcdf":
        data.to_netcdf(keys["file"])
    elif layout == "upwards":  # also in centimetres and hours, on other axes, and with levels under the bed
        data = data.reindex(depth=[60, *DEPTHS[::-1]]).expand_dims("lat").transpose("depth", "lat", "day")
        data["depth"] = "depth", -100 * data.depth.values, {"positive": "up", "units": "cm"}
        data["day"] = "day", 24 * TIMES, {"units": "hours since 2001-01-01"}
        data.to_netcdf(keys["file"])
        del keys["coordinate"]
    elif layout == "text":
        data.to_dataframe().sample(frac=1, random_state=1).to_csv(keys["file"])
        keys |= {"coordinate": ["depth", "day"], "along": ["z", "t"]}
    else:
        keys = {"points": [DEPTHS, TIMES], "values": MIXING.T, "along": ["z", "t"]}
    setup = loaded(keys, domain={"length": [1, 1, 45], "cells": 2, "units": "m"})
    exact = RegularGridInterpolator((TIMES, DEPTHS), MIXING)
    t, z = np.linspace(0, 7, 15)[:, None], np.linspace(0, 47.5, 20)
    for table in map(table_in, (setup, npz.load(tomllib.loads(setup.run_file)))):
        assert (table.along, table.across, table.smoothness) == ("t", "z", 1)
        assert distance(table(t, False, z), exact((t, z.clip(5, 40)))) < 1e-13
        at_knots = exact((TIMES[:, None], z.clip(5, 40)))
        assert distance(table.profiles(z)[:, 0], at_knots[:-1]) < 1e-13
        slopes = np.diff(at_knots, axis=0) / np.diff(TIMES)[:, None]
        assert distance(table.profiles(z)[:, 1], slopes) < 1e-13
        assert distance(table(TIMES[:-1, None] + 0.5, True, z), slopes) < 1e-13
        with pytest.raises(npz.InputError, match="covers z = 5 to 40"):
            table.profiles(np.array([10, 55]))


@pytest.mark.parametrize("interpolation", ["step", "linear", "cubic"])
def test_each_level_is_a_periodic_table_in_time(interpolation):
    shared = {"period": 9, "interpolation": interpolation}
    whole = table_in(loaded(shared | {"points": [TIMES, DEPTHS], "values": MIXING, "along": ["t", "x"]}))
    level = table_in(loaded(shared | {"points": TIMES, "values": MIXING[:, 2]}))
    t = np.linspace(-10, 20, 61)
    assert distance(whole(t, False, 25), level(t)) < 1e-12


def test_casts_at_different_depths_need_bridging(tmp_path):
    (tmp_path / "casts.csv").write_text("t,z,v\n0,0,0\n0,10,10\n0,20,20\n2,0,4\n2,20,24\n2,30,34\n")
    keys = {"file": str(tmp_path / "casts.csv"), "column": "v", "coordinate": ["t", "z"], "along": ["t", "z"]}
    with pytest.raises(npz.InputError, match=r'\(t = 2, z = 10\).*gaps = "bridge"'):
        table_in(loaded(keys))(1, False, 5)
    table = table_in(loaded(keys | {"gaps": "bridge"}))
    assert table(1, False, [5, 20]).tolist() == [7, 22]
    with pytest.raises(npz.InputError, match=r"\(t = 0, z = 30\)"):
        table(1, False, 25)
