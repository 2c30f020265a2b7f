"""Rolling-origin evaluation of forecasts."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from jssm import checks, fitting
from jssm.data.dataset import ALL, Dataset
from jssm.data.history import History
from jssm.data.labels import chosen_library
from jssm.data.notes import note
from jssm.data.reading import Extras
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.roles import Roles, listed
from jssm.data.tables.source import Source
from jssm.distributions.gaussian import Gaussian, normal_quantile
from jssm.errors import InputError, InputTypeError
from jssm.forecasting import automatic
from jssm.forecasting.auto_fit import AutoFit
from jssm.forecasting.order_search import auto_arima
from jssm.models.model import Model
from jssm.results import tables
from jssm.results.fit import Fit
from jssm.typing import ArrayLike, Regressors, Table

_METRICS = ("mase", "smape", "crps", "coverage")
# The options that each automatic forecaster takes, beside the arguments of `backtest`.
_OPTIONS = {"auto": ("progress", "holidays", "nonnegative"), "auto_arima": ("progress", "holidays")}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Kept(Gaussian):
    """A forecast with the one interval that was scored. Unlike a mixture, it holds only arrays."""

    ends: tuple[np.ndarray, np.ndarray]

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        return self.ends


class _Origin(NamedTuple):
    """The steps that were held out at one origin, and their forecast."""

    steps: Dataset
    forecast: _Kept


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Each series' mean scores over all origins and steps; NaN where nothing could be scored.

    Attributes:
        mase: absolute error over that of the seasonal naive forecast within the training data.
        smape: symmetric absolute percentage error, from 0 to 200.
        crps: continuous ranked probability score, in the data's units.
        coverage: the share of values inside the interval.
        scored: how many values the scores rest on.
    """

    mase: np.ndarray
    smape: np.ndarray
    crps: np.ndarray
    coverage: np.ndarray
    scored: np.ndarray
    _history: History
    _origins: list[_Origin]
    _level: float

    def table(self, *, library: str | None = None, backend: str | None = None) -> Table:
        """Return a row for each series."""
        columns = {name: np.atleast_1d(getattr(self, name)) for name in (*_METRICS, "scored")}
        return self._history.labels.frame(
            np.arange(len(self._history)), None, columns, chosen_library(library, backend)
        )

    def forecast_table(
        self, *, alias: str | None = None, library: str | None = None, backend: str | None = None
    ) -> Table:
        """Return a row for each value that was held out, with its forecast and interval.

        `cutoff` is the last time that its fit saw. `alias` is as in `Fit.forecast_table`.
        """
        history, labels, parts = self._history, self._history.labels, []
        for steps, forecast in self._origins[::-1]:
            actual = steps.padded(steps.columns.y, ALL, forecast.mean.shape[1])
            columns = tables.Naming(self._level, alias).columns(forecast)
            series, stamps, columns = tables.long_rows(
                history, steps, tables.beside(labels, actual, columns)
            )
            cutoffs = history.stamps(steps.window(-1, np.ones_like(steps.lengths)))[series, 0]
            parts.append((series, stamps, cutoffs, *columns.values()))
        series, stamps, cutoffs, *values = map(np.concatenate, zip(*parts, strict=True))
        rows = np.argsort(series, kind="stable")
        rows = rows[~np.isnan(values[history.whole.outputs > 1][rows])]
        results = {name: x[rows] for name, x in zip(columns, values, strict=True)}
        table = nw.from_native(
            labels.frame(series[rows], stamps[rows], results, chosen_library(library, backend))
        )
        keys = nw.from_native(
            labels.frame(series[rows], cutoffs[rows], {}, chosen_library(library, backend))
        )
        if "cutoff" in table.columns:
            raise InputError("A column or the alias 'cutoff' has the name of a result. Rename it.")
        table = table.with_columns(keys[keys.columns[-1]].alias("cutoff"))
        return table.select(*keys.columns, "cutoff", *results).to_native()

    def __repr__(self) -> str:
        means = ", ".join(
            f"{name} {_mean(np.atleast_1d(getattr(self, name)), 0):.4g}" for name in _METRICS
        )
        count = f"{np.count_nonzero(self.scored):,} of {np.size(self.scored):,}"
        return f"Backtest of {count} series: mean {means}"


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of no values
        return np.nanmean(values, axis)


