"""Products of polynomials, with and without known zeros, against NumPy's convolution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jssm.kalman.lag_polynomials import lagged_products, multiply, with_lags


def drawn(rng):
    """Return the lags of a polynomial, and its coefficients at all lags."""
    spacing, count = rng.choice([1, 2, 7, 12]), rng.integers(1, 4)
    lags = spacing * np.flatnonzero(np.append(rng.random(count) < 0.7, True))
    coefficients = np.zeros(lags[-1] + 1)
    coefficients[lags] = rng.normal(size=len(lags))
    return lags, coefficients


def autocovariances(polynomial, count):
    return np.correlate(np.pad(polynomial, (0, count)), polynomial)[:count]


@pytest.mark.parametrize("seed", range(12))
def test_known_zeros_change_neither_values_nor_gradients(seed):
    rng = np.random.default_rng(seed)
    lags, factors = zip(drawn(rng), drawn(rng), strict=True)
    constant = drawn(rng)[1]
    expected = np.convolve(np.convolve(*factors), constant)
    count = int(rng.integers(1, len(expected) + 3))
    weights = rng.normal(size=count)

    def results(factors, promised):
        product = multiply(*(map(with_lags, factors, lags) if promised else factors), constant)
        lagged = lagged_products(product, product, count)
        return weights @ lagged, (product, lagged)

    both = jax.jit(lambda x: [jax.grad(results, has_aux=True)(x, flag) for flag in (True, False)])
    (sparse, values), (dense, _) = both(factors)
    np.testing.assert_allclose(values[0], expected, atol=1e-12)
    np.testing.assert_allclose(values[1], autocovariances(expected, count), atol=1e-12)
    for own_lags, found, wanted in zip(lags, sparse, dense, strict=True):
        np.testing.assert_allclose(found[own_lags], wanted[own_lags], atol=1e-11)


def test_a_seasonal_moving_average_needs_no_square_of_its_period():
    def lagged(ordinary, seasonal):
        product = multiply(ordinary, with_lags(seasonal, np.array([0, 168])))
        return lagged_products(product, product, 170)

    equations = jax.make_jaxpr(lagged)(jnp.ones(2), jnp.ones(169)).eqns
    assert max(x.aval.size for equation in equations for x in equation.outvars) == 170
