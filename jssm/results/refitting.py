"""Estimating a fit again on other data, starting from its estimates.

A fresh fit searches each series from several starts, since a likelihood may have several peaks.
Most have one. If all the starts agreed on it, and few values have changed since, then one search
from the earlier estimate is enough. Every other series gets the searches of a fresh fit.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jssm import method_options
from jssm.batch import chunks
from jssm.batch.job import Settings
from jssm.batch.padding import Options, Values, differs_by_series, survey
from jssm.data import rereading
from jssm.data.rereading import Reread
from jssm.errors import InputError, InputTypeError
from jssm.estimation.estimator import Estimator
from jssm.estimation.methods.mle import MaximumLikelihood, maximum_likelihood
from jssm.estimation.methods.resumed import Resumed
from jssm.estimation.status import Status
from jssm.kalman.timeline import index_tree
from jssm.models.components.shrunk import prior_names
from jssm.models.model import Model
from jssm.results import shrinking
from jssm.results.estimating import Rescaled, estimated
from jssm.results.fitted import Fitted

# A series is searched from all the starts once its changed values pass this share of the others.
MOST_CHANGED = 0.25


def refitted(
    fit: Fitted, data: Reread | None, settings: Settings, given: Mapping[str, Any]
) -> Fitted:
    """Return the fit of other data in their own units, or else of all that it holds."""
    if data is None:
        whole = fit.history.whole
        not_positive = fit.estimate.status == Status.NOT_POSITIVE
        rescaled, earlier = (
            Rescaled(whole, fit.transform, fit.jacobian, not_positive),
            np.arange(len(whole)),
        )
    else:
        rescaled, earlier = Rescaled.of(data.data, fit.transform), data.earlier
    now, settings = Reread(rescaled.data, earlier), settings._replace(dtype=fit.settings.dtype)
    fit.model.check_data(int(now.data.lengths.max()), now.data.columns.exog)
    options = _options(fit, now, given)
    method, shrink = options.pop("method"), options.pop("shrink", None)
    keeps_penalty = not {"priors", "penalty"} & options.keys()
    if keeps_penalty and fit.lost_penalty:
        raise InputError(
            "The fit had priors or a penalty, which a file does not hold. Give them to refit "
            "again, or give priors=None to do without."
        )

    def run(model: Model, options: Mapping[str, Any]) -> Fitted:
        columns = now.data.columns
        suited = model.suited_to(columns.times is not None, columns.relative_var is not None)
        estimator, per_series, batch_size = method_options.read(
            suited, method, options, now.data, settings.dtype
        )
        if keeps_penalty and method == "mle":  # Every series holds the same terms.
            per_series = per_series._replace(penalty=index_tree(fit.options.penalty, 0 * earlier))
        return _resumed(
            fit, _Plan(model, estimator, per_series, batch_size), rescaled, earlier, settings
        )

    found = shrinking.fitted(run, fit.model, now.data, shrink, options)
    return dataclasses.replace(found, errors="hessian" if options["pooled"] else fit.errors)


def _options(fit: Fitted, now: Reread, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the method and its options: those that are given, and else the fit's own."""
    problem, estimate = fit.problem, fit.estimate
    method = "gibbs" if estimate.draws is not None else "mle" if estimate.trace is None else "em"
    options: dict[str, Any] = {"method": method, "pooled": problem.pooled or list(problem.shared)}
    options |= given
    if options["method"] == "gibbs":
        raise InputError(
            "refit resumes a search, and a sampler has none: its chains would need their warm-up "
            "again. Call jssm.fit, or give refit method='mle'."
        )
    if "start" in options:
        raise InputTypeError(
            "refit starts from the fit's own estimates. For a start, call jssm.fit."
        )
    if "fixed" in options:
        return options
    options["fixed"] = {}
    for name in set(problem.held) - {*problem.shared, *prior_names(fit.model)}:
        values = estimate.params[name]
        if (now.earlier < 0).any() and differs_by_series({name: values}):
            raise InputError(
                f"Each series was given a fixed {name!r} of its own, and the new ones have none. "
                "Give refit fixed= for all of them."
            )
        options["fixed"][name] = (
            values[now.earlier] if differs_by_series({name: values}) else values[0]
        )
    return options


class _Plan(NamedTuple):
    """What a fresh fit would run."""

    model: Model
    estimator: Estimator
    options: Options
    batch_size: int | None


def _resumed(
    fit: Fitted, plan: _Plan, rescaled: Rescaled, earlier: np.ndarray, settings: Settings
) -> Fitted:
    """Return the fit of other data. `earlier` is each series' number in `fit`, or -1."""
    model, estimator, options, batch_size = plan
    now, problem = Reread(rescaled.data, earlier), estimator.problem
    start = {
        name: now.of_earlier(values, np.nan)
        for name, values in fit.estimate.params.items()
        if name in model.parameters()
    }
    quickest = estimator.suited_to(survey(rescaled.data, penalised=bool(options.penalty)))
    if problem.pooled or problem.shared or type(quickest) is not MaximumLikelihood:
        options = options._replace(start=_as_users_start(fit, estimator, start))
        return estimated(model, estimator, rescaled, options, settings, batch_size)

    assert isinstance(estimator, MaximumLikelihood)
    changed = now.of_earlier(fit.estimate.changed_share, np.inf)
    changed += rereading.changed_share(fit.history.pieces[0], now)
    resumes = (changed <= MOST_CHANGED) & (now.of_earlier(fit.estimate.converged, 0) > 0)
    start = {name: np.where(resumes, values.T, np.nan).T for name, values in start.items()}
    found = estimated(
        model,
        Resumed.of(estimator),
        rescaled,
        options._replace(start=start),
        settings,
        doubts_start=False,
    )
    estimate = jax.tree.map(np.copy, found.estimate)
    estimate.changed_share[resumes] = changed[resumes]
    if len(astray := np.flatnonzero(resumes & ~estimate.converged)) > 0:
        own = rescaled.subset(astray), index_tree(options, astray), settings.afterwards()
        chunks.put(estimate, astray, estimated(model, estimator, *own).estimate)
    return dataclasses.replace(found, estimate=estimate, options=options)


def _as_users_start(fit: Fitted, estimator: Estimator, start: Values) -> Values | None:
    """Return earlier estimates as `jssm.fit` takes a start. A new series joins a pool's values."""
    problem, sound = estimator.problem, np.flatnonzero(~fit.estimate.failed)
    if len(sound) == 0 or not problem.estimated:
        return None
    for name in problem.free if problem.pooled else problem.shared:
        start[name] = np.broadcast_to(fit.estimate.params[name][sound[0]], start[name].shape)
    return start


def searched_again(fit: Fitted) -> Fitted:
    """Return the fit after one search on all its data. A series that fails stays as it was."""
    problem, data = fit.problem, fit.history.whole
    if problem.size == 0:
        return fit
    estimator = maximum_likelihood(problem.model, None, None).holding(problem.held)
    assert isinstance(estimator, MaximumLikelihood)
    rescaled = Rescaled(data, fit.transform, fit.jacobian, np.zeros(len(data), bool))
    options = fit.options._replace(start=fit.estimate.params)
    found = estimated(
        fit.model,
        Resumed.of(estimator, 1),
        rescaled,
        options,
        fit.settings.afterwards(),
        doubts_start=False,
    )
    estimate, failed = jax.tree.map(np.copy, found.estimate), np.flatnonzero(found.estimate.failed)
    chunks.put(estimate, failed, index_tree(fit.estimate, failed))
    return dataclasses.replace(found, estimate=estimate)
