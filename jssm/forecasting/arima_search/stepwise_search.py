"""A stepwise search over ARIMA orders (Hyndman and Khandakar 2008), for all series at once.

Models of one differencing share the likelihood of the differenced series. A lower order is the
highest one with its last partial autocorrelations held at zero, so one traced model serves every
order, and each round of the search is one batch.

With regressors, the model is a regression with ARIMA errors. The differences are chosen for what
least squares leaves of a series, and are then taken of the regressors too.
"""

import numpy as np

from jssm.batch.job import Job, Settings
from jssm.batch.padding import Options
from jssm.data.dataset import Columns, Dataset
from jssm.forecasting.arima_search.any_order import (
    ENDS,
    HIGHEST,
    AnyOrder,
    highest_order,
    presence,
    with_regressors,
)
from jssm.forecasting.auto import single_start

_FIRST = np.array([[2, 2, 1, 1, 1], [0, 0, 0, 0, 1], [1, 0, 1, 0, 1], [0, 1, 0, 1, 1]])
_PAIRS = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0]])
_MOVES = np.concatenate([sign * x for sign in (1, -1) for x in (np.eye(5, dtype=int), _PAIRS)])
# A model with a partial autocorrelation beyond this all but has a unit root, and is rejected.
_EDGE = 0.99
_MOST_ITERATIONS = 60


class Search:
    """The best order so far of each differenced series, in units of its own size."""

    def __init__(
        self,
        w: np.ndarray,
        exog: dict[str, np.ndarray],
        highest: np.ndarray,
        period: int,
        settings: Settings,
    ) -> None:
        self.count, self.highest, self.settings = (~np.isnan(w)).sum(1), highest, settings
        self.mean, self.effects = np.nansum(w, 1) / self.count, len(exog)
        columns = Columns(w, exog, None, None).map(np.ravel)
        self.data = Dataset.packed(columns, np.full(len(w), w.shape[1])).trimmed().repacked()
        self.model = with_regressors(AnyOrder(*highest_order(period, 0, 0)), exog)
        self.tried = np.zeros((len(w), *(HIGHEST + 1)), bool)
        self.aicc, self.var = np.full((2, len(w)), np.inf)
        self.orders, self.numbers = np.zeros((len(w), 5), int), np.zeros((len(w), ENDS[-1]))

    def round(self, series: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Try some orders on some series, and return the series that found a better one."""
        pairs = np.unique(np.c_[series, orders.clip(0, self.highest[series])], axis=0)
        enough = self.count[pairs[:, 0]] > pairs[:, 1:].sum(1) + self.effects + 2
        pairs = pairs[~self.tried[tuple(pairs.T)] & enough]
        if len(pairs) == 0:
            return pairs[:, 0]
        self.tried[tuple(pairs.T)] = True
        series, present = pairs[:, 0], presence(pairs[:, 1:])
        # From the best so far; but equal AR and MA numbers would cancel, where nothing is learned.
        start = np.where(
            self.numbers[series] == 0,
            np.repeat([0.1, -0.1, 0.1, -0.1, 0], HIGHEST),
            self.numbers[series],
        )
        start[:, -1] = self.mean[series]
        options = Options({"arima.numbers": start * present}, fixed={"arima.present": present})
        data = self.data.subset(series).repacked()
        fit = single_start.fit(self.model, data, options, self.settings, None, _MOST_ITERATIONS)
        numbers, size, count = (
            fit.params["arima.numbers"] * present,
            present.sum(1) + self.effects + 1,
            self.count[series],
        )
        sound = fit.converged & (np.abs(np.sin(numbers[:, :-1])) < _EDGE).all(1)
        aicc = np.where(sound, 2 * size * count / (count - size - 1) - 2 * fit.loglik, np.inf)
        order = np.lexsort((aicc, series))
        best = order[np.diff(series[order], prepend=-1) > 0]
        best = best[aicc[best] < self.aicc[series[best]]]
        rows = series[best]
        self.aicc[rows], self.var[rows] = aicc[best], fit.params["arima.var"][best]
        self.orders[rows], self.numbers[rows] = pairs[best, 1:], numbers[best]
        return rows

    def run(self, job: Job) -> None:
        """Move each series to its best neighbouring order, until none is better."""
        every = np.arange(len(self.count))
        moving = self.round(np.repeat(every, len(_FIRST)), np.tile(_FIRST, (len(every), 1)))
        job.report(len(every) - len(moving))
        while before := len(moving):
            orders = (self.orders[moving, None] + _MOVES).reshape(-1, 5)
            moving = self.round(np.repeat(moving, len(_MOVES)), orders)
            job.report(before - len(moving))
