"""The families' draws and moments in JAX, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jssm

# Each family, its parameters, and its distribution given the signal.
CASES = {
    "poisson": (jssm.Poisson(), {}, lambda s: stats.poisson(np.exp(s))),
    "negative binomial": (
        jssm.NegativeBinomial(),
        {"dispersion": 0.25},
        lambda s: stats.nbinom(4, 4 / (4 + np.exp(s))),
    ),
    "binomial": (jssm.Binomial(), {"trials": 1e6}, lambda s: stats.binom(10**6, special.expit(s))),
    "gamma": (jssm.Gamma(), {"dispersion": 0.5}, lambda s: stats.gamma(2, 0, np.exp(s) / 2)),
    "student": (jssm.StudentT(), {"df": 5.0, "var": 4.0}, lambda s: stats.t(5, s, 2)),
}


@pytest.mark.parametrize("name", CASES)
def test_draws_follow_the_distribution_at_any_size_and_keep_a_nan(name):
    family, params, given = CASES[name]
    signals = np.array([-1.0, 2.0, 12.0, 18.0, np.nan])
    drawn = jax.jit(family.sample)(params, jax.random.key(0), jnp.tile(signals, (4000, 1)))
    assert np.isnan(drawn[:, -1]).all()
    for signal, values in zip(signals[:-1], np.asarray(drawn).T, strict=False):
        points = given(signal).ppf([0.05, 0.3, 0.5, 0.7, 0.95])
        shares = (values[:, None] <= points).mean(0)
        np.testing.assert_allclose(shares, given(signal).cdf(points), atol=0.03)


@pytest.mark.parametrize("name", CASES)
def test_moments_equal_quadrature_in_either_library(name):
    family, params, given = CASES[name]
    nodes, weights = special.roots_hermitenorm(60)
    weights, at_nodes = weights / weights.sum(), given(0.5 + 0.3**0.5 * nodes)
    mean = weights @ at_nodes.mean()
    variance = weights @ (at_nodes.var() + (at_nodes.mean() - mean) ** 2)
    signal = np.array([0.5]), np.array([0.3])
    in_numpy = family.mean_and_variance(params, *signal)
    assert all(isinstance(moment, np.ndarray) for moment in in_numpy)
    for moments in (in_numpy, jax.jit(family.mean_and_variance)(params, *signal)):
        np.testing.assert_allclose(np.ravel(moments), [mean, variance], rtol=1e-6)
