"""The steady profile nearest to where a run goes, and its stability."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialnpz._analysis.results import FREQUENCY, Variables, finished, steady_quantities
from spatialnpz._analysis.uniform import has_uniform_state
from spatialnpz._equilibria.equilibrium_equations import steady_of
from spatialnpz._errors import ComputationError
from spatialnpz._model.expressions.graph import Evaluator, evaluate, substitute
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.setup import Source, problem_of
from spatialnpz._numerics.blas_threads import one_thread
from spatialnpz._solver.setup.start import ambient_values

from .local_equations import refuse_unsteady, steady_outputs
from .pencil_roots import NEUTRAL, rightmost
from .profile_variables import add_axes, add_profile, dataset_of
from .pseudo_transient import ProfileModel, RunSamples, sample_run
from .steady_equations import without_roundoff
from .transport_jacobian import grid_warning
from .uniform_state import nearest_equilibrium, rightmost_mode

_FIXED = ("stable", "growth_rate", "frequency")
_FLAT = 1e-6  # a run has become uniform if it varies in space by less than this fraction of each field
_NO_ROOT = complex(math.nan, math.nan)
_NO_DERIVATIVE = "The rates have no derivative at this state, which is not counted as stable."


@dataclass(frozen=True)
class _State:
    """A steady state's `values` in each cell, by name, with its rightmost `root` and any warnings."""

    values: dict[str, np.ndarray]
    root: complex
    stable: bool
    doubts: list[str]
    labels: dict[str, dict[str, str]]


def steady(setup: Source) -> xr.Dataset:
    """The steady profile nearest to where the run goes, stable or not.

    The model is run to `time.end`, and the search starts from its mean over the later half. A closed
    system keeps the stock that it starts with.

    Parameters
    ----------
    setup : Setup, str, path, dict or Dataset
        Anything that `load` takes.

    Returns
    -------
    xarray.Dataset
        Each field on the axes of space, `stable`, and the `growth_rate` and angular `frequency` of the
        rightmost root.

    Raises
    ------
    InputError
        If the setup is at fault, or the model is forced in time.
    ComputationError
        If the run fails, or no steady state is found near it.

    Warns
    -----
    AccuracyWarning
        If the grid is too coarse, or a root may lie further right than the one given.

    Examples
    --------
    >>> float(steady("closed-npz").growth_rate)
    """
    problem = problem_of(setup)
    with problem.blame(), np.errstate(all="ignore"), one_thread():
        refuse_unsteady(problem)
        samples = sample_run(problem)
        state = _search(problem, samples)
    table = Variables(_FIXED)
    axes = add_axes(table, problem, state.values)
    names = {
        name: add_profile(table, problem, axes, name, (), values, labels=state.labels.get(name))
        for name, values in state.values.items()
    }
    table.add("stable", (), state.stable, bool, "whether every small perturbation decays")
    table.add("growth_rate", (), state.root.real, float, "real part of the rightmost root", FREQUENCY)
    table.add("frequency", (), state.root.imag, float, "angular frequency of the rightmost root", FREQUENCY)
    fields = " ".join(names[field.name] for field in problem.equations.fields if field.name in names)
    return finished(dataset_of(table), problem, "steady", [], state.doubts, fields=fields)


def _search(problem: Problem, samples: RunSamples) -> _State:
    """Find the steady state. A uniform one is analysed by modes, which allows stages and any size of grid."""
    equations = problem.equations
    is_flat = all(
        np.ptp(late[-1]) <= _FLAT * max(np.abs(late).max(), np.abs(samples.start[name]).max())
        for name, late in samples.late.items()
    )
    searches = [_find_profile] * (not equations.stages)
    if has_uniform_state(problem):
        searches.insert(0 if is_flat else 1, _find_uniform)
    for search in searches:
        if state := search(problem, samples):
            if search is _find_uniform and not is_flat:
                state.doubts.append(
                    "The run is not uniform, but no steady pattern was found near it. This is the nearest "
                    "uniform state."
                )
            return state
    raise ComputationError(
        "No steady state was found near where the run goes. There may be none, as when a field grows without "
        "end, or a continuum of them. Otherwise try a later time.end, or a start nearer to it."
    )


def _root_doubts(root: complex, verified: bool) -> list[str]:
    if math.isnan(root.real):
        return ["No root was found, so growth_rate is NaN and the state is not counted as stable."]
    doubt = "The roots could not be counted, so one may lie further right than growth_rate says."
    return [] if verified else [doubt]


def _find_uniform(problem: Problem, samples: RunSamples) -> _State | None:
    """Return the uniform equilibrium nearest to the run, with its stability over all modes, or None."""
    if not (found := nearest_equilibrium(problem, samples)):
        return None
    problem, state = found
    equations, quantities = steady_of(problem), steady_quantities(problem, state)
    values = {name: value[None] for name, value, _ in quantities}
    labels = {name: own for name, _, own in quantities}
    for name, output in steady_outputs(problem, equations.fields).items():
        output = substitute(output, {k: v for k, v in equations.memories.items() if k not in equations.names})
        known = ambient_values(problem, output.names) | dict(zip(equations.names, state, strict=True))
        values[name] = np.atleast_1d(evaluate(output, known) if output.names <= known.keys() else np.nan)
    if not equations.is_smooth(state, problem.parameters):
        return _State(values, _NO_ROOT, False, [_NO_DERIVATIVE], labels)
    root, verified, stable = rightmost_mode(problem, state)
    return _State(values, root, stable and not math.isnan(root.real), _root_doubts(root, verified), labels)


def _find_profile(problem: Problem, samples: RunSamples) -> _State | None:
    """Return the steady profile found from the run's late mean, with its stability, or None."""
    model = ProfileModel(problem, samples)
    rows, equations = model.rows, model.equations_at(problem)
    means = {name: late.mean(axis=0) for name, late in samples.late.items()}
    if (y := model.find_steady(equations, means, samples.span)) is None:
        return None
    sizes = model.sizes(y)
    pencil, y = equations.pencil(y, sizes), without_roundoff(rows, y, sizes)
    values = {field.name: row for field, row in zip(rows.fields, y, strict=False)}
    values |= zip(rows.outputs, equations.evaluated(Evaluator(list(rows.outputs.values())), y), strict=True)
    _, coarse = grid_warning(equations.transport, rows, y, sizes)
    doubts = [coarse] if coarse else []
    if not pencil:
        return _State(values, _NO_ROOT, False, [*doubts, _NO_DERIVATIVE], {})
    root, verified = rightmost(pencil)
    if is_neutral := abs(root.real) < NEUTRAL * pencil.resolution:
        doubts.append(
            "The rightmost root lies on the imaginary axis, within rounding, as for a pattern that can slide "
            "round a ring. The state is not counted as stable."
        )
    return _State(values, root, root.real < 0 and not is_neutral, doubts + _root_doubts(root, verified), {})
