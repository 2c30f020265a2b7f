"""A stepwise search over ARMA orders (Hyndman and Khandakar 2008), for all series at once.

Each series tries a few first orders, and then moves to its best neighbouring order until none has a
lower AICc. A round fits every pair of a series and an order in one batch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.batch.job import Job, Settings
from jssm.batch.padding import Options
from jssm.data import aligned
from jssm.data.dataset import Columns, Dataset
from jssm.forecasting.arima_search import any_order
from jssm.forecasting.arima_search.any_order import HIGHEST, NUMBER_COUNT, Order
from jssm.forecasting.auto import single_start

_FIRST_ORDERS = np.array(
    [
        Order(p=2, q=2, P=1, Q=1, mean=1),
        Order(p=0, q=0, P=0, Q=0, mean=1),
        Order(p=1, q=0, P=1, Q=0, mean=1),
        Order(p=0, q=1, P=0, Q=1, mean=1),
    ]
)
# A move raises or lowers one part of an order, or p and q together, or P and Q together.
_RAISES = np.vstack(
    [
        np.eye(len(HIGHEST), dtype=int),
        Order(p=1, q=1, P=0, Q=0, mean=0),
        Order(p=0, q=0, P=1, Q=1, mean=0),
    ]
)
_MOVES = np.vstack([_RAISES, -_RAISES])
# Where a number starts that the best order so far lacks. AR and MA get opposite signs, since equal
# ones would cancel, and the likelihood is flat where they do.
_NEW_NUMBERS = np.repeat([0.1, -0.1, 0.1, -0.1, 0], HIGHEST)
# A model with a partial autocorrelation beyond this all but has a unit root, and is rejected.
_LARGEST_PARTIAL = 0.99
_MOST_ITERATIONS = 60


class Estimates(NamedTuple):
    """A model of each of some series, with the numbers and the variance of `AnyOrder`."""

    orders: np.ndarray
    numbers: np.ndarray
    var: np.ndarray
    aicc: np.ndarray  # infinite where there is no sound fit


def best_orders(
    w: np.ndarray,
    exog: dict[str, np.ndarray],
    highest: np.ndarray,
    period: int,
    settings: Settings,
    job: Job,
    earlier: np.ndarray,
) -> Estimates:
    """Return the best model that the search finds for each series, and report the series to `job`.

    Args:
        w, exog: differenced series of about unit size, and their regressors, as `(series, time)`.
        highest: the highest order that each series may have.
        earlier: the numbers of the model at which each series begins, with 1 for a mean; or NaN,
            for the usual first orders.
    """
    search = _Search(w, exog, highest, period, settings)
    series = np.arange(len(w))
    orders = np.tile(_FIRST_ORDERS, (len(w), 1, 1))
    resumes = ~np.isnan(earlier).any(axis=1)
    search.best.numbers[resumes] = earlier[resumes]
    first_orders, orders = orders, orders.copy()
    orders[resumes] = any_order.orders_of(earlier[resumes])[:, None]
    search.try_orders(series, orders)
    # A series whose earlier model is no longer sound begins anew.
    astray = np.flatnonzero(resumes & np.isinf(search.best.aicc))
    search.best.numbers[astray] = 0
    search.try_orders(astray, first_orders[astray])
    series = np.flatnonzero(np.isfinite(search.best.aicc))
    job.report(len(w) - len(series))
    while len(series) > 0:
        improved = search.try_orders(series, search.best.orders[series, None] + _MOVES)
        job.report(len(series) - len(improved))
        series = improved
    return search.best


class _Search:
    """The orders that each series has tried, and the best of them."""

    def __init__(
        self,
        w: np.ndarray,
        exog: dict[str, np.ndarray],
        highest: np.ndarray,
        period: int,
        settings: Settings,
    ) -> None:
        count, steps = w.shape
        columns = Columns(w, exog, None, None).map(np.ravel)
        self._data = Dataset.packed(columns, np.full(count, steps)).trimmed().repacked()
        self._model = any_order.with_regressors(any_order.any_order(period), exog)
        self._highest, self._settings = highest, settings
        self._observed = aligned.observed(w)
        self._means = np.nansum(w, axis=1) / self._observed
        # The first axis is for the series, and there is one more for each part of an order.
        self._tried = np.zeros((count, *np.add(HIGHEST, 1)), bool)
        self.best = Estimates(
            orders=np.zeros((count, len(HIGHEST)), int),
            numbers=np.zeros((count, NUMBER_COUNT)),
            var=np.full(count, np.inf),
            aicc=np.full(count, np.inf),
        )

    def try_orders(self, series: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Try some orders on each of some series, and return the series that found a better one.

        `orders` is `(series, orders of each, parts of an order)`.
        """
        series, orders = self._new_pairs(series, orders)
        if len(series) == 0:
            return series
        self._tried[series, *orders.T] = True
        found = self._fit(series, orders)

        by_series_then_aicc = np.lexsort((found.aicc, series))
        _, firsts = np.unique(series[by_series_then_aicc], return_index=True)
        winners = by_series_then_aicc[firsts]
        winners = winners[found.aicc[winners] < self.best.aicc[series[winners]]]
        for best, new in zip(self.best, found, strict=True):
            best[series[winners]] = new[winners]
        return series[winners]

    def _new_pairs(self, series: np.ndarray, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct pairs of a series and an order that are allowed and untried."""
        allowed = orders.clip(0, self._highest[series, None]).reshape(-1, len(HIGHEST))
        pairs = np.unique(np.column_stack([series.repeat(orders.shape[1]), allowed]), axis=0)
        series, orders = pairs[:, 0], pairs[:, 1:]
        has_aicc = self._observed[series] > self._parameter_counts(orders) + 1
        is_new = has_aicc & ~self._tried[series, *orders.T]
        return series[is_new], orders[is_new]

    def _parameter_counts(self, orders: np.ndarray) -> np.ndarray:
        """Count each order's numbers, with the effects of the regressors and the variance."""
        return orders.sum(axis=1) + len(self._data.columns.exog) + 1

    def _fit(self, series: np.ndarray, orders: np.ndarray) -> Estimates:
        """Fit each series at its order, starting from its best model so far."""
        present, best = any_order.presence(orders), self.best.numbers[series]
        start = np.where(best == 0, _NEW_NUMBERS, best)
        start[:, -1] = self._means[series]
        options = Options({"arima.numbers": start * present}, fixed={"arima.present": present})
        data = self._data.subset(series).repacked()
        fit = single_start.fit(
            self._model, data, options, self._settings, max_iterations=_MOST_ITERATIONS
        )
        numbers = fit.params["arima.numbers"] * present
        partials = np.sin(numbers[:, :-1])
        is_sound = fit.converged & (np.abs(partials) < _LARGEST_PARTIAL).all(axis=1)
        k, n = self._parameter_counts(orders), self._observed[series]
        aicc = np.where(is_sound, 2 * k * n / (n - k - 1) - 2 * fit.loglik, np.inf)
        return Estimates(orders, numbers, fit.params["arima.var"], aicc)