def backtest(
    model: Model | str,
    y: ArrayLike | Table,
    horizon: int,
    *,
    origins: int = 1,
    step: int | None = None,
    level: float = 0.95,
    period: automatic.Periods = None,
    exog: Regressors | str | Sequence[str] | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    target_col: str | Sequence[str] | None = None,
    freq: object = None,
    executor: Executor | None = None,
    **options: Any,
) -> Backtest:
    """Refit short of each series' end, forecast what was held out, and score the forecasts.

    Args:
        model: a model, "auto" or "auto_arima".
        horizon: how many steps each forecast covers. The last one ends with the series.
        origins, step: how many forecasts, and how far apart; `horizon` apart by default.
        level: the probability of the interval whose coverage is counted.
        period: the season, for the scale of MASE and for "auto"; as in `auto`.
        exog: the regressors of all steps, those that are held out too; or the names of some of a
            table's columns. Each forecast is given their true values.
        executor: as in `fit`, for the fits and their forecasts.
        **options: with the other arguments, as in `fit`, `auto` or `auto_arima`.

    Returns:
        Each series' `mase`, `smape`, `crps` and `coverage`, and how many values were `scored`.
        `table()` has those, and `forecast_table()` every forecast.

    Example:
        >>> jssm.backtest(jssm.Level(1), [1, 3, 2, 4, 6, 5], horizon=1).mase.round(3)
        np.float64(0.571)
    """
    horizon, origins = checks.horizon(horizon), checks.whole_number("origins", origins, 1)
    step = horizon if step is None else checks.whole_number("step", step, 1)
    normal_quantile(level)  # checks the level
    dtype = fitting.checked_settings(options.get("dtype", np.float64), None, executor).dtype
    extras, roles = Extras(exog, times, relative_var), Roles(id_col, time_col, target_col, freq)
    forecaster: Callable[[Dataset], Fit | AutoFit]
    if isinstance(model, str):
        _check_options(model, options, relative_var)
        whole = automatic.read(y, period, extras, options.pop("holidays", None), roles)
        forecaster = _automatic(model, period, whole, executor=executor, **options)
    else:
        whole, model = _read_for(model, y, extras, roles, dtype)
        fit: Callable[..., Fit] = fitting.fit
        forecaster = functools.partial(fit, model, executor=executor, **options)
    data, lag = dataclasses.replace(whole, single=False), automatic.naive_lag(period, whole)
    scores, kept = [], []
    if (held_out := horizon + (origins - 1) * step) >= data.lengths.max():
        raise InputError(f"No series is longer than the {held_out} steps that are held out.")
    for origin in range(origins):
        cut = np.maximum(data.lengths - horizon - origin * step, 0)
        past, later = (
            data.window(0, cut).repacked(),
            data.window(cut, np.where(cut > 0, horizon, 0)),
        )
        future = _future(later, horizon)
        result = forecaster(past).forecast(horizon, exog=future, executor=executor)
        actual = later.padded(data.columns.y, ALL, horizon)
        kept.append(_Origin(later, _Kept(result.mean, result.std, ends := result.interval(level))))
        scores.append(_scores(result, ends, actual, _naive_error(past, lag)))
    every = np.concatenate(scores, axis=2).reshape(len(_METRICS), len(data), -1)
    results = [*_mean(every, 2), np.isfinite(every[1]).sum(1)]
    mase, smape, crps, coverage, scored = (x[0] if whole.single else x for x in results)
    numbered = dataclasses.replace(data, labels=History.of(whole).labels)
    return Backtest(mase, smape, crps, coverage, scored, History.of(numbered), kept, level)


def _check_options(name: str, options: Mapping[str, object], relative_var: object) -> None:
    """Refuse what an automatic forecaster does not take."""
    taken = _OPTIONS[checks.choice("model", name, _OPTIONS)]
    extra = [x for x in options if x not in taken] + ["relative_var"] * (relative_var is not None)
    if extra:
        raise InputTypeError(
            f"A backtest of {name!r} takes no {', '.join(extra)}. Its options are {list(taken)}; "
            "for those of fit, give a model."
        )


