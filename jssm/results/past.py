"""A fit within the span of its data: its predictions, components and coefficients."""

import functools
from typing import NamedTuple, TypeVar

import numpy as np

from jssm import checks
from jssm.analysis import decomposition, spectra
from jssm.analysis.baseline import deterministic
from jssm.analysis.spectra import Spectra
from jssm.batch.padding import Options
from jssm.data.notes import note
from jssm.distributions.compound import Compound
from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian
from jssm.errors import InputError
from jssm.estimation.methods.mle import maximum_likelihood
from jssm.estimation.status import Status
from jssm.models.components.component import Component
from jssm.models.components.cycle import Cycle
from jssm.models.components.trend import Trend
from jssm.results.estimating import Rescaled, estimated
from jssm.results.fitted import Fitted
from jssm.typing import ArrayLike

_Part = TypeVar("_Part", bound=Component)


class Oscillation(NamedTuple):
    """A cycle as `amplitude * cos(2 pi time / period - phase)`, with the phase in radians."""

    amplitude: Gaussian
    phase: Gaussian


def components(fit: Fitted) -> dict[str, Gaussian]:
    """Return the parts that add up to the data, in the model's order."""
    moments = fit.mapper.over_past(decomposition.components)
    names = [part.name for part in fit.model.components] or ["signal", "noise"]
    names += [name for name in moments if name not in names]
    return {name: fit.as_gaussian(moments[name]) for name in names}


def states(fit: Fitted) -> Gaussian:
    """Return the states given all the data."""
    return Gaussian(*fit.drop_series_axis(fit.mapper.over_past(decomposition.states)))


def normal_predictions(fit: Fitted) -> Gaussian:
    """Return each step given those before it: a family's signal, or the data after a transform."""
    return fit.as_gaussian(fit.mapper.over_past(decomposition.one_step))


def predictions(fit: Fitted) -> Distribution:
    """Return each observation given those before it, in the data's units."""
    return fit.in_data_units(normal_predictions(fit), fit.history.whole)


def residuals(fit: Fitted, standardised: bool) -> np.ndarray:
    """Return the errors of those predictions, after any transform."""
    y = fit.drop_series_axis(fit.history.whole.values())
    predicted = normal_predictions(fit) if fit.model.family is None else predictions(fit)
    with np.errstate(invalid="ignore", divide="ignore"):
        if not standardised:
            errors = y - predicted.mean
        elif isinstance(predicted, Compound):
            errors = np.where(predicted.std > 0, predicted.normal_scores(y), np.nan)
        else:
            errors = (y - predicted.mean) / predicted.std
    return errors.astype(fit.settings.dtype)


def normal_imputed(fit: Fitted) -> Gaussian:
    """Return each step given all the data: a family's signal, or the data after a transform."""
    return fit.as_gaussian(fit.mapper.over_past(decomposition.imputed))


def imputed(fit: Fitted) -> Distribution:
    """Return each observation given all the data, in the data's units."""
    data = fit.history.whole
    return fit.in_data_units(normal_imputed(fit), data, known=fit.drop_series_axis(data.values()))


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
        moments |= fit.mapper.over_past(decomposition.coefficients, static=static, timed=moving)
    names = [name for part in parts for name in part.coefficient_names]
    return {name: fit.as_gaussian(moments[name]) for name in names}


def _part(fit: Fitted, kind: type[_Part], name: str | None) -> _Part:
    parts = {part.name: part for part in fit.model.components if isinstance(part, kind)}
    if not parts:
        raise InputError(f"The model has no {kind.__name__}.")
    only = next(iter(parts)) if len(parts) == 1 else None
    return parts[checks.choice("name", only if name is None else name, parts)]


def cycle(fit: Fitted, name: str | None) -> Oscillation:
    """Return the amplitude and phase of a cycle."""
    moments = fit.mapper.over_past(decomposition.cycle, static=(_part(fit, Cycle, name).name,))
    return Oscillation(fit.as_gaussian(moments["amplitude"]), fit.as_gaussian(moments["phase"]))


def mean_slope(
    fit: Fitted, start: ArrayLike | None, end: ArrayLike | None, name: str | None
) -> Gaussian:
    """Return the mean slope of a trend over a span."""
    trend = _part(fit, Trend, name)
    if trend.order < 2:
        raise InputError(f"{trend!r} has no slope.")
    span = np.empty((len(fit.history), 2), fit.settings.dtype)
    for i, (label, given, whole) in enumerate([("start", start, -np.inf), ("end", end, np.inf)]):
        times = checks.real_array(label, whole if given is None else given)
        if times.shape not in ((), (1,), (len(span),)):
            raise InputError(
                f"{label} must be one time, or one for each of the {len(span):,} series; got the "
                f"shape {times.shape}."
            )
        span[:, i] = times
    if not (span[:, 0] <= span[:, 1]).all():
        raise InputError(f"start must not lie after end, got {start!r} and {end!r}.")
    slope = fit.mapper.over_past(decomposition.mean_slope, span, static=(trend.name,), timed=False)
    if empty := int((np.isnan(slope[0]).all(1) & ~fit.estimate.failed).sum()):
        note(f"{empty:,} series have no step from start to end, so their mean slope is NaN.")
    return Gaussian(*fit.drop_series_axis(fit.drop_output_axis(slope)))


def periodogram(fit: Fitted) -> Spectra:
    """Return the spectra of data, fit and residual."""
    fit.require_gaussian("periodogram()")
    data, parts = (
        fit.history.whole,
        fit.drop_output_axis(fit.mapper.over_past(decomposition.components)),
    )
    y, components = data.values(), fit.model.components
    noises = [part.name for part in components if part.is_noise] if components else ["noise"]
    residual = sum((parts[name][0] for name in noises), 0 * y)
    residual[fit.estimate.failed] = np.nan
    grid = np.full((len(y), y.shape[1] // 2), np.nan)
    power = np.full((3, *grid.shape, *y.shape[2:]), np.nan)
    for i, (length, times) in enumerate(zip(data.lengths, data.times(), strict=True)):
        own = spectra.frequencies(times[:length])
        grid[i, : len(own)] = own
        columns = np.stack([y[i], y[i] - residual[i], residual[i]])[:, :length]
        find = functools.partial(
            spectra.periodogram, times[:length], even=data.columns.times is None
        )
        power[:, i, : len(own)] = np.apply_along_axis(find, 1, columns)
    used = np.isfinite(grid).any(0)
    return fit.drop_series_axis(Spectra(grid[:, used], *power[:, :, used]))


def least_squares(fit: Fitted) -> Fitted:
    """Return the fit of the same components without their state noise."""
    fit.require_gaussian("least_squares()")
    model, data = deterministic(fit.model), fit.history.whole
    suited = model.suited_to(data.columns.times is not None, data.columns.relative_var is not None)
    not_positive = fit.estimate.status == Status.NOT_POSITIVE
    rescaled = Rescaled(data, fit.transform, fit.jacobian, not_positive)
    return estimated(
        model, maximum_likelihood(suited, None, None), rescaled, Options(), fit.settings
    )
