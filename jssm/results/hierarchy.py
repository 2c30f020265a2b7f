"""Empirical Bayes for coefficients that differ between series, about a common mean.

Series i has coefficients b[i] ~ N(m, D), with D diagonal. Its own data give an estimate c[i] with
the information J[i], which is zero in what they do not identify. So c[i] tells of m with the weight

    W[i] = (1 + J[i] D)^-1 J[i].

m has a flat prior, and D maximises the likelihood once m is integrated out. With few series that
maximum is often at zero, which would claim that all effects are the same. So the log of each
standard deviation is added to the log-likelihood (Chung and others 2013).

Given the other series alone, b[i] is normal, with their weighted mean and with D plus the
covariance of that mean. With that as its prior, a series' own filter gives the exact posterior of
the whole hierarchy, the error in m included.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The search for each standard deviation keeps within this factor of its first guess.
_WIDEST_FACTOR = 1e8


class Evidence(NamedTuple):
    """What each series' own data say of its coefficients."""

    estimates: np.ndarray  # (series, coefficients); 0 where they say nothing
    information: np.ndarray  # (series, coefficients, coefficients)

    @classmethod
    def of(cls, estimates: np.ndarray, cov: np.ndarray) -> Evidence:
        """Return the evidence of estimates with covariances. NaN or inf stands for none."""
        variances, eye = np.diagonal(cov, axis1=1, axis2=2), np.eye(cov.shape[1])
        is_known = np.isfinite(estimates) & np.isfinite(variances) & (variances > 0)
        stds, both = (
            np.sqrt(np.where(is_known, variances, 1)),
            is_known[:, None] & is_known[..., None],
        )
        sizes = stds[:, None] * stds[..., None]
        information = np.linalg.pinv(np.where(both, cov / sizes, eye), hermitian=True) / sizes
        return cls(np.where(is_known, estimates, 0), np.where(both, information, 0))

    @property
    def is_known(self) -> np.ndarray:
        """Which coefficients each series tells something of."""
        return np.diagonal(self.information, axis1=1, axis2=2) > 0

    def weights(self, variances: np.ndarray) -> np.ndarray:
        """Return each W[i], given the diagonal of D."""
        scaled, sizes = self._scaled(variances)
        return np.linalg.solve(np.eye(len(variances)) + scaled, scaled) / sizes

    def _scaled(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the information in units of the effects' spreads, and the factors for that."""
        sizes = np.sqrt(np.outer(variances, variances))
        return self.information * sizes, sizes

    def objective(self, variances: np.ndarray) -> float:
        """Return what the diagonal of D maximises, less a constant."""
        weights, (scaled, _) = self.weights(variances), self._scaled(variances)
        total = weights.sum(axis=0)
        mean = np.linalg.solve(total, np.einsum("sij,sj->i", weights, self.estimates))
        errors = self.estimates - mean
        log_dets = np.linalg.slogdet(np.eye(len(variances)) + scaled)[1].sum()
        squares = np.einsum("si,sij,sj->", errors, weights, errors)
        return float(np.log(variances).sum() - log_dets - squares - np.linalg.slogdet(total)[1]) / 2


def variances_between(evidence: Evidence) -> np.ndarray:
    """Return the diagonal of D. Each coefficient must be known in three series at least."""
    from scipy.optimize import minimize  # slow to import

    estimates = np.where(evidence.is_known, evidence.estimates, np.nan)
    own_information = np.where(
        evidence.is_known, np.diagonal(evidence.information, 0, 1, 2), np.nan
    )
    guess = np.nanmedian(
        (estimates - np.nanmedian(estimates, axis=0)) ** 2 + 1 / own_information, axis=0
    )

    def loss(logs: np.ndarray) -> float:
        return -evidence.objective(guess * np.exp(2 * logs)) / len(estimates)

    bounds = [(-np.log(_WIDEST_FACTOR), np.log(_WIDEST_FACTOR))] * len(guess)
    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = minimize(loss, np.zeros(len(guess)), jac="3-point", bounds=bounds, options=options)
    return guess * np.exp(2 * best.x)


def priors_from_others(evidence: Evidence, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance of each series' coefficients, given the other series."""
    weights = evidence.weights(variances)
    weighted = np.einsum("sij,sj->si", weights, evidence.estimates)
    cov_of_mean = np.linalg.inv(weights.sum(axis=0) - weights)
    means = np.einsum("sij,sj->si", cov_of_mean, weighted.sum(axis=0) - weighted)
    return means, np.diag(variances) + (cov_of_mean + cov_of_mean.swapaxes(1, 2)) / 2
