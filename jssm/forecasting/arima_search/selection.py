"""Choosing one ARIMA model for each series: its differences, its orders, and its fit.

The differences come first, from tests. Models of one differencing then share the likelihood of the
differenced series, so the search can compare their orders.

With regressors, the model is a regression with ARIMA errors. The differences are chosen for what
least squares leaves of a series, and are then taken of the regressors too.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jssm.batch.job import Job, Settings
from jssm.data import aligned
from jssm.data.dataset import Dataset, similar_lengths
from jssm.forecasting.arima_search import any_order, differencing, stepwise_search
from jssm.forecasting.arima_search.any_order import HIGHEST, NUMBER_COUNT, Order, with_regressors
from jssm.forecasting.auto import fallback, inner_fits, preparation, trials
from jssm.forecasting.auto.earlier_fits import EarlierFits
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.pool import Pool
from jssm.models.components.arima import ARIMA

# Differences that are all equal show an exact pattern if there are this many, beside one for each
# regressor.
_FEWEST_FOR_A_PATTERN = 3


class _Differenced(NamedTuple):
    """Series after their d ordinary and D seasonal differences, as `(series, time)`."""

    d: np.ndarray
    D: np.ndarray
    w: np.ndarray  # less the effects that least squares finds for the regressors
    exog: dict[str, np.ndarray]

    @classmethod
    def of(cls, y: np.ndarray, exog: dict[str, np.ndarray], period: int) -> _Differenced:
        """Choose the differences of some series, and take them."""
        d, D = differencing.differences(differencing.less_regressors(y, exog.values()), period)
        exog = {name: differencing.differenced(x, period, d, D) for name, x in exog.items()}
        w = differencing.less_regressors(differencing.differenced(y, period, d, D), exog.values())
        return cls(d, D, w, exog)

    def subset(self, rows: np.ndarray) -> _Differenced:
        """Return some of the series."""
        exog = {name: x[rows] for name, x in self.exog.items()}
        return _Differenced(self.d[rows], self.D[rows], self.w[rows], exog)

    def level_of(self, x: np.ndarray) -> np.ndarray:
        """Return the means of `w` or of a regressor; but zero in a series that is differenced."""
        x = aligned.with_gaps_of(self.w, x)
        # The sum is taken from the least value, so that a constant less its mean is exactly zero.
        least = np.fmin.reduce(x, axis=1)
        mean = least + np.nansum(x - least[:, None], axis=1) / aligned.observed(self.w)
        return np.where(self.d + self.D > 0, 0, mean)

    def highest_orders(self, period: int) -> np.ndarray:
        """Return the highest order that each series may have."""
        # A seasonal part needs over two cycles, of which a seasonal difference has used one up.
        is_seasonal = (period > 1) & (aligned.observed(self.w) > (2 - self.D) * period)
        # After two differences, a mean would be a quadratic trend.
        may_have_mean = self.d + self.D < 2
        always = np.ones(len(self.w), bool)
        allowed = np.column_stack([always, always, is_seasonal, is_seasonal, may_have_mean])
        return np.where(allowed, HIGHEST, 0)


class _Chosen(NamedTuple):
    """The model that the search chose for each of the series `rows`."""

    rows: np.ndarray
    d: np.ndarray
    D: np.ndarray
    orders: np.ndarray
    params: dict[str, np.ndarray]  # of the highest order, with zeros, in the data's units


def searched(
    data: Dataset, period: int, settings: Settings, earlier: EarlierFits | None = None
) -> Pool:
    """Return the pool that has one model for each series of a packed dataset.

    A series that keeps the differences of an `earlier` model begins its search at that model.
    """
    earlier = earlier or EarlierFits.none(len(data))
    parts = []
    with Job(len(data), "auto_arima", settings) as job:
        for series, names in trials.regressor_groups(data):
            with_its_regressors = data.with_exog({name: data.columns.exog[name] for name in names})
            for group in similar_lengths(data.lengths[series]):
                rows = np.flatnonzero(series)[group]
                part = with_its_regressors.subset(rows).repacked()
                parts.append(
                    (rows, _pool_of_group(part, period, settings, job, earlier.subset(rows)))
                )
    return Pool.joined(parts, len(data))


def _pool_of_group(
    data: Dataset, period: int, settings: Settings, job: Job, earlier: EarlierFits
) -> Pool:
    """Return the pool of series of similar lengths, which one matrix can hold."""
    finite = preparation.are_finite(data)
    y = np.where(finite[:, None], aligned.right_aligned(data, data.columns.y), np.nan)
    exog = {name: aligned.right_aligned(data, x) for name, x in data.columns.exog.items()}
    differenced = _Differenced.of(y, exog, period)
    spare_values = aligned.observed(differenced.w) - len(exog)
    is_random = aligned.varies(differenced.w)

    members: list[Member] = []
    rows = np.flatnonzero(is_random & (spare_values > NUMBER_COUNT))
    job.report(len(data) - len(rows))
    if len(rows) > 0:
        chosen = _search(differenced, rows, period, settings, job, earlier.subset(rows))
        members += _chosen_members(data, chosen, period, settings)
    is_exact = ~is_random & aligned.varies(y) & (spare_values >= _FEWEST_FOR_A_PATTERN)
    members += _exact_members(data, differenced, np.flatnonzero(is_exact), period, settings)

    modelled = np.zeros(len(data), bool)
    for member in members:
        modelled[member.rows] = True
    members += fallback.last_values(data, finite & ~modelled, settings)
    return Pool(members, [], fallback.statuses(data, finite, modelled, caveats={}))


def _search(
    differenced: _Differenced,
    rows: np.ndarray,
    period: int,
    settings: Settings,
    job: Job,
    earlier: EarlierFits,
) -> _Chosen:
    """Search the orders of some series. Those with no sound model are left out of the result."""
    part = differenced.subset(rows)
    # The search's starts suit series of about unit size, near zero.
    level = part.level_of(part.w)
    centred = part.w - level[:, None]
    size = np.sqrt(np.nansum(centred**2, axis=1) / aligned.observed(part.w))
    exog = {name: x - part.level_of(x)[:, None] for name, x in part.exog.items()}
    best = stepwise_search.best_orders(
        centred / size[:, None],
        exog,
        part.highest_orders(period),
        period,
        settings,
        job,
        _earlier_numbers(earlier, part),
    )

    angles, mean = best.numbers[:, :-1], best.numbers[:, -1]
    params = {name: x.T for name, x in any_order.coefficients(np.sin(angles.T)).items()}
    params |= {"mean": mean * size + level, "var": best.var * size**2}
    # The level that was taken out is a mean, even if the search found no further one.
    orders = best.orders.copy()
    orders[part.d + part.D == 0, -1] = 1

    found = np.isfinite(best.aicc)
    params = {f"arima.{name}": values[found] for name, values in params.items()}
    return _Chosen(rows[found], part.d[found], part.D[found], orders[found], params)


def _earlier_numbers(earlier: EarlierFits, series: _Differenced) -> np.ndarray:
    """Return each series' earlier model as `best_orders` takes it."""
    numbers = np.full((len(series.d), NUMBER_COUNT), np.nan)
    for member, rows, places in earlier.each():
        arima = member.model and member.model.components[0]
        if isinstance(arima, ARIMA):
            same = (series.d[rows] == arima.order[1]) & (
                series.D[rows] == (arima.seasonal or (0, 0))[1]
            )
            params = {name: x[places[same]] for name, x in member.fit.params.items()}
            numbers[rows[same], :-1] = any_order.angles(arima.own_params(params), same.sum())
            numbers[rows[same], -1] = arima.constant
    return numbers


