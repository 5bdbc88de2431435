"""Output files, before the IOOS Compliance Checker that the manual cites. It is in the extra `test-all`."""

import pytest
import xarray as xr
from small_models import equations

import spatialnpz as npz

pytestmark = pytest.mark.slow

CUT = equations({"u": 1}, {"u": 0}, 2, events={"cut": {"every": 0.73, "set": {"u": "u/2"}}})


@pytest.fixture(scope="module")
def objections():
    """Return a function that lists, by section of CF, what `-t cf:1.11 -c strict` finds in a file."""
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.load_all_available_checkers()

    def check(path):
        with suite.load_dataset(str(path)) as file:
            results, crashes = suite.run_all(file, ["cf:1.11"], skip_checks=[])["cf:1.11"]
        assert not crashes and len(results) > 10
        return {result.name: result.msgs for result in results if result.value[0] != result.value[1]}

    return check


@pytest.mark.parametrize("start", [{}, {"time.start": "2020-01-01"}], ids=["undated", "dated"])
@pytest.mark.parametrize("units", ["second", "minute", "hour", "day", "year"])
def test_a_run_in_each_unit_of_time_passes(units, start, objections, tmp_path):
    npz.run(npz.load(CUT, start | {"time.units": units}), tmp_path / "out.nc")
    assert objections(tmp_path / "out.nc") == {}


@pytest.mark.parametrize("model", ["gourley-ruan", "size-structured"])
def test_a_run_with_space_or_stages_passes(model, objections, tmp_path):
    npz.run(npz.load(model, {"time.end": 2}), tmp_path / "out.nc")
    assert objections(tmp_path / "out.nc") == {}


def test_a_column_is_warned_only_of_a_field_named_like_its_depth(objections, tmp_path):
    npz.run(npz.load("seasonal-column", {"time.end": 2}), tmp_path / "out.nc")
    [[warning]] = objections(tmp_path / "out.nc").values()
    assert warning.endswith("Duplicate variables named: z")


def test_a_sweep_is_warned_only_of_its_order_of_dimensions(objections, tmp_path):
    setup = npz.load(CUT, {"time.units": "year", "time.start": "2020-01-01"})
    npz.sweep(setup, {"initial.u": [0, 1]}, tmp_path / "out.nc", jobs=1)
    assert objections(tmp_path / "out.nc").keys() <= {"§2.4 Dimensions"}


def test_a_time_without_a_unit_is_objected_to(objections, tmp_path):
    npz.run(npz.load(CUT, {"time.units": "1"}), tmp_path / "out.nc")
    assert objections(tmp_path / "out.nc")


def test_cf_units_reads_years_without_a_start(tmp_path):
    cf_units = pytest.importorskip("cf_units")
    npz.run(npz.load(CUT, {"time.units": "year"}), tmp_path / "out.nc")
    time = xr.load_dataset(tmp_path / "out.nc").time
    assert cf_units.Unit(time.units, time.calendar).num2date(2).isoformat() == "0003-01-01T00:00:00"
