"""Rolling-origin evaluation of forecasts."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jssm import checks
from jssm.analysis.distributions import Gaussian, normal_quantile
from jssm.data import arrays as reading
from jssm.data.dataset import Panel
from jssm.data.labels import Labels
from jssm.estimation.estimator import checked_model
from jssm.fitting import fit_panel
from jssm.forecasting import automatic
from jssm.models.trend import Level
from jssm.results.tables import any_backend

_METRICS = ("mase", "smape", "crps", "coverage")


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

    mase: Any
    smape: Any
    crps: Any
    coverage: Any
    scored: Any
    _labels: Labels

    def table(self, *, backend: str | None = None) -> Any:
        """Return a row for each series."""
        columns = {name: np.atleast_1d(getattr(self, name)) for name in (*_METRICS, "scored")}
        return self._labels.frame(
            np.arange(len(columns["mase"])),
            None,
            columns,
            backend or self._labels.backend or any_backend(),
        )

    def __repr__(self) -> str:
        means = ", ".join(
            f"{name} {_mean(np.atleast_1d(getattr(self, name)), 0):.4g}" for name in _METRICS
        )
        count = f"{np.count_nonzero(self.scored):,} of {np.size(self.scored):,}"
        return f"Backtest of {count} series: mean {means}"


def _mean(values: np.ndarray, axis: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of no values
        return np.nanmean(values, axis)


def backtest(
    model: Any,
    y: Any,
    horizon: int,
    *,
    origins: int = 1,
    step: int | None = None,
    level: float = 0.95,
    period: float | None = None,
    exog: Any = None,
    times: Any = None,
    relative_var: Any = None,
    id_col: str | None = None,
    time_col: str | None = None,
    target_col: Any = None,
    freq: Any = None,
    **options: Any,
) -> Backtest:
    """Refit short of each series' end, forecast what was held out, and score the forecasts.

    Args:
        model: a model, or "auto".
        horizon: how many steps each forecast covers. The last one ends with the series.
        origins, step: how many forecasts, and how far apart; `horizon` apart by default.
        level: the probability of the interval whose coverage is counted.
        period: the season, for the scale of MASE and for "auto"; as in `auto`.
        **options: with the other arguments, as in `fit`.
    """
    is_auto = isinstance(model, str) and checks.choice("model", model, ["auto"])
    horizon, origins = checks.horizon(horizon), checks.whole_number("origins", origins, 1)
    step = horizon if step is None else checks.whole_number("step", step, 1)
    normal_quantile(level)  # checks the level
    if is_auto and (extra := options.keys() - {"progress", "executor"}):
        raise TypeError(f"A backtest of 'auto' takes no {', '.join(extra)}.")
    columns = {"id_col": id_col, "time_col": time_col, "target_col": target_col, "freq": freq}
    data, single, labels = reading.data(
        Level() if is_auto else checked_model(model), y, exog, times, relative_var, **columns
    )
    period, scores = automatic.season_length(period, labels), []
    if (held_out := horizon + (origins - 1) * step) >= data.lengths.max():
        raise ValueError(f"No series is longer than the {held_out} steps that are held out.")
    for origin in range(origins):
        cut = np.maximum(data.lengths - horizon - origin * step, 0)
        past = dataclasses.replace(data, lengths=cut).repacked()
        later = Panel(data.columns, data.first + cut, np.where(cut > 0, horizon, 0), cut)
        fit: Any = (
            automatic.weigh(
                past, period, False, None, options.get("progress"), options.get("executor")
            )
            if is_auto
            else fit_panel(model, past, **options)
        )
        unseen = later.repacked()
        unseen = dataclasses.replace(
            unseen, columns=unseen.columns._replace(y=unseen.columns.y * np.nan)
        )
        future = (fit._base if is_auto else fit)._bridged(unseen)
        found = fit._forecast(future, horizon)
        scores.append(
            _scores(
                found,
                later.padded(data.columns.y, slice(None), horizon),
                _naive_error(past, round(period)),
                level,
            )
        )
    every = np.concatenate(scores, axis=2).reshape(len(_METRICS), len(data), -1)
    results = [*_mean(every, 2), np.isfinite(every[1]).sum(1)]
    mase, smape, crps, coverage, scored = (x[0] if single else x for x in results)
    return Backtest(
        mase,
        smape,
        crps,
        coverage,
        scored,
        labels or Labels.counting(len(data), single, False, 1, ""),
    )


def _naive_error(past: Panel, period: int) -> np.ndarray:
    """Return the mean absolute change over a season, or else over a step."""
    y = past.padded(past.columns.y, slice(None), int(past.lengths.max()))
    with np.errstate(invalid="ignore"):
        seasonal, plain = (_mean(np.abs(y[:, lag:] - y[:, :-lag]), 1) for lag in (period, 1))
    scale = np.where(seasonal > 0, seasonal, plain)
    return np.where(scale > 0, scale, np.nan)[:, None]


def _scores(found: Gaussian, actual: np.ndarray, scale: np.ndarray, level: float) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        error, (lower, upper) = np.abs(actual - found.mean), found.interval(level)
        smape = np.where(error == 0, 0, 200 * error / (np.abs(actual) + np.abs(found.mean)))
        smape = np.where(np.isinf(error), 200, smape)
        scores = np.stack(
            [error / scale, smape, _crps(found, actual), (lower <= actual) & (actual <= upper)]
        )
    # An infinite forecast is scored as what it is. Left out, it would improve the mean.
    return np.where(np.isfinite(actual) & ~np.isnan(found.mean), scores, np.nan)


def _crps(found: Gaussian, actual: np.ndarray) -> np.ndarray:
    """Return the closed form for a normal forecast, else twice the mean loss of 20 quantiles."""
    if type(found) is Gaussian:
        from scipy.special import erf  # slow to import

        error = actual - found.mean
        z = np.where(error == 0, 0, error / found.std)
        return error * erf(z / 2**0.5) + found.std * (2**0.5 * np.exp(-(z**2) / 2) - 1) / np.pi**0.5
    total = np.zeros(actual.shape)
    for level in np.arange(0.05, 1, 0.1):
        for quantile, probability in zip(
            found.interval(level), ((1 - level) / 2, (1 + level) / 2), strict=True
        ):
            total += (actual - quantile) * (probability - (actual < quantile))
    return np.where(np.isnan(total), np.inf, total / 10)
