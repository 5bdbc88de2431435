"""Every example in the manual runs, page by page, in an empty folder.

Blocks marked `sh` and `python` are run; `bash` marks a recipe that needs another machine or an
installation. A block whose first line is a comment with a file's name is saved under that name.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def script_of(page):
    lines = []
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if name := re.match(r"# ([\w-]+\.(?:toml|csv))\n", text):
            lines.append(f"open({name[1]!r}, 'w', encoding='utf-8').write({text!r})")
        elif language == "sh":
            lines.append(f"__import__('subprocess').run(['sh', '-ec', {text!r}], check=True)")
        elif language == "python":
            lines.append(text)
    return "\n".join(lines)


@pytest.mark.parametrize("page", [page for page in PAGES if script_of(page)], ids=lambda page: page.stem)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
