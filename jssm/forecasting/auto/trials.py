"""From candidates to trials: each model with its transform, its regressors and its series."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jssm.data.dataset import Dataset
from jssm.data.tables import holidays
from jssm.distributions.transformed import BoxCox
from jssm.forecasting.auto.candidates import Candidate
from jssm.forecasting.auto.preparation import Prepared
from jssm.forecasting.auto.seasonal import days_off, profile_regressors
from jssm.forecasting.auto.seasons import Seasons
from jssm.models.model import Model

# A series that spans this long gives each holiday an effect of its own.
_SPAN_FOR_EACH_HOLIDAY = np.timedelta64(2 * 365, "D")


class RegressorGroup(NamedTuple):
    """Series that get the same regressors."""

    series: np.ndarray  # a flag for each
    names: list[str]


def regressor_groups(data: Dataset) -> list[RegressorGroup]:
    """Give each holiday a regressor in series that span years, and one for all in the others."""
    names, labels = list(data.columns.exog), data.labels
    if labels is None or not labels.calendar.even or not any(map(holidays.is_single, names)):
        is_long = np.zeros(len(data), bool)
    else:
        series = np.arange(len(data))
        span = labels.times(series, data.lengths) - labels.times(series, np.zeros_like(series))
        is_long = span >= _SPAN_FOR_EACH_HOLIDAY
    # On days, the single holidays are all that recur. On weeks, they are only the movable ones.
    keeps_all = labels is not None and holidays.steps_exceed_a_day(labels)
    apart = [x for x in names if keeps_all or holidays.is_single(x) or not holidays.is_holiday(x)]
    together = [x for x in names if not holidays.is_single(x)]
    groups = RegressorGroup(is_long, apart), RegressorGroup(~is_long, together)
    return [group for group in groups if group.series.any()]


class Trial(NamedTuple):
    """A whole model, and the series of a block that it is fitted to."""

    model: Model
    transform: str | None
    block: Dataset  # all series, with any regressor that a model may take
    rows: np.ndarray
    seasonal: np.ndarray  # which of the rows get a season from it

    def joined(self, other: Trial) -> Trial:
        """Return the trial of the same model on the series of both."""
        rows = np.union1d(self.rows, other.rows)
        with_season = np.r_[self.rows[self.seasonal], other.rows[other.seasonal]]
        return self._replace(rows=rows, seasonal=np.isin(rows, with_season))

    def data(self) -> Dataset:
        """Return its own series, with its own regressors alone."""
        names, data = self.model.traits.regressors, self.block.subset(self.rows)
        data = data.with_exog({name: data.columns.exog[name] for name in names}).repacked()
        profiles = {name: profile for name, profile in data.profiles.items() if name in names}
        return dataclasses.replace(data, profiles=profiles, levels=data.levels if names else {})


class TrialMaker:
    """Makes the trials of a block. It finds the profiles of each transform once, if at all."""

    def __init__(self, prepared: Prepared, seasons: Seasons) -> None:
        self._data, self._kinds = prepared.data, prepared.kinds
        self._week = days_off.Week.of(prepared.data)
        self._without_profiles = days_off.scaled_holidays(prepared.data, self._week)
        self._periods = seasons.periods if prepared.data.columns.times is None else ()
        self._groups = regressor_groups(prepared.data)
        self._profiled: dict[str | None, Dataset] = {}

    def trials(self, candidates: Iterable[Candidate]) -> list[Trial]:
        """Return the trials of some candidates.

        In a series that has none of its profiles, a candidate can equal another. They are then one.
        """
        trials: dict[tuple[Model, str | None], Trial] = {}
        for candidate in candidates:
            for trial in self._trials_of(candidate):
                key = trial.model, trial.transform
                trials[key] = trial.joined(trials[key]) if key in trials else trial
        return list(trials.values())

    def _trials_of(self, candidate: Candidate) -> Iterator[Trial]:
        series_by_transform: dict[str | None, np.ndarray] = {None: candidate.series}
        if candidate.logs:
            positive, whole_numbers = self._kinds.positive, self._kinds.whole_numbers
            series_by_transform["log"] = candidate.series & positive
            series_by_transform["log1p"] = candidate.series & whole_numbers & ~positive
        for transform, series in series_by_transform.items():
            for group in self._groups:
                rows = np.flatnonzero(series & group.series)
                if len(rows) > 0:
                    yield from self._split_by_profiles(candidate, transform, rows, group.names)

    def _split_by_profiles(
        self, candidate: Candidate, transform: str | None, rows: np.ndarray, regressors: list[str]
    ) -> Iterator[Trial]:
        """Yield a candidate for the rows that have some of its profiles, and for the others."""
        has_some, profiles = np.zeros(len(rows), bool), []
        for name in candidate.profiles:
            profile = self._with_profiles(transform).profiles.get(name)
            if profile is not None and (has_it := profile.by_phase[rows].any(axis=1)).any():
                has_some |= has_it
                profiles.append(name)
        if has_some.any():
            model, block = (
                candidate.with_regressors(regressors + profiles),
                self._profiled[transform],
            )
            yield Trial(model, transform, block, rows[has_some], has_some[has_some])
        if not has_some.all():
            model, others = candidate.with_regressors(regressors), rows[~has_some]
            seasonal = np.full(len(others), candidate.seasonal)
            yield Trial(model, transform, self._without_profiles, others, seasonal)

    def _with_profiles(self, transform: str | None) -> Dataset:
        """Return the data with the profiles of their transformed values."""
        if transform not in self._profiled:
            data, box_cox = self._data, BoxCox.read(transform)
            z = data.columns.y if box_cox is None else box_cox.apply(data.columns.y)
            is_valid = self._kinds.usable & (data.total(np.isinf(z)) == 0)
            z = np.where(np.repeat(is_valid, data.lengths), z, np.nan)
            data = profile_regressors.with_profiles(data, z, self._periods, self._week)
            self._profiled[transform] = days_off.scaled_holidays(data, self._week)
        return self._profiled[transform]
