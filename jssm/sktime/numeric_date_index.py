"""An index of whole numbers that stand for dates, such as 202001 or 20200131."""

import contextlib

import numpy as np
import pandas as pd

from jssm.data.tables.times.time_parts import last_part_named
from jssm.data.text import numeric_dates
from jssm.typing import Table

_FORMATS = {
    "yyyyww": "%G%V",
    "yyyymm": "%Y%m",
    "yyyymmdd": "%Y%m%d",
    "yyyymmddhh": "%Y%m%d%H",
    "yyyymmddhhmm": "%Y%m%d%H%M",
}


def form_of(times: Table) -> str | None:
    """Return how the numbers pack a date. An unnamed range only counts the rows."""
    if times.name is None and isinstance(times, pd.RangeIndex):
        return None
    numbers = np.unique(times.to_numpy(float))
    form = numeric_dates.form_of(numbers, last_part_named(times.name))
    if form is None:
        return None
    # Labels must be written back as they came. Weeks that are not ISO's would not be.
    distinct = pd.Index(numbers.astype(np.int64))
    dates = to_dates(distinct, form)
    return form if not dates.hasnans and (to_numbers(dates, form) == distinct).all() else None


def to_dates(times: Table, form: str) -> Table:
    """Return the dates that numbers stand for, and NaT for a number that is none."""
    numbers, codes = np.unique(times.to_numpy(float), return_inverse=True)
    dates = np.full(len(numbers), np.datetime64("NaT"), "M8[us]")
    for i, number in enumerate(numbers):
        with contextlib.suppress(ValueError):
            if len(f"{number:.0f}") == len(form):
                dates[i] = numeric_dates.read(numbers[i : i + 1], form, str)[0]
    return pd.DatetimeIndex(dates[codes])


def to_numbers(dates: Table, form: str) -> Table:
    """Invert `to_dates`."""
    if form in _FORMATS:
        return dates.strftime(_FORMATS[form]).astype(np.int64)
    return dates.year.astype(np.int64) * 10 ** form.count("q") + dates.quarter
