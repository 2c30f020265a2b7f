"""The time level of a pandas index as a column that jssm reads, and as the steps of its series."""

import dataclasses

import numpy as np
import pandas as pd

from jssm.data.labels import Labels
from jssm.errors import InputTypeError
from jssm.sktime import numeric_date_index
from jssm.typing import Table


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """Converts times. Dates, periods and 202001 go to jssm as dates, all else as numbers from 0."""

    first: Table  # an index that holds one time, in the type that predictions get
    freq: object  # as `jssm.fit` takes it
    is_numbered: bool  # for whole numbers, and dates finer than the microsecond of jssm's calendars
    packed_form: str | None = None  # if whole numbers stand for dates, such as "yyyymm"

    @classmethod
    def of(cls, index: Table) -> "Timeline":
        """Return the timeline of a series, a panel or a hierarchy."""
        times = index.get_level_values(-1)
        if not (times.dtype.kind in "iuM" or isinstance(times, pd.PeriodIndex)):
            raise InputTypeError(
                f"The times of y must be whole numbers, dates or periods, not {times.dtype}."
            )
        if times.dtype.kind not in "iu" and not _dates(times).nanosecond.any():
            declared = index.remove_unused_levels().levels[-1] if index.nlevels > 1 else index
            has_alias = type(declared.freq) is not pd.DateOffset
            return cls(times[:1], declared.freq if has_alias else None, is_numbered=False)
        if times.dtype.kind in "iu" and (form := numeric_date_index.form_of(times)):
            return cls(times[:1], None, is_numbered=False, packed_form=form)
        numbers = pd.Series(cls(times[:1], None, is_numbered=True).column(times), index)
        if index.nlevels > 1:
            numbers = numbers.groupby(level=list(range(index.nlevels - 1)), observed=True)
        step = np.gcd.reduce(numbers.diff().dropna().to_numpy(np.int64))
        return cls(times[:1], max(int(step), 1), is_numbered=True)

    @property
    def is_integer(self) -> bool:
        """Whether the times are whole numbers."""
        return self.first.dtype.kind in "iu"

    def _check_kind(self, times: Table) -> None:
        if _kind(times) != _kind(self.first):
            raise InputTypeError(
                f"The times must be {_kind(self.first)}, as in fit, but they are {_kind(times)}."
            )

    def column(self, times: Table) -> Table:
        """Return times as jssm is to read them."""
        self._check_kind(times)
        if self.packed_form:
            return numeric_date_index.to_dates(times, self.packed_form)
        if self.is_integer:
            return times.astype(np.int64) - int(self.first[0])
        if self.is_numbered:
            return pd.Index((_dates(times) - _dates(self.first)[0]).as_unit("ns").asi8)
        zone = getattr(self.first, "tz", None)
        return _dates(times) if zone is None else times.tz_convert(zone)

    def index(self, column: Table) -> Table:
        """Invert `column`."""
        times = pd.Index(column, name=self.first.name)
        if self.is_integer:
            nullable = not isinstance(self.first.dtype, np.dtype)
            dtype = "Int64" if nullable else np.int64
            if self.packed_form:
                return numeric_date_index.to_numbers(times, self.packed_form).astype(dtype)
            return times.astype(dtype) + int(self.first[0])
        if self.is_numbered:
            times = _dates(self.first)[0] + times.astype("m8[ns]")
        if isinstance(self.first, pd.PeriodIndex):
            return times.to_period(self.first.freq)
        return times.astype(self.first.dtype)

    def normalised(self, times: Table) -> Table:
        """Return times in the type that predictions get."""
        if self.packed_form:
            self._check_kind(times)
            return pd.Index(times, name=self.first.name)
        return self.index(self.column(times))

    def at(self, labels: Labels, series: np.ndarray, steps: np.ndarray) -> Table:
        """Return the times of some series' steps, which are counted from 0."""
        frame = labels.frame(series, labels.times(series, steps), {})
        return self.index(frame[labels.time_cols[0]])

    def steps(self, labels: Labels, series: np.ndarray, times: Table) -> np.ndarray:
        """Invert `at`. A time that lies between two steps gets NaN."""
        calendar, stamps = labels.calendar, self.column(times)
        if self.packed_form:  # sktime counts on from 202012 to 202013, which is no date.
            stamps = stamps.fillna(self.column(self.first)[0])
        if getattr(stamps, "tz", None) is not None:
            in_utc = calendar.kind == "instant"
            stamps = stamps.tz_convert(None) if in_utc else stamps.tz_localize(None)
        stamps = stamps.to_numpy(labels.stamps.dtype)
        since = calendar.steps_between(*map(calendar.coordinate, (labels.stamps[series], stamps)))
        near, steps = labels.steps[series] + since[0], np.full(len(series), np.nan)
        for guess in (near - 1, near + 1, near):  # A clock change can put that off by one.
            steps = np.where(self.at(labels, series, guess) == times, guess, steps)
        return steps


def _dates(times: Table) -> Table:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def _kind(times: Table) -> str:
    if isinstance(times, pd.DatetimeIndex):
        return "dates without a time zone" if times.tz is None else "dates with a time zone"
    return "whole numbers" if times.dtype.kind in "iu" else f"of the type {times.dtype}"
