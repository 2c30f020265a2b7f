"""A stepwise search over ARIMA orders (Hyndman and Khandakar 2008), for all series at once.

Models of one differencing share the likelihood of the differenced series. A lower order is the
highest one with its last partial autocorrelations held at zero, so one traced model serves every
order, and each round of the search is one batch.
"""

import dataclasses
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import fitting
from jssm.batch.chunks import Job, Settings
from jssm.batch.padding import Options
from jssm.data.dataset import Columns, Dataset
from jssm.forecasting import differencing, preparation, single_start
from jssm.forecasting.members import Member
from jssm.forecasting.pool import Pool, last_values
from jssm.models.arima import ARIMA
from jssm.models.block import Block
from jssm.models.constraints import Constraint, Real
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, Start
from jssm.models.polynomials import from_partials
from jssm.models.reduced import Shock

# An order is (p, q, P, Q, whether there is a mean).
_HIGHEST = np.array([3, 3, 1, 1, 1])
_FIRST = np.array([[2, 2, 1, 1, 1], [0, 0, 0, 0, 1], [1, 0, 1, 0, 1], [0, 1, 0, 1, 1]])
_PAIRS = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0]])
_MOVES = np.concatenate([sign * x for sign in (1, -1) for x in (np.eye(5, dtype=int), _PAIRS)])
_NAMES = "ar", "ma", "seasonal_ar", "seasonal_ma", "mean"
_ENDS = np.cumsum(_HIGHEST)
# A model with a partial autocorrelation beyond this all but has a unit root, and is rejected.
_EDGE = 0.99
_MOST_ITERATIONS = 60


def _present(orders: np.ndarray) -> np.ndarray:
    """Return which of the highest order's numbers each order has."""
    return np.hstack([np.arange(n) < orders[:, [i]] for i, n in enumerate(_HIGHEST)]).astype(float)


def _coefficients(numbers: Any) -> Params:
    """Return the arrays of `ARIMA` from partial autocorrelations on a first axis, and the mean."""
    *parts, mean = (numbers[end - n : end] for end, n in zip(_ENDS, _HIGHEST, strict=True))
    signs = 1, -1, 1, -1
    each = (sign * from_partials(x) for sign, x in zip(signs, parts, strict=True))
    return dict(zip(_NAMES, [*each, mean[0]], strict=True))


@dataclasses.dataclass(frozen=True, repr=False)
class _AnyOrder(ARIMA):
    """The highest order, whose `numbers` count only where they are `present`."""

    def constraints(self) -> dict[str, Constraint]:
        numbers, var = np.full(_ENDS[-1], np.nan), super().constraints()["var"]
        return {"numbers": Real(numbers), "present": Real(numbers), "var": var}

    def shocks(self, params: Params) -> list[Shock]:
        numbers = params["numbers"] * params["present"]
        own = _coefficients(jnp.append(jnp.sin(numbers[:-1]), numbers[-1]))
        wanted = {k: x for k, x in own.items() if self.seasonal or "seasonal" not in k}
        return super().shocks(wanted | {"var": params["var"]})

    def block(self, params: Params, inputs: Inputs) -> Block:
        return super().block(params | {"mean": (params["numbers"] * params["present"])[-1]}, inputs)

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        return [{"numbers": 0.0, "present": 0.0, "var": 1.0}]


def _highest(
    period: int, d: int, D: int
) -> tuple[tuple[int, int, int], tuple[int, int, int, int] | None]:
    p, q, P, Q, _ = _HIGHEST.tolist()
    return (p, d, q), (P, D, Q, period) if period > 1 else None


