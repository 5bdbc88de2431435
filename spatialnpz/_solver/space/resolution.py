"""The warning of a grid that is too coarse."""

import math

from spatialnpz._model.domain import Domain

_MOST_FACTOR = 16  # beyond this the field is so rough that its error says nothing of what would do


def more_cells(domain: Domain, factor: float) -> str:
    """Advice, with counts of two digits or so."""
    least = "at least " if factor > _MOST_FACTOR else "about "
    factor = min(max(factor, 1.5), _MOST_FACTOR)
    if domain.uneven:
        return f"Refine domain.edges there: {least}{factor:.2g} times as many cells would do."
    wanted = [count * factor if count > 1 else 1 for count in domain.cells]
    units = [2 ** max(int(math.log2(count)) - 2, 0) for count in wanted]
    counts = " x ".join(
        str(unit * math.ceil(count / unit)) for count, unit in zip(wanted, units, strict=True)
    )
    return f"Raise domain.cells from {' x '.join(map(str, domain.cells))} to {least}{counts}."


def too_coarse(domain: Domain, name: str, time: float, error: float, factor: float) -> str:
    percent = float(f"{100 * min(error, 1):.1g}")
    return (
        f"The grid is too coarse: by t = {time:.6g} the error in {name} may be {percent:g}% of its largest "
        f"value. {more_cells(domain, factor)}"
    )
