"""Units of time, dates, and constants that are no numbers."""

import datetime
import shutil
from pathlib import Path

import cftime
import h5py
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from small_models import equations, run

import spatialnpz as npz
from spatialnpz._cli.main import main
from spatialnpz._files.datasets import open_output
from spatialnpz._solver.simulation import Simulation
from spatialnpz._storage import growing

STORED = Path(__file__).parents[1] / "data"
YEARS = STORED / "format-2-years.nc"  # u = t, halved every 0.73 years, saved every 0.1 up to 12
DATED = {"time.start": "2020-01-01"}


def ticking(end, **time):
    return equations({"u": 1}, {"u": 0}, end, time=time)


@pytest.mark.parametrize(
    "units, length",
    [("second", 366 * 86400), ("minutes", 366 * 1440), ("hour", 8784), ("day", 366), ("year", 366 / 365.25)],
)
def test_a_leap_year_in_each_unit_decodes_to_its_dates(units, length, tmp_path):
    model = ticking(datetime.date(2021, 1, 1), start="2020-01-01", save_from="2020-03-01T06:00", units=units)
    in_memory, from_file = run(model), npz.run(model, tmp_path / "out.nc")
    assert in_memory.identical(from_file)
    assert [float(in_memory.time[-1]), float(in_memory.u[-1])] == pytest.approx([length, length])
    for decoded in (xr.load_dataset(tmp_path / "out.nc"), xr.decode_cf(in_memory)):
        ends = decoded.time.dt.round("ms").values[[0, -1]]
        assert (ends == np.array(["2020-03-01T06:00", "2021-01-01"], "datetime64[ns]")).all()
        (axes,) = npz.plot(decoded).axes
        assert axes.get_xlabel() == f"time ({units.rstrip('s')}s since 2020-01-01)"
        assert axes.get_xlim()[1] == pytest.approx(length)


@pytest.mark.parametrize(
    "end, time, words",
    [
        ("2021-12-31", {}, "t = 0 needs one too"),
        ("2021-02-30", {"start": "2021-01-01"}, "is not a date"),
        ("31/12/2021", {"start": "2021-01-01"}, "is not a date"),
        ("2020-12-31", {"start": "2021-01-01"}, "before time.start = 2021-01-01"),
        (1, {"start": "2021-01-01", "units": 1}, "needs a unit"),
        (1, {"units": "month"}, "not an option"),
    ],
)
def test_faulty_times_are_named(end, time, words):
    with pytest.raises(npz.InputError, match=words):
        npz.load(ticking(end, **time))


def test_a_loaded_table_follows_a_new_start_or_unit(tmp_path):
    """The table holds the day of the month."""
    (tmp_path / "march.csv").write_text("date,v\n2021-03-01,1\n2021-03-31,31\n")
    table = {"file": str(tmp_path / "march.csv"), "column": "v", "coordinate": "date"}
    first = run(equations({"u": "H"}, {"u": 0}, 2, data={"H": table}))
    assert float(first.u[-1]) == pytest.approx(2 * 2)
    assert float(run(first, {"time.start": "2021-03-10"}).u[-1]) == pytest.approx(2 * 11)
    hourly = {"time.start": "2021-03-10T01:00+01:00", "time.units": "hour", "time.end": "2021-03-12"}
    assert float(run(first, hourly).u[-1]) == pytest.approx(48 * 11)


def test_a_dated_run_is_extended_but_not_moved(tmp_path, capsys):
    out, model = tmp_path / "out.nc", ticking("2021-01-11", start="2021-01-01", save_every=1)
    npz.run(model, out)
    for key, value in (("time.start", "2021-01-02"), ("time.units", "hour")):
        with pytest.raises(npz.InputError, match=f"cannot be resumed: {key} was"):
            npz.run(npz.load(model, {key: value}), out, resume=True)
    assert main(["run", str(out), "-o", str(out), "--resume", "--set", "time.end=2021-01-21"]) == 0
    assert "from 2021-01-01 to 2021-01-21" in "".join(capsys.readouterr())
    assert xr.load_dataset(out).u.sel(time="2021-01-21").item() == pytest.approx(20)


def stored_dates(path, name="time"):
    """Return the dates as a reader sees them who knows only `units` and `calendar`."""
    with h5py.File(path) as file:
        return cftime.num2date(file[name][()], file[name].attrs["units"], file[name].attrs["calendar"])


def assert_dated_from_2020(path, result):
    for name in ("time", "cut_time"):
        days = cftime.date2num(stored_dates(path, name), "days since 2020-01-01")
        np.testing.assert_allclose(days, 365.25 * result[name].values, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "units, date",
    [("second", (1, 1, 1, 0, 0, 2)), ("hour", (1, 1, 1, 2)), ("day", (1, 1, 3)), ("year", (3, 1, 1))],
)
def test_cftime_reads_the_nominal_date_and_xarray_leaves_t(units, date, tmp_path):
    out = tmp_path / "out.nc"
    result = npz.run(ticking(2, units=units, save_every=1), out)
    assert stored_dates(out)[-1].isoformat() == datetime.datetime(*date).isoformat()
    assert result.time.attrs == {"units": units, "long_name": "time"}
    assert result.time.values.tolist() == xr.load_dataset(out).time.values.tolist() == [0, 1, 2]


