"""Forecasts and future paths of a fit."""

import numpy as np

from jssm import checks, memory
from jssm.analysis import mixtures, prediction
from jssm.analysis.distributions import Gaussian
from jssm.batch import padding
from jssm.batch.mapping import Mapper
from jssm.data.dataset import Dataset
from jssm.data.reading import Extras
from jssm.kalman.timeline import index_tree
from jssm.results.fitted import Fitted
from jssm.typing import Seed

# How many posterior draws a forecast is averaged over.
_DRAWS = 200


def forecast(fit: Fitted, steps: int | None, extras: Extras) -> Gaussian:
    """Return the distribution of each step ahead."""
    (future, steps), each = _future(fit, steps, extras), []
    mappers, ends = _at_draws(fit, _DRAWS)
    sizes = len(future), steps, future.outputs, 4 * len(mappers)
    memory.require("The forecast", "Ask for fewer steps, or fewer series at a time.", *sizes)
    length, end = padding.horizon(fit.problem.model, future), future.lengths[0]
    unknown = _unknown(fit, future, steps)
    for mapper in mappers:
        moments = mapper.onward(prediction.forecast, ends, future, length)
        moments = index_tree(moments, np.s_[:, end - steps : end])
        each.append(fit.out(tuple(x + unknown.astype(x.dtype) for x in moments)))
    if fit.estimate.draws is None:
        return fit.in_data_units(*each[0])
    means, stds = map(np.stack, zip(*each, strict=True))
    return mixtures.of_normals(means, stds, fit.transform)


def sample_paths(
    fit: Fitted, steps: int | None, extras: Extras, paths: int, seed: Seed
) -> np.ndarray:
    """Return `(series, paths, steps, ...)`."""
    (future, steps), count = _future(fit, steps, extras), checks.whole_number("paths", paths, 1)
    sizes = len(future), count, 3 * steps * future.outputs + 2
    memory.require(f"{count:,} paths", "Draw fewer at a time, with different seeds.", *sizes)
    mappers, ends = _at_draws(fit, min(count, _DRAWS))
    each, length = -(-count // len(mappers)), int(future.lengths[0])

    def draw(index: int) -> np.ndarray:
        def seeds(rows: np.ndarray) -> tuple[np.ndarray]:
            return (padding.seeds(seed, rows, (index + 1) * each)[:, -each:],)

        return mappers[index].onward(prediction.paths, ends, future, length, seeds, each)

    draws = np.stack([draw(index) for index in range(len(mappers))], axis=2)
    draws = draws.reshape(len(draws), -1, *draws.shape[3:])[:, :count, -steps:]
    draws = fit.out(draws + _unknown(fit, future, steps)[:, None].astype(draws.dtype))
    if fit.model.family is not None:
        rng = np.random.default_rng(padding.seeds(seed, np.array([len(future)]), 1).ravel())
        return mixtures.draw_counts(rng, draws, fit.model.family, fit.family_params(draws))
    return fit.transform.undo(draws) if fit.transform else draws


def _future(fit: Fitted, steps: int | None, extras: Extras) -> tuple[Dataset, int]:
    """Return the steps to filter, and how many of the last of them were asked for."""
    future = fit.history.future(steps, extras)
    steps = int(future.lengths[0])
    fit.model.check_data(int(fit.history.lengths.max()) + steps, future.columns.exog)
    return fit.history.bridged(future), steps


def _unknown(fit: Fitted, future: Dataset, steps: int) -> np.ndarray:
    """Return NaN at the steps that lack a regressor, and else 0."""
    unknown = fit.history.lacking_regressors(future, steps)
    if not fit.model.components:  # Its regressors may drive the states, and so all later steps.
        unknown = np.logical_or.accumulate(unknown, 1)
    return np.where(unknown, np.nan, 0).reshape(*unknown.shape, *[1] * (future.outputs > 1))


def _at_draws(fit: Fitted, count: int) -> tuple[list[Mapper], prediction.End | None]:
    """Return the fit at up to `count` evenly spread posterior draws, or else just as it is."""
    mapper, draws = fit.mapper, fit.estimate.draws
    if draws is None:
        return [mapper], fit.ends
    draws = {name: x.reshape(len(x), -1, *x.shape[3:]) for name, x in draws.items()}
    total = next(iter(draws.values())).shape[1]
    chosen = np.linspace(0, total - 1, min(count, total), dtype=int)
    each = (mapper.params | index_tree(draws, np.s_[:, i]) for i in chosen)
    return [mapper._replace(params=params) for params in each], None