def _chosen_members(
    data: Dataset, chosen: _Chosen, period: int, settings: Settings
) -> Iterator[Member]:
    """Yield a member for each distinct model that was chosen, without the series where it fails.

    All series of one differencing share a fit, of the highest order with its parameters held.
    """
    names = list(data.columns.exog)
    # Beside regressors a mean depends on their effects, so it is estimated again with them.
    estimates_mean = (chosen.orders[:, -1] > 0) & bool(names)
    for (d, D, is_mean_free), places in _alike(chosen.d, chosen.D, estimates_mean):
        highest = with_regressors(any_order.highest_arima(period, d, D), names)
        fixed = {name: chosen.params[name][places] for name in highest.param_names}
        if is_mean_free:
            del fixed["arima.mean"]
        rows = chosen.rows[places]
        fit = inner_fits.fit(highest, data.subset(rows).repacked(), settings, fixed=fixed)
        is_sound = fit.converged | (fit.status == "degenerate")
        for order, same in _alike(chosen.orders[places]):
            sound = same[is_sound[same]]
            if len(sound) > 0:
                model = with_regressors(_arima(Order(*order), d, D, period), names)
                yield Member(fit.take(sound), rows[sound], np.ones(len(sound)), model)


def _exact_members(
    data: Dataset, differenced: _Differenced, rows: np.ndarray, period: int, settings: Settings
) -> Iterator[Member]:
    """Yield members for series whose differences are constant, as those of a straight line are."""
    only_a_mean = Order(p=0, q=0, P=0, Q=0, mean=1)
    for (d, D), places in _alike(differenced.d[rows], differenced.D[rows]):
        model = with_regressors(_arima(only_a_mean, d, D, period), data.columns.exog)
        fit = inner_fits.fit(model, data.subset(rows[places]).repacked(), settings)
        yield Member(fit, rows[places], np.ones(len(places)))


def _arima(order: Order, d: int, D: int, period: int) -> ARIMA:
    seasonal = (order.P, D, order.Q, period) if order.P + D + order.Q > 0 else None
    return ARIMA((order.p, d, order.q), seasonal, constant=bool(order.mean))


def _alike(*columns: np.ndarray) -> Iterator[tuple[list[int], np.ndarray]]:
    """Yield each distinct row of some columns of whole numbers, with the places that hold it."""
    keys = np.column_stack(columns)
    for key in np.unique(keys, axis=0):
        yield key.tolist(), np.flatnonzero((keys == key).all(axis=1))
