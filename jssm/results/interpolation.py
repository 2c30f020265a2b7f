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
    count = int(wanted.lengths[0])
    both, steps = _merged(fit.history.whole, wanted)
    function = decomposition.imputed if noise else decomposition.signal
    moments = fit.with_data(both).mapper.over_past(function)

    series, is_unknown = (
        np.arange(len(wanted))[:, None],
        wanted.lacks_regressors().reshape(-1, count, 1),
    )
    mean, std = (np.where(is_unknown, np.nan, x[series, steps]) for x in moments)
    normal: Gaussian = fit.as_gaussian((mean, std))
    return (
        normal if fit.model.family is not None and not noise else fit.in_data_units(normal, wanted)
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
