"""Judging a fit: standard errors, information criteria and tests."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jssm import checks
from jssm.analysis import decomposition, diagnostics, uncertainty
from jssm.analysis.diagnostics import Diagnostics
from jssm.batch import chunks
from jssm.batch.job import Job
from jssm.batch.padding import Values
from jssm.batch.searches import pooling, sharing
from jssm.batch.searches.fitted_series import FittedSeries
from jssm.distributions.gaussian import normal_quantile
from jssm.errors import InputError
from jssm.models.parameters.constraints import Variance
from jssm.models.switching.constraints import Transition
from jssm.models.switching.model import Switching
from jssm.results import past
from jssm.results.fitted import Fitted
from jssm.typing import PyTree

# The delta method repeats a small batch, so that one call covers up to about so many series.
_SERIES_AT_ONCE = 256


def standard_errors(fit: Fitted) -> tuple[Values, Values]:
    """Return the standard errors of the estimated parameters, and which lie on a boundary."""
    if fit.pool_errors is not None:
        return fit.pool_errors()
    estimate = fit.estimate
    names = [name for name in fit.model.parameters() if name in fit.problem.estimated]
    if estimate.draws is not None:
        errors = {name: estimate.draws[name].std((1, 2), ddof=1) for name in names}
    elif not names or estimate.failed.all():
        errors = {name: np.full_like(estimate.params[name], np.nan) for name in names}
    else:
        return _errors_at_maximum(fit, names)
    return errors, {name: np.zeros(x.shape, bool) for name, x in errors.items()}


def _errors_at_maximum(fit: Fitted, names: list[str]) -> tuple[Values, Values]:
    _require_penalty(fit)
    problem, estimate, data = fit.problem, fit.estimate, fit.history.pieces[0]
    with Job(len(data), "standard errors", fit.settings.afterwards()) as job:
        if problem.pooled:
            errors, flags = pooling.standard_errors(
                problem, data, fit.options, estimate.params, job.dtype
            )
        elif problem.shared:
            errors, flags = sharing.standard_errors(_fitted_series(fit), estimate, job)
        else:
            errors, flags = _of_each(uncertainty.standard_errors, fit, job)
    for name in names:
        errors[name][~estimate.converged] = np.nan
        flags[name][estimate.failed] = False
    return {name: errors[name] for name in names}, {name: flags[name] for name in names}


def _require_penalty(fit: Fitted) -> None:
    if fit.lost_penalty:
        raise InputError(
            "Standard errors need the fit's priors or penalty, which a file does not hold."
        )


def _fitted_series(fit: Fitted) -> FittedSeries:
    """Return the series as they were fitted."""
    by_shortcut = fit.estimate.by_shortcut
    return FittedSeries(fit.problem, fit.history.pieces[0], fit.options, by_shortcut)


def _of_each(function: Callable[..., PyTree], fit: Fitted, job: Job) -> PyTree:
    """Apply a function of `uncertainty` to each series."""
    return _fitted_series(fit).apply(
        function, fit.estimate.params, job, copies=1 + fit.problem.size, static=(fit.errors,)
    )


def require_own_maximum(fit: Fitted, what: str) -> None:
    """Refuse a fit in which a series' parameters are not the maximum of its own likelihood."""
    if fit.problem.pooled or fit.problem.shared or fit.estimate.draws is not None:
        raise InputError(f"{what} needs a search for each series alone, not a pool or a sampler.")


def with_errors(fit: Fitted, kind: str) -> Fitted:
    """Return the fit with another kind of standard errors."""
    if checks.choice("kind", kind, uncertainty.KINDS) != "hessian":
        fit.require_gaussian(f"The kind {kind!r}")
        require_own_maximum(fit, f"The kind {kind!r}")
    return dataclasses.replace(fit, errors=kind)