class _Search:
    """The best order so far of each differenced series, in units of its own size."""

    def __init__(self, w: np.ndarray, highest: np.ndarray, period: int, settings: Settings) -> None:
        self.count, self.highest, self.settings = (~np.isnan(w)).sum(1), highest, settings
        self.mean = np.nansum(w, 1) / self.count
        columns = Columns(w.ravel(), {}, None, None)
        self.data = Dataset.packed(columns, np.full(len(w), w.shape[1])).trimmed().repacked()
        self.model = _AnyOrder(*_highest(period, 0, 0))
        self.tried = np.zeros((len(w), *(_HIGHEST + 1)), bool)
        self.aicc, self.var = np.full((2, len(w)), np.inf)
        self.orders, self.numbers = np.zeros((len(w), 5), int), np.zeros((len(w), _ENDS[-1]))

    def round(self, series: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Try some orders on some series, and return the series that found a better one."""
        pairs = np.unique(np.c_[series, orders.clip(0, self.highest[series])], axis=0)
        pairs = pairs[
            ~self.tried[tuple(pairs.T)] & (self.count[pairs[:, 0]] > pairs[:, 1:].sum(1) + 2)
        ]
        if len(pairs) == 0:
            return pairs[:, 0]
        self.tried[tuple(pairs.T)] = True
        series, present = pairs[:, 0], _present(pairs[:, 1:])
        # From the best so far; but equal AR and MA numbers would cancel, where nothing is learned.
        start = np.where(
            self.numbers[series] == 0,
            np.repeat([0.1, -0.1, 0.1, -0.1, 0], _HIGHEST),
            self.numbers[series],
        )
        start[:, -1] = self.mean[series]
        options = Options({"arima.numbers": start * present}, fixed={"arima.present": present})
        data = self.data.subset(series).repacked()
        fit = single_start.fit(self.model, data, options, self.settings, None, _MOST_ITERATIONS)
        numbers, size, count = (
            fit.params["arima.numbers"] * present,
            present.sum(1) + 1,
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


def searched(whole: Dataset, period: int, settings: Settings) -> Pool:
    """Return the pool that has one model for each series of a packed dataset."""
    members, found, finite = (
        [],
        np.zeros(len(whole), bool),
        whole.total(np.isinf(whole.columns.y)) == 0,
    )
    y = np.where(finite[:, None], preparation.right_aligned(whole, whole.columns.y), np.nan)
    d, D, w = differencing.differences(y, period)
    count = (~np.isnan(w)).sum(1)
    rows = np.flatnonzero(preparation.varies(w) & (count > _ENDS[-1]))
    if len(rows):
        # Without differences the level may be far from zero, and is taken out beforehand.
        level = np.where(d[rows] + D[rows] == 0, np.nansum(w[rows], 1) / count[rows], 0)
        size = np.sqrt(np.nansum((w[rows] - level[:, None]) ** 2, 1) / count[rows])
        seasonal = (period > 1) & (count[rows] > 2 * period - period * D[rows])
        highest = (
            _HIGHEST
            * np.c_[np.ones((len(rows), 2), int), seasonal, seasonal, d[rows] + D[rows] < 2]
        )
        search = _Search((w[rows] - level[:, None]) / size[:, None], highest, period, settings)
        with Job(len(rows), "auto_arima", settings) as job:
            search.run(job)
        found[rows] = np.isfinite(search.aicc)
        params = _in_data_units(search, level, size)
        orders = np.c_[search.orders[:, :4], search.orders[:, 4] | (d[rows] + D[rows] == 0)]
        for own_d, own_D in itertools.product(range(3), range(2)):
            if len(own := np.flatnonzero(found[rows] & (d[rows] == own_d) & (D[rows] == own_D))):
                model = ARIMA(*_highest(period, own_d, own_D), constant=True)
                fixed = {name: params[name][own] for name in model.param_names}
                data = whole.subset(rows[own]).repacked()
                fit = fitting.fit(model, data, fixed=fixed, progress=False)
                for order in np.unique(orders[own], axis=0):
                    same, (p, q, P, Q, mean) = (
                        np.flatnonzero((orders[own] == order).all(1)),
                        order.tolist(),
                    )
                    season = (P, own_D, Q, period) if P + own_D + Q else None
                    named = ARIMA((p, own_d, q), season, constant=mean)
                    members.append(
                        Member(fit.take(same), rows[own[same]], np.ones(len(same)), named)
                    )
    exact = ~preparation.varies(w) & preparation.varies(y) & (count > 2)
    for own_d, own_D in {*zip(d[exact].tolist(), D[exact].tolist(), strict=True)}:
        rows = np.flatnonzero(exact & (d == own_d) & (own_D == D))
        model = ARIMA((0, own_d, 0), (0, 1, 0, period) if own_D else None, constant=True)
        fit = fitting.fit(model, whole.subset(rows).repacked(), progress=False)
        members, found[rows] = [*members, Member(fit, rows, np.ones(len(rows)))], True
    naive, notes = last_values(whole, finite, found, settings)
    return Pool(
        members + naive, [], np.select(list(notes.values()), list(notes), "converged").astype("U20")
    )


def _in_data_units(search: _Search, level: np.ndarray, size: np.ndarray) -> dict[str, np.ndarray]:
    numbers = np.vstack([np.sin(search.numbers[:, :-1].T), search.numbers[:, -1] * size + level])
    own = _coefficients(numbers) | {"var": search.var * size**2}
    return {f"arima.{name}": np.asarray(x).T for name, x in own.items()}
