"""Each paper's script and notebook, at the reduced size."""

import runpy
from pathlib import Path

import pytest

PAPERS = runpy.run_path(str(Path(__file__).parent.parent / "runs" / "papers.py"))


@pytest.mark.parametrize("name", PAPERS["NAMES"])
def test_a_script_and_its_notebook_draw_the_gallerys_figures(name, tmp_path):
    PAPERS["reproduce"](name, tmp_path, "--quick")
    assert list((tmp_path / name).glob("*.nc"))
    assert list((tmp_path / name).glob("*.png"))
    for source in PAPERS["GALLERY"].values():
        assert not source.startswith(name) or (tmp_path / source).stat().st_size > 1000
