"""Print what the tests need, for pip: each library at its `oldest` allowed version, or at its `newest`."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
libraries = project["dependencies"] + extras["cluster"]
for requirement in libraries + extras["notebooks"] + extras["test"][1:]:  # the first is the package itself
    name, oldest = re.match(r"([\w-]+)(?:>=([\d.]+))?", requirement).groups()
    if sys.argv[1] == "newest":
        print(name)
    elif requirement not in libraries:
        print(requirement)
    elif oldest:
        print(f"{name}=={oldest}")
    else:
        raise SystemExit(f"{requirement} has no lower bound.")
