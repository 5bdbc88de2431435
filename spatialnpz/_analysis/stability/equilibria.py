"""Uniform equilibria and their stability."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from spatialnpz._analysis.results import FREQUENCY, labelled, steady_quantities
from spatialnpz._analysis.spectrum.linearisation import Linearisation
from spatialnpz._analysis.spectrum.rightmost_roots import Spectrum, find_roots
from spatialnpz._analysis.spectrum.wavenumbers import stable_beyond, survey
from spatialnpz._analysis.uniform import require_uniform
from spatialnpz._equilibria.crowded import WHICH, is_crowded, search_of
from spatialnpz._equilibria.descent import Flows
from spatialnpz._equilibria.equilibrium_equations import steady_of
from spatialnpz._equilibria.findings import MOST_ALIKE, Equilibrium
from spatialnpz._equilibria.reference import THOROUGH_STARTS
from spatialnpz._errors import ComputationError
from spatialnpz._files.format import COMPLETE, FAILED
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.setup import Source, problem_of
from spatialnpz._storage.attributes import warn
from spatialnpz._storage.dataset_layout import Variables, unused_name


def _all_equilibria(problem: Problem) -> tuple[list[Equilibrium], bool]:
    """Return the equilibria, those with most non-zero fields first, and whether the list was cut short."""
    with problem.blame():
        search = search_of(problem, problem.parameters, THOROUGH_STARTS)
        [found] = search.everything()
        search.scan()
    return sorted(found, key=lambda one: (-np.count_nonzero(one.state), tuple(one.state))), search.is_full


def branch_point_warning(noun: str, spectra: Sequence[Spectrum | None]) -> list[str]:
    """Return a warning, in a list, if some spectra have no root right of a branch point, else []."""
    rootless = {i: s.min_real for i, s in enumerate(spectra) if s and not len(s.roots)}
    rootless = {index: real for index, real in rootless.items() if real > -math.inf}
    if not rootless:
        return []
    listed = ", ".join(f"{index} ({real:.6g})" for index, real in list(rootless.items())[:8])
    return [
        f"No root lies right of the branch point of a gamma kernel whose shape is not whole, for {noun} "
        f"{listed}{', ...' * (len(rootless) > 8)}. Perturbations decay as a power of time times the "
        "exponential of that rate, and growth_rate is NaN."
    ]


def fold_warning(subject: str, problem: Problem, state: np.ndarray) -> list[str]:
    """Return a warning, in a list, if the Jacobian at this equilibrium is nearly singular, else []."""
    if not Flows(steady_of(problem), problem.parameters, state < 0).is_degenerate(state, problem.parameters):
        return []
    return [f"{subject} lies at a fold, or so near one that rounding may decide its stability."]


def equilibria(setup: Source) -> xr.Dataset:
    """Every uniform equilibrium, those with extinct species too, the fullest first.

    Only a field that has `signed = true`, or starts below 0, is sought on both sides of 0.

    Parameters
    ----------
    setup : Setup, str, path, dict or Dataset
        Anything that `load` takes.

    Returns
    -------
    xarray.Dataset
        Along `equilibrium`, each field and `stable`: whether every small perturbation decays, on a
        domain in every mode. `growth_rate`, `frequency` and `unstable_roots` are those of the uniform mode.

    Raises
    ------
    InputError
        If the setup is at fault, or the model is forced in time or space.
    ComputationError
        If the roots of an equilibrium cannot be found. The dataset is its `partial`.

    Examples
    --------
    >>> equilibria("closed-npz")[["P", "Z", "stable"]].to_dataframe()
    """
    problem = require_uniform(problem_of(setup))
    found, is_cut_short = _all_equilibria(problem)
    advice = "If the model keeps a total constant, declare it in [conserved]."
    continua = [index for index, one in enumerate(found) if not one.isolated]
    doubts = [f"Equilibrium {index} is one of a continuum. {advice}" for index in continua]
    if is_crowded(problem):
        doubts.append(f"There are too many classes to list every community. These equilibria are {WHICH}.")
    if is_cut_short:
        doubts.append(
            f"The search stopped at {MOST_ALIKE} equilibria with the same fields alive. There may be more."
        )
    spectra: list[Spectrum | None] = [None] * len(found)
    failures = []
    stable = np.zeros(len(found), bool)
    for index, one in enumerate(found):
        linearisation = Linearisation(problem, one.state)
        if not linearisation.steady.is_smooth(one.state, problem.parameters):
            doubts.append(
                f"The rates have no derivative at equilibrium {index}, which is not counted as stable."
            )
            continue
        try:
            spectra[index] = spectrum = find_roots(linearisation.mode())
        except ComputationError as error:
            failures.append(f"The stability of equilibrium {index} is unknown. {error}")
            continue
        doubts += fold_warning(f"Equilibrium {index}", problem, one.state) if one.isolated else []
        stable[index] = spectrum.stable
        if spectrum.stable and problem.domain.axes:
            others = survey(linearisation, problem.domain, stable_beyond(linearisation))
            stable[index] = others.stable is not False
            doubts += [f"Equilibrium {index}: {doubt}" for doubt in others.doubts]
    doubts += branch_point_warning("equilibrium", spectra)
    message = " ".join(failures[:3])
    data = _variables(problem, found, spectra, stable).dataset()
    fields = " ".join(field.name for field in steady_of(problem).fields)
    status = FAILED + message if failures else COMPLETE
    data = labelled(data, problem, "equilibria", status, doubts, fields=fields)
    if failures:
        raise ComputationError(message, data)
    warn(doubts)
    return data


def _variables(
    problem: Problem, found: list[Equilibrium], spectra: list[Spectrum | None], stable: np.ndarray
) -> Variables:
    """Return the dataset's variables. If a field has the name of another variable, the other is renamed."""
    states = np.reshape([one.state for one in found], (len(found), len(steady_of(problem).names)))
    table, quantities = Variables(), steady_quantities(problem, states)
    dim = unused_name("equilibrium", {name for name, _, _ in quantities})
    for name, values, labels in quantities:
        table.add_users(name, dim, values, labels)
    roots = np.array([one.rightmost if one else complex(math.nan, math.nan) for one in spectra], complex)
    counts = [one.unstable if one else -1 for one in spectra]
    table.add(dim, dim, range(len(found)), int, "equilibrium")
    table.add("stable", dim, stable, bool, "whether every small perturbation decays")
    table.add("growth_rate", dim, roots.real, float, "growth rate of the uniform mode", FREQUENCY)
    table.add("frequency", dim, roots.imag, float, "angular frequency of the uniform mode", FREQUENCY)
    meaning = "number of roots of the uniform mode with a positive real part"
    table.add("unstable_roots", dim, counts, int, meaning)
    return table
