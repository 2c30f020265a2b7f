"""Judging a fit: standard errors, information criteria and tests."""

import dataclasses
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
from jssm.results import past
from jssm.results.fitted import Fitted
from jssm.typing import PyTree

_SERIES_AT_ONCE = 256  # that the delta method makes by repeating a small batch


def standard_errors(fit: Fitted) -> tuple[Values, Values]:
    """Return the standard errors of the estimated parameters, and which lie on a boundary."""
    problem, estimate, data, options = fit.problem, fit.estimate, fit.history.pieces[0], fit.options
    names = [name for name in fit.model.parameters() if name in problem.estimated]
    if fit.pool_errors is not None:
        return fit.pool_errors()
    if not names or estimate.draws is not None or estimate.failed.all():
        errors = {
            n: estimate.draws[n].std((1, 2), ddof=1)
            if estimate.draws
            else estimate.params[n] * np.nan
            for n in names
        }
        return errors, {name: np.zeros(x.shape, bool) for name, x in errors.items()}
    _require_penalty(fit)
    with Job(len(data), "standard errors", fit.settings.afterwards()) as job:
        if problem.pooled:
            errors, flags = pooling.standard_errors(
                problem, data, options, estimate.params, job.dtype
            )
        elif problem.shared:
            errors, flags = sharing.standard_errors(_fitted_series(fit), estimate, job)
        else:
            errors, flags = _of_each(uncertainty.standard_errors, fit, job)
    for name in names:
        errors[name][~estimate.converged], flags[name][estimate.failed] = np.nan, False
    return {name: errors[name] for name in names}, {name: flags[name] for name in names}


def _require_penalty(fit: Fitted) -> None:
    if fit.lost_penalty:
        raise InputError(
            "Standard errors need the fit's priors or penalty, which a file does not hold."
        )


def _fitted_series(fit: Fitted) -> FittedSeries:
    """Return the series as they were fitted. A shortcut serves only for the Hessian."""
    by_shortcut = fit.estimate.by_shortcut & (fit.errors == "hessian")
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

    `result` takes a fit of repeated series, and which series each is. It is NaN where a fit has no
    standard errors.
    """
    count, size = len(fit.history), fit.problem.size
    if size == 0 or fit.estimate.failed.all():
        return 0 * result(fit, np.arange(count))
    _require_penalty(fit)
    with Job(count, "standard errors", fit.settings.afterwards()) as job:
        directions = _of_each(uncertainty.directions, fit, job)
    known = fit.estimate.converged.copy()
    for own in directions.values():
        known &= np.isfinite(own).reshape(count, -1).all(1)
    step, total = float(np.finfo(fit.settings.dtype).eps) ** 0.25, 0
    for part in np.array_split(np.arange(size), -(-size // max(_SERIES_AT_ONCE // count, 1))):
        sign, index, rows = (
            x.ravel() for x in np.meshgrid([1, -1], part, range(count), indexing="ij")
        )
        copies, params = fit.subset(rows), {}
        for name, value in copies.estimate.params.items():
            change = np.nan_to_num(directions[name][rows, index]).T * sign * known[rows]
            params[name] = (value + step * change.T).astype(value.dtype)
        copies = dataclasses.replace(
            copies, estimate=copies.estimate._replace(params=params), ends=None
        )
        values = result(copies, rows)
        up, down = values.reshape(2, len(part), count, *values.shape[1:])
        total = total + (((up - down) / (2 * step)) ** 2).sum(0)
    return np.where(known, np.transpose(total), np.nan).T


def intervals(fit: Fitted, errors: Values, level: float) -> dict[str, tuple[np.ndarray, ...]]:
    """Return each estimated parameter's interval."""
    quantile, draws, ends = normal_quantile(level), fit.estimate.draws, {}
    for name, error in errors.items():
        value, half = fit.estimate.params[name], quantile * error
        if draws is not None:
            ends[name] = tuple(np.quantile(draws[name], [(1 - level) / 2, (1 + level) / 2], (1, 2)))
        elif isinstance(fit.problem.estimated[name], Variance):
            with np.errstate(over="ignore"):
                ends[name] = value * np.exp(-half / value), value * np.exp(half / value)
        else:
            ends[name] = value - half, value + half
    return {name: fit.drop_series_axis(pair) for name, pair in ends.items()}


class Criteria(NamedTuple):
    """The information criteria of each series."""

    aic: np.ndarray
    aicc: np.ndarray
    bic: np.ndarray


def criteria(fit: Fitted) -> Criteria:
    """Return the criteria, which count diffuse states as parameters."""
    problem, data, deviance = fit.problem, fit.history.whole, -2 * fit.estimate.loglik
    size, values = (
        problem.size + problem.pool.size + problem.model.traits.diffuse_states,
        data.observed(),
    )
    steps = data.total(~np.isnan(data.columns.y).reshape(-1, data.outputs).all(1))
    with np.errstate(divide="ignore", invalid="ignore"):
        corrected = 2 * size * values / np.maximum(values - size - 1, 0)
    penalties = 2 * size, corrected, size * np.log(np.maximum(steps, 1))
    return fit.drop_series_axis(Criteria._make(deviance + penalty for penalty in penalties))


def residual_tests(fit: Fitted, lags: int) -> Diagnostics:
    """Test the whitened one-step errors."""
    lags, size = checks.whole_number("lags", lags, 1), fit.problem.size + fit.problem.pool.size
    tests = None
    for rows, part in fit.by_length():
        if fit.model.family is None:
            residuals = part.drop_output_axis(part.mapper.over_past(decomposition.innovations))
        else:
            residuals = past.residuals(part, True)[None if fit.history.single else ...]
        residuals = np.moveaxis(residuals, 1, -1)
        own = diagnostics.diagnose(residuals, lags, size * (fit.model.traits.outputs == 1))
        tests = chunks.stored(tests, len(fit.history), rows, own)
    assert tests is not None
    return fit.drop_series_axis(tests)
