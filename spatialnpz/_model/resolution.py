"""The warning of a grid that is too coarse."""

import math
from typing import NamedTuple

from .domain import Domain


class Limits(NamedTuple):
    """Errors are shares of a field's largest value."""

    coarse: float  # an error that is worth a warning
    fine: float  # the one that the advice aims at
    order: float  # at which it falls as cells are added


# The order lies between that of smooth solutions, and that at walls and on uneven cells.
ON_CELLS = Limits(1e-2, 1e-3, 3)
ON_MODES = Limits(1e-4, 1e-5, 4)  # a run measures its own order
TAIL = 0.9  # of the highest mode: a field's share in the modes above is taken as its error
_MOST_FACTOR = 16  # beyond this the field is so rough that its error says nothing of what would do


def more_cells(domain: Domain, factor: float) -> str:
    """Advice, with counts of two digits or so."""
    least = "at least " if factor > _MOST_FACTOR else "about "
    factor = min(max(factor, 1.5), _MOST_FACTOR)
    if domain.uneven:
        return f"Refine domain.edges there: {least}{factor:.2g} times as many cells would do."
    wanted = [count * factor if count > 1 else 1 for count in domain.cells]
    units = [2 ** max(int(math.log2(count)) - 2, 0) for count in wanted]
    counts = " x ".join(str(unit * math.ceil(n / unit)) for n, unit in zip(wanted, units, strict=True))
    return f"Raise domain.cells from {' x '.join(map(str, domain.cells))} to {least}{counts}."


def too_coarse(domain: Domain, name: str, error: float, limits: Limits, where: str = "") -> str:
    percent = float(f"{100 * min(error, 1):.1g}")
    finding = f"{where} the error in {name} may be {percent:g}% of its largest value".lstrip()
    advice = more_cells(domain, (error / limits.fine) ** (1 / limits.order))
    return f"The grid is too coarse: {finding}. {advice}"
