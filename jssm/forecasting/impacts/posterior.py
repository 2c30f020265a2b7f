"""What treated series would have been without the action, averaged over all their models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jssm.batch import padding
from jssm.batch.job import Settings
from jssm.distributions.drawn import even_scores
from jssm.forecasting.impacts import backgrounds, regressions
from jssm.forecasting.impacts.backgrounds import Backgrounds
from jssm.forecasting.impacts.regressions import MOST_PICKED
from jssm.typing import Seed

DRAWS = 4000
# A model that is behind the best by more than this, in log evidence, is not kept.
_FAR_BEHIND = 12.0
# The latest errors are this share of all. They count as larger from so many standard errors on.
_RECENT, _CLEARLY_LARGER = 1 / 3, 2.0
# The covariances of so many values' worth of backgrounds are found at once.
_COVARIANCE_VALUES = 2**22


class Posterior(NamedTuple):
    """What the controls say of each treated series, on the scale that is modelled."""

    without: np.ndarray  # (treated, steps after, draws): what it would have been
    coefficients: np.ndarray  # (treated, controls)
    predicted: np.ndarray  # (treated, steps before): each value given those before it


class _Candidate(NamedTuple):
    """One model, for the treated `series` in which it may count."""

    background: int
    series: np.ndarray
    log_evidence: np.ndarray
    squares: np.ndarray
    mean: np.ndarray  # of what they would have been
    factor: np.ndarray  # as in `Regressions`


class _Average:
    """A weighted mean for each treated series, of rows that come with the logs of their weights."""

    def __init__(self, treated: int, width: int) -> None:
        self.log_total, self.mean = np.full(treated, -np.inf), np.zeros((treated, width))

    def add(self, log_weights: np.ndarray, rows: np.ndarray) -> None:
        self.log_total = np.logaddexp(self.log_total, log_weights)
        self.mean += np.exp(log_weights - self.log_total)[:, None] * (rows - self.mean)


def posterior(
    treated: np.ndarray, controls: np.ndarray, period: int, seed: Seed, settings: Settings
) -> Posterior:
    """Return the posterior of treated series that have the same gaps.

    Args:
        treated: their values before the action, as `(series, steps)`.
        controls: theirs before and after it, without gaps.
        period: of the background's season, or 1.
    """
    (count, before), is_seen = treated.shape, ~np.isnan(treated[0])
    grid, after = Backgrounds.of(before, period), controls.shape[1] - before
    # With values of 0 after the action, a treated series' errors there are its forecast, negated.
    values = np.vstack([np.pad(treated, ((0, 0), (0, after))), controls])
    candidates: list[_Candidate] = []
    coefficients, past_errors = _Average(count, len(controls)), _Average(count, before)
    for index, errors in enumerate(backgrounds.filtered(grid, values, is_seen, settings)):
        own = _Average(count, len(controls))
        for found in regressions.regressions(errors, count):
            log_evidence = found.log_evidence + grid.log_priors[index]
            own.add(log_evidence, found.coefficients)
            best = np.maximum(own.log_total, coefficients.log_total)
            if len(rows := np.flatnonzero(log_evidence > best - _FAR_BEHIND)) > 0:
                mean = found.coefficients[rows] @ errors.ahead[count:] - errors.ahead[rows]
                factor = found.factor[rows] if found.factor.ndim == 3 else found.factor
                squares = found.squares[rows]
                candidates.append(
                    _Candidate(index, rows, log_evidence[rows], squares, mean, factor)
                )
        coefficients.add(own.log_total, own.mean)
        left = np.tile(errors.stds, (count, 1))
        left[:, ~np.isnan(errors.stds)] *= errors.white[:count] - own.mean @ errors.white[count:]
        past_errors.add(own.log_total, left)

    draws = _Draws.of(seed, after, degrees_of_freedom=errors.white.shape[1])
    without = np.empty((count, DRAWS, after))
    growth = _recent_growth(past_errors.mean)
    candidates = [one._replace(squares=one.squares * growth[one.series]) for one in candidates]
    shares = _shares_of_draws(candidates, coefficients.log_total)
    used = np.unique([one.background for one, _, _ in shares])
    for chosen in np.array_split(
        used, min(-(-len(used) * after**2 // _COVARIANCE_VALUES), len(used))
    ):
        found_covariances = backgrounds.covariances_ahead(grid, chosen, is_seen, after, settings)
        covariances = dict(zip(chosen.tolist(), found_covariances, strict=True))
        for one, first, last in shares:
            if one.background in covariances:
                draws.fill(without, one, first, last, covariances[one.background])
    return Posterior(without.swapaxes(1, 2), coefficients.mean, treated - past_errors.mean)


def _recent_growth(errors: np.ndarray) -> np.ndarray:
    """Return the factor by which the variance of each series' errors has grown, or else 1.

    The noise of a growing series grows with it. The factor's log is drawn toward zero, so that
    chance alone seldom counts.
    """
    squares = errors[:, ~np.isnan(errors[0])] ** 2 + np.finfo(float).tiny
    count = squares.shape[1]
    recent = round(_RECENT * count)
    logs = np.log(squares[:, -recent:].mean(axis=1) / squares.mean(axis=1)).clip(min=0)
    least_square = _CLEARLY_LARGER**2 * (2 / recent - 2 / count)
    return np.exp(logs * (1 - least_square / np.maximum(logs**2, least_square)))


def _shares_of_draws(
    candidates: Sequence[_Candidate], log_total: np.ndarray
) -> list[tuple[_Candidate, np.ndarray, np.ndarray]]:
    """Give each model a run of each series' pairs of draws, as long as its posterior probability.

    Returns:
        The models that get some, each with its first pair and the one after its last.
    """
    kept, so_far = np.zeros((2, len(log_total)))
    probabilities = [np.exp(one.log_evidence - log_total[one.series]) for one in candidates]
    for one, probability in zip(candidates, probabilities, strict=True):
        kept[one.series] += probability
    shares = []
    for one, probability in zip(candidates, probabilities, strict=True):
        ends = so_far[one.series] + np.array([[0], [1]]) * probability
        first, last = np.rint(ends / kept[one.series] * (DRAWS // 2)).astype(int)
        so_far[one.series] = ends[1]
        if (last > first).any():
            shares.append((one, first, last))
    return shares


class _Draws(NamedTuple):
    """The random numbers, which all series share. Each draw is used with both signs."""

    along_sum: np.ndarray  # (pairs,): evenly spread, since a total effect rests on it
    of_steps: np.ndarray  # (pairs, steps)
    of_picks: np.ndarray  # (pairs, picks)
    scales: np.ndarray  # (pairs,): one over the root of a chi-squared variable

    @classmethod
    def of(cls, seed: Seed, steps: int, degrees_of_freedom: int) -> _Draws:
        rng, pairs = np.random.default_rng(padding.entropy(seed)), DRAWS // 2
        along_sum = rng.permutation(even_scores(DRAWS)[pairs:])
        normals = rng.standard_normal((pairs, steps)), rng.standard_normal((pairs, MOST_PICKED))
        return cls(along_sum, *normals, rng.chisquare(degrees_of_freedom, pairs) ** -0.5)

    def fill(
        self,
        without: np.ndarray,
        one: _Candidate,
        first: np.ndarray,
        last: np.ndarray,
        cov: np.ndarray,
    ) -> None:
        """Write a model's draws into `(treated, draws, steps)`. `cov` is that of its background."""
        counts = last - first
        places = np.repeat(np.arange(len(counts)), counts)
        pairs = np.arange(len(places)) + (first - counts.cumsum() + counts)[places]
        is_shared = one.factor.ndim == 2
        root = np.linalg.cholesky(cov + one.factor @ one.factor.T if is_shared else cov)
        direction, normals = root.sum(axis=0), self.of_steps[pairs]
        direction /= np.linalg.norm(direction)
        normals += np.outer(self.along_sum[pairs] - normals @ direction, direction)
        errors = normals @ root.T
        if not is_shared:
            picks = self.of_picks[pairs, : one.factor.shape[2], None]
            errors += (one.factor[places] @ picks)[..., 0]
        errors *= (np.sqrt(one.squares)[places] * self.scales[pairs])[:, None]
        without[one.series[places], 2 * pairs] = one.mean[places] + errors
        without[one.series[places], 2 * pairs + 1] = one.mean[places] - errors
