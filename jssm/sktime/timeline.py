"""Converting between the times of a pandas index, those that jssm reads, and steps."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from jssm.data.labels import Labels
from jssm.errors import InputTypeError
from jssm.sktime import numeric_date_index
from jssm.sktime.indexes import times_of


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """Converts the times of one forecaster.

    Dates, periods, and whole numbers that stand for dates (such as 202001) go to jssm as dates.
    Other whole numbers go as their distance from the first. So do dates with nanoseconds, since
    jssm's calendars stop at the microsecond.

    Attributes:
        first: an index that holds the first time, in the type that predictions get.
        freq: the step, as `jssm.fit` takes it.
        is_numbered: whether times go to jssm as their distance from the first.
        packed_form: how whole numbers stand for dates, such as "yyyymm", if they do.
    """

    first: pd.Index
    freq: object
    is_numbered: bool
    packed_form: str | None = None

    @classmethod
    def of(cls, index: pd.Index) -> Timeline:
        """Return the timeline of a series, a panel or a hierarchy."""
        times = times_of(index)
        first = times[:1]
        if times.dtype.kind in "iu":
            form = numeric_date_index.form_of(times)
            if form is not None:
                return cls(first, freq=None, is_numbered=False, packed_form=form)
        elif times.dtype.kind != "M" and not isinstance(times, pd.PeriodIndex):
            raise InputTypeError(
                f"The times of y must be whole numbers, dates or periods, not {times.dtype}."
            )
        elif not _as_dates(times).nanosecond.any():
            return cls(first, _declared_freq(index), is_numbered=False)

        numbered = cls(first, freq=None, is_numbered=True)
        step = _common_step(pd.Series(numbered.to_jssm(times), index))
        return dataclasses.replace(numbered, freq=step)

    @property
    def is_integer(self) -> bool:
        """Whether the times are whole numbers."""
        return self.first.dtype.kind in "iu"

    def _check_kind(self, times: pd.Index) -> None:
        if _kind(times) != _kind(self.first):
            raise InputTypeError(
                f"The times must be {_kind(self.first)}, as in fit, but they are {_kind(times)}."
            )

    def to_jssm(self, times: pd.Index) -> pd.Index:
        """Return times as jssm is to read them."""
        self._check_kind(times)
        if self.packed_form:
            return numeric_date_index.to_dates(times, self.packed_form)
        if self.is_integer:
            return times.astype(np.int64) - int(self.first[0])
        if self.is_numbered:
            since_first = _as_dates(times) - _as_dates(self.first)[0]
            return pd.Index(since_first.as_unit("ns").asi8)
        zone = getattr(self.first, "tz", None)
        return _as_dates(times) if zone is None else times.tz_convert(zone)

    def from_jssm(self, column: pd.Series) -> pd.Index:
        """Invert `to_jssm`."""
        times = pd.Index(column, name=self.first.name)
        if self.is_integer:
            nullable = not isinstance(self.first.dtype, np.dtype)
            dtype = "Int64" if nullable else np.int64
            if self.packed_form:
                return numeric_date_index.to_numbers(times, self.packed_form).astype(dtype)
            return times.astype(dtype) + int(self.first[0])
        if self.is_numbered:
            times = _as_dates(self.first)[0] + times.astype("m8[ns]")
        if isinstance(self.first, pd.PeriodIndex):
            return times.to_period(self.first.freq)
        return times.astype(self.first.dtype)

    def normalised(self, times: pd.Index) -> pd.Index:
        """Return times in the type that predictions get."""
        if self.packed_form:
            self._check_kind(times)
            return pd.Index(times, name=self.first.name)
        return self.from_jssm(self.to_jssm(times))

    def times_at(self, labels: Labels, series: np.ndarray, steps: np.ndarray) -> pd.Index:
        """Return the times of some series' steps, which are counted from 0."""
        frame = labels.frame(series, labels.times(series, steps), {})
        return self.from_jssm(frame[labels.time_cols[0]])

    def steps_at(self, labels: Labels, series: np.ndarray, times: pd.Index) -> np.ndarray:
        """Invert `times_at`. A time that lies between two steps gets NaN."""
        calendar = labels.calendar
        known = calendar.coordinate(labels.stamps[series])
        wanted = calendar.coordinate(self._stamps(labels, times))
        distance, _ = calendar.steps_between(known, wanted)
        nearest = labels.steps[series] + distance
        steps = np.full(len(series), np.nan)
        # A clock change can put the nearest step off by one. If it matches too, it wins.
        for guess in (nearest - 1, nearest + 1, nearest):
            steps = np.where(self.times_at(labels, series, guess) == times, guess, steps)
        return steps

    def _stamps(self, labels: Labels, times: pd.Index) -> np.ndarray:
        """Return times in the form of `labels.stamps`, which have no time zone."""
        stamps = self.to_jssm(times)
        if self.packed_form:
            # sktime counts on from 202012 to 202013, which is no date. Any date can stand in for
            # that, since none of its steps will match the time.
            stamps = stamps.fillna(self.to_jssm(self.first)[0])
        if getattr(stamps, "tz", None) is not None:
            in_utc = labels.calendar.kind == "instant"
            stamps = stamps.tz_convert(None) if in_utc else stamps.tz_localize(None)
        return stamps.to_numpy(labels.stamps.dtype)


def _declared_freq(index: pd.Index) -> object:
    """Return the frequency of an index of dates or periods, if it has one with a name."""
    times = index.remove_unused_levels().levels[-1] if index.nlevels > 1 else index
    # A plain `DateOffset`, unlike its subclasses, has no name such as "MS" for jssm to read.
    return None if type(times.freq) is pd.DateOffset else times.freq


def _common_step(numbers: pd.Series) -> int:
    """Return the largest number that divides all gaps between the times of each instance."""
    instance_levels = list(range(numbers.index.nlevels - 1))
    if instance_levels:
        gaps = numbers.groupby(level=instance_levels, observed=True).diff()
    else:
        gaps = numbers.diff()
    return max(int(np.gcd.reduce(gaps.dropna().to_numpy(np.int64))), 1)


def _as_dates(times: pd.Index) -> pd.Index:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def _kind(times: pd.Index) -> str:
    """Return the kind of some times in words, for comparing them and for a message."""
    if isinstance(times, pd.DatetimeIndex):
        return "dates without a time zone" if times.tz is None else "dates with a time zone"
    return "whole numbers" if times.dtype.kind in "iu" else f"of the type {times.dtype}"
