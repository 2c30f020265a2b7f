"""Series that are padded with NaN take the quick form of the likelihood, also under vmap."""

import jax
import numpy as np
import pytest

import jssm
from jssm.estimation import pure
from jssm.estimation.arguments import one_series
from jssm.estimation.methods.mle import maximum_likelihood
from tests.judge import assert_close

MODEL = jssm.Level() + jssm.Regression("x") + jssm.Noise()
RNG = np.random.default_rng(0)
X = RNG.normal(size=30)
Y = RNG.normal(size=(6, 30)).cumsum(1) + RNG.normal(size=(6, 30)) + 2 * X
Y[1, :7] = Y[2, -5:] = Y[3, :3] = Y[3, -4:] = Y[4, :2] = Y[4, 11] = Y[5] = np.nan


def test_only_a_series_with_a_gap_between_its_values_needs_the_filter():
    def find(y):
        model, series = one_series(MODEL, y, {"x": X}, None, None)
        return pure.find(maximum_likelihood(model, None, None), series)

    estimate, by_shortcut = jax.jit(jax.vmap(find))(Y)
    fit = jssm.fit(MODEL, Y, exog={"x": X})
    assert by_shortcut[:5].tolist() == [True, True, True, True, False]
    assert estimate.status[5] == jssm.Status.EMPTY
    assert_close((estimate.params, estimate.loglik), (fit.params, fit.loglik), 1e-6)


@pytest.mark.parametrize("moving", ["y", "x"])
def test_derivatives_of_padded_series_equal_finite_differences_of_fits(moving):
    def outcome(y, x):
        found = jssm.mle(MODEL, y, exog={"x": x})
        return found.params["noise.var"], found.loglik

    def refitted(shift):
        y, x = Y[:5] + shift * (moving == "y"), X + shift * (moving == "x")
        fit = jssm.fit(MODEL, y, exog={"x": x})
        return np.array([fit.params["noise.var"], fit.loglik])

    jacobian = jax.jacrev(outcome, "yx".index(moving))
    slopes = np.array(jax.jit(jax.vmap(jacobian, (0, None)))(Y, X))
    direction = np.random.default_rng(1).normal(size=30)
    differences = (refitted(direction / 100) - refitted(-direction / 100)) * 50
    assert_close(slopes[:, :5] @ direction, differences, 2e-3)
    assert (slopes[:, np.isnan(Y)] == 0).all()
