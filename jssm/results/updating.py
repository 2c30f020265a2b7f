"""Carrying a fit on through new observations."""

from __future__ import annotations

import dataclasses
import functools

import jax
import numpy as np

from jssm.analysis import prediction
from jssm.batch import chunks, padding
from jssm.batch.padding import Options
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.data.updates.new_rows import NewRows
from jssm.estimation.methods.mle import maximum_likelihood
from jssm.estimation.status import AWAITING_DATA, Status
from jssm.kalman.timeline import index_tree
from jssm.models.components.shrunk import prior_names
from jssm.results.estimating import Rescaled, estimated
from jssm.results.fitted import Fitted


def updated(fit: Fitted, rows: NewRows) -> Fitted:
    """Return the fit after some rows, which are in the data's own units."""
    rescaled = Rescaled.of(rows.data, fit.transform)
    past, appended, revised, changes = fit.history.updated(rows._replace(data=rescaled.data))
    fit.model.check_data(int((past.lengths + appended.lengths).max()), appended.columns.exog)
    is_added = np.arange(len(past)) >= len(fit.history)
    if is_added.any():
        fit = _with_empty_series(fit, is_added)
    if is_added.any() or revised.any():
        fit = dataclasses.replace(fit, history=past, jacobian=_jacobian(fit, past.whole), ends=None)
    before = fit.estimate
    fit = _carried_on(fit, past, appended, rescaled)

    awaits_data = np.isin(before.status, AWAITING_DATA)
    has_new_values = revised | (appended.lengths > 0)
    to_refit = np.flatnonzero((awaits_data & has_new_values) | (before.failed & revised))
    if len(to_refit):
        # A value that the transform cannot take stays in the data as an infinite one.
        still_not_positive = (before.status == Status.NOT_POSITIVE) & _has_inf(fit.history.whole)
        not_positive = rescaled.not_positive | still_not_positive
        fit = _refitted(fit, to_refit, not_positive[to_refit], is_added[to_refit])
    return dataclasses.replace(fit, changes=changes._replace(values=rows.values))


def _with_empty_series(fit: Fitted, is_added: np.ndarray) -> Fitted:
    """Return the fit with estimates for further series, which have no values yet.

    They take what is fixed or shared from the first series that has an estimate.
    """
    template = fit.estimate.failed.argmin()
    rows = np.where(is_added, template, np.arange(len(is_added)))
    options, estimate = index_tree((fit.options, fit.estimate), rows)
    unknown = [estimate.loglik, estimate.trace, estimate.draws, estimate.rhat, estimate.ess]
    if not fit.problem.pooled:
        unknown += [estimate.params[name] for name in fit.problem.free]
    for array in jax.tree.leaves(unknown):
        array[is_added] = np.nan
    estimate.status[is_added] = Status.EMPTY
    estimate.iterations[is_added] = 0
    pool_errors = None
    if fit.pool_errors is not None:
        pool_errors = functools.partial(index_tree, fit.pool_errors(), rows)
    return dataclasses.replace(fit, options=options, estimate=estimate, pool_errors=pool_errors)


def _carried_on(fit: Fitted, past: History, appended: Dataset, given: Rescaled) -> Fitted:
    """Return the fit filtered through the appended steps. `given` also holds the revisions."""
    before, history = fit.estimate, past.extended(appended)
    if fit.model.family is not None or fit.model.traits.reads_history:
        # New steps can change the earlier ones: their modes, or their matrices.
        padding.note_filled_regressors(fit.model, appended)
        mapper = fit.mapper._replace(history=history)
        ends, loglik = None, mapper.over_past(prediction.loglik, timed=False)
    else:
        ends, loglik = fit.mapper.carried_on(fit.ends, past.with_leading_step(appended))

    # The first of these faults that a series has becomes its status, unless it had failed before.
    faults = [
        (given.not_positive, Status.NOT_POSITIVE),
        (_has_inf(given.data), Status.INFINITE_DATA),
        (padding.outside_support(fit.model, given.data), fit.problem.outside_status),
        (np.isfinite(before.loglik) & ~np.isfinite(loglik), fit.problem.lost_status),
    ]
    status = before.status
    for has_fault, code in reversed(faults):
        status = np.where(has_fault & ~before.failed, code, status)

    jacobian = fit.jacobian + _jacobian(fit, appended)
    is_sound = np.isfinite(before.loglik) & (status == before.status)
    loglik = np.where(is_sound, loglik + jacobian, np.nan).astype(before.loglik.dtype)
    estimate = before._replace(loglik=loglik, status=status.astype(np.int32))
    return dataclasses.replace(
        fit, history=history, jacobian=jacobian, estimate=estimate, ends=ends
    )


