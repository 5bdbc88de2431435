import os
import subprocess
import sys

import pytest
from hypothesis import settings

# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Between them, these runs use each large part of the solver: well mixed, and in space.
WARM_UP = [
    [("closed-npz", {"delays.recycling.kernel": "discrete", "solver.method": m}) for m in ("adams", "bdf")]
    + [("size-structured", {}), ("banas", {"n": 3})],
    [(model, {"solver.method": m}) for model in ("gourley-ruan", "deep-maximum") for m in ("adams", "bdf")],
]


def pytest_sessionstart(session):
    """Compile the solver before the workers start, or each of them would compile it."""
    if getattr(session.config.option, "numprocesses", None) and not hasattr(session.config, "workerinput"):
        script = (
            "import spatialnpz as n\nfor model, keys in {}: n.run(n.load(model, keys | {{'time.end': 1}}))"
        )
        commands = [[sys.executable, "-W", "ignore", "-c", script.format(runs)] for runs in WARM_UP]
        for process in [subprocess.Popen(command) for command in commands]:
            process.wait()  # a failure is left for the tests to report


@pytest.fixture(autouse=True)
def within_bounds():
    """With SPATIALNPZ_CHECK_BOUNDS=1, a test fails on a violation that no call has raised."""
    yield
    if bounds := sys.modules.get("spatialnpz._solver.runtime.bounds_checks"):
        bounds.raise_if_violated()
