"""The variables in the dataset of `branch`, for equilibria, profiles, periodic orbits and patterns."""

from collections.abc import Iterable, Sized
from typing import Any

from spatialnpz._analysis.results import DURATION, FREQUENCY, LYAPUNOV, MODE, Variables
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.units import units_inverse

# Each variable's dimension, type, long name and units. `BranchTable` fills in what is in braces.
Schema = dict[str, tuple[str, type, str, str]]
EQUILIBRIA: Schema = {
    "branch": ("point", int, "number of the branch", "1"),
    "stable": ("point", bool, "whether every mode decays", "1"),
    "unstable_roots": ("point", int, "roots with a positive real part, over all wavenumbers", "1"),
    "kind": ("bifurcation", str, "kind of bifurcation", "1"),
    "value": ("bifurcation", float, "{parameter} at the bifurcation", "{units}"),
    "mode": ("bifurcation", int, MODE, "1"),
    "wavenumber": ("bifurcation", float, "wavenumber", "{per_length}"),
    "frequency": ("bifurcation", float, "angular frequency", FREQUENCY),
    "lyapunov": ("bifurcation", float, LYAPUNOV, "1"),
    "lyapunov_note": ("bifurcation", str, "why lyapunov is NaN", "1"),
    "at_point": ("bifurcation", int, "index of the bifurcation along point", "1"),
}
PROFILES: Schema = EQUILIBRIA | {
    "stable": ("point", bool, "whether every small perturbation decays", "1"),
    "unstable_roots": ("point", int, "roots with a positive real part", "1"),
}
ORBITS: Schema = {
    "orbit_value": ("orbit", float, "{parameter} on the orbit", "{units}"),
    "orbit_branch": ("orbit", int, "number of the family of orbits", "1"),
    "orbit_period": ("orbit", float, "period", DURATION),
    "orbit_stable": ("orbit", bool, "whether uniform perturbations of the orbit decay", "1"),
    "orbit_unsure": ("orbit", bool, "whether the multipliers are too inexact to tell stability", "1"),
    "orbit_kind": ("orbit", str, "bifurcation at this orbit, if any", "1"),
}
PATTERNS: Schema = {
    "pattern_value": ("pattern", float, "{parameter}", "{units}"),
    "pattern_kind": ("pattern", str, "kind of bifurcation, if any", "1"),
    "pattern_branch": ("pattern", int, "number of the branch of patterns", "1"),
    "pattern_stable": ("pattern", bool, "whether every small perturbation decays", "1"),
    "pattern_mode": ("pattern", int, "mode of the branch's Turing point", "1"),
}


class BranchTable(Variables):
    """A dataset under construction, in which the names and dimensions of a schema are reserved."""

    def __init__(self, schema: Schema, problem: Problem, parameter: str) -> None:
        super().__init__({*schema, *(dim for dim, *_ in schema.values())})
        units, per_length = problem.labels(parameter)["units"], units_inverse(problem.domain.units)
        self._schema, self._words = schema, {"parameter": parameter, "units": units, "per_length": per_length}

    def add_columns(self, **columns: Any) -> None:
        """Add variables of the schema, in the order given."""
        for name, values in columns.items():
            dim, kind, *labels = self._schema[name]
            self.add(name, dim, values, kind, *(label.format_map(self._words) for label in labels))


def branch_numbers(branches: Iterable[Sized]) -> list[int]:
    """Return the number of its branch for each point of the concatenated branches."""
    return [number for number, branch in enumerate(branches) for _ in range(len(branch))]
