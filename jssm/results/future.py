"""Forecasts and future paths of a fit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jssm import memory
from jssm.analysis import joint, prediction, regime_prediction
from jssm.batch import padding
from jssm.batch.mapping import Mapper
from jssm.data.dataset import Dataset
from jssm.distributions import compound
from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.mixture import Mixture
from jssm.kalman.timeline import index_tree
from jssm.notes import note
from jssm.results import regimes
from jssm.results.analyses import inference
from jssm.results.fitted import Fitted
from jssm.typing import Seed


class Horizon(NamedTuple):
    """The steps to filter after the data. On uneven times they begin with one at the data's end."""

    steps: Dataset
    wanted: int  # how many of the last of them were asked for

    @classmethod
    def of(cls, fit: Fitted, future: Dataset) -> Horizon:
        count = int(future.lengths[0])
        fit.model.check_data(int(fit.history.lengths.max()) + count, future.columns.exog)
        return cls(fit.history.with_leading_step(future), count)

    @property
    def length(self) -> int:
        """The number of steps to filter."""
        return int(self.steps.lengths[0])


def forecast(fit: Fitted, future: Dataset, parameter_error: bool = False) -> Distribution:
    """Return the distribution of each step ahead, in the data's units."""
    horizon = Horizon.of(fit, future)
    if fit.model.traits.has_regimes:
        return _over_regimes(fit, horizon, parameter_error)
    means, stds = _moments_at_draws(fit, horizon)
    if fit.estimate.draws is not None:
        if fit.history.single:
            means, stds = means[:, 0], stds[:, 0]
        return Mixture.of_draws(Gaussian(means, stds), fit.transform)
    mean, std = means[0], stds[0]
    if parameter_error:
        std = np.sqrt(std**2 + _variance_from_parameters(fit, horizon, mean))
    return fit.in_data_units(Gaussian(*fit.drop_series_axis((mean, std))), horizon.steps)


def _over_regimes(fit: Fitted, horizon: Horizon, parameter_error: bool) -> Mixture:
    """Return the forecast of a switching model."""
    sizes = len(fit.history), horizon.wanted, horizon.steps.outputs, 4 * fit.model.traits.histories
    memory.require("The forecast", "Ask for fewer steps, or fewer series at a time.", *sizes)
    is_unknown = _lacking_regressors(fit, horizon).reshape(len(fit.history), horizon.wanted)
    length = padding.horizon(fit.model, horizon.steps)
    members = fit.mapper.onward(regime_prediction.members_ahead, fit.ends, horizon.steps, length)
    members = regimes.without(index_tree(members, np.s_[:, : horizon.wanted]), is_unknown)
    if parameter_error:
        mean = (members.weights * members.means).sum(axis=2)
        added = _variance_from_parameters(fit, horizon, fit.drop_output_axis(mean))
        variances = members.stds**2 + added.reshape(mean.shape)[:, :, None]
        members = members._replace(stds=np.sqrt(variances))
    is_unbounded = regimes.rests_on_unknown_effect(fit, horizon.steps)[..., None, None]
    members = members._replace(stds=np.where(is_unbounded, np.inf, members.stds))
    return regimes.as_mixture(fit, members, fit.transform)


def normal_forecast(fit: Fitted, future: Dataset) -> Gaussian:
    """Return the forecast of what is normal: a family's signal, or the data after any transform."""
    assert fit.estimate.draws is None
    means, stds = _moments_at_draws(fit, Horizon.of(fit, future))
    return Gaussian(*fit.drop_series_axis((means[0], stds[0])))


def sample_paths(fit: Fitted, future: Dataset, count: int, seed: Seed) -> np.ndarray:
    """Return paths in the data's units, as `(series, paths, steps, ...)`."""
    horizon = Horizon.of(fit, future)
    paths = _normal_paths(fit, horizon, count, seed)
    if fit.model.family is not None:
        # The signals take the seeds of the series' own numbers, so this takes the next.
        rng = np.random.default_rng(padding.seeds(seed, np.array([len(future)]), 1).ravel())
        params = fit.family_params(horizon.steps, horizon.wanted, for_paths=True)
        return compound.draw(rng, paths, fit.model.family, params)
    return paths if fit.transform is None else fit.transform.undo(paths)


def normal_paths(fit: Fitted, future: Dataset, count: int, seed: Seed) -> np.ndarray:
    """Return paths of what is normal: a family's signal, or the data after any transform."""
    return _normal_paths(fit, Horizon.of(fit, future), count, seed)


def covariances(fit: Fitted, future: Dataset) -> np.ndarray:
    """Return the covariances of what is normal through time, with a matrix for each output.

    They are `(series * outputs, steps, steps)`.
    """
    horizon = Horizon.of(fit, future)
    found = fit.mapper.onward(
        joint.covariances, fit.ends, horizon.steps, horizon.length, copies=4 * horizon.length
    )
    return np.concatenate(found[..., -horizon.wanted :, -horizon.wanted :], dtype=float)


