"""An index of whole numbers that stand for dates, such as 202001 or 20200131."""

from __future__ import annotations

import contextlib

import numpy as np
import pandas as pd

from jssm.data.tables.times.time_parts import last_part_named
from jssm.data.text import numeric_dates

# The formats of `strftime`. It has none for quarters.
_FORMATS = {
    "yyyyww": "%G%V",
    "yyyymm": "%Y%m",
    "yyyymmdd": "%Y%m%d",
    "yyyymmddhh": "%Y%m%d%H",
    "yyyymmddhhmm": "%Y%m%d%H%M",
}


def form_of(times: pd.Index) -> str | None:
    """Return how the numbers stand for dates, such as "yyyymm", or None if they do not."""
    if times.name is None and isinstance(times, pd.RangeIndex):  # This only counts the rows.
        return None
    numbers = np.unique(times.to_numpy(float))
    form = numeric_dates.form_of(numbers, last_part_named(times.name))
    if form is None:
        return None
    # Predictions must get back the numbers that came. Weeks other than ISO's would not survive.
    distinct = pd.Index(numbers.astype(np.int64))
    dates = to_dates(distinct, form)
    if dates.hasnans or (to_numbers(dates, form) != distinct).any():
        return None
    return form


def to_dates(times: pd.Index, form: str) -> pd.Index:
    """Return the dates that numbers stand for, and NaT for a number that is none."""
    numbers, codes = np.unique(times.to_numpy(float), return_inverse=True)
    dates = np.full(len(numbers), np.datetime64("NaT"), "M8[us]")
    for i, number in enumerate(numbers):
        has_all_digits = len(f"{number:.0f}") == len(form)
        if has_all_digits:
            with contextlib.suppress(ValueError):  # as for the month 13
                dates[i] = numeric_dates.read(numbers[i : i + 1], form, str)[0]
    return pd.DatetimeIndex(dates[codes])


def to_numbers(dates: pd.Index, form: str) -> pd.Index:
    """Invert `to_dates`."""
    if form in _FORMATS:
        return dates.strftime(_FORMATS[form]).astype(np.int64)
    quarter_digits = form.count("q")  # "yyyyq" or "yyyyqq"
    return dates.year.astype(np.int64) * 10**quarter_digits + dates.quarter
