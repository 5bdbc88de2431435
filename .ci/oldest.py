"""Print, as constraints for pip, the oldest version of each library that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["cluster"]:
    bounded = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if not bounded:
        raise SystemExit(f"{requirement} has no lower bound.")
    print(f"{bounded[1]}=={bounded[2]}")
