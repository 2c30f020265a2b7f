"""Fitting and weighing the pool of models for each series: the steps of `auto`, in their order."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jssm.batch import chunks
from jssm.batch.job import Job, Settings
from jssm.batch.padding import Options
from jssm.data.dataset import Dataset
from jssm.forecasting.auto import (
    averaging,
    candidates,
    fallback,
    preparation,
    single_start,
)
from jssm.forecasting.auto.calibration import Calibration, Form
from jssm.forecasting.auto.candidates import Candidate
from jssm.forecasting.auto.earlier_fits import EarlierFits
from jssm.forecasting.auto.judging import calibrating, dropping, held_out, weighing
from jssm.forecasting.auto.judging.held_out import Forecasts, HeldOut
from jssm.forecasting.auto.judging.weighing import Rule
from jssm.forecasting.auto.members import Member, name_of
from jssm.forecasting.auto.pool import Dropped, Pool
from jssm.forecasting.auto.seasons import Seasons
from jssm.forecasting.auto.trials import Trial, TrialMaker
from jssm.results.fit import Fit

# Series are taken in blocks of about this many values. A series' neighbours are those of its block.
_BLOCK_VALUES = 2**21
# A shorter series counts as having so many values, for the memory of its held-out forecasts.
_LEAST_VALUES = 512
# Whole numbers count as amounts if their mean sale is over this. A negative binomial could explain
# their zeros only by a skew that the sales do not have.
_MOST_UNITS = 20


def weighed(
    data: Dataset, seasons: Seasons, settings: Settings, earlier: EarlierFits | None = None
) -> Pool:
    """Return the pool of a packed dataset. Its searches start from any `earlier` estimates."""
    earlier = earlier or EarlierFits.none(len(data))
    counts = data.observed()
    values = np.where(counts > 0, counts.clip(_LEAST_VALUES, preparation.window(data, seasons)), 0)
    total = max(int(values.sum()), 1)
    block_of = np.maximum(values.cumsum() - 1, 0) * -(-total // _BLOCK_VALUES) // total
    parts = []
    with Job(len(data), "auto", settings) as job:
        for rows in np.split(np.arange(len(data)), np.flatnonzero(np.diff(block_of)) + 1):
            block = _Block(
                data.subset(rows).repacked(), seasons, settings, job, earlier.subset(rows)
            )
            parts.append((rows, block.pool()))
    return Pool.joined(parts, len(data))


class _Judged(NamedTuple):
    """A trial's fit, with its held-out forecasts and its score in each of its series."""

    rows: np.ndarray
    fit: Fit
    forecasts: Forecasts
    scores: np.ndarray  # -inf where it is dropped


