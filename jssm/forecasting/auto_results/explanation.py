"""The parts of a pool's forecast: the weighted means of its members' parts.

Spikes, outages and closed steps are a part of their own. Whatever else the calibration does to the
mean goes to the level.
"""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np

from jssm.data.dataset import Dataset
from jssm.data.tables import holidays
from jssm.distributions.gaussian import Gaussian
from jssm.forecasting.auto.seasonal import profile_regressors
from jssm.forecasting.auto_results import calibrated, future
from jssm.forecasting.auto_results.combination import Combination
from jssm.forecasting.auto_results.future import MemberForecast, Plan
from jssm.results import explanations
from jssm.results.explanations import Baseline, Part, Split, column_name, free_name
from jssm.results.fit import record_of
from jssm.results.future import Horizon
from jssm.results.tables import Columns

_HOLIDAYS, _EVENTS = "holidays", "events"


def columns(
    pool: Combination, steps: Dataset, baseline: Baseline, executor: Executor | None
) -> Columns:
    """Return the forecast and its parts, each `(series, steps, 1)`."""
    data = pool.history.whole
    regressors = [name for name in data.columns.exog if not holidays.is_holiday(name)]
    baselines = explanations.baselines_of(data, regressors, baseline, is_curved=True)
    plan = future.planned(pool, steps, executor)
    shape = len(steps), plan.steps, 1
    forecast = future.planned_forecast(pool, plan).mean.reshape(shape)

    # Every batch of the same seasons and regressors gets the same columns, even if some are zero.
    names = [_season_name(period, data) for period in pool.seasons.periods]
    names += [free_name(_HOLIDAYS, data)] * (len(regressors) < len(data.columns.exog))
    names += [column_name(Part(name, forecast, is_regressor=True), data) for name in regressors]
    parts = {name: np.zeros(shape) for name in names}
    weights = plan.weights_by_step()
    for one in plan.forecasts:
        weight = weights[one.place][..., None]
        for part in _parts_of_member(one, steps, baselines, executor):
            parts[_name(part, pool)][one.member.rows] += np.where(
                weight > 0, weight * part.values, 0
            )
    parts[free_name(_EVENTS, data)] = _events(pool, plan, forecast)
    return explanations.with_level(forecast, parts, explanations.LEVEL)


def _parts_of_member(
    forecast: MemberForecast, steps: Dataset, baselines: Columns, executor: Executor | None
) -> list[Part]:
    """Return the parts of a member's median. If it is held within limits, they shrink with it."""
    member = forecast.member
    fit = record_of(member.fit).with_executor(executor)
    own_baselines = {name: values[member.rows] for name, values in baselines.items()}
    horizon = Horizon.of(fit, member.own_steps(steps))
    normal, parts = explanations.split(fit, fit.mapper, horizon, own_baselines)

    held = forecast.limited.normal.mean[..., None]
    taken_off = np.abs(forecast.unlimited.mean[..., None] - held)
    size = sum((np.abs(part.values) for part in parts), np.zeros(held.shape))
    share = 1 - np.divide(taken_off, size, out=np.ones(held.shape), where=size > taken_off)
    split = Split(Gaussian(held, normal.std), [x._replace(values=share * x.values) for x in parts])
    if fit.model.family is not None:
        return split.in_units(np.exp)
    return split.parts if fit.transform is None else split.in_units(fit.transform.undo)


def _season_name(period: float, data: Dataset) -> str:
    return free_name(f"season_{period:g}", data)


def _name(part: Part, pool: Combination) -> str:
    """Return the column that a member's part goes to."""
    data, periods = pool.history.whole, pool.seasons.periods
    period = part.period or profile_regressors.periods_by_name(periods).get(part.name)
    if period is not None:  # A model's own season is a whole number of steps.
        return _season_name(min(periods, key=lambda other: abs(other - period)), data)
    if holidays.is_holiday(part.name) or part.name == profile_regressors.AS_DAY_OFF:
        return free_name(_HOLIDAYS, data)
    return column_name(part, data)


def _events(pool: Combination, plan: Plan, forecast: np.ndarray) -> np.ndarray:
    """Return what spikes, outages and closed steps add to the mean of ordinary steps."""
    events = np.zeros(forecast.shape)
    for group in calibrated.groups(pool, plan.normals(), plan.weights_by_step(), plan.known):
        events[group.rows] = forecast[group.rows] - group.ordinary.moments()[0][..., None]
    return events