def step_terms(fit: Fitted, future: Dataset) -> joint.StepTerms:
    """Return `joint.step_terms` of what is normal, as `(series * outputs, steps)`."""
    horizon = Horizon.of(fit, future)
    terms = fit.mapper.onward(joint.step_terms, fit.ends, horizon.steps, horizon.length, copies=4)
    return joint.StepTerms._make(
        x.reshape(-1, horizon.length)[:, -horizon.wanted :].astype(float) for x in terms
    )


def _moments_at_draws(fit: Fitted, horizon: Horizon) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and standard deviations, as `(draws, series, steps, ...)`."""
    mappers, ends = at_draws(fit)
    sizes = len(fit.history), horizon.wanted, horizon.steps.outputs, 4 * len(mappers)
    memory.require("The forecast", "Ask for fewer steps, or fewer series at a time.", *sizes)
    unknown = _lacking_regressors(fit, horizon)
    means, stds = zip(*(_moments(mapper, ends, horizon) for mapper in mappers), strict=True)
    return np.where(unknown, np.nan, means), np.where(unknown, np.nan, stds)


def _moments(
    mapper: Mapper, ends: prediction.End | None, horizon: Horizon
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation at one set of parameters."""
    padded_length = padding.horizon(mapper.model, horizon.steps)
    mean, std = mapper.onward(prediction.forecast, ends, horizon.steps, padded_length)
    last = slice(horizon.length - horizon.wanted, horizon.length)
    return mean[:, last], std[:, last]


def _variance_from_parameters(fit: Fitted, horizon: Horizon, mean: np.ndarray) -> np.ndarray:
    """Return the variance that the estimates' errors give the mean; 0 where they are unknown."""
    inference.require_own_maximum(fit, "parameter_error")

    def mean_of(copies: Fitted, rows: np.ndarray) -> np.ndarray:
        steps = horizon.steps.subset(rows).repacked()
        mean, _ = _moments(copies.mapper, None, Horizon(steps, horizon.wanted))
        return mean

    variance = inference.variance_from_parameters(fit, mean_of)
    without_errors = np.isnan(variance) & ~np.isnan(mean)
    count = without_errors.reshape(len(mean), -1).any(1).sum()
    if count:
        note(f"{count:,} series have no standard errors, so their parameters count as known.")
    return np.nan_to_num(variance)


def _normal_paths(fit: Fitted, horizon: Horizon, count: int, seed: Seed) -> np.ndarray:
    sizes = len(fit.history), count, 3 * horizon.wanted * horizon.steps.outputs + 2
    memory.require(f"{count:,} paths", "Draw fewer at a time, with different seeds.", *sizes)
    mappers, ends = at_draws(fit, count)
    per_draw = math.ceil(count / len(mappers))

    def paths_at(draw: int) -> np.ndarray:
        def seeds(rows: np.ndarray) -> tuple[np.ndarray]:
            return (padding.seeds(seed, rows, (draw + 1) * per_draw)[:, -per_draw:],)

        return mappers[draw].onward(
            prediction.paths, ends, horizon.steps, horizon.length, seeds, per_draw
        )

    # The draws take turns, so that the first `count` paths use them evenly.
    paths = np.stack([paths_at(draw) for draw in range(len(mappers))], axis=2)
    paths = paths.reshape(len(paths), -1, *paths.shape[3:])[:, :count, -horizon.wanted :]
    unknown = _lacking_regressors(fit, horizon)
    if fit.model.traits.has_regimes and horizon.steps.outputs == 1:
        unknown = unknown | regimes.rests_on_unknown_effect(fit, horizon.steps)
    return fit.drop_series_axis(np.where(unknown[:, None], np.nan, paths))


def _lacking_regressors(fit: Fitted, horizon: Horizon) -> np.ndarray:
    """Tell which steps have no forecast for lack of a regressor, as `(series, steps, ...)`."""
    unknown = fit.history.lacking_regressors(horizon.steps, horizon.wanted)
    if not fit.model.components:  # Its regressors may drive the states, and so all later steps.
        unknown = np.logical_or.accumulate(unknown, 1)
    return unknown[..., None] if horizon.steps.outputs > 1 else unknown


def at_draws(fit: Fitted, most: int | None = None) -> tuple[list[Mapper], prediction.End | None]:
    """Return the fit at some of a sampler's draws, or else at its estimates.

    The ends of the filter come with it if they are known, which they are only at the estimates.
    """
    if fit.estimate.draws is None:
        return [fit.mapper], fit.ends
    return [fit.mapper._replace(params=params) for params in fit.drawn_params(most)], None
