"""The strength of diffusion at the start, and the check that no diffusivity is negative."""

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.expressions.graph import substitute
from spatialnpz._solver.setup.start import Start, time_symbols

_SAMPLES = 2**16  # about how many pairs of cell and time are searched for a negative diffusivity


def fastest_mixing(start: Start, end: float) -> float:
    """Return the largest diffusivity / width² at t = 0. Refuse one that is found negative up to `end`."""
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
            centre = {axis: domain.along(axis, domain.centres[axis])[cell] for axis in domain.axes}
            place = ", ".join(f"{axis} = {position:g}" for axis, position in centre.items())
            raise BadKey(
                f"{owner.key}.diffusivity",
                f"is {values[time, cell]:.3g} at {place}, t = {times[time]:g}, but must not be negative.",
            )
        fastest = max(fastest, float(np.max(values[0] / widths**2)))
    return fastest
