"""Forecasts of each series' own end, from many origins.

Each forecast rests on the values before its origin. The few parameters, and the profiles of other
cycles, have seen the whole series. Arrays are `(series, origins, leads)` unless they say otherwise.
A lead counts the steps after the origin, which is the first step that is forecast.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jssm.analysis import prediction
from jssm.batch import chunks, padding
from jssm.batch.job import Settings
from jssm.batch.mapping import Mapper
from jssm.data.dataset import Dataset, joined, packed_starts, similar_lengths
from jssm.data.history import History
from jssm.data.tables.regressors import Wanted
from jssm.distributions.gaussian import Gaussian
from jssm.forecasting.auto.averaging import Quantiles
from jssm.forecasting.auto.preparation import Prepared
from jssm.forecasting.auto.seasons import Seasons
from jssm.results.fit import Fit

# There are at most so many origins, spread evenly over at most this share of a series' values. One
# that is too short for that has an origin at each step.
ORIGINS = 40
_SHARE_HELD_OUT = 0.6
# Before the first origin lie this many values, and a season if the series has one in its states.
_OPENING = 3
# Each forecast is judged at its first step, and at so many others. Those differ by origin.
_LATER_LEADS = 5
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples, less their whole parts, spread most evenly.
# An error counts as at most so many of its model's standard deviations. A greater one shows that
# the model could not know, as at the first value that a regressor bears on.
LARGEST_ERROR = 12.0
# The later steps are padded to at least this length, so that short series share one program.
_SHORTEST_PADDING = 64


class HeldOut(NamedTuple):
    """The values by which the models of some series are judged."""

    origins: np.ndarray  # (series, origins), from the latest; negative where a series has no more
    leads: np.ndarray  # (origins, leads), of which the first is 0
    horizon: int
    actual: np.ndarray  # NaN where there is no value, or cleaning does not trust it
    horizons: np.ndarray  # (series,): how many the held-out values would fill

    @classmethod
    def of(cls, prepared: Prepared, seasons: Seasons) -> HeldOut:
        """Choose the origins and the leads. Those of a series do not depend on the others."""
        data, period = prepared.data, seasons.in_states
        counts, has_value = data.observed(), ~np.isnan(data.columns.y)
        stride = np.maximum(_SHARE_HELD_OUT * counts // ORIGINS, 1).astype(int)
        while (repeats_phases := np.gcd(stride, period) > 1).any():
            stride += repeats_phases
        # An origin's rank is the number of its series' values before it.
        ranks = (counts - 1)[:, None] - stride[:, None] * np.arange(ORIGINS)
        is_used = ranks >= _OPENING + period * prepared.kinds.seasonal[:, None]
        rows_of_values = np.append(np.flatnonzero(has_value), 0)
        rows = rows_of_values[np.where(is_used, packed_starts(counts)[:, None] + ranks, -1)]
        origins = np.where(is_used, rows - data.first[:, None], -1)

        # At uneven times, a lead has no fixed length.
        horizon = seasons.horizon if data.columns.times is None else 1
        leads = _leads(horizon)
        steps = origins[..., None] + leads
        is_inside = (origins[..., None] >= 0) & (steps < data.lengths[:, None, None])
        places = np.where(is_inside, data.first[:, None, None] + steps, -1)
        horizons = stride * is_used.sum(axis=1) / seasons.horizon
        trusted = np.where(prepared.trusted, data.columns.y, np.nan)
        return cls(origins, leads, horizon, np.append(trusted, np.nan)[places], horizons)

    def subset(self, rows: np.ndarray) -> HeldOut:
        """Return the part of some series."""
        origins, actual, horizons = self.origins[rows], self.actual[rows], self.horizons[rows]
        return self._replace(origins=origins, actual=actual, horizons=horizons)

    @property
    def first_origins(self) -> np.ndarray:
        """Each series' earliest origin."""
        return np.where(self.origins >= 0, self.origins, self.origins[:, :1]).min(axis=1)

    def importance(self, half_life: np.ndarray | float) -> np.ndarray:
        """Return weights that add up to 1 in each series, and halve over so many origins."""
        by_origin = 0.5 ** (np.arange(ORIGINS) / np.reshape(half_life, (-1, 1)))
        weights = by_origin[..., None] * ~np.isnan(self.actual)
        totals = weights.sum(axis=(1, 2), keepdims=True)
        return weights / np.where(totals > 0, totals, 1)


