"""Carrying a fit on through new observations."""

import dataclasses

import jax
import numpy as np

from jssm.analysis import prediction
from jssm.batch import chunks, padding
from jssm.batch.padding import Options
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.estimation.mle import maximum_likelihood
from jssm.estimation.status import AWAITING_DATA, Status
from jssm.kalman.timeline import index_tree
from jssm.results.fitted import Fitted, Rescaled, estimated


def updated(fit: Fitted, new: Dataset) -> Fitted:
    """Return the fit after `new`, which is in the data's own units."""
    fit.model.check_data(int((fit.history.lengths + new.lengths).max()), new.columns.exog)
    new, _, jacobian, not_positive = Rescaled.of(new, fit.transform)
    old, bridged, counts = fit.estimate, fit.history.bridged(new), fit.model.family is not None
    history, jacobian = fit.history.extended(new), jacobian + fit.jacobian
    if counts or fit.model.traits.reads_history:
        # New steps can change the earlier ones: their modes, or their matrices.
        mapper = fit.mapper._replace(history=history)
        ends, loglik = None, mapper.over_past(prediction.loglik, timed=False)
    else:
        length = int(padding.padded_length(bridged.lengths.max()))
        ends, loglik = fit.mapper.onward(prediction.carry_on, fit.ends, bridged, length)

    lost = np.isfinite(old.loglik) & ~np.isfinite(loglik)
    faults = {
        Status.NOT_POSITIVE: not_positive,
        Status.INFINITE_DATA: new.total(np.isinf(new.columns.y)) > 0,
        Status.NOT_COUNTS: counts & np.isneginf(loglik),
        Status.NO_MODE if counts else Status.NOT_FINITE: lost,
    }
    status = np.select([old.failed, *faults.values()], [old.status, *faults], old.status)
    known = np.isfinite(old.loglik) & (status == old.status)
    loglik = np.where(known, loglik + jacobian, np.nan).astype(old.loglik.dtype)
    estimate = old._replace(loglik=loglik, status=status.astype(np.int32))
    fit = dataclasses.replace(fit, history=history, jacobian=jacobian, estimate=estimate, ends=ends)
    rows = np.flatnonzero(np.isin(old.status, AWAITING_DATA) & (new.lengths > 0))
    return _refitted(fit, rows, not_positive[rows]) if len(rows) else fit


def _refitted(fit: Fitted, rows: np.ndarray, not_positive: np.ndarray) -> Fitted:
    """Return the fit in which some series are estimated anew, by maximum likelihood."""
    problem, part = fit.problem, fit.subset(rows)
    old, held = part.estimate, problem.held + fit.model.param_names * problem.pooled
    options = Options(
        fixed={name: old.params[name] for name in held},
        penalty=None if problem.pooled else part.options.penalty,
    )
    estimator = maximum_likelihood(problem.model, None, None).given(set(held), options.penalty)
    data = Rescaled(part.history.whole, fit.transform, part.jacobian, not_positive)
    part = estimated(fit.model, estimator, data, options, fit.settings.afterwards())

    new = part.estimate
    estimate, ends = jax.tree.map(np.copy, (fit.estimate, fit.ends))
    alike = np.full(len(rows), old.draws is None and problem.penalised == bool(options.penalty))
    if problem.pooled:  # The pool's parameters stay, if it has any.
        alike = fit.estimate.converged.any() & (old.status == Status.EMPTY)
    unchanged = new.failed | (new.status == old.status)
    estimate.status[rows] = np.where(alike | unchanged, new.status, Status.NEEDS_REFIT)
    for name in ("params", "loglik", "iterations", "by_schur"):
        chunks.put(getattr(estimate, name), rows[alike], index_tree(getattr(new, name), alike))
    if ends is not None:
        chunks.put(ends, rows, part.mapper.over_past(prediction.end, timed=False))

    whole, cut = fit.history.whole, fit.history.pieces[0].lengths.copy()
    cut[rows[alike]] = whole.lengths[rows[alike]]
    pieces = whole.window(0, cut).repacked(), whole.window(cut, whole.lengths - cut).repacked()
    return dataclasses.replace(fit, history=History.of(*pieces), estimate=estimate, ends=ends)
