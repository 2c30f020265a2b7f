"""How well each model predicts each series, and the weights that follow."""

from concurrent.futures import Executor

import numpy as np

from jssm.analysis import prediction
from jssm.batch.job import Settings
from jssm.batch.mapping import Mapper
from jssm.data.history import History
from jssm.data.tables.regressors import Wanted
from jssm.distributions.compound import Compound
from jssm.distributions.transformed import Transformed
from jssm.estimation.problem import Problem
from jssm.forecasting.auto.aligned import right_aligned
from jssm.forecasting.auto.preparation import HELD_OUT_BLOCKS, Seasons
from jssm.results.fit import Fit, unreported_forecast

# A difference of this much in log-likelihood is a factor of e in weight. Weights as sharp as the
# likelihood's own forecast worse, since every model is wrong further ahead than one step.
TEMPERATURE = 8.0
COUNT_TEMPERATURE = 2.0
SHARPNESS = 8.0  # the power of the held-out error to which a weight is inversely proportional
_LEAST_WEIGHT = 0.01
RESERVE_WEIGHT = 1e-12
# A forecast explodes if its median leaves the data's range by this many such ranges, or if its
# interval reaches this multiple of the largest value.
_RANGES, _MULTIPLE = 2.0, 30.0


def log_densities(fit: Fit) -> np.ndarray:
    """Return each value's log-density given those before it, in the data's units.

    The series are right-aligned. A value that is missing, or went to fixing the start, has NaN.
    """
    predicted, data = fit.fitted(), fit.history.whole
    normal, z = predicted.normal if isinstance(predicted, Transformed) else predicted, data.values()
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        density = -np.log(2 * np.pi * normal.std**2) / 2 - ((z - normal.mean) / normal.std) ** 2 / 2
    density += 0 if fit.transform is None else fit.transform.log_jacobian(z)
    return right_aligned(data, density[np.arange(z.shape[1]) < data.lengths[:, None]])


def parameter_count(fit: Fit) -> int:
    """Return how many numbers were estimated."""
    return Problem(fit.model).size


def held_out_error(fit: Fit, horizon: int, executor: Executor | None) -> np.ndarray:
    """Return the mean absolute error of forecasts of each series' last blocks of `horizon` steps.

    Each forecast sees only the data before its block. The few parameters have seen all.
    """
    data, length = fit.history.whole.trimmed(), HELD_OUT_BLOCKS * horizon
    cut = np.maximum(data.lengths - length, 0)
    past, later = data.window(0, cut).repacked(), data.window(cut, data.lengths - cut).repacked()
    settings = Settings(progress=False, executor=executor)
    mapper = Mapper(fit.model, fit.params, fit.failed, History.of(past), settings)
    means = mapper.onward(
        prediction.held_out, None, later, length, lambda x: (np.zeros((len(x), HELD_OUT_BLOCKS)),)
    )
    actual = later.padded(later.columns.y, slice(None), length)
    if fit.transform is not None:
        means, actual = fit.transform.undo(means), fit.transform.undo(actual)
    seen = ~np.isnan(actual)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(actual - means).sum(1, where=seen) / seen.sum(1)


def explodes(fit: Fit, seasons: Seasons, executor: Executor | None) -> np.ndarray:
    """Tell whose forecasts soon leave all reason, with any regressors held at their last values."""
    data, steps = fit.history.whole, int(np.clip(1.5 * min(seasons.periods, default=1), 6, 26))
    last, names = data.first + data.lengths - 1, Wanted.of(data).names
    held = {name: np.repeat(np.nan_to_num(data.columns.exog[name][last]), steps) for name in names}
    future = fit.history.missing_steps(steps).with_exog(held)
    if data.columns.times is not None:
        times = data.columns.times
        gaps = (times[last] - times[data.first]) / data.lengths
        ahead = times[last, None] + gaps[:, None] * np.arange(1, steps + 1)
        future = future.with_times(ahead.ravel())
    forecast = unreported_forecast(fit, fit.history.with_profiles(future), executor)
    y = data.columns.y if fit.transform is None else fit.transform.undo(data.columns.y)
    low, high = (x[:, None] for x in data.extremes(y))
    if isinstance(forecast, Compound):  # Counts, whose likeliest rate passes every count so far.
        return (forecast.normal.mean > np.log1p(high)).any(1)
    room = _RANGES * (high - low) * np.maximum(steps / data.observed(), 1)[:, None]
    far = (forecast.median > high + room) | (forecast.median < low - room)
    return (far | (forecast.interval()[1] > _MULTIPLE * np.maximum(high, -low))).any(1)


def weights(scores: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Return weights that go as exp(score) along the first axis, with the slightest cut.

    The best of the `plain` models always stays in reserve, in case the others explode or a later
    value is not positive.
    """
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(np.exp(scores - scores.max(0)))
    shares[shares < _LEAST_WEIGHT * shares.sum(0)] = 0
    reserves = np.where(plain[:, None], scores, -np.inf)
    best = reserves.argmax(0), np.arange(scores.shape[1])
    shares[best] = np.maximum(shares[best], RESERVE_WEIGHT * np.isfinite(reserves[best]))
    return shares / np.where(shares.any(0), shares.sum(0), 1)
