"""A fit within the span of its data: its predictions, components and coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jssm import checks, moved
from jssm.analysis import decomposition, regime_decomposition, regime_prediction
from jssm.analysis.regime_prediction import Members
from jssm.data.dataset import Dataset
from jssm.distributions.compound import Compound
from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.mixture import Mixture
from jssm.errors import InputError
from jssm.notes import note
from jssm.results import long_gaps, regimes
from jssm.results.fitted import Fitted
from jssm.typing import ArrayLike, PyTree


class Oscillation(NamedTuple):
    """A cycle as `amplitude * cos(2 pi time / period - phase)`, with the phase in radians."""

    amplitude: Gaussian
    phase: Gaussian


def components(fit: Fitted) -> dict[str, Gaussian]:
    """Return the parts that add up to the data, in the model's order."""
    moments = long_gaps.smoothed(fit, decomposition.components)
    names = [part.name for part in fit.model.components] or ["signal", "noise"]
    names += [name for name in moments if name not in names]
    parts = {name: fit.as_gaussian(moments[name]) for name in names}
    regressors = {part.name: part.regressor_names for part in fit.model.components}
    for name, own in (regressors or {"signal": fit.model.traits.regressors}).items():
        parts[name] = where_regressors_are_known(fit, parts[name], own)
    return parts


def where_regressors_are_known(
    fit: Fitted, normal: Gaussian, names: Iterable[str] | None = None
) -> Gaussian:
    """Return NaN at the steps that lack a regressor, where the filter ran on a stand-in."""
    lacking = fit.drop_series_axis(fit.history.whole.steps_without_regressors(names))
    if not lacking.any():
        return normal
    lacking = np.expand_dims(lacking, tuple(range(lacking.ndim, normal.mean.ndim)))
    return Gaussian(np.where(lacking, np.nan, normal.mean), np.where(lacking, np.nan, normal.std))


def note_steps_not_imputed(data: Dataset) -> None:
    """Say so if some steps cannot be filled in."""
    count = int(data.steps_without_regressors().sum())
    if count:
        note(f"A regressor is missing at {count:,} step(s), so those are not imputed and stay NaN.")


def states(fit: Fitted) -> Gaussian:
    """Return the states given all the data."""
    return Gaussian(*fit.drop_series_axis(long_gaps.smoothed(fit, decomposition.states)))


def normal_predictions(fit: Fitted) -> Gaussian:
    """Return each step given those before it: a family's signal, or the data after a transform."""
    return fit.as_gaussian(fit.mapper.over_past(decomposition.one_step))


def members(fit: Fitted, function: Callable[..., Members]) -> PyTree:
    """Return a switching model's mixture at each step; NaN where that lacks a regressor."""
    lacking = fit.history.whole.steps_without_regressors()
    return regimes.without(fit.mapper.over_past(function), lacking)


def predictions(fit: Fitted) -> Distribution:
    """Return each observation given those before it, in the data's units."""
    if fit.model.traits.has_regimes:
        return regimes.as_mixture(fit, members(fit, regime_prediction.one_step), fit.transform)
    normal = where_regressors_are_known(fit, normal_predictions(fit))
    return fit.in_data_units(normal, fit.history.whole)


def residuals(fit: Fitted, standardised: bool) -> np.ndarray:
    """Return the errors of those predictions, after any transform."""
    y = fit.drop_series_axis(fit.history.whole.values())
    predicted: Distribution
    if fit.model.traits.has_regimes:
        predicted = regimes.as_mixture(fit, members(fit, regime_prediction.one_step), None)
    else:
        predicted = normal_predictions(fit) if fit.model.family is None else predictions(fit)
    with np.errstate(invalid="ignore", divide="ignore"):
        if not standardised:
            errors = y - predicted.mean
        elif isinstance(predicted, Compound | Mixture):
            errors = np.where(predicted.std > 0, predicted.normal_scores(y), np.nan)
        else:
            errors = (y - predicted.mean) / predicted.std
    return errors.astype(fit.settings.dtype)


