"""Tests of standardised residuals. Time is the last axis, and NaN are left out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.analysis import tails


class Test(NamedTuple):
    """A statistic, and the chance of one as extreme if the model is right."""

    statistic: np.ndarray
    pvalue: np.ndarray


class Diagnostics(NamedTuple):
    """Tests that the residuals are uncorrelated, normal, and of constant variance.

    Attributes:
        ljung_box: Ljung and Box's test. It has lags - parameters + 1 degrees of freedom, as in
            Durbin and Koopman. With several outputs it has as many as there are lags.
        normality: Jarque and Bera's test.
        heteroskedasticity: the sum of squares of the last third over that of the first; two-sided.
    """

    ljung_box: Test
    normality: Test
    heteroskedasticity: Test


def diagnose(residuals: np.ndarray, lags: int, fitted: int) -> Diagnostics:
    """Run all three tests, for a model in which `fitted` parameters were estimated.

    A series that is too short for a test gets NaN from it.
    """
    seen = np.isfinite(residuals)
    values = np.where(seen, residuals, 0).astype(float)
    degrees = max(lags - max(fitted - 1, 0), 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = values.sum(-1) / seen.sum(-1)
        centred = np.where(seen, values - mean[..., None], 0)
        return Diagnostics(
            ljung_box=_ljung_box(centred, seen, lags, degrees),
            normality=_jarque_bera(centred, seen),
            heteroskedasticity=_last_third_over_first(values, seen),
        )


def _ljung_box(centred: np.ndarray, seen: np.ndarray, lags: int, degrees: int) -> Test:
    count = seen.sum(-1)
    variance = (centred**2).sum(-1) / count
    statistic = np.where(count > lags, 0.0, np.nan)
    for lag in range(1, min(lags, centred.shape[-1]) + 1):
        correlation = (centred[..., lag:] * centred[..., :-lag]).sum(-1) / (count * variance)
        pairs = (seen[..., lag:] & seen[..., :-lag]).sum(-1)
        statistic += count * (count + 2) * correlation**2 / pairs
    return Test(statistic, tails.chi_square(statistic, degrees))


def _jarque_bera(centred: np.ndarray, seen: np.ndarray) -> Test:
    count = seen.sum(-1)
    variance, third, fourth = ((centred**power).sum(-1) / count for power in (2, 3, 4))
    squared_skewness, excess_kurtosis = third**2 / variance**3, fourth / variance**2 - 3
    statistic = count * (squared_skewness + excess_kurtosis**2 / 4) / 6
    return Test(statistic, tails.chi_square(statistic, 2))


def _last_third_over_first(values: np.ndarray, seen: np.ndarray) -> Test:
    count = seen.sum(-1)
    third, rank = np.round(count / 3), np.cumsum(seen, axis=-1)
    early, late = rank <= third[..., None], rank > (count - third)[..., None]
    ratio = (values**2 * late).sum(-1) / (values**2 * early).sum(-1)
    return Test(ratio, tails.variance_ratio(ratio, third))
