"""R's deSolve with the rates in C, so that no step calls an interpreter. R times its own calls."""

import atexit
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from .search import SelfTimed, Unavailable

_HERE = Path(__file__).parent
_TICK = 2e-3  # of R's clocks of user and system time, together


@cache
def _session():
    if not shutil.which("Rscript"):
        raise Unavailable("R is not installed (on Debian: apt install r-cran-desolve)")
    if subprocess.run(["Rscript", "-e", "library(deSolve)"], capture_output=True).returncode:
        raise Unavailable("R has no deSolve (on Debian: apt install r-cran-desolve)")
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    shutil.copy(_HERE / "rates.c", folder)
    (folder / "Makevars.user").write_text("CFLAGS = -O3 -march=native -ffast-math\n")
    built = subprocess.run(
        ["R", "CMD", "SHLIB", "-o", "rates.so", "rates.c", "-lm"],
        cwd=folder,
        env=os.environ | {"R_MAKEVARS_USER": str(folder / "Makevars.user")},
        capture_output=True,
        text=True,
    )
    if built.returncode:
        raise Unavailable(f"R cannot compile C here: {' '.join(built.stderr.split())}")
    command = ["Rscript", _HERE / "desolve.R", folder / "rates.so"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def desolve(system, rtol, floor, method, cells=None):
    session = _session()
    request = (system.name, method, system.end, system.band or 0, rtol, rtol * floor, *system.start(cells))

    def run():
        print(*request, file=session.stdin, flush=True)
        seconds, used, *state = map(float, session.stdout.readline().split())
        return SelfTimed(np.array(state)[system.judged], seconds, min(seconds, used + _TICK))

    return run
