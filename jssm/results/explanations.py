"""`explain`: a forecast as a sum of parts, in the data's units.

On a model's own scale, the parts add up. Where a transform or a link f leads to the data's units,
let b be the level and s the whole signal. The level then stands for f(b), and each other part is
multiplied by the slope (f(s) - f(b)) / (s - b). For the exponential, that slope is the logarithmic
mean of the level and the forecast. The parts keep their signs and ratios, and need no order.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jssm import checks
from jssm.analysis import forecast_parts
from jssm.batch.mapping import Mapper
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.data.labels import chosen_library
from jssm.data.updates.matching import is_labelled_series, values_for
from jssm.distributions.gaussian import Gaussian
from jssm.errors import InputError, InputTypeError
from jssm.models.components.component import Component
from jssm.results import explosions, future
from jssm.results.fitted import Fitted
from jssm.results.future import Horizon
from jssm.results.tables import Columns, long_rows
from jssm.typing import ArrayLike, Regressors, Table

if TYPE_CHECKING:
    from jssm.results.result import Result

Baseline: TypeAlias = Mapping[str, ArrayLike | str | Mapping[Any, float]] | None

FORECAST, LEVEL = "forecast", "level"
# If the parts cancel, their slope is taken over at least this share of their sizes.
_LEAST_SPAN = 1e-4


def explain(
    self: Result,
    steps: int | None = None,
    *,
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
    baseline: Baseline = None,
    executor: Executor | None = None,
    library: str | None = None,
    backend: str | None = None,
) -> Table:
    """Return ids, times, the mean `forecast`, and the parts that add up to it in the data's units.

    A `Fit` has a part for each component, regressor and intervention, under its name. An `AutoFit`
    has `level`, a part such as `season_7` for each season, `holidays`, its regressors, and `events`
    for the spikes, outages and closed steps that it expects.

    Args:
        steps, exog, times, relative_var, executor: as in `forecast`.
        baseline: the values from which regressors' parts are measured, as in `{"price": 4.5}`. Each
            is a number, "average", or a number for each series: by id in a dict or a pandas Series,
            or else in the order of `ids`. The default is 0. But under a transform or a link, and in
            an `AutoFit`, it is the series' average if 0 lies outside its range.
    """
    library = chosen_library(library, backend)
    ahead = self.history.future(steps, self._extras(exog, times, relative_var))
    columns = self._explained(ahead, _matched_by_id(baseline, self.history), executor)
    is_unknown = np.isnan(columns[FORECAST])
    for name, values in columns.items():
        values = np.where(is_unknown, np.nan, values + 0.0)  # The sum turns -0 into 0.
        columns[name] = self._drop_series_axis(values if ahead.outputs > 1 else values[..., 0])
    return self.history.labels.frame(*long_rows(self.history, ahead, columns), library)


class Part(NamedTuple):
    """A part of a forecast besides its level, as `(series, steps, outputs)`."""

    name: str
    values: np.ndarray
    is_regressor: bool = False
    period: float | None = None  # if it is a season


class Split(NamedTuple):
    """A forecast on its model's own scale. The level is what the parts leave of its mean."""

    normal: Gaussian
    parts: list[Part]

    def in_units(self, to_units: Callable[[np.ndarray], np.ndarray]) -> list[Part]:
        """Return the parts after the function that takes a signal to the data's units."""
        of_parts = sum((part.values for part in self.parts), np.zeros_like(self.normal.mean))
        size = sum(np.abs(part.values) for part in self.parts)
        middle, half = self.normal.mean - of_parts / 2, np.abs(of_parts) / 2
        half = np.maximum(half, _LEAST_SPAN * size)
        with np.errstate(all="ignore"):
            slope = (to_units(middle + half) - to_units(middle - half)) / (2 * half)
            return [
                part._replace(values=np.where(part.values == 0, 0, slope * part.values))
                for part in self.parts
            ]


def of_fit(fit: Fitted, steps: Dataset, baseline: Baseline) -> Columns:
    """Return the forecast of a fit and its parts. Those of a sampler's draws are averaged."""
    model, data = fit.problem.model, fit.history.whole
    if not model.components:
        raise InputError(
            f"explain needs a sum of components, and {fit.model!r} has none. news() splits a "
            "change in its forecast among the new values."
        )
    regressors = [name for part in model.components for name in part.linear_regressors]
    baselines = baselines_of(data, regressors, baseline, fit.is_curved)
    forecast = future.forecast(fit, steps)
    explosions.report(fit, forecast)

    horizon, (mappers, _) = Horizon.of(fit, steps), future.at_draws(fit)
    shape, columns = (len(steps), horizon.wanted, steps.outputs), Columns()
    for mapper in mappers:
        found = split(fit, mapper, horizon, baselines)

        def to_units(signal: np.ndarray, std: np.ndarray = found.normal.std) -> np.ndarray:
            normal = fit.as_gaussian((signal, std))
            return fit.in_data_units(normal, horizon.steps).mean.reshape(shape)

        for part in found.in_units(to_units) if fit.is_curved else found.parts:
            name = column_name(part, data)
            columns[name] = columns.get(name, 0) + part.values / len(mappers)
    level = _level_of(model.components)
    return with_level(forecast.mean.reshape(shape), columns, LEVEL if level is None else level.name)


def column_name(part: Part, data: Dataset) -> str:
    """Return the name of a part. The levels of a category, such as "weather=sun", share one."""
    category = part.name.partition("=")[0]
    if not part.is_regressor:
        return free_name(part.name, data)
    if part.name == FORECAST:
        raise InputError(f"The regressor {FORECAST!r} has the name of a result. Rename it.")
    return category if category in data.levels else part.name


