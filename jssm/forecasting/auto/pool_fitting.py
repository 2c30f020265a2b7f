"""Fitting and weighing the pool of models for each series."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jssm.batch.job import Job, Settings
from jssm.batch.padding import Options
from jssm.data.dataset import Dataset, similar_lengths
from jssm.distributions.transformed import BoxCox
from jssm.forecasting.auto import (
    candidates,
    inner_fits,
    preparation,
    profile_regressors,
    single_start,
    weighing,
)
from jssm.forecasting.auto.candidates import Candidate
from jssm.forecasting.auto.fallback import last_values
from jssm.forecasting.auto.members import Member, name_of
from jssm.forecasting.auto.pool import Dropped, Pool
from jssm.forecasting.auto.preparation import Prepared, Seasons
from jssm.models.model import Model
from jssm.results.fit import Fit

# Series are prepared in blocks of about this many values. A series' neighbours are its block.
_BLOCK_VALUES = 2**21


class _Trial(NamedTuple):
    """A whole model, and what it is to be fitted to."""

    model: Model
    transform: str | None
    data: Dataset
    rows: np.ndarray
    seasonal: np.ndarray  # which of the rows get a season from it


def weighed(data: Dataset, seasons: Seasons, settings: Settings) -> Pool:
    """Return the pool of a packed dataset."""
    size = max(
        _BLOCK_VALUES // max(min(data.lengths.max(), preparation.window(data, seasons)), 1), 1
    )
    blocks = np.array_split(np.arange(len(data)), -(-len(data) // size))
    with Job(len(data), "auto", settings) as job:
        parts = [
            (rows, _Block(data.subset(rows).repacked(), seasons, settings, job).pool())
            for rows in blocks
        ]
    return Pool.joined(parts, len(data))


class _Block:
    """The work on some series, and what it has found so far."""

    def __init__(self, whole: Dataset, seasons: Seasons, settings: Settings, job: Job) -> None:
        self.whole, self.seasons, self.job = whole, seasons, job
        self.settings, self.series = settings, preparation.prepared(whole, seasons)
        self.members: list[Member] = []
        self.dropped: list[Dropped] = []
        self.pooled, self.seasonal, self.in_logs = np.zeros((3, len(whole)), bool)
        self._with_profiles: dict[str | None, Dataset] = {}

    def pool(self) -> Pool:
        series, seasons = self.series, self.seasons
        self._weigh(candidates.for_counts(series, seasons), "counts")
        left = series.usable & ~self.pooled
        self._weigh(candidates.for_long(series, seasons, left & series.long), "held out")
        # The densities of each step are compared in a table, which one long series would widen.
        short = np.flatnonzero(left & ~self.pooled)
        for group in similar_lengths(series.data.lengths[short]):
            chosen = np.isin(np.arange(len(left)), short[group])
            self._weigh(candidates.for_short(series, seasons, chosen), "likelihood")

        finite, lost = self.whole.total(np.isinf(self.whole.columns.y)) == 0, np.zeros_like(left)
        naive, notes = last_values(series.data, finite, self.pooled, self.settings)
        self.job.report(int((~self.pooled).sum()))
        for dropped in self.dropped:
            lost[dropped.rows] = True
        notes |= {
            "no_season": ~self.seasonal & bool(seasons.periods),
            "no_logs": ~self.in_logs,
            "models_dropped": lost,
        }
        status = np.select(list(notes.values()), list(notes), "converged").astype("U20")
        return Pool(self.members + naive, self.dropped, status)

    def _scaled(self, transform: str | None) -> Dataset:
        """Return the data with the profiles of their transformed values."""
        if transform not in self._with_profiles:
            data, box_cox = self.series.data, BoxCox.read(transform)
            z = data.columns.y if box_cox is None else box_cox.apply(data.columns.y)
            valid = self.series.usable & (data.total(np.isinf(z)) == 0)
            z = np.where(np.repeat(valid, data.lengths), z, np.nan)
            periods = self.seasons.periods if data.columns.times is None else ()
            self._with_profiles[transform] = profile_regressors.with_profiles(data, z, periods)
        return self._with_profiles[transform]

    def _trials(self, pool: Iterable[Candidate]) -> Iterator[_Trial]:
        series: Prepared = self.series
        scales = {None: True, "log": series.positive, "log1p": series.whole & ~series.positive}
        groups, seen = list(candidates.regressor_groups(series.data)), set()
        for candidate in pool:
            for transform, suits in list(scales.items())[: None if candidate.logs else 1]:
                for group, names in groups:
                    if not len(rows := np.flatnonzero(candidate.series & suits & group)):
                        continue
                    data, own = series.data, []
                    if candidate.profiles:
                        data = self._scaled("log1p" if candidate.counts else transform)
                        own = [name for name in candidate.profiles if name in data.profiles]
                    has = {k: data.profiles[k].by_phase[rows].any(1) for k in own}
                    own = [name for name in own if has[name].any()]
                    model = candidate.with_regressors(names + own)
                    seasonal = np.any([rows * 0 + candidate.is_seasonal, *has.values()], 0)
                    if (key := (model, transform, tuple(names))) not in seen:
                        seen.add(key)
                        yield _Trial(model, transform, data, rows, seasonal)

    def _fitted(self, trial: _Trial, is_long: bool) -> Fit:
        names, data = trial.model.traits.regressors, trial.data.subset(trial.rows)
        data = data.with_exog({name: data.columns.exog[name] for name in names}).repacked()
        profiles = {name: x for name, x in data.profiles.items() if name in names}
        data = dataclasses.replace(data, profiles=profiles, levels=data.levels if names else {})
        if is_long:  # A long series has a clear peak, which the first start finds.
            return single_start.fit(trial.model, data, Options(), self.settings, trial.transform)
        return inner_fits.fit(trial.model, data, self.settings, trial.transform)

    def _weigh(self, pool: Iterable[Candidate], by: str) -> None:
        """Fit some candidates, and keep those that earn a weight."""
        trials, count, fits = list(self._trials(pool)), len(self.whole), []
        if not trials:
            return
        scores, densities = np.full((len(trials), count), -np.inf), {}
        executor = self.settings.executor
        for i, trial in enumerate(trials):
            fits.append(fit := self._fitted(trial, is_long=by == "held out"))
            reasons = np.where(fit.converged | (fit.status == "degenerate"), "", fit.status)
            if trial.transform or fit.history.whole.profiles:
                explodes = weighing.explodes(fit, self.seasons, executor)
                reasons[(reasons == "") & explodes] = "explodes"
            if by == "held out":
                with np.errstate(divide="ignore"):
                    error = weighing.held_out_error(fit, self.seasons.horizon, executor)
                    score = -weighing.SHARPNESS * np.log(error)
            elif by == "counts":
                score = (fit.loglik - weighing.parameter_count(fit)) / weighing.COUNT_TEMPERATURE
            else:
                score = np.full(
                    len(trial.rows), -weighing.parameter_count(fit) / weighing.TEMPERATURE
                )
                densities[i] = weighing.log_densities(fit)
            # A model that fits exactly wins outright.
            score = np.minimum(score.astype(float), 1e300)
            score = np.where(fit.status == "degenerate", 1e300, score)
            reasons[(reasons == "") & ~(score > -np.inf)] = "not_finite"
            scores[i, trial.rows] = np.where(reasons == "", score, -np.inf)
            if (lost := reasons != "").any():
                name = name_of(trial.model, trial.transform)
                self.dropped.append(Dropped(name, trial.rows[lost], reasons[lost].astype(str)))
            self.seasonal[trial.rows] |= trial.seasonal
            self.in_logs[trial.rows] |= by == "counts" or trial.transform is not None
        self._add_likelihoods(scores, trials, densities)
        # Counts are always modelled in logs, so their plain model is the one without profiles.
        plain = [not (x.history.whole.profiles if by == "counts" else x.transform) for x in fits]
        weights = weighing.weights(scores, np.array(plain))
        for trial, fit, own in zip(trials, fits, weights, strict=True):
            member = Member(fit, trial.rows, own[trial.rows])
            self.members += filter(None, [member.only(member.weights > 0)])
        self.pooled |= weights.any(0)
        self.job.report(int(weights.any(0).sum()))

    @staticmethod
    def _add_likelihoods(
        scores: np.ndarray, trials: list[_Trial], densities: dict[int, np.ndarray]
    ) -> None:
        """Add each model's log-likelihood of the values that all of a series' models predict.

        Diffuse likelihoods are not comparable, since each leaves out what fixes its own start.
        """
        if not densities:
            return
        series = np.unique(np.concatenate([trial.rows for trial in trials]))
        common = np.ones((len(series), max(x.shape[1] for x in densities.values())), bool)
        places = [
            np.s_[np.searchsorted(series, trials[i].rows), -own.shape[1] :]
            for i, own in densities.items()
        ]
        for (i, own), place in zip(densities.items(), places, strict=True):
            counted = np.abs(scores[i, trials[i].rows]) < 1e300
            common[place] &= np.isfinite(own) | ~counted[:, None]
        for (i, own), place in zip(densities.items(), places, strict=True):
            total = np.where(np.isfinite(own), own, 0).sum(1, where=common[place])
            scores[i, trials[i].rows] += total / weighing.TEMPERATURE
