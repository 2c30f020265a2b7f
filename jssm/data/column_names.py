"""Comparing the names of columns, and the names and numbers that suggest a column of times."""

# Whole numbers in this range may be years.
from __future__ import annotations

YEARS = 1700, 2100
# The usual names of a column of times, as keys. If a table has several, the first here is its time.
TIME_NAMES = [
    *("ds", "date", "datetime", "timestamp", "time", "times", "timeperiod", "refdate"),
    *("period", "day", "week", "month", "quarter", "year", "t"),
]


def key(name: object) -> str:
    """Return the form in which names are compared: "Unique ID" and "unique_id" give "uniqueid"."""
    return "".join(str(name).split()).replace("_", "").replace("-", "").casefold()
