"""A fit at any times: between its observations, and before or after them."""

from __future__ import annotations

import dataclasses

import numpy as np

from jssm.analysis import decomposition
from jssm.data.dataset import Dataset, joined
from jssm.data.reading import Extras
from jssm.data.tables.source import Source
from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian
from jssm.errors import InputError
from jssm.models.components import users_block
from jssm.results import long_gaps
from jssm.results.fitted import Fitted


def interpolated(fit: Fitted, extras: Extras, noise: bool) -> Distribution:
    """Return a new observation at each of some times, or its signal alone, given all the data."""
    if fit.history.last_times is None:
        raise InputError(
            "interpolate() needs a fit with uneven times, and this one has even steps. impute() "
            "fills their gaps. For times between them, fit with times=, or a table with "
            "freq='uneven'."
        )
    if Source.of(extras.exog) is not None:
        raise InputError("exog must be a dict here, with each regressor's values at the times.")
    wanted = fit.history.future(None, extras)
    _check_steps_can_be_added(fit, wanted)
    count = int(wanted.lengths[0])
    both, steps = _merged(fit.history.whole, wanted)
    function = decomposition.imputed if noise else decomposition.signal
    moments = long_gaps.smoothed(fit.with_data(both), function)

    series = np.arange(len(wanted))[:, None]
    is_unknown = wanted.lacks_regressors().reshape(-1, count, 1)
    mean, std = (np.where(is_unknown, np.nan, x[series, steps]) for x in moments)
    normal: Gaussian = fit.as_gaussian((mean, std))
    if fit.model.family is not None and not noise:  # That is the family's signal.
        return normal
    return fit.in_data_units(normal, wanted)


def _check_steps_can_be_added(fit: Fitted, wanted: Dataset) -> None:
    """Refuse a model that would become another one with more steps."""
    parts, past = fit.problem.model.components, fit.history.whole
    if any(getattr(part, "discretisation", "exact") != "exact" for part in parts):
        raise InputError(
            "interpolate() needs discretisation='exact'. With 'scaled', two short steps are not "
            "one long step, so the model says nothing of the times between its own."
        )
    if parts and not any(map(users_block.is_users, parts)):
        return
    if (wanted.times(length=1) < past.times(length=1)).any():
        raise InputError(
            "times begins before the data, but a model of your own starts at the data's first "
            "time. To start it earlier, fit it with a missing value at that earlier time."
        )


def _merged(past: Dataset, wanted: Dataset) -> tuple[Dataset, np.ndarray]:
    """Return all steps in order of time, and where the wanted ones lie: `(series, count)`."""
    both = joined([past, wanted])
    series, steps = both.positions()
    assert both.columns.times is not None
    by_time = np.lexsort((both.columns.times, series))
    places = np.argsort(by_time)[steps >= past.lengths[series]].reshape(len(past), -1)
    in_order = dataclasses.replace(both, columns=both.columns.map(lambda x: x[by_time]))
    return in_order, places - both.first[:, None]