class _Block:
    """The work on some series, and what it has found so far."""

    def __init__(
        self, data: Dataset, seasons: Seasons, settings: Settings, job: Job, earlier: EarlierFits
    ) -> None:
        self._seasons, self._settings, self._job, self._earlier = seasons, settings, job, earlier
        self._count = len(data)
        self._finite = preparation.are_finite(data)
        self._prepared = preparation.prepared(data, seasons)
        self._maker = TrialMaker(self._prepared, seasons)
        self._held_out = HeldOut.of(self._prepared, seasons)
        self._floor = np.where(data.total(data.columns.y < 0) > 0, -np.inf, 0)
        self._members: list[Member] = []
        self._dropped: list[Dropped] = []
        self._calibration = Calibration.blank(self._count)
        # A flag for each series.
        self._modelled = np.zeros(self._count, bool)
        self._tried_season = np.zeros(self._count, bool)
        self._tried_logs = np.zeros(self._count, bool)
        self._lost_a_model = np.zeros(self._count, bool)

    def pool(self) -> Pool:
        """Return the pool of the block.

        A series gets the models of demand, or of stepwise, long or short series: the first kind
        that suits it and leaves it some model. Failing all four, it gets its last value.
        """
        prepared, seasons = self._prepared, self._seasons
        data, kinds = prepared.data, prepared.kinds
        self._weigh(candidates.for_demand(prepared, seasons, kinds.demand), Rule.DEMAND)
        self._weigh(candidates.for_stepwise(seasons, kinds.stepwise), Rule.SHORT)
        self._weigh(candidates.for_long(prepared, seasons, kinds.long & ~self._modelled), Rule.LONG)
        short = kinds.usable & ~self._modelled
        self._weigh(candidates.for_short(prepared, seasons, short), Rule.SHORT)

        is_naive = self._finite & ~self._modelled
        naive = fallback.last_values(data, is_naive, self._settings)
        self._calibration.form[is_naive] = Form.LAST_VALUE
        self._job.report(int((~self._modelled).sum()))
        caveats = {
            "no_season": ~self._tried_season & bool(seasons.periods),
            "no_logs": ~(self._tried_logs | kinds.demand | kinds.stepwise),  # Those need none.
            "models_dropped": self._lost_a_model,
        }
        status = fallback.statuses(data, self._finite, self._modelled, caveats)
        calibration = self._calibration._replace(
            values=data.observed().astype(float),
            horizon=np.full(self._count, float(seasons.horizon)),
            risks=prepared.risks,
        )
        return Pool(self._members + naive, self._dropped, status, calibration)

    def _weigh(self, models: Iterable[Candidate], rule: Rule) -> None:
        """Fit some candidates, keep those that earn a weight, and calibrate their average."""
        judged = [self._judged(trial, rule) for trial in self._maker.trials(models)]
        if not judged:
            return
        scores = np.full((len(judged), self._count), -np.inf)
        for i, one in enumerate(judged):
            scores[i, one.rows] = one.scores
        weights = weighing.weights(scores, np.array([x.fit.transform is None for x in judged]))
        for i, one in enumerate(judged):
            member = Member(one.fit, one.rows, weights[i, one.rows])
            if (kept := member.only(member.weights > 0)) is not None:
                self._members.append(kept)

        rows = np.flatnonzero(weights.any(axis=0))
        if len(rows) > 0:
            chunks.put(self._calibration, rows, self._calibrated(judged, weights, rows, rule))
        self._modelled[rows] = True
        self._job.report(len(rows))

    def _judged(self, trial: Trial, rule: Rule) -> _Judged:
        """Fit and score a trial, and record what was tried."""
        settings, rows = self._settings, trial.rows
        name = name_of(trial.model, trial.transform)
        options = Options(self._earlier.subset(rows).start_of(name))
        fit = single_start.fit(
            trial.model,
            trial.data(),
            options,
            settings,
            trial.transform,
            resumes=bool(options.start),
        )
        own = self._held_out.subset(rows)
        forecasts = held_out.forecasts(fit, own, settings)
        scores = weighing.scores(fit, forecasts, own, rule, self._floor[rows])

        reasons = dropping.reasons(fit, scores, forecasts.ahead, self._seasons)
        lost = reasons != ""
        if lost.any():
            self._dropped.append(Dropped(name, rows[lost], reasons[lost].astype(str)))
        self._lost_a_model[rows] |= lost
        self._tried_season[rows] |= trial.seasonal
        self._tried_logs[rows] |= trial.transform is not None
        return _Judged(rows, fit, forecasts, np.where(lost, -np.inf, scores))

    def _calibrated(
        self, judged: Sequence[_Judged], weights: np.ndarray, rows: np.ndarray, rule: Rule
    ) -> Calibration:
        """Return the calibration of the series `rows`, from their weighted held-out forecasts."""

        def term(one: _Judged, of_block: np.ndarray) -> averaging.Term:
            places = np.flatnonzero(of_block[one.rows] > 0)
            series = one.rows[places]
            in_result, its_weights = np.searchsorted(rows, series), of_block[series, None, None]
            return in_result, one.forecasts.quantiles(places), its_weights

        own = self._held_out.subset(rows)
        floor = self._floor[rows, None, None]
        average = averaging.averaged(map(term, judged, weights), floor, own.actual.shape)
        if rule is not Rule.DEMAND:
            return calibrating.of_continuous(average, own, floor == 0, rule is Rule.LONG)
        data = self._prepared.data
        means = data.total(np.nan_to_num(data.columns.y))[rows] / data.observed()[rows]
        mean_sales = means * data.observed()[rows] / data.total(data.columns.y > 0)[rows]
        in_units = self._prepared.kinds.whole_numbers[rows] & (mean_sales <= _MOST_UNITS)
        return calibrating.of_demand(average, own, means, in_units)
