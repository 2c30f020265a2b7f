"""Judging a fit: standard errors, information criteria and tests."""

from typing import NamedTuple

import numpy as np

from jssm import checks
from jssm.analysis import decomposition, diagnostics, uncertainty
from jssm.analysis.diagnostics import Diagnostics
from jssm.analysis.distributions import normal_quantile
from jssm.batch import driver, pooling, sharing
from jssm.batch.chunks import Job
from jssm.batch.padding import Values
from jssm.models.constraints import Variance
from jssm.results.fitted import Fitted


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
    if problem.penalised and not options.penalty:
        raise ValueError(
            "Standard errors need the fit's priors or penalty, which a file does not hold."
        )
    with Job(len(data), "standard errors", fit.settings.afterwards()) as job:
        if problem.pooled:
            errors, flags = pooling.standard_errors(
                problem, data, options, estimate.params, job.dtype
            )
        elif problem.shared:
            errors, flags = sharing.standard_errors(problem, data, options, estimate, job)
        else:
            arguments = (
                problem,
                data,
                options,
                estimate.by_schur,
                estimate.params,
                job,
                1 + problem.size,
            )
            errors, flags = driver.over_forms(uncertainty.standard_errors, *arguments)
    for name in names:
        errors[name][~estimate.converged], flags[name][estimate.failed] = np.nan, False
    return {name: errors[name] for name in names}, {name: flags[name] for name in names}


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
    return {name: fit.out(pair) for name, pair in ends.items()}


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
    return fit.out(Criteria._make(deviance + penalty for penalty in penalties))


def residual_tests(fit: Fitted, lags: int) -> Diagnostics:
    """Test the whitened one-step errors."""
    fit.require_gaussian("A residual")
    lags, size = checks.whole_number("lags", lags, 1), fit.problem.size + fit.problem.pool.size
    residuals = np.moveaxis(fit.scalar(fit.mapper.over_past(decomposition.innovations)), 1, -1)
    return fit.out(diagnostics.diagnose(residuals, lags, size * (fit.model.traits.outputs == 1)))
