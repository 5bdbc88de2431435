"""Crossings of repeated roots, as symmetry makes, where the determinant has no simple zero."""

from dataclasses import replace

import numpy as np

from spatialnpz._analysis.spectrum.rightmost_roots import find_roots
from spatialnpz._analysis.spectrum.root_count import count_right
from spatialnpz._errors import ComputationError

from .detection import Event, screened
from .loci import Bifurcation, Hopf, Turing
from .traces import Trace

_PARTS = 8  # into which each round cuts the stretch
_ROUNDS = 12  # which narrow it to 1e-11 of its length
_NEAR = 1e-6  # times the pace: rounding splits a repeated root by less


def repeated_crossing(trace: Trace, mode: int, start: float, end: float) -> Event | None:
    """Narrow down where the count changes between two arclengths. None if no root is on the axis there."""
    family = trace.locus.family

    def counts(along: np.ndarray) -> np.ndarray:
        x = trace.at(along)
        function = family.linearised(x).mode(family.squared_wavenumber(x, mode))
        return np.broadcast_to(count_right(function, 0.0), len(along))

    before, after = counts(np.array([start, end]))
    for _ in range(_ROUNDS):
        along = np.linspace(start, end, _PARTS + 1)
        found = np.concatenate([[before], counts(along[1:-1]), [after]])
        first = int(np.argmax(found != before))
        start, end = along[first - 1], along[first + int(np.argmax(found[first:] >= 0))]
    middle = (start + end) / 2
    [x] = trace.at(np.array([middle]))
    function = family.linearised(x).mode(family.squared_wavenumber(x, mode))
    near = _NEAR * float(function.pace)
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
        return None  # several branches meet, and only a warning is honest
    return replace(screened(Event(locus, x, middle)), multiplicity=len(roots))
