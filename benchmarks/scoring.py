"""Forecasts of `jssm.auto` from the cuts of a panel, and their scores by the public rules."""

import logging
import warnings
from typing import NamedTuple

import numpy as np

import jssm
from benchmarks import panels

DECILES = [i / 10 for i in range(1, 10)]
PROBABILITIES = np.array([0.025, *DECILES, 0.975])
MEDIAN = 5


class Forecasts(NamedTuple):
    """The arrays have a row for each cut of each series."""

    actual: np.ndarray  # (rows, steps)
    quantiles: np.ndarray  # (probabilities, rows, steps)
    scale: np.ndarray  # the past's mean absolute change over the panel's lag
    group: np.ndarray  # Scores are taken within each group, and then averaged.


def forecasts(name, cuts, every=1, together=False):
    """Forecast each `every`-th series, without its last so many values for each of the `cuts`.

    Each cut is a new fit. With `together` they make one batch, which is quicker. That suits only
    series too long to borrow from their neighbours, since those would hold their future.
    """
    panel, series = panels.PANELS[name], list(panels.by_id(name).items())[::every]
    regressors = panels.rows(f"{name}.exog")
    batches = [[(cut, id_, y) for id_, y in series if len(y) > cut] for cut in cuts]
    if together:
        batches = [[case for batch in batches for case in batch]]
    parts = [_of_batch(name, batch, regressors) for batch in batches]
    actual, quantiles, scale, group = zip(*parts, strict=True)
    groups = np.concatenate(group) if panel.by_window else np.zeros(sum(map(len, group)))
    return Forecasts(np.vstack(actual), np.hstack(quantiles), np.concatenate(scale), groups)


def _of_batch(name, batch, regressors):
    panel, pasts = panels.PANELS[name], [y[:-cut] for cut, _, y in batch]
    table, future = panels.dated(name, pasts), {}
    for column in dict.fromkeys(key.partition("|")[2] for key in regressors):
        own = [(cut, regressors[f"{id_}|{column}"]) for cut, id_, _ in batch]
        table[column] = np.concatenate([x[:-cut] for cut, x in own])
        future[column] = np.array([x[-cut:][: panel.horizon] for cut, x in own])
    logging.getLogger("jssm").setLevel(logging.ERROR)
    fit = jssm.auto(table, exog=list(future) or None, progress=False)
    quantiles = fit.forecast(panel.horizon, exog=future or None).quantile(PROBABILITIES)
    with warnings.catch_warnings(action="ignore"):
        scale = [np.nanmean(np.abs(y[panel.lag :] - y[: -panel.lag])) for y in pasts]
    return Forecasts(
        actual=np.array([y[-cut:][: panel.horizon] for cut, _, y in batch]),
        quantiles=quantiles.reshape(len(PROBABILITIES), len(batch), -1),
        scale=np.array(scale),
        group=np.array([f"{cut} {id_.partition(':')[2]}" for cut, id_, _ in batch]),
    )


class Scores(NamedTuple):
    mase: float
    wql: float  # the quantile loss at the deciles, over the size of the values
    scaled_loss: float  # that loss over each series' scale, so that no large series rules it
    cover_80: float
    cover_95: float


def scores(name, found):
    actual, quantiles = found.actual, np.nan_to_num(found.quantiles)
    errors, deciles = actual - quantiles[1:-1], np.reshape(DECILES, (-1, 1, 1))
    loss = 2 * np.maximum(deciles * errors, (deciles - 1) * errors).mean(0)
    scale = np.where(found.scale > 0, found.scale, np.nan)[:, None]
    least_size = 1 if panels.PANELS[name].by_window else 0

    def within(rows):
        return (
            np.nanmean((np.abs(actual - quantiles[MEDIAN]) / scale)[rows]),
            np.nanmean(loss[rows]) / max(np.nanmean(np.abs(actual[rows])), least_size),
            np.nanmean((loss / scale)[rows]),
        )

    def covered(lower, upper):
        return ((lower <= actual) & (actual <= upper))[~np.isnan(actual)].mean()

    with warnings.catch_warnings(action="ignore"):  # A window may lie within a gap.
        means = np.nanmean([within(found.group == x) for x in np.unique(found.group)], axis=0)
    return Scores(*means, covered(*quantiles[[1, -2]]), covered(*quantiles[[0, -1]]))