def variance_from_parameters(
    fit: Fitted, result: Callable[[Fitted, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return the variance that the estimates' errors give a result, by the delta method.

    `result` takes a fit of copies of the series, and the number of the series that each copy is.
    The variance is NaN for a series that has no standard errors.
    """
    count, size = len(fit.history), fit.problem.size
    if size == 0 or fit.estimate.failed.all():
        return 0 * result(fit, np.arange(count))  # zeros, but NaN where the result is
    _require_penalty(fit)
    with Job(count, "standard errors", fit.settings.afterwards()) as job:
        # Each series has `size` directions, whose outer products add up to the covariance.
        directions = _of_each(uncertainty.directions, fit, job)
    has_errors = fit.estimate.converged.copy()
    for of_parameter in directions.values():
        has_errors &= np.isfinite(of_parameter).reshape(count, -1).all(1)

    step = float(np.finfo(fit.settings.dtype).eps) ** 0.25
    directions_at_once = max(_SERIES_AT_ONCE // count, 1)
    squares = []
    for chosen in np.array_split(np.arange(size), math.ceil(size / directions_at_once)):
        # Each series is copied twice for each direction, to take a step to either side.
        grid = np.meshgrid([step, -step], chosen, np.arange(count), indexing="ij")
        steps, direction, rows = (x.ravel() for x in grid)
        changes = {name: x[rows, direction] for name, x in directions.items()}
        copies = _moved(fit.subset(rows), changes, np.where(has_errors[rows], steps, 0))
        values = result(copies, rows)
        up, down = values.reshape(2, len(chosen), count, *values.shape[1:])
        squares.append((((up - down) / (2 * step)) ** 2).sum(0))
    variance = np.sum(squares, axis=0)
    variance[~has_errors] = np.nan
    return variance


def _moved(fit: Fitted, directions: Values, steps: np.ndarray) -> Fitted:
    """Return the fit in which each series' parameters have taken a step in a direction."""
    params = {}
    for name, value in fit.estimate.params.items():
        step = steps.reshape(-1, *[1] * (value.ndim - 1))
        params[name] = (value + step * np.nan_to_num(directions[name])).astype(value.dtype)
    return dataclasses.replace(fit, estimate=fit.estimate._replace(params=params), ends=None)


def intervals(fit: Fitted, errors: Values, level: float) -> dict[str, tuple[np.ndarray, ...]]:
    """Return each estimated parameter's interval."""
    quantile, draws = normal_quantile(level), fit.estimate.draws
    ends: dict[str, tuple[np.ndarray, ...]] = {}
    for name, error in errors.items():
        value, half_width = fit.estimate.params[name], quantile * error
        if draws is not None:
            tails = [(1 - level) / 2, (1 + level) / 2]
            lower, upper = np.quantile(draws[name], tails, axis=(1, 2))
        elif isinstance(fit.problem.estimated[name].of_one_regime, Variance):
            # The interval is that of its log.
            with np.errstate(over="ignore"):
                lower = value * np.exp(-half_width / value)
                upper = value * np.exp(half_width / value)
        elif isinstance(fit.problem.estimated[name], Transition):
            # The interval is that of its log odds.
            with np.errstate(all="ignore"):
                factor = np.exp(half_width / (value * (1 - value)))
                lower = value / (value + (1 - value) * factor)
                upper = value / (value + (1 - value) / factor)
        else:
            lower, upper = value - half_width, value + half_width
        ends[name] = fit.drop_series_axis((lower, upper))
    return ends


class Criteria(NamedTuple):
    """The information criteria of each series."""

    aic: np.ndarray
    aicc: np.ndarray
    bic: np.ndarray


def criteria(fit: Fitted) -> Criteria:
    """Return the criteria, which count diffuse states as parameters."""
    data, deviance = fit.history.whole, -2 * fit.estimate.loglik
    size = _estimated_numbers(fit) + fit.problem.model.traits.diffuse_states
    values = data.observed()
    steps_with_values = data.total(~np.isnan(data.columns.y).reshape(-1, data.outputs).all(1))
    with np.errstate(divide="ignore", invalid="ignore"):
        corrected_penalty = 2 * size * values / np.maximum(values - size - 1, 0)
    found = Criteria(
        aic=deviance + 2 * size,
        aicc=deviance + corrected_penalty,
        bic=deviance + size * np.log(np.maximum(steps_with_values, 1)),
    )
    return fit.drop_series_axis(found)


def residual_tests(fit: Fitted, lags: int) -> Diagnostics:
    """Test the whitened one-step errors."""
    lags = checks.whole_number("lags", lags, 1)
    # With several outputs, no one output's test can be charged with the parameters.
    fitted_numbers = _numbers_of_dynamics(fit) if fit.model.traits.outputs == 1 else 0
    tests = None
    for rows, part in fit.by_length():
        time_last = np.moveaxis(_whitened_errors(part), 1, -1)
        of_part = diagnostics.diagnose(time_last, lags, fitted_numbers)
        tests = chunks.stored(tests, len(fit.history), rows, of_part)
    assert tests is not None
    return fit.drop_series_axis(tests)


def _whitened_errors(fit: Fitted) -> np.ndarray:
    """Return `(series, time, ...)`, even for a single series."""
    if fit.model.family is None and not fit.model.traits.has_regimes:
        return fit.drop_output_axis(fit.mapper.over_past(decomposition.innovations))
    scores = past.residuals(fit, standardised=True)
    return scores[None] if fit.history.single else scores


def _numbers_of_dynamics(fit: Fitted) -> int:
    """Count the estimates that the Ljung-Box test is charged with.

    With regimes they are those of the model without them. The others take up no autocorrelation.
    """
    model = fit.problem.model
    if not isinstance(model, Switching):
        return _estimated_numbers(fit)
    own, estimated = model.model.parameters(), fit.problem.estimated
    return sum(own[name].constraint.size for name in own if name in estimated)


def _estimated_numbers(fit: Fitted) -> int:
    """Count the numbers that were estimated for a series: its own, and those that it shares."""
    return fit.problem.size + fit.problem.pool.size
