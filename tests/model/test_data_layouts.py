"""Invented numbers in the layouts of instruments, archives and models. Each is read exactly, or refused."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import equations

import spatialnpz as npz

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BRIDGE = {"gaps": "bridge"}
CTD = """* Sea-Bird SBE19plus Data File:
** Station: 12
# name 0 = depSM: Depth [salt water, m]
# name 1 = flECO-AFL: Fluorescence, WET Labs ECO-AFL/FL [mg/m^3]
# span 0 =      0.000,      3.000
# bad_flag = -9.990e-29
*END*
      0.000     1.5000
      1.000     2.5000
      2.000 -9.990e-29
      3.000     0.5000
"""
SEABASS = """/begin_header
/missing=-999
/below_detection_limit=-111
/delimiter=space
/fields=date,time,depth,chl
/units=yyyymmdd,hh:mm:ss,m,mg/m^3
/end_header
20200228 06:00:00 5 1.5
20200229 06:00:00 5 2.5
20200229 18:00:00 5 -111
20200301 00:00:00 5 -999.0
20200302 06:00:00 5 0.5
"""
BUOY = """#YY  MM DD hh mm WSPD  WVHT
#yr  mo dy hr mn  m/s     m
2020 03 02 05 50  4.0   0.5
2020 03 01 05 50  5.0    MM
2020 02 29 05 50   MM   2.5
2020 02 28 05 50  6.0   1.5
"""
ARCHIVE = """/* DATA DESCRIPTION:
Coverage:\tLATITUDE: 54.1 * LONGITUDE: 7.9
Size:\t9 data points
*/
Event\tDate/Time\tDepth water [m]\tNO3 [µmol/l]
Quay 1\t2021-04-01T09:00\t\t1.5
Quay 2\t2021-04-02T09:00\t1\t2.5
Quay 3\t2021-04-03T09:00\t1\t<0.05
Quay 4\t2021-04-04T09:00\t\t0.5
"""


def rows(template, *first):
    return "".join(template.format(*parts) + "\n" for parts in zip(first, (1.5, 2.5, 0.5), strict=True))


def table_of(path, keys, **time):
    model = equations({"u": "H"}, {"u": 0}, 1, data={"H": {"file": str(path)} | keys})
    model["time"] |= time
    return npz.load(model)._problem.tables["H"]


def from_text(tmp_path, text, column, coordinate, **keys):
    (tmp_path / "table.txt").write_text(text, encoding="utf-8")
    return table_of(tmp_path / "table.txt", {"column": column, "coordinate": coordinate} | keys)


STAMPS = "2021-03-01 06:00", "2021-03-02 06:00", "2021-03-04 06:00"
# Each holds 1.5, 2.5 and 0.5 at 0, 1 and 3.
LAYOUTS = {
    "CTD by name": (CTD, "flECO-AFL", "depSM", BRIDGE),
    "CTD by number": (CTD, 2, 1, BRIDGE),
    "SeaBASS": (SEABASS, "chl", "date", BRIDGE),
    "buoy": (BUOY, "WVHT", {"date": ["YY", "MM", "DD", "hh", "mm"]}, BRIDGE),
    "archive": (ARCHIVE, "NO3 [µmol/l]", "Date/Time", BRIDGE),
    "tabs around names with numbers": ("site\tt\tv\n" + rows("St 12 B\t{}\t{}", 0, 1, 3), "v", "t", {}),
    "R": ('"t" "v" "site"\n' + rows('"{0}7" {0} {1} "a b"', 0, 1, 3), "v", "t", {}),
    "R with commas": ('"t","v"\n' + rows('"r{0}",{0},{1}', 0, 1, 3), "v", "t", {}),
    "units": ("t,v\nday,1e-3\n" + rows("{},{}", 0, 1, 3), "v", "t", {}),
    "units of time": ("t,v\nhours since 1990-01-01,1\n" + rows("{},{}", 48, 72, 120), "v", "t", {}),
    "a keyword": ("# columns: t, v\n" + rows("{} {}", 0, 1, 3), "v", "t", {}),
    "numbers as headings": ("t,5,10\n" + rows("{},9,{}", 0, 1, 3), "10", "t", {}),
    "a count, skipped": ("3 2\n" + rows("{} {}", 0, 1, 3), 2, 1, {"skip": 1}),
    "a declared code": ("# missing value: -5\n0,1.5\n1,2.5\n2,-5\n3,0.5\n", 2, 1, BRIDGE),
    "a count of gaps is no code": ("# missing values: 1\n" + rows("{},{}", 0, 1, 3), 2, 1, {}),
    "the user's codes": ("0,1.5\n1,2.5\n2,3\n2.5,x\n3,0.5\n", 2, 1, BRIDGE | {"missing": [3, "x"]}),
    "date and clock as one": (rows("{} {}", *STAMPS), 2, 1, {}),
    "date and clock as two": (rows("{} {}", *STAMPS), 3, 1, {}),
    "said to be two": (rows("{} {} 7", *STAMPS), 3, {"date": [1, 2]}, {}),
    "headed as two": ("date time v\n" + rows("{} {}", *STAMPS), "v", "date", {}),
    "slashes": (rows("{}   {}", *STAMPS).replace("-", "/"), 3, 1, {}),
    "day first": (rows("{},{}", "28/02/2021", "01/03/2021", "03/03/2021"), 2, 1, {}),
    "month first": (rows("{},{}", "2/28/2021 1:00 PM", "3/1/2021 13:00", "3/3/2021 1:00 PM"), 2, 1, {}),
    "named months": (rows("{},{}", "31-Dec-2020", "01-Jan-2021", "03-Jan-2021"), 2, 1, {}),
    "zones": (rows("{},{}", "2021-03-01T00:00Z", "2021-03-02T05:30+05:30", "2021-03-03T21:00-03"), 2, 1, {}),
    "packed": (rows("{},{}", 2020123118, 2021010118, 2021010318), 2, 1, {}),
    "day of year": (
        "y,doy,v\n" + rows("{},{}", "2020,366", "2021,1", "2021,3"),
        "v",
        {"date": ["y", "doy"]},
        {},
    ),
    "sunrise is no clock": ("d,sunrise,v\n" + rows("2021-03-1{0},06:1{0},{1}", 0, 1, 3), "v", "d", {}),
    "where": (
        "s,z,t,v\n" + rows("A,5.0,{0},{1}\nA,50,{0},9\nAB,5,{0},9", 0, 1, 3),
        "v",
        "t",
        {"where": {"s": "A", "z": 5}},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_rows(layout, tmp_path):
    text, column, coordinate, keys = LAYOUTS[layout]
    table = from_text(tmp_path, text, column, coordinate, **keys)
    assert table.knots.tolist() == [0, 1, 3]
    assert table([0, 1, 2, 3]).tolist() == [1.5, 2.5, 1.5, 0.5]


@pytest.mark.parametrize(
    "text, column, coordinate, words",
    [
        (CTD, 2, 1, r"t = 2 \(line 10: -9.990e-29\).*gaps = \"bridge\""),
        (SEABASS, "chl", "date", "line 10: -111.*line 11: -999.0"),
        ("0,1\n1,-9999\n3,2\n", 2, 1, r"customary code, unless missing = \[\]"),
        ("0,1\nNA,5\n3,2\n", 2, 1, "coordinate has a gap.*line 2"),
        ("2021-03-01 00:00:00 3 2\n0 1 5\n1 2 5\n3 3 5\n", 2, [0, 3], "skip = 1"),
        ("3,2\n0,1,5\n1,2,5\n3,3,5\n", 2, [0, 3], "skip = 1"),
        (",5,10\n0,1,5\n1,2,5\n3,3,5\n", 2, [0, 3], "skip = 1"),
        ("t\tv\tnote\n1\t0\t6\ta\n2\t3\t7\tb\n", "v", "t", "one cell short"),
        ("site v note\nA 1 ok\nSt 12 2 ok\nB 3 ok\n", "v", [0, 3], "line 3 has 4 cells"),
        ("t,v\n-,-\n0,1\n3,2\n", "v", [0, 3], "row of units or a gap"),
        ("t,v\n0,about 1\n1,2\n3,2\n", 2, [0, 3], "line 2.*not a number"),
        ("t,v\n0,\n3,NA\n", "v", "t", "nothing but gaps"),
        ("t,v\n1,80,5\n2,70,5\n3,60,5\n", "v", "t", "decimal commas"),
        ("01/02/2021,1\n01/03/2021,2\n", 2, 1, "day and month are in doubt"),
        ("d,v\n2021-02-28,1\n2021-02-30,2\n", "v", "d", "line 3.*not a date"),
        ("d,Hour,v\n2021-03-01,0,1\n2021-03-01,12,2\n2021-03-04,0,3\n", "v", "d", r"date = \['d', 'Hour'\]"),
        ("y,m,d,v\n2021,2,28,1\n2021,2,29,2\n", "v", {"date": ["y", "m", "d"]}, "line 3.*no date"),
    ],
)
def test_what_is_missing_or_in_doubt_is_refused(text, column, coordinate, words, tmp_path):
    with pytest.raises(npz.InputError, match=words):
        from_text(tmp_path, text, column, coordinate)([0, 3])


def test_a_word_for_a_gap_counts_as_a_row_at_either_end(tmp_path):
    assert from_text(tmp_path, "v\nx\n1\n2\nx\n", "v", [0, 3], missing="x").knots.tolist() == [1, 2]


def test_a_guess_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="one cell short"):
        assert from_text(tmp_path, "t v\n1 0 6\n2 3 7\n", "v", "t")(3) == 7
    with pytest.warns(UserWarning, match=r"date = \[1, 2\]"):
        assert from_text(tmp_path, rows("{} 7 {}", *STAMPS), 3, 1)(3) == 0.5


@pytest.mark.parametrize(
    "values, named",
    [
        ([1.2, 99, 2.4], True),
        ([310, 999, 20], True),
        ([0.2, -9, 6.5], True),
        ([-4, -9, 2], False),
        ([80, 99, 60], False),
    ],
)
def test_a_possible_code_is_named_only_far_from_its_neighbours(values, named, tmp_path):
    text = "".join(f"{day},{value}\n" for day, value in enumerate(values))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert from_text(tmp_path, text, 2, 1)(1) == values[1]
    assert [str(values[1]) in str(warning.message) for warning in said] == [True] * named
    assert from_text(tmp_path, text, 2, 1, missing=[])(1) == values[1]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 10**5), min_size=2, max_size=6),
    st.sampled_from(["%Y-%m-%dT%H:%M", "%Y/%m/%d,%H:%M:%S", "%Y%m%d,%H:%M", "%Y%m%d%H%M", "%d %b %Y %H:%M"]),
    st.sampled_from(",;\t"),
    st.sampled_from(["", "St 7", "NA", "3"]),
)
def test_columns_never_shift_and_dates_keep_their_minutes(tmp_path_factory, steps, form, delimiter, other):
    minutes = np.cumsum([0, *steps])
    lines = ["a,date,time,b,v" if "," in form else "a,date,b,v"]
    for row, minute in enumerate(minutes.tolist()):
        date = datetime(2019, 12, 30, 7) + timedelta(minutes=minute)
        lines.append(f"{other},{date:{form}},{other if row % 2 else 4},{row}.25")
    table = from_text(tmp_path_factory.mktemp("dates"), "\n".join(lines).replace(",", delimiter), "v", "date")
    assert table.knots * 1440 == pytest.approx(minutes)
    assert table(table.knots) == pytest.approx(np.arange(len(minutes)) + 0.25)


def netcdf(tmp_path, times, values=(1.5, 2.5, 0.5), **labels):
    data = xr.Dataset({"v": ("time", np.array(values))}, {"time": ("time", times, labels)})
    data.to_netcdf(tmp_path / "in.nc", engine="h5netcdf", encoding={"v": {"_FillValue": None}})
    return tmp_path / "in.nc"


@pytest.mark.parametrize(
    "units, calendar, first, step",
    [
        ("hours after 2021-03-01 00:00:00", "standard", 0, 24),
        ("seconds since 2021-03-01 02:00:00 +02:00", "standard", 0, 86400),
        ("days since 2000-01-01", "noleap", 21 * 365 + 59, 1),
        ("days since 0001-01-01", "360_day", 2020 * 360 + 60, 1),
        ("hours since 1-1-1 00:00:0.0", "standard", 24 * (datetime(2021, 3, 1).toordinal() + 1), 24),
    ],
)
def test_model_calendars_are_aligned_to_the_start(units, calendar, first, step, tmp_path):
    path = netcdf(tmp_path, first + step * np.array([0.0, 1, 3]), units=units, calendar=calendar)
    assert table_of(path, {"column": "v"}).knots.tolist() == [0, 1, 3]
    assert table_of(path, {"column": "v"}, start="2021-03-02", units="hour").knots.tolist() == [-24, 0, 48]


def test_calendars_that_part_are_reported_and_a_climatology_keeps_its_season(tmp_path):
    path = netcdf(tmp_path, [0, 59, 300], units="days since 2020-01-01", calendar="noleap")
    with pytest.warns(UserWarning, match=r"noleap.*1 day ahead"):
        table_of(path, {"column": "v"}, start="2020-01-01", end=100)
    path = netcdf(tmp_path, [14, 104, 300], units="days since 0000-01-01")
    assert table_of(path, {"column": "v", "period": 365}, start="2021-01-15")(0) == 1.5


@pytest.mark.parametrize("units", ["months since 2000-01-01", "fortnights", "day as %Y%m%d.%f", "m"])
def test_unknown_units_are_never_days(units, tmp_path):
    with pytest.raises(npz.InputError, match="no known and fixed number of days"):
        table_of(netcdf(tmp_path, [0, 1, 3], units=units), {"column": "v"})


@pytest.mark.parametrize("fill", [np.float32(9.96921e36), np.int16(-32767), np.uint16(65535)])
def test_values_never_written_are_gaps(fill, tmp_path):
    path = netcdf(tmp_path, [0, 1, 3], np.array([0, fill, 0], type(fill)))
    with pytest.raises(npz.InputError, match=r"gap.*index 1"):
        table_of(path, {"column": "v"})([0, 3])


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_where_selects_along_dimensions(engine, tmp_path):
    values = np.arange(24.0).reshape(2, 2, 2, 3)
    coordinates = {"site": ["A", "Bay"], "depth": np.float32([0.1, 5.1]), "t": [0, 1, 3]}
    xr.Dataset({"v": (("site", "depth", "run", "t"), values)}, coordinates).to_netcdf(
        tmp_path / "in.nc", engine=engine
    )

    def picked(**where):
        return table_of(tmp_path / "in.nc", {"column": "v", "where": where})([0, 1, 3])

    assert (picked(site="Bay", depth=5.1, run=0) == values[1, 1, 0]).all()
    with pytest.raises(npz.InputError, match=r"nearest is 5\.1"):
        picked(site="A", depth=5, run=0)
    with pytest.raises(npz.InputError, match="Pick along the others with `where`"):
        picked(site="A")
