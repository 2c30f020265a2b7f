"""Tests of standardised residuals. Time is the last axis, and NaN are left out."""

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
        ljung_box: with lags - parameters + 1 degrees of freedom, as in Durbin and Koopman; for
            several outputs, with one a lag.
        normality: Jarque and Bera's.
        heteroskedasticity: the sum of squares of the last third over that of the first; two-sided.
    """

    ljung_box: Test
    normality: Test
    heteroskedasticity: Test


def diagnose(residuals: np.ndarray, lags: int, fitted: int) -> Diagnostics:
    """Run all three tests, after `fitted` parameters. A series too short for one gets NaN."""
    seen = np.isfinite(residuals)
    count, raw = seen.sum(-1), np.where(seen, residuals, 0).astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        centred = np.where(seen, raw - (raw.sum(-1) / count)[..., None], 0)
        variance, third, fourth = ((centred**k).sum(-1) / count for k in (2, 3, 4))
        portmanteau = np.where(count > lags, 0.0, np.nan)
        for lag in range(1, min(lags, residuals.shape[-1]) + 1):
            correlation = (centred[..., lag:] * centred[..., :-lag]).sum(-1) / (count * variance)
            pairs = (seen[..., lag:] & seen[..., :-lag]).sum(-1)
            portmanteau += count * (count + 2) * correlation**2 / pairs
        bera = count * (third**2 / variance**3 + (fourth / variance**2 - 3) ** 2 / 4) / 6
        part, rank = np.round(count / 3), np.cumsum(seen, axis=-1)
        early, late = rank <= part[..., None], rank > (count - part)[..., None]
        ratio = (raw**2 * late).sum(-1) / (raw**2 * early).sum(-1)
    return Diagnostics(
        Test(portmanteau, tails.chi_square(portmanteau, max(lags - max(fitted - 1, 0), 1))),
        Test(bera, tails.chi_square(bera, 2)),
        Test(ratio, tails.variance_ratio(ratio, part)),
    )
