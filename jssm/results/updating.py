"""Carrying a fit on through new observations."""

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
from jssm.results.estimating import Rescaled, estimated
from jssm.results.fitted import Fitted


def updated(fit: Fitted, rows: NewRows) -> Fitted:
    """Return the fit after some rows, which are in the data's own units."""
    scaled, _, _, not_positive = Rescaled.of(rows.data, fit.transform)
    past, new, revised, changes = fit.history.updated(rows._replace(data=scaled))
    fit.model.check_data(int((past.lengths + new.lengths).max()), new.columns.exog)
    fit, known_before = _with_history(fit, past, revised), len(fit.history)
    old, history = fit.estimate, past.extended(new)
    jacobian = fit.jacobian + _jacobian(fit, new)
    if fit.model.family is not None or fit.model.traits.reads_history:
        # New steps can change the earlier ones: their modes, or their matrices.
        padding.note_filled_regressors(fit.model, new)
        mapper = fit.mapper._replace(history=history)
        ends, loglik = None, mapper.over_past(prediction.loglik, timed=False)
    else:
        ends, loglik = fit.mapper.carried_on(fit.ends, past.with_leading_step(new))

    lost = np.isfinite(old.loglik) & ~np.isfinite(loglik)
    faults = [
        (not_positive, Status.NOT_POSITIVE),
        (scaled.total(np.isinf(scaled.columns.y)) > 0, Status.INFINITE_DATA),
        (padding.outside_support(fit.model, scaled), fit.problem.outside_status),
        (lost, fit.problem.lost_status),
    ]
    status = old.status
    for found, code in reversed(faults):
        status = np.where(found & ~old.failed, code, status)
    known = np.isfinite(old.loglik) & (status == old.status)
    loglik = np.where(known, loglik + jacobian, np.nan).astype(old.loglik.dtype)
    estimate = old._replace(loglik=loglik, status=status.astype(np.int32))
    fit = dataclasses.replace(fit, history=history, jacobian=jacobian, estimate=estimate, ends=ends)
    waiting = np.isin(old.status, AWAITING_DATA) & (new.lengths > 0)
    again = np.flatnonzero(waiting | (revised & (old.failed | np.isin(old.status, AWAITING_DATA))))
    if len(again):
        still = (old.status == Status.NOT_POSITIVE) & (
            history.whole.total(np.isinf(history.whole.columns.y)) > 0
        )
        fit = _refitted(fit, again, (not_positive | still)[again], again >= known_before)
    return dataclasses.replace(fit, changes=changes)


def _jacobian(fit: Fitted, data: Dataset) -> np.ndarray | float:
    return 0.0 if fit.transform is None else data.total(fit.transform.log_jacobian(data.columns.y))


def _with_history(fit: Fitted, past: History, revised: np.ndarray) -> Fitted:
    """Return the fit on a history that may have further, empty series, and revised values."""
    added = np.arange(len(past)) >= len(fit.history)
    if added.any():
        # They take after a series that has an estimate, in what is fixed or shared.
        rows = np.where(added, fit.estimate.failed.argmin(), np.arange(len(past)))
        options, estimate = index_tree((fit.options, fit.estimate), rows)
        free = [] if fit.problem.pooled else [estimate.params[name] for name in fit.problem.free]
        results = estimate.loglik, estimate.trace, estimate.draws, estimate.rhat, estimate.ess
        for array in jax.tree.leaves((free, results)):
            array[added] = np.nan
        estimate.status[added], estimate.iterations[added] = Status.EMPTY, 0
        errors = fit.pool_errors and functools.partial(index_tree, fit.pool_errors(), rows)
        fit = dataclasses.replace(fit, options=options, estimate=estimate, pool_errors=errors)
    if added.any() or revised.any():
        jacobian = np.zeros(len(past)) + _jacobian(fit, past.whole)
        return dataclasses.replace(fit, history=past, jacobian=jacobian, ends=None)
    return fit


def _refitted(fit: Fitted, rows: np.ndarray, not_positive: np.ndarray, added: np.ndarray) -> Fitted:
    """Return the fit in which some series are estimated anew, by maximum likelihood."""
    problem, part = fit.problem, fit.subset(rows)
    old, held = part.estimate, problem.held + fit.model.param_names * problem.pooled
    options = Options(
        fixed={name: old.params[name] for name in held},
        penalty=None if problem.pooled else part.options.penalty,
    )
    estimator = maximum_likelihood(problem.model, None, None).holding(held)
    data = Rescaled(part.history.whole, fit.transform, part.jacobian, not_positive)
    part = estimated(fit.model, estimator, data, options, fit.settings.afterwards())

    new = part.estimate
    estimate, ends = jax.tree.map(np.copy, (fit.estimate, fit.ends))
    alike = np.full(len(rows), old.draws is None and not fit.lost_penalty)
    if problem.pooled:  # The pool's parameters stay, if it has any.
        alike = fit.estimate.converged.any() & (old.status == Status.EMPTY)
    # Where each series was given fixed values of its own, a new one has none.
    given = [x for name, x in (fit.options.fixed or {}).items() if name not in problem.shared]
    alike &= ~(added & any(np.ptp(x, axis=0).any() for x in given))
    unchanged = new.failed | (new.status == old.status)
    estimate.status[rows] = np.where(alike | unchanged, new.status, Status.NEEDS_REFIT)
    for name in ("params", "loglik", "iterations", "by_shortcut"):
        chunks.put(getattr(estimate, name), rows[alike], index_tree(getattr(new, name), alike))
    if ends is not None:
        chunks.put(ends, rows, part.mapper.over_past(prediction.end, timed=False))

    whole, cut = fit.history.whole, fit.history.pieces[0].lengths.copy()
    cut[rows[alike]] = whole.lengths[rows[alike]]
    return dataclasses.replace(fit, history=History.split(whole, cut), estimate=estimate, ends=ends)