def free_name(name: str, data: Dataset) -> str:
    """Return a name for a component's part that no regressor has."""
    is_taken = name == FORECAST or name in data.columns.exog or name in data.levels
    return free_name(f"{name}_part", data) if is_taken else name


def with_level(forecast: np.ndarray, parts: Columns, level: str) -> Columns:
    """Return the forecast, the level that the parts leave of it, and those parts."""
    while level in parts or level == FORECAST:
        level += "_part"
    with np.errstate(invalid="ignore"):
        return {FORECAST: forecast, level: forecast - sum(parts.values())} | parts


def split(fit: Fitted, mapper: Mapper, horizon: Horizon, baselines: Columns) -> Split:
    """Return the forecast at the mapper's parameters, with each regressor less its baseline."""
    components, traits = mapper.model.components, mapper.model.traits
    level, length = _level_of(components), horizon.length
    # The season within a level shows only over a whole period, so further steps are forecast.
    period = None if level is None or traits.reads_history else level.season_within_level
    if period is not None:
        length = max(length, period // 2 + period + 1) + period // 2
    ends = fit.ends if fit.estimate.draws is None else None
    found = mapper.onward(forecast_parts.parts, ends, horizon.steps, length, copies=traits.states)
    found = jax.tree.map(lambda x: x.astype(float), found)

    parts = []
    for component in components:
        name = component.name
        if component is level and period is not None:
            season = found.components[name] - _moving_average(found.components[name], period)
            parts.append(Part(f"{name}_season", season, period=period))
        elif component is not level and name in found.components:
            own_period = next(iter(component.calendar_periods), None)
            parts.append(Part(name, found.components[name], period=own_period))
        for name in component.coefficient_names:
            effect = found.effects[name]
            if name in baselines:
                effect = effect - found.coefficients[name] * baselines[name][:, None, None]
            parts.append(Part(name, effect, is_regressor=name in component.linear_regressors))
    wanted = np.s_[:, horizon.length - horizon.wanted : horizon.length]
    parts = [part._replace(values=part.values[wanted]) for part in parts]
    return Split(Gaussian(found.mean[wanted], found.std[wanted]), parts)


def _level_of(components: Sequence[Component]) -> Component | None:
    """Return the component that holds the level of the series, if there is one."""
    moving = [part for part in components if not (part.is_noise or part.coefficient_names)]
    candidates = (
        [part for part in moving if part.has_level]
        + [part for part in moving if "mean" in part.constraints() or part.season_within_level]
        + [part for part in moving if not part.calendar_periods and not part.is_cycle]
    )
    return next(iter(candidates), None)


def _moving_average(values: np.ndarray, period: int) -> np.ndarray:
    """Return centred means over a period, along the second axis. A line leads up to the first."""
    half, length = period // 2, values.shape[1]
    sums = np.pad((values - values[:, :1]).cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    means = values[:, :1] + (sums[:, period:] - sums[:, :-period]) / period
    if period % 2 == 0:
        means = (means[:, 1:] + means[:, :-1]) / 2
    slope = (means[:, period, None] - means[:, :1]) / period
    average = np.full(values.shape, np.nan)
    average[:, :half] = means[:, :1] + slope * np.arange(-half, 0)[:, None]
    average[:, half : length - half] = means
    return average


def _matched_by_id(given: Baseline, history: History) -> Baseline:
    """Return the baselines, with those that are labelled by ids in the order of the series."""
    if not isinstance(given, Mapping | None):
        raise InputTypeError(f"baseline must be a dict, as {{'price': 4.5}} is; got {given!r:.60}.")
    matched: dict[str, Any] = dict(given or {})
    for name, value in matched.items():
        if is_labelled_series(value) or isinstance(value, Mapping):
            if_lacking = f"baseline[{name!r}] has no value for the series"
            matched[name] = values_for(history.ids.tolist(), value, if_lacking)
    return matched


def baselines_of(
    data: Dataset, regressors: Sequence[str], given: Baseline, is_curved: bool
) -> Columns:
    """Return each series' baseline of those regressors that have one other than 0."""
    given = given or {}
    if unknown := [name for name in given if name not in regressors]:
        raise InputError(
            f"baseline names {unknown[0]!r}, but the regressors are {list(regressors)}."
        )
    baselines = {}
    for name in regressors:
        value = given.get(name)
        if isinstance(value, str):
            checks.choice(f"baseline[{name!r}], if it is text,", value, ["average"])
            baselines[name] = _average(data, name)
        elif value is not None:
            baselines[name] = _for_each_series(f"baseline[{name!r}]", value, len(data))
        elif is_curved:
            # A curve says nothing of values far from those that it was fitted to.
            least, greatest = data.extremes(data.columns.exog[name])
            if (is_far := (least > 0) | (greatest < 0)).any():
                baselines[name] = np.where(is_far, _average(data, name), 0)
    return baselines


def _average(data: Dataset, name: str) -> np.ndarray:
    values = data.columns.exog[name]
    return data.total(np.nan_to_num(values)) / np.maximum(data.total(~np.isnan(values)), 1)


def _for_each_series(argument: str, value: Any, count: int) -> np.ndarray:
    values = np.asarray(checks.real_array(argument, value), float)
    checks.finite(argument, values)
    if values.shape not in ((), (count,)):
        raise InputError(
            f"{argument} must be one number, or one for each of the {count:,} series; got the "
            f"shape {values.shape}."
        )
    return np.broadcast_to(values, count)
