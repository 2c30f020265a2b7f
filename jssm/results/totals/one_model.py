"""The joint forecast of a `Fit`."""

from __future__ import annotations

import dataclasses
import functools
from typing import Self

import numpy as np

from jssm.analysis import joint, prediction
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.distributions import compound
from jssm.distributions.distribution import Distribution
from jssm.results import explosions, future
from jssm.results.fitted import Fitted
from jssm.results.totals.joint_forecast import (
    JointForecast,
    NormalDraws,
    Sampler,
    Shocks,
    Support,
    correlations_of,
)

# The end of a filter holds about so many matrices of the states by the states.
_SQUARES_IN_END = 3


@dataclasses.dataclass(frozen=True, eq=False)
class OfOneModel(JointForecast):
    """A fit, and the steps that it forecasts."""

    fit: Fitted
    steps: Dataset

    @classmethod
    def of(cls, fit: Fitted, steps: Dataset) -> OfOneModel:
        """Return the joint forecast. It keeps the ends of the filter, unless they are large."""
        size = _SQUARES_IN_END * fit.model.traits.states**2 * fit.model.traits.histories
        ends_are_small = size <= fit.history.lengths.mean()
        return cls(_with_ends(fit) if ends_are_small else fit, steps)

    @property
    def history(self) -> History:
        return self.fit.history

    @property
    def is_gaussian(self) -> bool:
        fit = self.fit
        return fit.model.family is None and fit.transform is None and fit.estimate.draws is None

    def by_step(self) -> Distribution:
        forecast = future.forecast(self.fit, self.steps)
        explosions.report(self.fit, forecast)
        return forecast

    def subset(self, rows: np.ndarray) -> Self:
        return type(self)(self.fit.subset(rows), self.steps.subset(rows).repacked())

    @functools.cached_property
    def _terms(self) -> joint.StepTerms:
        return future.step_terms(self.fit, self.steps)

    def variance_of_sum(self) -> np.ndarray:
        return np.maximum((self._terms.variance + 2 * self._terms.with_sum).sum(axis=1), 0)

    def shocks(self) -> Shocks:
        errors, stds = map(by_line, self.fit.mapper.over_past(joint.past_errors))
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = errors / stds
            typical_variance = None
            if self.fit.model.family is not None:
                # The forecast is that of the signal alone, without the noise of the family.
                seen = np.isfinite(errors)
                typical_variance = seen.sum(axis=1) / (stds**-2.0).sum(axis=1, where=seen)
        return Shocks(errors, responses_of(self._terms, typical_variance))

    def support(self) -> Support:
        fit, floor = self.fit, -np.inf
        if fit.model.family is not None:
            floor = fit.model.family.ends[0]
        elif fit.transform is not None:
            floor = -fit.transform.shift
        is_whole = fit.model.family is not None and fit.model.family.is_discrete
        return Support(np.full(len(fit.history), floor), np.full(len(fit.history), is_whole))

    def sampler(self, normals: NormalDraws, rng: np.random.Generator) -> Sampler:
        if self.fit.estimate.draws is not None:
            return self._sampler_of_paths(len(normals.scores), rng)
        fit, steps, outputs = _with_ends(self.fit), self.steps, self.steps.outputs
        horizon, family = int(steps.lengths[0]), fit.model.family
        normal = future.normal_forecast(fit, steps)
        mean, std = by_line(normal.mean)[..., None], by_line(normal.std)[..., None]
        std = np.where(np.isinf(std), np.nan, std)
        scores_of = normals.of_lines(lambda: correlations_of(future.covariances(fit, steps)))
        params = {}
        if family is not None:
            for name, values in fit.family_params(steps, horizon).items():
                params[name] = by_line(np.broadcast_to(values, normal.mean.shape))[..., None]

        def draw(series: slice, rng: np.random.Generator) -> np.ndarray:
            lines = slice(series.start * outputs, series.stop * outputs)
            paths = std[lines] * scores_of(lines)
            paths += mean[lines]
            if family is not None:
                own_params = {name: values[lines] for name, values in params.items()}
                return compound.draw(rng, paths, family, own_params)
            return paths if fit.transform is None else fit.transform.undo(paths)

        return draw

    def _sampler_of_paths(self, count: int, rng: np.random.Generator) -> Sampler:
        """Return whole paths, for a fit whose parameters or regimes differ between paths."""
        paths = future.sample_paths(self.fit, self.steps, count, int(rng.integers(2**63)))
        paths = paths.reshape(*paths.shape[:3], -1).transpose(0, 3, 2, 1).astype(float)
        return lambda series, _: paths[series].reshape(-1, *paths.shape[2:])


def _with_ends(fit: Fitted) -> Fitted:
    """Return the fit with the ends of its filter, so that the past is filtered only once."""
    if fit.ends is not None or fit.model.traits.reads_history or fit.estimate.draws is not None:
        return fit
    return dataclasses.replace(fit, ends=fit.mapper.over_past(prediction.end, timed=False))


def responses_of(terms: joint.StepTerms, variance: np.ndarray | None = None) -> np.ndarray:
    """Return how far each step moves with an error of 1 in the first, which has this `variance`."""
    of_first = terms.variance[:, 0] if variance is None else variance
    with np.errstate(divide="ignore", invalid="ignore"):
        responses = np.asarray(terms.with_first / of_first[:, None])
    responses[~np.isfinite(responses)] = 0
    responses[:, 0] = 1
    return responses


def by_line(values: np.ndarray) -> np.ndarray:
    """Return `(series, time)` or `(series, time, outputs)` as `(lines, time)`."""
    return values if values.ndim == 2 else values.swapaxes(1, 2).reshape(-1, values.shape[1])