def _leads(horizon: int) -> np.ndarray:
    first = np.zeros((ORIGINS, 1), int)
    if horizon == 1:
        return first
    offsets = np.arange(ORIGINS)[:, None] * _GOLDEN_RATIO % 1
    shares = (np.arange(_LATER_LEADS) + offsets) / _LATER_LEADS
    return np.hstack([first, 1 + (shares * (horizon - 1)).astype(int)])


class Forecasts(NamedTuple):
    """One model's forecasts, on the scale where they are normal."""

    held_out: Gaussian
    ahead: Gaussian  # (series, horizon), after the last value, if the regressors stay as they are
    shift: float  # The scale is log(y + shift), or y itself if this is NaN.

    def quantiles(self, places: np.ndarray | slice = slice(None)) -> Quantiles:
        """Return the held-out forecasts of some of the series, in the data's units."""
        return Quantiles.of(
            Gaussian(self.held_out.mean[places], self.held_out.std[places]), self.shift
        )


def forecasts(fit: Fit, held_out: HeldOut, settings: Settings) -> Forecasts:
    """Forecast the held-out values of a fit's series, and the horizon after them."""
    groups, moments = similar_lengths(held_out.origins[:, 0] - held_out.first_origins + 1), None
    for rows in groups:
        part = _moments(
            fit if len(groups) == 1 else fit.take(rows), held_out.subset(rows), settings
        )
        moments = chunks.stored(moments, len(held_out.origins), rows, part)
    assert moments is not None
    shift = np.nan if fit.transform is None else fit.transform.shift
    return Forecasts(Gaussian(*moments[:2]), Gaussian(*moments[2:]), shift)


def _moments(fit: Fit, held_out: HeldOut, settings: Settings) -> tuple[np.ndarray, ...]:
    """Return the means and standard deviations of `Forecasts`, for series of similar lengths."""
    data, horizon, first = fit.history.whole, held_out.horizon, held_out.first_origins
    end = held_out.origins[:, 0] + 1
    past = History.of(data.window(0, first).repacked())
    later = joined([data.window(first, end - first).repacked(), _uneventful(data, end, horizon)])
    led = past.with_leading_step(later)
    origins = np.column_stack([np.maximum(held_out.origins, first[:, None]), end])
    origins += (led.lengths - later.lengths - first)[:, None]

    def origins_and_leads(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        every_lead = np.tile(np.arange(horizon, dtype=np.int32), (len(rows), 1))
        return origins[rows].astype(np.int32), every_lead

    length = int(padding.padded_length(np.maximum(led.lengths.max(), _SHORTEST_PADDING)))
    mapper = Mapper(fit.model, fit.params, fit.failed, past, settings._replace(progress=False))
    means, stds = mapper.onward(
        prediction.from_origins, None, led, length, origins_and_leads, fit.model.traits.states
    )
    means, stds = means.astype(float), stds.astype(float)

    # The spread grows from each origin as it does from the last one.
    last_stds = np.take_along_axis(stds, origins[:, -1:] + np.arange(horizon), axis=1)
    growth = last_stds / np.where(last_stds[:, :1] > 0, last_stds[:, :1], np.inf)
    first_stds = np.take_along_axis(stds, origins[:, :-1], axis=1)
    at_leads = means[:, np.arange(ORIGINS)[:, None], held_out.leads]
    return at_leads, first_stds[..., None] * growth[:, held_out.leads], means[:, -1], last_stds


def _uneventful(data: Dataset, start: np.ndarray, steps: int) -> Dataset:
    """Return missing steps at which the regressors keep their values, and times their mean gap."""
    history, last = History.of(data), data.first + start - 1
    exog = {
        name: np.repeat(np.nan_to_num(data.columns.exog[name][last]), steps)
        for name in Wanted.of(data).names
    }
    future = dataclasses.replace(history.missing_steps(steps).with_exog(exog), skipped=start)
    times = data.columns.times
    if times is not None:
        gaps = (times[last] - times[data.first]) / start
        ahead = times[last, None] + gaps[:, None] * np.arange(1, steps + 1)
        future = future.with_times(ahead.ravel())
    return history.with_profiles(future)
