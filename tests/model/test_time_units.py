"""Units of time, dates, and constants that are no numbers."""

import datetime

import numpy as np
import pytest
import xarray as xr
from small_models import equations, run

import spatialnpz as npz
from spatialnpz._cli.main import main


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
