"""References and the peers' settings, kept between runs. Nothing of the product's is kept."""

import hashlib
import json
import re
from functools import cache
from importlib.metadata import version
from pathlib import Path

FOLDER = Path("output/benchmarks")
PACKAGES = ("numba", "numpy", "scipy", "exponax", "fipy", "jitcdde", "py-pde", "scikit-sundae")
_SOURCES = ("contest.py", "desolve.R", "peers_*.py", "rates.*", "search.py", "workloads.py")


@cache
def _fingerprint():
    """Of all that decides what is kept."""
    files = sorted(file for pattern in _SOURCES for file in Path(__file__).parent.glob(pattern))
    parts = [*(file.read_text(encoding="utf-8") for file in files), *map(version, PACKAGES)]
    return hashlib.sha256("".join(parts).encode()).hexdigest()


def remembered(name, problem, compute):
    """What `compute` gave, if that was for the same `problem` (any text), code and packages."""
    path = FOLDER / "remembered" / f"{re.sub(r'[^a-z0-9]+', '-', name.lower())}.json"
    key = hashlib.sha256((_fingerprint() + problem).encode()).hexdigest()
    if path.exists() and (kept := json.loads(path.read_text()))["key"] == key:
        return kept["value"]
    value = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(json.dumps({"key": key, "value": value}))
    path.with_suffix(".part").replace(path)
    return value