@pytest.mark.parametrize("reuse_from", [0, 2**60], ids=["drafts reused", "drafts copied"])
def test_dated_years_are_stored_as_days_and_come_back_to_the_last_bit(reuse_from, tmp_path, monkeypatch):
    monkeypatch.setattr(growing, "_REUSE_FROM_BYTES", reuse_from)
    monkeypatch.setattr(growing.GrowingFile, "due", True)  # a checkpoint after each batch
    out, setup = tmp_path / "out.nc", npz.load(YEARS, DATED)
    in_memory, advance = npz.run(setup), Simulation.advance

    def in_short_batches(self):
        self._w.record_capacity = 20
        return advance(self)

    monkeypatch.setattr(Simulation, "advance", in_short_batches)
    assert (in_memory.time.values * 365.25 / 365.25 != in_memory.time.values).any()
    xr.testing.assert_identical(npz.run(setup, out), in_memory)
    assert_dated_from_2020(out, in_memory)
    assert xr.load_dataset(out, engine="netcdf4").time.long_name == "time"
    assert in_memory.u.plot(ax=Figure().gca())[0].axes.get_xlabel().startswith("time in years")


def test_dated_years_with_an_event_that_never_happens(tmp_path):
    setup = npz.load(YEARS, DATED | {"events.cut.every": 100})
    result = npz.run(setup, tmp_path / "out.nc")
    assert result.identical(npz.run(setup)) and not result.cut_time.size
    assert xr.load_dataset(tmp_path / "out.nc", engine="netcdf4", decode_times=False).time[-1] == 12 * 365.25


@pytest.mark.slow
def test_a_sweep_in_dated_years_is_stored_as_days(tmp_path):
    out, setup, grid = tmp_path / "out.nc", npz.load(YEARS, DATED), {"initial.u": [0, 1]}
    in_memory = npz.sweep(setup, grid, jobs=1)
    xr.testing.assert_identical(npz.sweep(setup, grid, out, jobs=1), in_memory)
    assert in_memory.time[-1] == 12
    assert_dated_from_2020(out, in_memory)


def test_resuming_rewrites_the_dated_years_of_format_2_as_days(tmp_path, capsys):
    out = shutil.copy(STORED / "format-2-dated-years.nc", tmp_path)
    assert main(["run", out, "-o", out, "--resume", "--set", "time.end=16"]) == 0
    assert "from 2020-01-01 to 2036-01-01" in "".join(capsys.readouterr())
    extended = open_output(out)
    assert (extended.format_version, extended.time[-1]) == (3, 16)
    assert_dated_from_2020(out, extended)


@pytest.mark.parametrize("name", ["2-years", "3-years", "2-dated-years", "3-dated-years"])
def test_stored_years_are_plotted_and_continued_however_they_are_opened(name, tmp_path):
    path, copy, packed = STORED / f"format-{name}.nc", tmp_path / "copy.nc", tmp_path / "packed.nc"
    xr.load_dataset(path).isel(time=slice(5, None)).to_netcdf(copy)
    open_output(path).to_netcdf(packed)
    sources = [path, copy, packed, xr.load_dataset(path)]
    if name != "2-dated-years":  # its undecoded days carry no sign that they stand for years
        sources.append(xr.load_dataset(path, decode_times=False))
    for source in sources:
        assert npz.plot(source).axes[0].get_xlim()[1] == pytest.approx(12)
        setup = npz.load(path, {"initial": source, "time.end": 0.5})
        assert setup._problem.document["earlier"][0]["time"] == pytest.approx(12)
        assert npz.run(setup).u[-1] == pytest.approx(float(open_output(path).u[-1]) + 0.5)


@pytest.mark.parametrize("name", ["2-years", "3-years", "2-dated-years", "3-dated-years"])
def test_stored_years_serve_as_a_table(name):
    table = {"file": str(STORED / f"format-{name}.nc"), "column": "u"}
    result = run(equations({"v": "f"}, {"v": 0}, 0.5, data={"f": table}, time={"units": "year"}))
    assert result.v[-1] == pytest.approx(0.5**2 / 2)


@pytest.mark.parametrize("units, rate", [("hour", "hour-1"), ("1", "1"), ("day", "day-1")])
def test_analyses_are_labelled_in_the_unit(units, rate):
    model = equations({"u": "u*(1 - u)"}, {"u": 0.5}, 1, time={"units": units})
    assert npz.dispersion(model).growth_rate.units == npz.equilibria(model).frequency.units == rate
    assert run(model).time.units == units


@pytest.mark.parametrize(
    "rate", ["1e308*10*u", "u + sqrt(-1)", "exp(-u*(0/0))", "u*exp(a)", "1 - u*log(-a)/2"]
)
def test_a_constant_that_is_no_number_is_refused_on_loading(rate):
    with pytest.raises(npz.InputError, match=r"fields\.u\.rate.*must be a finite number"):
        npz.load(equations({"u": rate}, {"u": 1}, 1, parameters={"a": 1000}))


def test_an_infinity_that_does_no_harm_is_let_be():
    result = run(equations({"u": "1 - u/(1/a)"}, {"u": 0}, 2, parameters={"a": 0}))
    assert float(result.u[-1]) == pytest.approx(2)
