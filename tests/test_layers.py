"""The order of the package's layers, and the size of its folders."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import spatialnpz

ROOT = Path(spatialnpz.__file__).parent
# From the top down. A module belongs to the longest name that it starts with.
LAYERS = """
    __main__ _cli __init__ _plots _sweep _run
    _analysis.branches _analysis.profiles _analysis.orbits _analysis.charts _analysis.stability
    _analysis.bifurcations _analysis _analysis.profiles.local_equations _analysis.spectrum
    _storage
    _solver _solver.events
    _solver.space _solver.instability _solver.setup _solver.bdf _solver.adams
    _solver.core _solver.memory _solver.layout _solver.runtime
    _equilibria
    _model.runfile _model _model.datafiles _model.expressions
    _files _numerics _progress _limits _resources _errors _version
"""


def modules():
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.rglob("*.py")
    }


def import_graph():
    """What each module imports from the package, also inside functions and for annotations."""
    known = modules()
    graph = {name: set() for name in known}
    for name, path in known.items():
        package = ".".join(path.relative_to(ROOT.parent).parent.parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                targets = [f"{source}.{alias.name}" for alias in node.names]
            else:
                targets = [f"{alias.name}.*" for alias in node.names] if isinstance(node, ast.Import) else []
            for target in (t.removeprefix("spatialnpz.") for t in targets if t.startswith("spatialnpz.")):
                graph[name].add(target if target in known else target.rpartition(".")[0] or "__init__")
    return graph


def depth(module):
    layers = LAYERS.split()
    return layers.index(max((name for name in layers if f"{module}.".startswith(f"{name}.")), key=len))


def test_imports_point_downwards():
    graph = import_graph()
    assert "_equilibria.reference" in graph["_solver.setup.start"]  # one that is inside a function
    assert [(name, used) for name in graph for used in graph[name] if depth(used) < depth(name)] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = import_graph()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_no_folder_is_crowded():
    counts = Counter(path.parent for path in modules().values() if path.name != "__init__.py")
    assert {folder: count for folder, count in counts.items() if count > 15} == {}


def test_no_two_files_have_one_name():
    counts = Counter(path.name for path in modules().values() if path.name != "__init__.py")
    assert [name for name, count in counts.items() if count > 1] == []
