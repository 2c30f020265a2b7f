"""Tail probabilities for the tests of residuals.

SciPy has them too, but importing it takes longer than all else in the summary of one series.
"""

from __future__ import annotations

import math

import numpy as np

_erfc = np.vectorize(math.erfc, otypes=[float])
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


def chi_square(statistic: np.ndarray, degrees: int) -> np.ndarray:
    """Return the chance of a larger value (Abramowitz and Stegun, 26.4.4 and 26.4.5)."""
    half = np.asarray(statistic, float) / 2
    # This is the chance at 1 or at 2 degrees of freedom. Every further two add one term.
    total = _erfc(np.sqrt(half)) if degrees % 2 else np.exp(-half)
    with np.errstate(divide="ignore", invalid="ignore"):
        for power in np.arange(degrees / 2 - 1, 0, -1):
            total = total + np.exp(power * np.log(half) - half - math.lgamma(power + 1))
    chance = np.where(np.isinf(half), 0.0, np.minimum(total, 1))
    return chance[()]  # a scalar, if the statistic is one


def variance_ratio(ratio: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return the two-sided p-value of an F statistic with `degrees` above and below.

    Let a be half of `degrees`, and x the lesser of F / (1 + F) and 1 / (1 + F). The p-value is
    twice the incomplete beta function I_x(a, a), whose series in x has positive terms that shrink.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        a = np.where(degrees > 0, degrees / 2, np.nan)
        x = 1 / (1 + np.maximum(ratio, 1 / ratio))
        term = np.exp(a * np.log(x * (1 - x)) + _log_gamma(2 * a) - 2 * _log_gamma(a)) / a
    total, k = term, 0
    while (term > np.finfo(float).eps * total).any():
        term = term * x * (2 * a + k) / (a + 1 + k)
        total = total + term
        k += 1
    return np.minimum(2 * total, 1)