def normal_imputed(fit: Fitted) -> Gaussian:
    """Return each step given all the data: a family's signal, or the data after a transform."""
    return fit.as_gaussian(long_gaps.smoothed(fit, decomposition.imputed))


def imputed(fit: Fitted) -> Distribution:
    """Return each observation given all the data, in the data's units."""
    data = fit.history.whole
    note_steps_not_imputed(data)
    if fit.model.traits.has_regimes:
        return regimes.as_mixture(fit, members(fit, regime_decomposition.imputed), fit.transform)
    normal = where_regressors_are_known(fit, normal_imputed(fit))
    return fit.in_data_units(normal, data, known=fit.drop_series_axis(data.values()))


def coefficients(fit: Fitted, constant_only: bool = False) -> dict[str, Gaussian]:
    """Return the effects of regressors and interventions, in the model's order."""
    parts = [part for part in fit.problem.model.components if part.coefficient_names]
    if constant_only:
        parts = [part for part in parts if not part.coefficients_move]
    estimated_means = tuple(name for name in fit.problem.estimated if name.endswith(".mean"))
    moments: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    # Coefficients that move have a time axis and the others do not, so each kind takes a pass.
    for moving in {part.coefficients_move for part in parts}:
        static = moving, estimated_means
        if moving:
            moments |= long_gaps.smoothed(fit, decomposition.coefficients, *static)
        else:
            moments |= fit.mapper.over_past(decomposition.coefficients, static=static, timed=False)
    names = [name for part in parts for name in part.coefficient_names]
    return {name: fit.as_gaussian(moments[name]) for name in names}


def cycle(fit: Fitted, name: str | None) -> Oscillation:
    """Return the amplitude and phase of a cycle."""
    fit.require_one_regime("cycle()", "states() has the cycle's two states.")
    names = [part.name for part in fit.model.components if part.is_cycle]
    if not names:
        raise InputError("The model has no Cycle.")
    moments = long_gaps.smoothed(fit, decomposition.cycle, _chosen(name, names))
    return Oscillation(fit.as_gaussian(moments["amplitude"]), fit.as_gaussian(moments["phase"]))


def mean_slope(
    fit: Fitted, start: ArrayLike | None, end: ArrayLike | None, name: str | None
) -> Gaussian:
    """Return the mean slope of a trend over a span."""
    fit.require_one_regime("mean_slope()", "states() has the slope at each step.")
    names = [part.name for part in fit.model.components if "slope" in part.break_names]
    if not names:
        raise InputError("The model has no Trend of order 2 or more, so it has no slope.")
    static = (_chosen(name, names),)
    span = np.empty((len(fit.history), 2), fit.settings.dtype)
    span[:, 0] = _time_of_each("start", -np.inf if start is None else start, len(span))
    span[:, 1] = _time_of_each("end", np.inf if end is None else end, len(span))
    if not (span[:, 0] <= span[:, 1]).all():
        raise InputError(f"start must not lie after end, got {start!r} and {end!r}.")
    mean, std = fit.mapper.over_past(decomposition.mean_slope, span, static=static, timed=False)
    empty = (np.isnan(mean).all(1) & ~fit.estimate.failed).sum()
    if empty:
        note(f"{empty:,} series have no step from start to end, so their mean slope is NaN.")
    return fit.as_gaussian((mean, std))


def _chosen(name: str | None, names: list[str]) -> str:
    """Return the name of a component, which may be left out if there is only one."""
    if name is None and len(names) == 1:
        return names[0]
    return checks.choice("name", name, names)


def _time_of_each(argument: str, given: ArrayLike, count: int) -> np.ndarray:
    """Return one time for all the series, or one for each."""
    times = checks.real_array(argument, given)
    if times.shape not in ((), (1,), (count,)):
        raise InputError(
            f"{argument} must be one time, or one for each of the {count:,} series; got the shape "
            f"{times.shape}."
        )
    return times


__getattr__ = moved.finder_of_classes(__name__)
