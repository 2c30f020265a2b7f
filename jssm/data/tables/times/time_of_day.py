"""A time of day in a column of its own: 15:30, or a number such as 15, 1530 or 153000."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from jssm.data.column_names import key
from jssm.data.tables.source import Source

_HEADER = re.compile(
    r"(utc|local)?(time|timeofday|hhmm|hhmmss|hrmn|hourminute|zeit|uhrzeit)(utc|gmt|lst|local)?"
)
# What a number is multiplied by to become hhmmss.
_SCALES = {"hh": 10_000, "hhmm": 100, "hhmmss": 1}


def form_of(source: Source, column: str) -> str:
    """Return how a column of numbers writes its times, by their size and any leading zeros."""
    values = [value for value in source.distinct(column).values if value is not None]
    digits = max((len(str(value).partition(".")[0]) for value in values), default=0)
    if digits <= 2:
        return "hh"
    return "hhmm" if digits <= 4 else "hhmmss"


def seconds(numbers: np.ndarray, form: str) -> np.ndarray:
    """Return the seconds since midnight; NaN for a number that is no time of day."""
    numbers = np.where(np.abs(numbers) < 1e6, numbers, np.nan)
    hours, mmss = np.divmod(numbers * _SCALES[form], 10_000)
    minutes, ss = np.divmod(mmss, 100)
    total = 3600 * hours + 60 * minutes + ss
    is_whole = (numbers % 1 == 0) & (numbers >= 0)
    return np.where(is_whole & (minutes < 60) & (ss < 60) & (total <= 86_400), total, np.nan)


def candidates(source: Source, columns: Sequence[str]) -> list[str]:
    """Return the columns that hold clock times, or numbers under a header such as Time."""
    return [c for c in columns if source.kind(c) == "clock" or _holds_clock_numbers(source, c)]


def _holds_clock_numbers(source: Source, column: str) -> bool:
    if not _HEADER.fullmatch(re.sub(r"\W", "", key(column))) or source.kind(column) != "number":
        return False
    # With no numbers after them, they are the values: how long something took.
    columns = list(source.types)
    later_columns = columns[columns.index(column) + 1 :]
    if not any(source.kind(other) == "number" for other in later_columns):
        return False
    texts = [str(value) for value in source.distinct(column).values]
    if len(texts) < 2 or not all(re.fullmatch(r"\d{1,6}(\.0)?", text) for text in texts):
        return False
    form = form_of(source, column)
    times = np.sort(seconds(np.array(texts, float), form))
    if np.isnan(times).any():
        return False
    # Any small numbers could be hours, so those must be evenly spaced.
    return form != "hh" or len(set(np.diff(times))) == 1