def _refitted(
    fit: Fitted, rows: np.ndarray, not_positive: np.ndarray, is_added: np.ndarray
) -> Fitted:
    """Return the fit in which some series are estimated anew, by maximum likelihood.

    A series for which that is not how the others were fitted gets the status "needs_refit".
    """
    before = fit.subset(rows)
    after = _by_maximum_likelihood(before, not_positive)
    accepted = _can_be_fitted_like_others(fit, before.estimate.status, is_added)

    estimate, ends = jax.tree.map(np.copy, (fit.estimate, fit.ends))
    new = after.estimate
    gained_nothing = new.failed | (new.status == before.estimate.status)
    estimate.status[rows] = np.where(accepted | gained_nothing, new.status, Status.NEEDS_REFIT)
    for name in ("params", "loglik", "iterations", "by_shortcut", "changed_share"):
        values = index_tree(getattr(new, name), accepted)
        chunks.put(getattr(estimate, name), rows[accepted], values)
    if ends is not None:
        chunks.put(ends, rows, after.mapper.over_past(prediction.end, timed=False))

    # The first piece of a history is what was estimated from, which is all of these series.
    whole, estimated_lengths = fit.history.whole, fit.history.pieces[0].lengths.copy()
    estimated_lengths[rows[accepted]] = whole.lengths[rows[accepted]]
    history = History.split(whole, estimated_lengths)
    return dataclasses.replace(fit, history=history, estimate=estimate, ends=ends)


def _by_maximum_likelihood(fit: Fitted, not_positive: np.ndarray) -> Fitted:
    """Estimate the series from all their values. What was fixed or pooled stays as it is."""
    problem = fit.problem
    held = problem.held + fit.model.param_names if problem.pooled else problem.held
    options = Options(
        fixed={name: fit.estimate.params[name] for name in held},
        penalty=None if problem.pooled else fit.options.penalty,
    )
    estimator = maximum_likelihood(problem.model, None, None).holding(held)
    data = Rescaled(fit.history.whole, fit.transform, fit.jacobian, not_positive)
    return estimated(fit.model, estimator, data, options, fit.settings.afterwards())


def _can_be_fitted_like_others(fit: Fitted, status: np.ndarray, is_added: np.ndarray) -> np.ndarray:
    """Tell for which of some series that estimate is what `jssm.fit` would have given them."""
    if fit.problem.pooled:  # An empty series takes the pool's parameters, if the pool has any.
        possible = fit.estimate.converged.any() & (status == Status.EMPTY)
    else:
        possible = np.full(len(status), fit.estimate.draws is None and not fit.lost_penalty)
    for name, values in (fit.options.fixed or {}).items():
        # Any series' prior will do for an added one, since it comes from the rest of the batch.
        is_common = name in fit.problem.shared or name in prior_names(fit.model)
        if not is_common and np.ptp(values, axis=0).any():
            # Each series was given a fixed value of its own, and an added series has none.
            return possible & ~is_added
    return possible


def _jacobian(fit: Fitted, data: Dataset) -> np.ndarray:
    """Return what the fit's transform adds to the log-likelihood of each series of some data."""
    if fit.transform is None:
        return np.zeros(len(data))
    return data.total(fit.transform.log_jacobian(data.columns.y))


def _has_inf(data: Dataset) -> np.ndarray:
    return data.total(np.isinf(data.columns.y)) > 0
