"""Fitting and weighing the pool of models for each series: the steps of `auto`, in their order."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from jssm.batch.job import Job, Settings
from jssm.batch.padding import Options
from jssm.data.dataset import Dataset, similar_lengths
from jssm.forecasting.auto import candidates, fallback, inner_fits, preparation, single_start
from jssm.forecasting.auto.candidates import Candidate
from jssm.forecasting.auto.judging import dropping, weighing
from jssm.forecasting.auto.judging.weighing import Rule
from jssm.forecasting.auto.members import Member, name_of
from jssm.forecasting.auto.pool import Dropped, Pool
from jssm.forecasting.auto.preparation import Seasons
from jssm.forecasting.auto.trials import Trial, TrialMaker
from jssm.results.fit import Fit

# Series are taken in blocks of about this many values. A series' neighbours are those of its block.
_BLOCK_VALUES = 2**21


def weighed(data: Dataset, seasons: Seasons, settings: Settings) -> Pool:
    """Return the pool of a packed dataset."""
    fitted_steps = min(data.lengths.max(), preparation.window(data, seasons))
    block_size = max(_BLOCK_VALUES // max(fitted_steps, 1), 1)
    parts = []
    with Job(len(data), "auto", settings) as job:
        for rows in np.array_split(np.arange(len(data)), math.ceil(len(data) / block_size)):
            block = _Block(data.subset(rows).repacked(), seasons, settings, job)
            parts.append((rows, block.pool()))
    return Pool.joined(parts, len(data))


class _Block:
    """The work on some series, and what it has found so far."""

    def __init__(self, data: Dataset, seasons: Seasons, settings: Settings, job: Job) -> None:
        self._seasons, self._settings, self._job = seasons, settings, job
        self._count = len(data)
        self._finite = preparation.are_finite(data)
        self._prepared = preparation.prepared(data, seasons)
        self._maker = TrialMaker(self._prepared, seasons)
        self._members: list[Member] = []
        self._dropped: list[Dropped] = []
        # A flag for each series.
        self._modelled = np.zeros(self._count, bool)
        self._tried_season = np.zeros(self._count, bool)
        self._tried_logs = np.zeros(self._count, bool)
        self._lost_a_model = np.zeros(self._count, bool)

    def pool(self) -> Pool:
        """Return the pool of the block.

        A series gets the models of low counts, of long series or of short ones: the first kind that
        suits it and leaves it some model. Failing all three, it gets its last value.
        """
        prepared, seasons = self._prepared, self._seasons
        data, kinds = prepared
        self._weigh(candidates.for_counts(prepared, seasons, kinds.low_counts), Rule.COUNTS)
        long = kinds.usable & kinds.long & ~self._modelled
        self._weigh(candidates.for_long(prepared, seasons, long), Rule.HELD_OUT)
        # Short series are compared step by step in one matrix, which one long series would widen.
        rest = np.flatnonzero(kinds.usable & ~self._modelled)
        for group in similar_lengths(data.lengths[rest]):
            short = np.isin(np.arange(self._count), rest[group])
            self._weigh(candidates.for_short(prepared, seasons, short), Rule.COMMON_VALUES)

        naive = fallback.last_values(data, self._finite & ~self._modelled, self._settings)
        self._job.report(int((~self._modelled).sum()))
        caveats = {
            "no_season": ~self._tried_season & bool(seasons.periods),
            "no_logs": ~self._tried_logs,
            "models_dropped": self._lost_a_model,
        }
        status = fallback.statuses(data, self._finite, self._modelled, caveats)
        return Pool(self._members + naive, self._dropped, status)

    def _weigh(self, models: Iterable[Candidate], rule: Rule) -> None:
        """Fit some candidates, and keep those that earn a weight."""
        trials = self._maker.trials(models)
        if not trials:
            return
        fits = [self._fit(trial, rule) for trial in trials]
        scores = np.full((len(trials), self._count), -np.inf)
        for i, trial in enumerate(trials):
            scores[i, trial.rows] = self._judge(trial, fits[i], rule)
        if rule is Rule.COMMON_VALUES:
            rows = [trial.rows for trial in trials]
            scores += weighing.scores_of_common_values(fits, rows, scores)

        weights = weighing.weights(scores, np.array([_is_plain(fit, rule) for fit in fits]))
        for i, trial in enumerate(trials):
            member = Member(fits[i], trial.rows, weights[i, trial.rows])
            if (kept := member.only(member.weights > 0)) is not None:
                self._members.append(kept)
        has_a_model = weights.any(axis=0)
        self._modelled |= has_a_model
        self._job.report(int(has_a_model.sum()))

    def _fit(self, trial: Trial, rule: Rule) -> Fit:
        model, data, settings = trial.model, trial.data(), self._settings
        if rule is Rule.HELD_OUT:  # A long series has a clear peak, which the first start finds.
            return single_start.fit(model, data, Options(), settings, trial.transform)
        return inner_fits.fit(model, data, settings, trial.transform)

    def _judge(self, trial: Trial, fit: Fit, rule: Rule) -> np.ndarray:
        """Return a trial's scores, with -inf where it is dropped, and record what was tried."""
        scores = weighing.scores(fit, rule, self._seasons, self._settings)
        reasons = dropping.reasons(fit, scores, self._seasons, self._settings.executor)
        lost = reasons != ""
        if lost.any():
            name = name_of(trial.model, trial.transform)
            self._dropped.append(Dropped(name, trial.rows[lost], reasons[lost].astype(str)))
        self._lost_a_model[trial.rows] |= lost
        self._tried_season[trial.rows] |= trial.seasonal
        if rule is Rule.COUNTS or trial.transform is not None:
            self._tried_logs[trial.rows] = True
        return np.where(lost, -np.inf, scores)


def _is_plain(fit: Fit, rule: Rule) -> bool:
    """Tell whether a model is safe enough to be kept in reserve."""
    if rule is Rule.COUNTS:  # All of these model a log, so the plain one is that without profiles.
        return not fit.history.whole.profiles
    return fit.transform is None
