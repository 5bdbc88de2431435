"""Repeated roots that cross the imaginary axis, as under symmetry, where det Δ has no simple zero."""

from dataclasses import replace

import numpy as np

from spatialnpz._analysis.spectrum.rightmost_roots import find_roots
from spatialnpz._analysis.spectrum.root_count import count_right
from spatialnpz._errors import ComputationError

from .detection import Event, unlist_if_negative
from .loci import Bifurcation, Hopf, Turing
from .traces import Trace

_PARTS = 8  # subintervals into which each round divides the bracket
_ROUNDS = 12  # enough to narrow the bracket to 1e-11 of its length
_ROOT_TOLERANCE = 1e-6  # relative to the typical rate: round-off splits a repeated root by less


def repeated_crossing(trace: Trace, mode: int, start: float, end: float) -> Event | None:
    """Locate a change in the count of unstable roots by multisection. Return None if no root is imaginary."""
    family = trace.locus.family

    def counts(s: np.ndarray) -> np.ndarray:
        x = trace.at(s)
        function = family.linearised(x).mode(family.squared_wavenumber(x, mode))
        return np.broadcast_to(count_right(function, 0.0), len(s))

    before, after = counts(np.array([start, end]))
    for _ in range(_ROUNDS):
        s = np.linspace(start, end, _PARTS + 1)
        found = np.concatenate([[before], counts(s[1:-1]), [after]])
        first = int(np.argmax(found != before))
        start, end = s[first - 1], s[first + int(np.argmax(found[first:] >= 0))]
    middle = (start + end) / 2
    [x] = trace.at(np.array([middle]))
    function = family.linearised(x).mode(family.squared_wavenumber(x, mode))
    near = _ROOT_TOLERANCE * float(function.rate_scale)
    try:
        roots = find_roots(function, -near).roots
    except ComputationError:  # the caller warns of the change, and keeps the rest of the branch
        return None
    roots = roots[np.abs(roots.real) < near]
    if not roots.size or np.ptp(roots.imag) > near:
        return None
    frequency = float(roots.imag.mean())
    if frequency > near:
        locus: Bifurcation = trace.locus.with_condition(Hopf, mode=mode, frequency=frequency)
        x = np.append(x, frequency)
    elif mode:
        locus = trace.locus.with_condition(Turing, mode=mode)
    else:
        return None  # several branches meet, so the caller warns instead
    return replace(unlist_if_negative(Event(locus, x, middle)), multiplicity=len(roots))
