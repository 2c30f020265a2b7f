"""The pool of models that `auto` weighs for each series.

Diffuse likelihoods of different models are not comparable, since each leaves out the values that
fix its own start. Every model is therefore scored on the same values: by its likelihood given the
opening stretch that fixes the start of them all, in the data's units, less one a parameter.
"""

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from jssm import fitting
from jssm.analysis import prediction
from jssm.batch.chunks import Job, Settings
from jssm.batch.mapping import Mapper
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.estimation.problem import Problem
from jssm.models.arima import ARIMA
from jssm.models.model import Model
from jssm.models.noise import Noise
from jssm.models.seasonal import Seasonal
from jssm.models.trend import Level, Trend
from jssm.results.fit import Fit

# A difference of this much in score is a factor of e in weight. Weights as sharp as the
# likelihood's own forecast worse, since every model is wrong further ahead than one step.
_TEMPERATURE = 8.0
_LEAST_WEIGHT = 0.01
_FEWEST_VALUES = 8


class Candidate(NamedTuple):
    """A model, whether it is fitted to logs, and whether it needs two whole seasons."""

    model: Model
    logs: bool = False
    seasonal: bool = False


def candidates(period: float, uneven: bool) -> list[Candidate]:
    """Return the pool."""
    level, drift = Level() + Noise(), Trend(slope_var=0) + Noise()
    pool = [Candidate(model, logs) for model in (level, drift) for logs in (False, True)]
    if uneven:
        return pool
    pool += [Candidate(Trend(damped=True) + Noise()), Candidate(ARIMA((1, 0, 1), constant=True))]
    if period >= 2:
        short = period % 1 == 0 and period <= 24
        season = Seasonal(period, harmonics=None if short else min(int(period // 2), 6))
        models: list[Model] = [Level() + season + Noise(), Trend(slope_var=0) + season + Noise()]
        models += [ARIMA((0, 1, 1), (1, 0, 0, int(period)))] if short else []
        pool += [Candidate(model, logs, True) for model in models for logs in (False, True)]
    return pool


class Member(NamedTuple):
    """One model's fit to the series `rows`, in which it has `weights`."""

    fit: Fit
    rows: np.ndarray
    weights: np.ndarray

    @property
    def name(self) -> str:
        """The model, as text."""
        return f"{self.fit.model!r}" + ", in logs" * (self.fit.transform is not None)

    def only(self, kept: np.ndarray) -> "Member | None":
        """Return the member for those of its series that are `kept`, if any are."""
        if kept.all() or not kept.any():
            return self if kept.any() else None
        return Member(self.fit.take(np.flatnonzero(kept)), self.rows[kept], self.weights[kept])


def weighed(
    data: Dataset, period: float, progress: bool | None = None, executor: Executor | None = None
) -> tuple[list[Member], np.ndarray]:
    """Return the members, and each series' status."""
    values, rows = data.columns.y, np.arange(len(data))
    count, finite = data.observed(), data.total(np.isinf(values)) == 0
    steps = np.flatnonzero(np.isfinite(values))
    owners = np.searchsorted(data.first, steps, side="right") - 1
    varies = (
        np.bincount(owners[1:], (np.diff(values[steps]) != 0) & (np.diff(owners) == 0), len(data))
        > 0
    )
    usable, positive = finite & varies & (count >= _FEWEST_VALUES), data.total(values <= 0) == 0
    pool = candidates(period, data.columns.times is not None)
    seasonal, opening = _openings(data, steps - data.first[owners], owners, count, period)

    def fitted(model: Model, rows: np.ndarray, logs: bool = False) -> Fit:
        part, transform = data.subset(rows).repacked(), "log" if logs else None
        return fitting.fit(model, part, transform=transform, progress=False, executor=executor)

    fits, scores = {}, np.full((len(pool), len(data)), -np.inf)
    with Job(len(pool), "auto", Settings(progress=progress), unit=" models") as job:
        for i, (model, logs, needs_seasons) in enumerate(pool):
            own = rows[usable & (positive | (not logs)) & (seasonal | (not needs_seasons))]
            if len(own):
                fits[i] = own, fitted(model, own, logs)
                scores[i, own] = _score(fits[i][1], opening[own])
            job.report(1)

    weights = _weights(scores, np.array([not candidate.logs for candidate in pool]))
    members = [
        Member(fit.take(np.flatnonzero(kept)), own[kept], weights[i, own[kept]])
        for i, (own, fit) in fits.items()
        if (kept := weights[i, own] > 0).any()
    ]
    pooled = weights.any(0)
    for model, needed in (
        (Level(), finite & ~pooled & (count != 1)),
        (Level(1.0), finite & (count == 1)),
    ):
        if needed.any():
            members.append(Member(fitted(model, rows[needed]), rows[needed], np.ones(needed.sum())))

    notes = {
        "infinite_data": ~finite,
        "empty": count == 0,
        "constant": ~varies & (count > 1),
        "naive": ~pooled,
        "no_season": ~seasonal & any(candidate.seasonal for candidate in pool),
        "no_logs": ~positive,
    }
    status = np.select(list(notes.values()), list(notes), "converged")
    return members, status


def _openings(
    data: Dataset, steps: np.ndarray, owners: np.ndarray, count: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return which series can show a season, and the steps that fix all their starts."""
    length = math.ceil(period)
    if length > data.lengths.max():
        length, period = 1, math.inf
    first_seen = np.full((len(data), length), np.iinfo(int).max)
    np.minimum.at(first_seen, (owners, steps % length), steps)
    all_seen = first_seen.max(1)
    seasonal = (all_seen < data.lengths) & (count >= 2 * period + 4) & (period >= 2)
    # One more value after those gives the slope.
    before = np.bincount(
        owners, steps <= np.where(seasonal, all_seen, first_seen.min(1))[owners], len(data)
    )
    index = (
        np.cumsum(np.bincount(owners, minlength=len(data)))
        - np.bincount(owners, minlength=len(data))
        + before.astype(int)
    )
    return seasonal, np.append(steps, [0, 0])[index] + 1


def _score(fit: Fit, opening: np.ndarray) -> np.ndarray:
    """Return each series' log-likelihood given its opening steps, less one a parameter."""
    data = fit.history.whole.window(0, opening).repacked()
    model = fit.model.suited_to(data.columns.times is not None, False)
    mapper = Mapper(model, fit.params, fit.failed, History.of(data), Settings(progress=False))
    early = mapper.over_past(prediction.loglik, timed=False, shortest=16)
    if fit.transform is not None:
        early += data.total(fit.transform.log_jacobian(data.columns.y))
    score = fit.loglik - early - Problem(model).size
    score = np.where(fit.converged & ~np.isnan(score), score, -np.inf)
    # A model that fits exactly wins outright.
    return np.where(fit.status == "degenerate", 1e300, np.minimum(score, 1e300))


def _weights(scores: np.ndarray, untransformed: np.ndarray) -> np.ndarray:
    """Return weights that add up to 1 for each series that has a score, with the slightest cut."""
    with np.errstate(invalid="ignore"):
        weights = np.nan_to_num(np.exp((scores - scores.max(0)) / _TEMPERATURE))
    weights[weights < _LEAST_WEIGHT * weights.sum(0)] = 0
    # One model without logs always stays, in case a later value is not positive.
    plain = np.where(untransformed[:, None], scores, -np.inf)
    best = plain.argmax(0), np.arange(scores.shape[1])
    weights[best] = np.maximum(weights[best], 1e-12 * np.isfinite(plain[best]))
    return weights / np.where(weights.any(0), weights.sum(0), 1)
