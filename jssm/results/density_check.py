"""Saying when a fit rests on a user's density that does not integrate to 1."""

from __future__ import annotations

import numpy as np

from jssm.distributions import integrated
from jssm.errors import InputError
from jssm.estimation.status import Status
from jssm.models.families.users.completed import Completed
from jssm.notes import note
from jssm.results.fitted import Fitted

_MOST_SERIES = 16


def report(fit: Fitted) -> None:
    """Integrate the density at the estimates of some series, about the median of each.

    A missing constant shifts only the likelihood, so it gets a warning. One that may depend on an
    estimated parameter would spoil the estimates, so it is an error if they seem to have converged.
    """
    family = fit.model.family
    rows = np.flatnonzero(~fit.estimate.failed)[:_MOST_SERIES]
    if not isinstance(family, Completed) or len(rows) == 0:
        return
    data = fit.history.whole
    values = data.padded(data.columns.y, rows, int(data.lengths[rows].max()))
    medians = np.array(
        [_middle_value(y[:n]) for y, n in zip(values, data.lengths[rows], strict=True)]
    )
    params = {
        key: x[rows].astype(float) for key, x in family.own_params(fit.estimate.params).items()
    }
    fault = integrated.fault_of_total(family, params, integrated.likely_signal(family, medians))
    if fault is None:
        return
    is_estimated = any(name in fit.problem.estimated for name in family.qualified(params))
    needs_no_table = all(map(family.defines, ("mean_and_variance", "cdf", "sample")))
    looks_sound = (fit.estimate.status[rows] == Status.CONVERGED).any()
    if is_estimated and looks_sound and not needs_no_table:
        raise InputError(fault)
    note(fault)


def _middle_value(y: np.ndarray) -> float:
    """Return a median that is one of the values. A series of a pool may have none."""
    ordered = np.sort(y[~np.isnan(y)])
    return float(ordered[len(ordered) // 2]) if len(ordered) else np.nan
