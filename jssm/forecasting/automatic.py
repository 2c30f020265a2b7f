"""`jssm.auto`: a weighted pool of models for each series.

Diffuse likelihoods of different models are not comparable, since each leaves out the values that
fix its own start. Every model is therefore scored on the same values: by its likelihood given the
opening stretch that fixes the start of them all, in the data's units, less one a parameter.
"""

import dataclasses
import functools
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from jssm.analysis import prediction
from jssm.analysis.distributions import BoxCox
from jssm.batch import chunks, driver
from jssm.data import arrays as reading
from jssm.data.dataset import Panel
from jssm.estimation.estimator import Estimate
from jssm.estimation.mle import maximum_likelihood
from jssm.estimation.problem import Problem
from jssm.estimation.status import Status
from jssm.fitting import unfitted
from jssm.forecasting.auto_fit import AutoFit, Member
from jssm.kalman.timeline import index_tree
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


def auto(
    y: Any,
    period: float | None = None,
    *,
    id_col: str | None = None,
    time_col: str | None = None,
    target_col: Any = None,
    freq: Any = None,
    progress: bool | None = None,
    executor: Any = None,
) -> AutoFit:
    """Fit a small pool of models to each series, and weigh them by how well they predict it.

    Args:
        y, id_col, time_col, target_col, freq, progress, executor: as in `fit`.
        period: the length of the season in steps. Left out, it comes from a table's dates, and
            is 1, for no season, if there are none.
    """
    columns = {"id_col": id_col, "time_col": time_col, "target_col": target_col, "freq": freq}
    data, single, labels = reading.data(Level(), y, None, None, None, **columns)
    return weigh(data, season_length(period, labels), single, labels, progress, executor)


def season_length(period: Any, labels: Any) -> float:
    """Return the period that was given, or else the calendar's."""
    period = (labels.calendar.period if labels else 1) if period is None else period
    if not isinstance(period, numbers.Real) or not (period == 1 or 2 <= float(period) < math.inf):
        raise ValueError(f"period must be 1, for no season, or at least 2 steps; got {period!r}.")
    return float(period)


def weigh(
    data: Panel,
    period: float,
    single: bool,
    labels: Any,
    progress: bool | None,
    executor: Any = None,
) -> AutoFit:
    """Return `auto` of a panel."""
    values, rows = data.columns.y, np.arange(len(data))
    count, finite = data.total(~np.isnan(values)), data.total(np.isinf(values)) == 0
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
        start, not_positive = unfitted(
            model, data.subset(rows).repacked(), box_cox=BoxCox(0.0) if logs else None
        )
        return dataclasses.replace(start, _progress=False)._estimated(
            maximum_likelihood(start._model, None, None), not_positive, executor
        )

    fits, scores = {}, np.full((len(pool), len(data)), -np.inf)
    with chunks.Job(len(pool), "auto", progress, np.float64, unit=" models") as job:
        for i, (model, logs, needs_seasons) in enumerate(pool):
            own = rows[usable & (positive | (not logs)) & (seasonal | (not needs_seasons))]
            if len(own):
                fits[i] = own, fitted(model, own, logs)
                scores[i, own] = _score(fits[i][1], opening[own])
            job.report(1)

    weights = _weights(scores, np.array([not candidate.logs for candidate in pool]))
    members = [
        Member(fit._subset(np.flatnonzero(kept)), own[kept], weights[i, own[kept]])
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
    base = unfitted(Level(1.0), data, single=single, labels=labels, progress=progress)[0]
    zeros = np.zeros(len(data), np.int32)
    blank = Estimate._make(({"level.var": 1.0 + zeros}, zeros, zeros, zeros, *[None] * 4))
    return AutoFit(
        dataclasses.replace(base, _estimate=blank, _problem=Problem(base.model)),
        tuple(members),
        status,
    )


def _openings(
    data: Panel, steps: np.ndarray, owners: np.ndarray, count: np.ndarray, period: float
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
    data = dataclasses.replace(fit._panel, lengths=opening)
    route, early = driver.Route(fit._problem, data, opening > 0), np.zeros(len(data))

    def work(task: driver.Task) -> None:
        arguments = (
            index_tree(fit._estimate.params, task.rows),
            data.series(task.rows, task.length, np.float64),
        )
        function = functools.partial(chunks.each, prediction.loglik, fit._model, ())
        early[task.rows] = chunks.call_all(function, arguments, task.width)

    with chunks.Job(0, "score", False, np.float64) as job:
        list(job.map(work, driver.tasks(route, np.arange(len(data)), 1, shortest=16)))
    if fit._transform is not None:
        early += data.total(fit._transform.log_jacobian(data.columns.y))
    score = np.where(fit.converged, fit.loglik - early - fit._problem.size, -np.inf)
    # A model that fits exactly wins outright.
    return np.where(
        fit._estimate.status == Status.DEGENERATE,
        1e300,
        np.nan_to_num(score, nan=-np.inf, neginf=-np.inf),
    )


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
