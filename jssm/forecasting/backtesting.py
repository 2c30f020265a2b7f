"""`jssm.backtest`: rolling-origin evaluation of forecasts."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jssm import checks, fitting, moved
from jssm.data.dataset import ALL, Dataset
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles
from jssm.distributions.distribution import check_level
from jssm.errors import InputError, InputTypeError
from jssm.forecasting import automatic_data, backtest_result, backtest_scores, periods, refusals
from jssm.forecasting.automatic import auto
from jssm.forecasting.backtest_result import Backtest, KeptForecast, Origin
from jssm.forecasting.order_search import auto_arima
from jssm.forecasting.periods import Periods
from jssm.models.model import Model
from jssm.progress import Bar
from jssm.results.result import Result
from jssm.typing import ArrayLike, DTypeLike, Regressors, Table

# `fit` with a model, `auto` or `auto_arima`. It is called with the data, and with the options that
# say how to run: `dtype`, `progress` and `executor`.
_Forecaster = Callable[..., Result]


def backtest(
    model: Model | str,
    y: ArrayLike | Table,
    horizon: int,
    *,
    origins: int = 1,
    step: int | None = None,
    level: float | Sequence[float] = 0.95,
    period: Periods = None,
    exog: Regressors | str | Sequence[str] | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    target_col: str | Sequence[str] | None = None,
    freq: object = None,
    dtype: DTypeLike = np.float64,
    progress: bool | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Backtest:
    """Refit short of each series' end, forecast what was held out, and score the forecasts.

    Args:
        model: a model, "auto" or "auto_arima".
        y, times, relative_var, id_col, time_col, target_col, freq, dtype, progress: as in `fit`.
        horizon: how many steps each forecast covers. The last one ends with the series.
        origins, step: how many forecasts, and how far apart; `horizon` apart by default.
        level: the probability of the interval whose coverage is counted, or a list of them.
        period: the season, as in `auto`. It sets the scale of MASE, and the seasons of "auto" and
            "auto_arima".
        exog: the regressors of all steps, those that are held out too; or the names of some of a
            table's columns. Each forecast is given their true values.
        executor: as in `fit`, for the fits and their forecasts.
        **options: any other options of `fit`, `auto` or `auto_arima`, such as `transform`,
            `fixed` or `holidays`.

    Returns:
        Each series' `mase`, `smape`, `crps` and `coverage`, and how many values were `scored`.
        `table()` has those, and `forecast_table()` every forecast.

    Example:
        >>> jssm.backtest(jssm.Level(1), [1, 3, 2, 4, 6, 5], horizon=1).mase.round(3)
        np.float64(0.571)
    """
    horizon = checks.horizon(checks.whole_number("horizon", horizon, 1))
    origins = checks.whole_number("origins", origins, 1)
    step = horizon if step is None else checks.whole_number("step", step, 1)
    level = _checked_level(level)
    dtype = fitting.checked_settings(dtype, progress, executor).dtype
    extras, roles = Extras(exog, times, relative_var), Roles(id_col, time_col, target_col, freq)
    if isinstance(model, str):
        data, forecaster = _automatic_forecaster(model, y, extras, roles, dtype, period, options)
    else:
        data, forecaster = _model_forecaster(model, y, extras, roles, dtype, options)
    held_out = horizon + (origins - 1) * step
    if held_out >= data.lengths.max():
        raise InputError(f"No series is longer than the {held_out} steps that are held out.")

    # One bar is shown. With one origin it is the fit's own, which moves in finer steps.
    own_progress, fit_progress = (False, progress) if origins == 1 else (progress, False)
    levels = level if isinstance(level, list) else [level]
    lag = periods.naive_lag(period, data)
    kept, scores = [], []
    with Bar("backtest", origins * len(data), " series", own_progress) as bar:
        for origin in range(origins):
            past, later = _split(data, horizon + origin * step, horizon)
            fit = forecaster(past, dtype=dtype, progress=fit_progress, executor=executor)
            forecast = fit.forecast(horizon, exog=_future(later, horizon), executor=executor)
            intervals = {one: forecast.interval(one) for one in levels}
            actual = later.padded(later.columns.y, ALL, horizon)
            scale = backtest_scores.naive_error(past, lag)
            scores.append(backtest_scores.of(forecast, list(intervals.values()), actual, scale))
            kept.append(Origin(later, KeptForecast(forecast.mean, forecast.std, intervals)))
            bar.advance(len(data))
    return backtest_result.summarised(data, kept, scores, level)


def _checked_level(level: Any) -> float | list[float]:
    """Return one probability, or a list of different ones."""
    if np.ndim(level) == 0:
        check_level(level)
        return level
    levels = list(level)
    for one in levels:
        check_level(one)
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"level must be a probability, or a list of different ones; got {level}.")
    return levels


def _automatic_forecaster(
    name: str,
    y: ArrayLike | Table,
    extras: Extras,
    roles: Roles,
    dtype: DTypeLike,
    period: Periods,
    options: dict[str, Any],
) -> tuple[Dataset, _Forecaster]:
    """Return the data, and "auto" or "auto_arima" with its options."""
    checks.choice("model", name, ("auto", "auto_arima"))
    refusals.without_refused(name, {"times": extras.times, "relative_var": extras.relative_var})
    options = refusals.without_refused(name, options)
    if unknown := sorted(options.keys() - {"holidays", "nonnegative"}):
        raise InputTypeError(
            f"A backtest of {name!r} takes no {', '.join(unknown)}. Its further options are "
            "holidays and nonnegative; for those of fit, give a model."
        )
    data = automatic_data.read(y, extras, roles, dtype, period, options.pop("holidays", None))
    if name == "auto":
        return data, functools.partial(auto, period=period, **options)
    season = periods.season_for_arima(period, data)
    return data, functools.partial(auto_arima, period=season, **options)


def _model_forecaster(
    model: Model,
    y: ArrayLike | Table,
    extras: Extras,
    roles: Roles,
    dtype: DTypeLike,
    options: dict[str, Any],
) -> tuple[Dataset, _Forecaster]:
    """Return the data, and `fit` with a model and its options."""
    options = refusals.without_refused(refusals.OWN_MODEL, options)
    data, model, _ = fitting.read_for(model, y, extras, roles, dtype)
    return data, functools.partial(fitting.fit, model, **options)


def _split(data: Dataset, held_out: int, horizon: int) -> tuple[Dataset, Dataset]:
    """Return each series without its last `held_out` steps, and the first `horizon` of those.

    A series that has no past left gets no later steps either.
    """
    batch = dataclasses.replace(data, single=False)
    past_lengths = np.maximum(batch.lengths - held_out, 0)
    later_lengths = np.where(past_lengths > 0, horizon, 0)
    return batch.window(0, past_lengths).repacked(), batch.window(past_lengths, later_lengths)


def _future(later: Dataset, horizon: int) -> Dataset:
    """Return the steps that are held out without their values, as many for each series."""

    def padded(column: np.ndarray) -> np.ndarray:
        # A series with no past fails, so any valid inputs will do for it.
        return later.padded(column, ALL, horizon, fill=1.0).reshape(-1, *column.shape[1:])

    def without_gaps(regressor: np.ndarray) -> np.ndarray:
        # A step that lacks a regressor is not scored, but a forecast needs some value there. The
        # series' least one is safe, since an unusual value could make the forecast explode.
        from_the_start = later.window(-later.skipped, later.skipped + later.lengths)
        least, _ = from_the_start.extremes(regressor)
        values = padded(regressor)
        return np.where(np.isnan(values), np.repeat(np.nan_to_num(least, nan=1), horizon), values)

    columns = later.columns.map(padded)
    exog = {name: without_gaps(values) for name, values in later.columns.exog.items()}
    columns = columns._replace(y=np.full_like(columns.y, np.nan), exog=exog)
    future = Dataset.packed(columns, np.full(len(later), horizon))
    return dataclasses.replace(future, skipped=later.skipped)


__getattr__ = moved.finder_of_classes(__name__)
