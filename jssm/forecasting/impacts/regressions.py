"""Bayesian regressions of treated series on their controls, once both are white.

Two kinds of prior keep many controls from overfitting, and the data weigh them:

- A few controls matter. They are picked one at a time, and each pick pays for the number of
  controls that it was picked from. Their coefficients have Zellner's prior.
- All controls matter a little. Their coefficients are independent and normal, as in a ridge.

The noise's variance has Jeffreys' prior. So each regression has its evidence in closed form, and a
multivariate t for the errors after the action.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jssm.forecasting.impacts.backgrounds import Filtered

# What the controls explain may have these variances, relative to that of the noise.
_STRENGTHS = np.array([0.1, 1, 10, 100, 1e4])
MOST_PICKED = 6
# Each pick needs so many steps.
_STEPS_PER_PICK = 4
# A sum of squares below this share of what it began as is rounding.
_ROUNDING = 1e-13


class Regressions(NamedTuple):
    """Each treated series' regression under one background and one prior."""

    log_evidence: np.ndarray  # (treated,), with the log prior probability
    squares: np.ndarray  # (treated,): what the noise's variance is, times a chi-squared variable
    coefficients: np.ndarray  # (treated, controls)
    # The coefficients' errors add F F' to the covariance ahead, at a noise variance of 1. F is
    # (steps, any) if it is the same for all treated series, and else (treated, steps, picks).
    factor: np.ndarray


def regressions(errors: Filtered, treated: int) -> Iterator[Regressions]:
    """Yield the regressions of the first series, which are `treated`, on the others."""
    y, x, x_ahead = errors.white[:treated], errors.white[treated:], errors.ahead[treated:]
    sizes = np.sqrt(np.mean(x**2, axis=1))
    # A control that the background fits exactly, such as a constant, has no more to tell.
    is_used = sizes > math.sqrt(_ROUNDING) * np.abs(x_ahead).max(axis=1, initial=0)
    inverse_sizes = np.divide(1, sizes, out=np.zeros_like(sizes), where=is_used & (sizes > 0))
    x, x_ahead = x * inverse_sizes[:, None], x_ahead * inverse_sizes[:, None]
    for one in (*_picked(y, x, x_ahead), *_ridges(y, x, x_ahead)):
        log_evidence = one.log_evidence - np.nansum(np.log(errors.stds))
        yield one._replace(log_evidence=log_evidence, coefficients=one.coefficients * inverse_sizes)


def _sums_of_squares(y: np.ndarray) -> np.ndarray:
    return np.maximum(np.vecdot(y, y), math.sqrt(np.finfo(float).tiny))


def _picked(y: np.ndarray, x: np.ndarray, x_ahead: np.ndarray) -> Iterator[Regressions]:
    """Yield the regressions on no control, on the best one, on that and the next best, and so on.

    Each pick is made orthogonal to the earlier ones, for every treated series at once.
    """
    (treated, steps), controls, total = y.shape, len(x), _sums_of_squares(y)
    most = min(controls, MOST_PICKED, steps // _STEPS_PER_PICK)
    series, coefficients = np.arange(treated), np.zeros((treated, controls))
    # What is left of each control once the picks are taken out: its square, and its product with y.
    lengths, products = np.tile(np.vecdot(x, x), (treated, 1)), y @ x.T
    # Each pick as a combination of the controls, and its product with each of those.
    directions, overlaps = np.zeros((2, treated, most, controls))
    left, factor = total, np.zeros((treated, x_ahead.shape[1], 0))
    for count in range(most + 1):
        g = steps * _STRENGTHS[:, None]
        by_strength = -(count * np.log1p(g) + steps * np.log(left + (total - left) / (1 + g))) / 2
        log_prior = -math.log(2 * (most + 1) * math.comb(controls, count) * len(_STRENGTHS))
        yield Regressions(np.logaddexp.reduce(by_strength) + log_prior, left, coefficients, factor)
        if count == most:
            return
        is_new = lengths > math.sqrt(_ROUNDING) * steps
        gains = np.divide(products**2, lengths, out=np.zeros_like(lengths), where=is_new)
        best = gains.argmax(axis=1)
        scale = is_new[series, best] / np.sqrt(np.where(is_new, lengths, 1)[series, best])
        direction = -np.einsum("tp,tpc->tc", overlaps[series, :, best], directions)
        direction[series, best] += 1
        directions[:, count] = direction * scale[:, None]
        overlaps[:, count] = directions[:, count] @ x @ x.T
        weight = products[series, best] * scale
        coefficients = coefficients + weight[:, None] * directions[:, count]
        lengths, products = (
            lengths - overlaps[:, count] ** 2,
            products - weight[:, None] * overlaps[:, count],
        )
        left = np.maximum(left - weight**2, _ROUNDING * total)
        factor = np.concatenate([factor, (directions[:, count] @ x_ahead)[..., None]], axis=2)


def _ridges(y: np.ndarray, x: np.ndarray, x_ahead: np.ndarray) -> Iterator[Regressions]:
    """Yield the regressions on all the controls, under each strength."""
    (controls, steps), total = x.shape, _sums_of_squares(y)
    if controls < 2:
        return
    if controls <= steps:
        values, vectors = np.linalg.eigh(x @ x.T)
        unseen = np.zeros((x_ahead.shape[1], 0))
    else:  # The past then says nothing of some combinations of the controls.
        vectors, roots, _ = np.linalg.svd(x, full_matrices=False)
        values, unseen = roots**2, (x_ahead - vectors @ (vectors.T @ x_ahead)).T
    products, ahead = y @ x.T @ vectors, x_ahead.T @ vectors
    for variance in _STRENGTHS / controls:
        precisions = np.maximum(values, 0) + 1 / variance
        left = np.maximum(total - products**2 @ (1 / precisions), _ROUNDING * total)
        log_evidence = -(np.log(variance * precisions).sum() + steps * np.log(left)) / 2
        yield Regressions(
            log_evidence - math.log(2 * len(_STRENGTHS)),
            left,
            products / precisions @ vectors.T,
            np.hstack([ahead / np.sqrt(precisions), math.sqrt(variance) * unseen]),
        )
