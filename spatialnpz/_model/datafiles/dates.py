"""Where t = 0 lies in tables whose coordinate is a date."""

import warnings
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any

from spatialnpz._errors import BadKey


def moment(value: str | date) -> datetime:
    """An ISO date, in UTC unless it names a zone. Raises ValueError."""
    parsed = datetime.fromisoformat(str(value).strip())
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)


def days_from_origin(key: str, entry: Mapping[str, Any], first: datetime | None) -> float:
    """The time of a table's first date."""
    if "origin" not in entry:
        return 0.0
    if first is None:
        raise BadKey(f"{key}.origin", "needs a coordinate of dates in the usual calendar. Remove it.")
    return (first - moment(entry["origin"])) / timedelta(days=1)


def warn_of_shifts(starts: Mapping[str, tuple[datetime, bool]]) -> None:
    """`starts` has each dated table's date at t = 0, and whether it is periodic, so that years are alike."""
    yearly = any(periodic for _, periodic in starts.values())
    if len({start.replace(year=2000) if yearly else start for start, _ in starts.values()}) > 1:
        listed = ", ".join(f"{start:%Y-%m-%d %H:%M} in {key}" for key, (start, _) in starts.items())
        warnings.warn(
            f"t = 0 is {listed}, so these tables are shifted against each other. Give them one `origin`.",
            stacklevel=2,
        )
