"""A stepwise search over ARIMA orders (Hyndman and Khandakar 2008), for all series at once.

Models of one differencing share the likelihood of the differenced series. A lower order is the
highest one with its last partial autocorrelations held at zero, so one traced model serves every
order, and each round of the search is one batch.

With regressors, the model is a regression with ARIMA errors. The differences are chosen for what
least squares leaves of a series, and are then taken of the regressors too.
"""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.batch.job import Job, Settings
from jssm.batch.padding import Options
from jssm.data.dataset import Columns, Dataset, similar_lengths
from jssm.forecasting.auto import candidates, differencing, inner_fits, preparation, single_start
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.pool import Pool, last_values
from jssm.models.components.arima import ARIMA
from jssm.models.components.block import Block
from jssm.models.components.regression import Regression
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Params, Start
from jssm.models.parameters.constraints import Constraint, Real
from jssm.models.parameters.polynomials import from_partials
from jssm.models.reduced_form import Shock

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


def _with_regressors(model: ARIMA, names: Collection[str]) -> Model:
    return model + Regression(*names) if names else model


class _Search:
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
        self.model = _with_regressors(_AnyOrder(*_highest(period, 0, 0)), exog)
        self.tried = np.zeros((len(w), *(_HIGHEST + 1)), bool)
        self.aicc, self.var = np.full((2, len(w)), np.inf)
        self.orders, self.numbers = np.zeros((len(w), 5), int), np.zeros((len(w), _ENDS[-1]))

    def round(self, series: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Try some orders on some series, and return the series that found a better one."""
        pairs = np.unique(np.c_[series, orders.clip(0, self.highest[series])], axis=0)
        enough = self.count[pairs[:, 0]] > pairs[:, 1:].sum(1) + self.effects + 2
        pairs = pairs[~self.tried[tuple(pairs.T)] & enough]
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


def searched(whole: Dataset, period: int, settings: Settings) -> Pool:
    """Return the pool that has one model for each series of a packed dataset."""
    parts = []
    with Job(len(whole), "auto_arima", settings) as job:
        for chosen, names in candidates.regressor_groups(whole):
            data = whole.with_exog({name: whole.columns.exog[name] for name in names})
            for group in similar_lengths(whole.lengths[chosen]):
                rows = np.flatnonzero(chosen)[group]
                parts.append((rows, _searched(data.subset(rows).repacked(), period, settings, job)))
    return Pool.joined(parts, len(whole))


def _searched(whole: Dataset, period: int, settings: Settings, job: Job) -> Pool:
    """Do so for series of similar lengths, whose differences are held in a table."""
    finite = whole.total(np.isinf(whole.columns.y)) == 0
    y = np.where(finite[:, None], preparation.right_aligned(whole, whole.columns.y), np.nan)
    exog = {name: preparation.right_aligned(whole, x) for name, x in whole.columns.exog.items()}
    d, D = differencing.differences(differencing.less_regressors(y, exog.values()), period)
    exog = {name: differencing.differenced(x, period, d, D) for name, x in exog.items()}
    w = differencing.less_regressors(differencing.differenced(y, period, d, D), exog.values())
    count = (~np.isnan(w)).sum(1)
    members, found = list[Member](), np.zeros(len(whole), bool)

    rows = np.flatnonzero(preparation.varies(w) & (count > _ENDS[-1] + len(exog)))
    job.report(len(whole) - len(rows))
    if len(rows):
        differences = np.c_[d, D][rows]

        def level_of(table: np.ndarray) -> np.ndarray:
            """Without differences a level may be far from zero, and is taken out beforehand."""
            seen = table[rows] + 0 * w[rows]
            # Summed from the least value, so that a constant leaves exactly zero.
            least = np.fmin.reduce(seen, 1)
            average = least + np.nansum(seen - least[:, None], 1) / count[rows]
            return np.where(differences.any(1), 0, average)

        level = level_of(w)
        size = np.sqrt(np.nansum((w[rows] - level[:, None]) ** 2, 1) / count[rows])
        seasonal = (period > 1) & (count[rows] > 2 * period - period * D[rows])
        allowed = np.c_[np.ones((len(rows), 2), int), seasonal, seasonal, differences.sum(1) < 2]
        search = _Search(
            (w[rows] - level[:, None]) / size[:, None],
            {name: x[rows] - level_of(x)[:, None] for name, x in exog.items()},
            _HIGHEST * allowed,
            period,
            settings,
        )
        search.run(job)
        sound = np.isfinite(search.aicc)
        orders = np.c_[search.orders[:, :4], search.orders[:, 4] | ~differences.any(1), differences]
        params = {name: x[sound] for name, x in _in_data_units(search, level, size).items()}
        for member in _members(whole, rows[sound], orders[sound], params, period, settings):
            found[member.rows] = member.fit.converged | (member.fit.status == "degenerate")
            members += filter(None, [member.only(found[member.rows])])

    exact = ~preparation.varies(w) & preparation.varies(y) & (count > 2 + len(exog))
    for own_d, own_D in {*zip(d[exact].tolist(), D[exact].tolist(), strict=True)}:
        rows = np.flatnonzero(exact & (d == own_d) & (own_D == D))
        model = ARIMA((0, own_d, 0), (0, 1, 0, period) if own_D else None, constant=True)
        data = whole.subset(rows).repacked()
        fit = inner_fits.fit(_with_regressors(model, exog), data, settings)
        members, found[rows] = [*members, Member(fit, rows, np.ones(len(rows)))], True
    naive, notes = last_values(whole, finite, found, settings)
    return Pool(
        members + naive, [], np.select(list(notes.values()), list(notes), "converged").astype("U20")
    )


def _members(
    whole: Dataset,
    rows: np.ndarray,
    orders: np.ndarray,
    params: dict[str, np.ndarray],
    period: int,
    settings: Settings,
) -> Iterator[Member]:
    """Yield a member for each distinct order of some series, which is followed by its d and D."""
    names = list(whole.columns.exog)
    # Beside regressors the mean depends on their effects, and so is estimated with them.
    kinds = np.c_[orders[:, 5:], orders[:, 4] * bool(names)]
    for kind in np.unique(kinds, axis=0):
        own, (d, D, free_mean) = np.flatnonzero((kinds == kind).all(1)), kind.tolist()
        model = _with_regressors(ARIMA(*_highest(period, d, D), constant=True), names)
        fixed = {name: params[name][own] for name in model.param_names}
        if free_mean:
            del fixed["arima.mean"]
        fit = inner_fits.fit(model, whole.subset(rows[own]).repacked(), settings, fixed=fixed)
        for order in np.unique(orders[own], axis=0):
            same, (p, q, P, Q, mean) = (
                np.flatnonzero((orders[own] == order).all(1)),
                order[:5].tolist(),
            )
            named = ARIMA((p, d, q), (P, D, Q, period) if P + D + Q else None, constant=mean)
            weights = np.ones(len(same))
            yield Member(fit.take(same), rows[own[same]], weights, _with_regressors(named, names))


def _in_data_units(search: _Search, level: np.ndarray, size: np.ndarray) -> dict[str, np.ndarray]:
    numbers = np.vstack([np.sin(search.numbers[:, :-1].T), search.numbers[:, -1] * size + level])
    own = _coefficients(numbers) | {"var": search.var * size**2}
    return {f"arima.{name}": np.asarray(x).T for name, x in own.items()}
