"""Every example in the manual runs, page by page, in an empty folder.

Blocks marked `sh` and `python` are run; `bash` marks a recipe that needs another machine or an
installation. A block whose first line is a comment with a file's name is saved under that name.
A page must draw each picture that it shows from docs/images/examples. `make pictures` keeps what they draw.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PICTURES = ROOT / "docs" / "images" / "examples"
# A page's commands share one process, since starting Python takes longer than most of them do. These pages
# show the installed command, and work that passes from one process to another.
IN_A_SHELL = {"README", "commands", "long-runs"}
FIRST_READ = {"README", "tutorial"}  # the others are left to `make test-all`


def pictures_of(page):
    return re.findall(r"images/examples/([\w-]+\.png)", page.read_text("utf-8"))


def script_of(page):
    lines = []
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if name := re.match(r"# ([\w-]+\.(?:toml|csv))\n", text):
            lines.append(f"open({name[1]!r}, 'w', encoding='utf-8').write({text!r})")
        elif language == "sh" and page.stem not in IN_A_SHELL:
            lines.append("from spatialnpz._cli.main import main")
            lines += [f"assert main({shlex.split(line, True)[1:]}) == 0" for line in text.splitlines()]
        elif language == "sh":
            lines.append(f"__import__('subprocess').run(['sh', '-ec', {text!r}], check=True)")
        elif language == "python":
            lines.append(text)
    return "\n".join(lines)


def check_what_the_gallery_says(folder, printed):
    chemostat, canal, patches, sizes = (
        xr.load_dataset(folder / f"{name}.nc") for name in ("chemostat", "canal", "patches", "sizes")
    )
    lead = (chemostat.gleaner - chemostat.opportunist).sel(time=[29, 100], method="nearest")
    assert lead[0] > 0 > lead[1]
    invaded = canal.P.integrate("x").interp(time=[70, 80])
    assert float(invaded[1] - invaded[0]) / 10 == pytest.approx(2, rel=0.03)
    assert patches.P.isel(time=-1).std() > 10 * patches.P.isel(time=0).std()
    assert (np.diff((sizes.P.interp(time=[100, 300, 1000]) > 0.01).sum("i")) > 0).all()
    hopf = re.search(r"hopf\D+([\d.]+)", printed, re.IGNORECASE)
    assert float(hopf[1]) == pytest.approx(np.pi / 2 / 0.2, rel=1e-4)
    folds = [float(value) for value in re.findall(r"fold\D+(0\.\d+)", printed)]
    assert sorted(folds) == pytest.approx([0.165, 0.305], abs=0.0005)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page.stem in FIRST_READ else pytest.mark.slow)
        for page in PAGES
        if script_of(page)
    ],
)
def test_examples_run_without_warnings(page, tmp_path):
    shutil.copytree(ROOT / "runs", tmp_path / "runs")
    (tmp_path / "examples.py").write_text(script_of(page), "utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "examples.py"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower()
    if page.stem == "gallery":
        check_what_the_gallery_says(tmp_path, done.stdout)
    for name in pictures_of(page):
        assert (tmp_path / name).exists()
        if os.environ.get("SPATIALNPZ_KEEP_PICTURES"):
            shutil.copyfile(tmp_path / name, PICTURES / name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_site_and_the_readme_list_every_page():
    navigation = (ROOT / "docs" / "index.md").read_text("utf-8").splitlines()
    readme = (ROOT / "README.md").read_text("utf-8")
    for name in {page.stem for page in PAGES} - {"README", "index"}:
        assert name in navigation
        assert f"(docs/{name}.md)" in readme
