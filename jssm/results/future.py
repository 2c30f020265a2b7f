"""Forecasts and future paths of a fit."""

import numpy as np

from jssm import checks, memory
from jssm.analysis import prediction
from jssm.batch import padding
from jssm.batch.mapping import Mapper
from jssm.data.dataset import Dataset
from jssm.data.notes import note
from jssm.data.reading import Extras
from jssm.distributions import compound, mixture
from jssm.distributions.gaussian import Gaussian
from jssm.results import inference
from jssm.results.fitted import Fitted
from jssm.typing import Seed


def forecast(
    fit: Fitted, steps: int | None, extras: Extras, parameter_error: bool = False
) -> Gaussian:
    """Return the distribution of each step ahead."""
    (future, steps), (mappers, ends) = _future(fit, steps, extras), _at_draws(fit)
    sizes = len(future), steps, future.outputs, 4 * len(mappers)
    memory.require("The forecast", "Ask for fewer steps, or fewer series at a time.", *sizes)
    length, end = padding.horizon(fit.problem.model, future), future.lengths[0]

    def moments(mapper: Mapper, ends: prediction.End | None, future: Dataset) -> list[np.ndarray]:
        return [
            x[:, end - steps : end]
            for x in mapper.onward(prediction.forecast, ends, future, length)
        ]

    unknown = _unknown(fit, future, steps).astype(fit.settings.dtype)
    means, stds = np.swapaxes([moments(x, ends, future) for x in mappers], 0, 1) + unknown
    if fit.estimate.draws is not None:
        means, stds = (x[:, 0] if fit.history.single else x for x in (means, stds))
        return mixture.of_normals(means, stds, fit.transform)
    if parameter_error:
        inference.require_own_maximum(fit, "parameter_error")
        added = inference.variance_from_parameters(
            fit,
            lambda copies, rows: moments(copies.mapper, None, future.subset(rows).repacked())[0],
        )
        if lacking := int(
            (np.isnan(added) & ~np.isnan(means[0])).reshape(len(future), -1).any(1).sum()
        ):
            note(f"{lacking:,} series have no standard errors, so their parameters count as known.")
        stds = np.sqrt(stds**2 + np.nan_to_num(added))
    return fit.in_data_units(*fit.drop_series_axis((means[0], stds[0])), future)


def sample_paths(
    fit: Fitted, steps: int | None, extras: Extras, paths: int, seed: Seed
) -> np.ndarray:
    """Return `(series, paths, steps, ...)`."""
    (future, steps), count = _future(fit, steps, extras), checks.whole_number("paths", paths, 1)
    draws = _normal_paths(fit, future, steps, count, seed)
    if fit.model.family is not None:
        rng = np.random.default_rng(padding.seeds(seed, np.array([len(future)]), 1).ravel())
        return compound.draw(rng, draws, fit.model.family, fit.family_params(future, steps, True))
    return fit.transform.undo(draws) if fit.transform else draws


def normal_paths(fit: Fitted, future: Dataset, count: int, seed: Seed) -> np.ndarray:
    """Return paths of what is normal: a family's signal, or the data after any transform."""
    return _normal_paths(fit, *_future(fit, None, Extras(future)), count, seed)


def _normal_paths(fit: Fitted, future: Dataset, steps: int, count: int, seed: Seed) -> np.ndarray:
    sizes = len(future), count, 3 * steps * future.outputs + 2
    memory.require(f"{count:,} paths", "Draw fewer at a time, with different seeds.", *sizes)
    mappers, ends = _at_draws(fit, count)
    each, length = -(-count // len(mappers)), int(future.lengths[0])

    def draw(index: int) -> np.ndarray:
        def seeds(rows: np.ndarray) -> tuple[np.ndarray]:
            return (padding.seeds(seed, rows, (index + 1) * each)[:, -each:],)

        return mappers[index].onward(prediction.paths, ends, future, length, seeds, each)

    draws = np.stack([draw(index) for index in range(len(mappers))], axis=2)
    draws = draws.reshape(len(draws), -1, *draws.shape[3:])[:, :count, -steps:]
    return fit.drop_series_axis(draws + _unknown(fit, future, steps)[:, None].astype(draws.dtype))


def _future(fit: Fitted, steps: int | None, extras: Extras) -> tuple[Dataset, int]:
    """Return the steps to filter, and how many of the last of them were asked for."""
    future = fit.history.future(steps, extras)
    steps = int(future.lengths[0])
    fit.model.check_data(int(fit.history.lengths.max()) + steps, future.columns.exog)
    return fit.history.with_leading_step(future), steps


def _unknown(fit: Fitted, future: Dataset, steps: int) -> np.ndarray:
    """Return NaN at the steps that lack a regressor, and else 0."""
    unknown = fit.history.lacking_regressors(future, steps)
    if not fit.model.components:  # Its regressors may drive the states, and so all later steps.
        unknown = np.logical_or.accumulate(unknown, 1)
    return np.where(unknown, np.nan, 0).reshape(*unknown.shape, *[1] * (future.outputs > 1))


def _at_draws(fit: Fitted, *count: int) -> tuple[list[Mapper], prediction.End | None]:
    """Return the fit at some posterior draws, or else just as it is."""
    if fit.estimate.draws is None:
        return [fit.mapper], fit.ends
    return [fit.mapper._replace(params=params) for params in fit.drawn_params(*count)], None
