"""Run each paper's script and then its notebook, and bring the manual's tables and pictures up to date."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parent.parent
NAMES = sorted(notebook.stem for notebook in (ROOT / "postprocess").glob("*.ipynb"))
GALLERY = {
    "patchiness.png": "patchiness/map.png",
    "patchiness.gif": "patchiness/animation.gif",
    "oscillation.png": "gourley_ruan_2003/fig2-3.png",
    "kernels.png": "kloosterman_2014/fig11-13.png",
    "juveniles.png": "kloosterman_2016/fig5.png",
    "column.png": "seasonal_column/year.png",
    "invasion.png": "garvie_2007/invasion.png",
    "cycles.png": "edwards_2001/fig8.png",
}


def reproduce(name, output, *flags):
    """The datasets, figures and an executed copy of the notebook all go to output/name."""
    environment = os.environ | {"SPATIALNPZ_PAPERS": str(output), "OPENBLAS_NUM_THREADS": "1"}
    script = [sys.executable, ROOT / "runs" / f"{name}.py", "--output", output, *flags]
    subprocess.run(script, check=True, env=environment)
    notebook = nbformat.read(ROOT / "postprocess" / f"{name}.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": ROOT / "postprocess"}}).execute(env=environment)
    nbformat.write(notebook, output / name / f"{name}.ipynb")
    print(f"Wrote {output / name}", flush=True)


def update_manual(output):
    page = ROOT / "docs" / "validation.md"

    def table(match):
        return f"<!-- {match[1]} -->\n{(output / match[1] / 'numbers.md').read_text('utf-8')}<!-- end -->"

    page.write_text(
        re.sub(r"<!-- (\w+) -->.*?<!-- end -->", table, page.read_text("utf-8"), flags=re.S), "utf-8"
    )
    for name, source in GALLERY.items():
        shutil.copyfile(output / source, ROOT / "docs" / "images" / name)


if __name__ == "__main__":
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda name: reproduce(name, ROOT / "output"), NAMES))
    update_manual(ROOT / "output")
