import os
import sys

import pytest
from hypothesis import settings

# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def within_bounds():
    """With SPATIALNPZ_CHECK_BOUNDS=1, a test fails on a violation that no call has raised."""
    yield
    if bounds := sys.modules.get("spatialnpz._solver.runtime.bounds_checks"):
        bounds.raise_if_violated()
