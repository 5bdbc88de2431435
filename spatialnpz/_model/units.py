"""Units in UDUNITS spelling."""

import re

_METRES = {"cm|centimet(er|re)s?": 0.01, "m|met(er|re)s?": 1.0, "km|kilomet(er|re)s?": 1000.0}


def units_product(first: str, second: str) -> str:
    """Units multiplied, with a last factor cancelled where that is plain."""
    if "1" in (first, second):
        return second if first == "1" else first
    if inverse := re.fullmatch(rf"(.+) {re.escape(second)}-([1-9])", first):
        power = int(inverse[2]) - 1
        return f"{inverse[1]} {second}-{power}" if power else inverse[1]
    return f"{first} {second}"


def units_inverse(units: str) -> str:
    return units if units == "1" else f"{units}-1" if units.isalpha() else f"({units})-1"


def length_ratio(units: str, wanted: str) -> float:
    """What turns a length in `units` into one in `wanted`; 1 unless both are known."""
    names = units.lower(), wanted.lower()
    sizes = [size for name in names for spelt, size in _METRES.items() if re.fullmatch(spelt, name)]
    return sizes[0] / sizes[1] if len(sizes) == 2 else 1.0
