"""The density of a normal plus Student's t, against a fine grid."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jssm.kalman.laplace import convolution

given_sum = jax.jit(convolution.given_sum, static_argnames="nodes")


@pytest.mark.parametrize(("df", "tolerance"), [(1.0, 0.01), (4.0, 1e-3), (30.0, 1e-6)])
def test_the_density_is_right_at_any_ratio_of_the_noises_and_at_any_outlier(df, tolerance):
    variance, distance = np.meshgrid([0, 0.1, 1, 30, 1e8], [0, 1, 2, 4, 10, 1e6])
    error = distance * np.sqrt(1 + variance)
    logs, step = np.linspace(-70, 5, 4000, retstep=True)
    precision = np.exp(logs)
    of_noise = stats.gamma.logpdf(precision, df / 2, scale=2 / df) + logs + np.log(step)
    of_sum = stats.norm.logpdf(error[..., None], 0, np.sqrt(variance[..., None] + 1 / precision))
    exact = special.logsumexp(of_noise + of_sum, -1)
    found = given_sum(np.array(df), error, variance, nodes=8).log_density
    np.testing.assert_allclose(found[:3], exact[:3], atol=tolerance, rtol=0)
    np.testing.assert_allclose(found[3:], exact[3:], atol=0.03, rtol=0)
