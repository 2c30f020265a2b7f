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
from jssm.forecasting.auto.preparation import Prepared, Seasons
from jssm.forecasting.auto.seasonal import profile_regressors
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
    apart = [x for x in names if holidays.is_single(x) or not x.startswith(holidays.PREFIX)]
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

    def data(self) -> Dataset:
        """Return its own series, with its own regressors alone."""
        names, data = self.model.traits.regressors, self.block.subset(self.rows)
        data = data.with_exog({name: data.columns.exog[name] for name in names}).repacked()
        profiles = {name: profile for name, profile in data.profiles.items() if name in names}
        return dataclasses.replace(data, profiles=profiles, levels=data.levels if names else {})


class TrialMaker:
    """Makes the trials of a block. It finds the profiles of each transform once, if at all."""

    def __init__(self, prepared: Prepared, seasons: Seasons) -> None:
        self._data, self._kinds = prepared
        self._periods = seasons.periods if prepared.data.columns.times is None else ()
        self._groups = regressor_groups(prepared.data)
        self._profiled: dict[str | None, Dataset] = {}

    def trials(self, candidates: Iterable[Candidate]) -> list[Trial]:
        """Return the trials of some candidates.

        A candidate that finds none of its profiles can equal an earlier one, and is then left out.
        """
        trials: dict[tuple[Model, str | None], Trial] = {}
        for candidate in candidates:
            for trial in self._trials_of(candidate):
                trials.setdefault((trial.model, trial.transform), trial)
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
                    yield self._trial(candidate, transform, rows, group.names)

    def _trial(
        self, candidate: Candidate, transform: str | None, rows: np.ndarray, regressors: list[str]
    ) -> Trial:
        """Return a candidate with these regressors, and with the profiles that its rows have."""
        block, profiles = self._data, []
        seasonal = np.full(len(rows), candidate.seasonal)
        if candidate.profiles:
            # Counts are not transformed, but their model describes the log of their mean.
            block = self._with_profiles("log1p" if candidate.counts else transform)
        for name in candidate.profiles:
            if name in block.profiles:
                has_it = block.profiles[name].by_phase[rows].any(axis=1)
                seasonal |= has_it
                if has_it.any():
                    profiles.append(name)
        model = candidate.with_regressors(regressors + profiles)
        return Trial(model, transform, block, rows, seasonal)

    def _with_profiles(self, transform: str | None) -> Dataset:
        """Return the data with the profiles of their transformed values."""
        if transform not in self._profiled:
            data, box_cox = self._data, BoxCox.read(transform)
            z = data.columns.y if box_cox is None else box_cox.apply(data.columns.y)
            is_valid = self._kinds.usable & (data.total(np.isinf(z)) == 0)
            z = np.where(np.repeat(is_valid, data.lengths), z, np.nan)
            self._profiled[transform] = profile_regressors.with_profiles(data, z, self._periods)
        return self._profiled[transform]