def _automatic(
    name: str, period: automatic.Periods, data: Dataset, **options: Any
) -> Callable[[Dataset], AutoFit]:
    """Return the function that fits "auto" or "auto_arima" to a past."""
    if name == "auto":
        return functools.partial(automatic.auto, period=period, **options)
    season = None if period is None else automatic.naive_lag(period, data)
    if period is not None and (np.asarray(period) != season).any():
        note(
            f"auto_arima has one season of whole steps, so of period={period!r} it takes {season}."
        )
    return functools.partial(auto_arima, period=season, **options)


def _read_for(
    model: Model, y: ArrayLike | Table, extras: Extras, roles: Roles, dtype: np.dtype
) -> tuple[Dataset, Model]:
    """Read the data of a model, whose `exog` may name the columns that it reads anyway."""
    if not isinstance(extras.exog, str | list | tuple) or Source.of(y) is None:
        return fitting.read_for(model, y, extras, roles, dtype)[:2]
    data, model, _ = fitting.read_for(model, y, extras._replace(exog=None), roles, dtype)
    if unused := [name for name in listed(extras.exog) if name not in Wanted.of(data).given]:
        raise InputError(f"exog names {unused}, which the model does not use. Add a Regression.")
    return data, model


def _future(later: Dataset, horizon: int) -> Dataset:
    """Return the steps that are held out without their values, as many for each series."""

    def padded(column: np.ndarray) -> np.ndarray:
        # A series with no past fails, so any valid inputs will do for it.
        return later.padded(column, ALL, horizon, fill=1.0).reshape(-1, *column.shape[1:])

    def filled(regressor: np.ndarray) -> np.ndarray:
        # A step that lacks a regressor is not scored. Its stand-in should only be no unusual value.
        known = later.window(-later.skipped, later.skipped + later.lengths)
        usual = np.repeat(np.nan_to_num(known.extremes(regressor)[0], nan=1), horizon)
        return np.where(np.isnan(values := padded(regressor)), usual, values)

    columns = later.columns.map(padded)
    exog = {name: filled(x) for name, x in later.columns.exog.items()}
    columns = columns._replace(y=columns.y * np.nan, exog=exog)
    future = Dataset.packed(columns, np.full(len(later), horizon))
    return dataclasses.replace(future, skipped=later.skipped)


def _naive_error(past: Dataset, period: int) -> np.ndarray:
    """Return the mean absolute change over a season, or else over a step."""
    y, steps = past.columns.y, past.positions()[1]
    columns = y.reshape(len(y), past.outputs).T

    def mean_change(lag: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            changes = np.where(steps >= lag, np.abs(columns - np.roll(columns, lag, 1)), np.nan)
            means = [
                past.total(np.where(np.isnan(x), 0, x)) / past.total(~np.isnan(x)) for x in changes
            ]
        return np.stack(means, -1).reshape(len(past), *y.shape[1:])

    seasonal, plain = mean_change(period), mean_change(1)
    scale = np.where(seasonal > 0, seasonal, plain)
    return np.where(scale > 0, scale, np.nan)[:, None]


def _scores(
    forecast: Gaussian, ends: tuple[np.ndarray, np.ndarray], actual: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        error, (lower, upper) = np.abs(actual - forecast.mean), ends
        smape = np.where(error == 0, 0, 200 * error / (np.abs(actual) + np.abs(forecast.mean)))
        smape = np.where(np.isinf(error), 200, smape)
        scores = np.stack(
            [error / scale, smape, _crps(forecast, actual), (lower <= actual) & (actual <= upper)]
        )
    # An infinite forecast is scored as what it is. Left out, it would improve the mean.
    return np.where(np.isfinite(actual) & ~np.isnan(forecast.mean), scores, np.nan)


def _crps(forecast: Gaussian, actual: np.ndarray) -> np.ndarray:
    """Return the closed form for a normal forecast, else twice the mean loss of 20 quantiles."""
    if type(forecast) is Gaussian:
        from scipy.special import erf  # slow to import

        error = actual - forecast.mean
        z = np.where(error == 0, 0, error / forecast.std)
        return (
            error * erf(z / 2**0.5) + forecast.std * (2**0.5 * np.exp(-(z**2) / 2) - 1) / np.pi**0.5
        )
    total = np.zeros(actual.shape)
    for level in np.arange(0.05, 1, 0.1):
        for quantile, probability in zip(
            forecast.interval(level), ((1 - level) / 2, (1 + level) / 2), strict=True
        ):
            total += (actual - quantile) * (probability - (actual < quantile))
    return np.where(np.isnan(total), np.inf, total / 10)
