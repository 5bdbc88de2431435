"""How strong the mixing is at the start, and that it is nowhere negative."""

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.expressions.graph import substitute
from spatialnpz._solver.setup.start import Start, time_symbols

_SAMPLES = 2**16  # of a diffusivity over the cells and times of a run, in the search for a negative one


def fastest_transport(start: Start, end: float) -> float:
    """The most cells that mixing crosses in unit time at the start. A negative diffusivity is refused."""
    problem, domain = start.problem, start.problem.domain
    widths = domain.volumes if len(domain.axes) == 1 else min(np.divide(domain.lengths, domain.cells))
    seen, fastest = set(), 0.0
    for owner in problem.equations.carried:
        if owner.diffusivity in seen:
            continue
        seen.add(owner.diffusivity)
        # One that depends on the fields is known only at the start.
        mixing = substitute(owner.diffusivity, start.initial)
        later = mixing is owner.diffusivity and not mixing.names.isdisjoint(time_symbols(problem))
        times = np.linspace(0, end, min(max(_SAMPLES // domain.size, 2), 62) if later else 1)
        values = start.evaluate([mixing], times)[0]
        time, cell = np.unravel_index(np.argmin(values), values.shape)
        if not values[time, cell] >= 0:
            place = ", ".join(
                f"{axis} = {domain.along(axis, domain.centres[axis])[cell]:g}" for axis in domain.axes
            )
            raise BadKey(
                f"{owner.key}.diffusivity",
                f"is {values[time, cell]:.3g} at {place}, t = {times[time]:g}, but must not be negative.",
            )
        fastest = max(fastest, float(np.max(values[0] / widths**2)))
    return fastest
