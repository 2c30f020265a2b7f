"""Tables that list years, quarters and months in one column, as statistical offices publish."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from jssm.data.column_names import key
from jssm.data.tables.source import Source
from jssm.data.text import dates, numerals, publisher_marks, year_parts
from jssm.notes import note

YEAR = re.compile(r"(1[6-9]|2[01])\d\d")
_MONTH_HEADER = re.compile(r"yyyymm|(year)?month")
_YEAR_AND_MONTH_TO_13 = re.compile(YEAR.pattern + r"(0[1-9]|1[0-3])")
_QUARTER = re.compile(r"(?i)q0?[1-4]")
_HALF_YEAR = re.compile(r"(?i)\d[-/ ]?[sh][12]$")
_PERIODS_BY_MONTHS = {1: "months", 3: "quarters", 6: "half-years", 12: "years"}


def keep_one(source: Source, time_cols: Sequence[str], months: float | None) -> Source:
    """Of times such as 2020, 2020 Q1 and 2020 JAN, keep those that last so many `months`.

    If that is None, or the table has none such, keep the shortest.
    """
    if len(time_cols) == 1:
        source = _without_thirteenth_months(source, time_cols[0])
    if not time_cols or not source.is_text(time_cols[-1]):
        return source
    labels, indices = source.distinct(time_cols[-1])
    label_months = _months_in_each(labels)
    if not label_months:
        return source
    row_months = np.array(label_months)[indices]
    present = np.unique(row_months).tolist()
    # Quarters beside months may be other series, unless no time repeats. Years are always sums.
    has_sums = 12 in present or len(labels) == len(source)
    if len(present) == 1 or not has_sums:
        return source
    chosen = next((length for length in present if length == months), present[0])
    kept = np.flatnonzero(row_months == chosen)
    mixed = " and ".join(_PERIODS_BY_MONTHS[length] for length in present)
    remedy = " For others, give freq." if len(time_cols) == 1 else ""
    note(
        f"The times mix {mixed}, so only the {len(kept):,} rows of "
        f"{_PERIODS_BY_MONTHS[chosen]} are read.{remedy}"
    )
    return source.take(kept)


def _without_thirteenth_months(source: Source, column: str) -> Source:
    """Drop the rows of whole years, such as 202013, from a column whose header says months."""
    if not _MONTH_HEADER.fullmatch(key(column)) or source.kind(column) != "number":
        return source
    labels, indices = source.distinct(column)
    texts = [str(label).removesuffix(".0") for label in labels]
    is_year = np.array([text.endswith("13") for text in texts])[indices]
    if not is_year.any() or not all(map(_YEAR_AND_MONTH_TO_13.fullmatch, texts)):
        return source
    row = is_year.argmax()
    note(
        f"Leaving out {is_year.sum():,} row(s) of a thirteenth month, which stands for a whole "
        f"year, such as {source.name_row(row)}: {texts[indices[row]]}."
    )
    return source.take(np.flatnonzero(~is_year))


def _months_in_each(labels: Sequence[object]) -> list[int]:
    """Return how many months each time lasts; or nothing, as soon as one is no such period."""
    lengths = []
    for label in labels:
        months = _months_in(str(label))
        if months is None:
            return []
        lengths.append(months)
    return lengths


def _months_in(label: str) -> int | None:
    """Return how many months a time lasts, if it is a year, a half-year, a quarter or a month."""
    label = publisher_marks.split_time(label).value
    if YEAR.fullmatch(label.removesuffix(" Annual")) or year_parts.WHOLE_YEAR.fullmatch(label):
        return 12
    if year_parts.is_half_year(label):
        return 6
    is_part_of_year = dates.month_number(label) or _is_date_without_day(label)
    if not is_part_of_year or numerals.is_number(label):  # 2000.5 is a decimal year, and not May.
        return None
    if _HALF_YEAR.search(label):
        return 6
    return 3 if _QUARTER.search(label) else 1


def _is_date_without_day(label: str) -> bool:
    return dates.is_date(label) and len(re.findall(r"\w+", label)) < 3
