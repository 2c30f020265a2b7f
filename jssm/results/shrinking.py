"""The option `shrink`: a fit in which each series' coefficients are drawn toward the batch's.

A first fit gives each series' own estimates. `hierarchy` makes a prior for each series from those
of the others, and a second fit estimates the other parameters again under that prior.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jssm.analysis import decomposition
from jssm.data.dataset import Dataset
from jssm.data.tables.roles import listed
from jssm.errors import InputError, InputTypeError
from jssm.estimation.status import Status
from jssm.models.components import shrunk
from jssm.models.components.regression import Regression
from jssm.models.model import Model
from jssm.notes import note
from jssm.results import hierarchy
from jssm.results.fitted import Fitted

# Fits the batch by a model, with these options of its method.
Run = Callable[[Model, Mapping[str, Any]], Fitted]

# The spread of an effect between series cannot be judged from fewer.
_FEWEST_SERIES = 3


def fitted(
    run: Run, model: Model, data: Dataset, asked: object, options: Mapping[str, Any]
) -> Fitted:
    """Return the fit that shrinks what is `asked`; by default, what the model had shrunk before."""
    options, earlier = dict(options), shrunk.shrunk_part(model)
    if earlier is not None:
        asked = earlier.names if asked is None else asked
        if isinstance(start := options.get("start"), Mapping):
            options["start"] = {x: start[x] for x in start if x not in shrunk.prior_names(model)}
        model = shrunk.without_shrinkage(model)
    names = _coefficient_names(model, data, asked)
    plain = run(model, options)
    if not names:
        return plain

    evidence = _evidence(plain, names)
    is_rare = evidence.is_known.sum(axis=0) < _FEWEST_SERIES
    if is_rare.any():
        rare = [name for name, flag in zip(names, is_rare, strict=True) if flag]
        note(f"Under {_FEWEST_SERIES} series show an effect of {rare}, so it is not shrunk.")
        names = [name for name in names if name not in rare]
        if not names:
            return plain
        evidence = _evidence(plain, names)
    model = shrunk.with_shrinkage(model, names)
    priors = hierarchy.priors_from_others(evidence, hierarchy.variances_between(evidence))
    fixed = dict(options.get("fixed") or {})
    if plain.problem.pooled:  # The priors differ by series, so all else is shared by name.
        options["pooled"] = list(plain.problem.free)
    options["fixed"] = fixed | dict(zip(shrunk.prior_names(model), priors, strict=True))
    return _with_exact_fits(run(model, options), plain)


def _coefficient_names(model: Model, data: Dataset, asked: object) -> list[str]:
    """Return the coefficients that `shrink` names, in the model's order. A category has several."""
    if asked is None:
        return []
    given: list[Any] = listed(asked) if isinstance(asked, Iterable) else [asked]
    if not all(isinstance(name, str) for name in given):
        raise InputTypeError(f"shrink must name regressors, as ['price'] does; got {asked!r:.60}.")
    if not given:
        return []
    if model.traits.has_regimes:
        raise InputError(
            "shrink needs a model without regimes, whose coefficients are states. Those of a "
            "Switching model are parameters: share them by pooled=, or give them priors."
        )
    if model.traits.outputs > 1:
        raise InputError("shrink is for models of one output. Fit each output as a series.")
    regressions = [part for part in model.components if isinstance(part, Regression)]
    known = {name: part for part in regressions for name in part.names}

    def columns_of(name: str) -> list[str]:
        return [x for x in known if x == name or (name in data.levels and x.startswith(f"{name}="))]

    for name in given:
        if not columns_of(name):
            raise InputError(
                f"shrink names {name!r}, but the model's Regression has only {list(known)}. Name "
                "it in exog or in the model too."
            )
        if known[columns_of(name)[0]].varying:
            raise InputError(f"shrink is for constant coefficients, but that of {name!r} varies.")
    if len(data) < _FEWEST_SERIES:
        raise InputError(
            f"shrink learns from the batch, so it needs {_FEWEST_SERIES} series at least; got "
            f"{len(data)}."
        )
    wanted = {column for name in given for column in columns_of(name)}
    return [name for name in known if name in wanted]


def _evidence(fit: Fitted, names: Sequence[str]) -> hierarchy.Evidence:
    """Return what each series says on its own. One that its model fits exactly has no say."""
    mapper = fit.mapper._replace(
        failed=fit.estimate.failed | (fit.estimate.status == Status.DEGENERATE)
    )
    moments = mapper.over_past(
        decomposition.joint_coefficients, static=(tuple(names),), timed=False
    )
    mean, cov = (x.astype(float) for x in moments)
    return hierarchy.Evidence.of(mean, cov * _allowance_for_variances(fit)[:, None, None])


def _allowance_for_variances(fit: Fitted) -> np.ndarray:
    """Return the variance of each series' Student's t, if its own variances are estimates.

    Some short series get variances that are far too small by chance. Taken at their word, they
    would make the effects seem to differ more than they do.
    """
    problem = fit.problem
    if problem.pooled or problem.model.family is not None or not problem.variances.any():
        return np.ones(len(fit.history))
    df = fit.history.whole.observed() - problem.model.traits.diffuse_states - (problem.size - 1)
    return np.where(df > 2, df / np.maximum(df - 2, 1), np.nan)


def _with_exact_fits(fit: Fitted, plain: Fitted) -> Fitted:
    """Keep the status of the series that had no maximum, since no prior gives them one."""
    is_exact = (plain.estimate.status == Status.DEGENERATE) & ~fit.estimate.failed
    estimate = fit.estimate._replace(
        status=np.where(is_exact, np.int32(Status.DEGENERATE), fit.estimate.status),
        loglik=np.where(is_exact, np.nan, fit.estimate.loglik),
    )
    return dataclasses.replace(fit, estimate=estimate)
