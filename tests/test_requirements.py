"""Every library that the package imports is declared."""

import ast
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_imports_are_declared_with_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["cluster"]
    declared = {line.partition(">=")[0].lower().replace("-", "_") for line in wanted if ">=" in line}
    imported = set()
    for path in (ROOT / "spatialnpz").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
    libraries = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names - {"spatialnpz"}
    assert {name.lower() for name in libraries} <= declared
