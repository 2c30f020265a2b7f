"""Choosing one ARIMA model for each series: its differences, its orders, and its fit."""

from collections.abc import Iterator

import numpy as np

from jssm.batch.job import Job, Settings
from jssm.data.dataset import Dataset, similar_lengths
from jssm.forecasting.arima_search import differencing
from jssm.forecasting.arima_search.any_order import (
    ENDS,
    HIGHEST,
    coefficients,
    highest_order,
    with_regressors,
)
from jssm.forecasting.arima_search.stepwise_search import Search
from jssm.forecasting.auto import aligned, candidates, inner_fits
from jssm.forecasting.auto.fallback import last_values
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.pool import Pool
from jssm.models.components.arima import ARIMA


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
    y = np.where(finite[:, None], aligned.right_aligned(whole, whole.columns.y), np.nan)
    exog = {name: aligned.right_aligned(whole, x) for name, x in whole.columns.exog.items()}
    d, D = differencing.differences(differencing.less_regressors(y, exog.values()), period)
    exog = {name: differencing.differenced(x, period, d, D) for name, x in exog.items()}
    w = differencing.less_regressors(differencing.differenced(y, period, d, D), exog.values())
    count = (~np.isnan(w)).sum(1)
    members, found = list[Member](), np.zeros(len(whole), bool)

    rows = np.flatnonzero(aligned.varies(w) & (count > ENDS[-1] + len(exog)))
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
        search = Search(
            (w[rows] - level[:, None]) / size[:, None],
            {name: x[rows] - level_of(x)[:, None] for name, x in exog.items()},
            HIGHEST * allowed,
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

    exact = ~aligned.varies(w) & aligned.varies(y) & (count > 2 + len(exog))
    for own_d, own_D in {*zip(d[exact].tolist(), D[exact].tolist(), strict=True)}:
        rows = np.flatnonzero(exact & (d == own_d) & (own_D == D))
        model = ARIMA((0, own_d, 0), (0, 1, 0, period) if own_D else None, constant=True)
        data = whole.subset(rows).repacked()
        fit = inner_fits.fit(with_regressors(model, exog), data, settings)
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
        model = with_regressors(ARIMA(*highest_order(period, d, D), constant=True), names)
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
            yield Member(fit.take(same), rows[own[same]], weights, with_regressors(named, names))


def _in_data_units(search: Search, level: np.ndarray, size: np.ndarray) -> dict[str, np.ndarray]:
    numbers = np.vstack([np.sin(search.numbers[:, :-1].T), search.numbers[:, -1] * size + level])
    own = coefficients(numbers) | {"var": search.var * size**2}
    return {f"arima.{name}": np.asarray(x).T for name, x in own.items()}
