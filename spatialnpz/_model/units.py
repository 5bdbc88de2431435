"""Units in UDUNITS spelling."""


def units_product(first: str, second: str) -> str:
    """Units multiplied, with a last factor cancelled where that is plain."""
    if "1" in (first, second):
        return second if first == "1" else first
    return first.removesuffix(f" {second}-1") if first.endswith(f" {second}-1") else f"{first} {second}"


def units_inverse(units: str) -> str:
    return units if units == "1" else f"{units}-1" if units.isalpha() else f"({units})-1"
