"""The derivatives of the states under a family, against finite differences."""

import jax
import numpy as np
import pytest

import jssm
from jssm.kalman import engine
from jssm.models.inputs import Inputs
from tests.judge import assert_close

Y = np.array([1.0, 2, np.nan, 0, 9, 2, 3, 6])


@pytest.mark.parametrize("family", [jssm.NegativeBinomial(), jssm.StudentT()], ids=repr)
def test_the_states_have_two_exact_derivatives(family):
    model = jssm.Level() + family

    def level(x):
        params = {
            "level.var": x,
            "counts.dispersion": x**2,
            "student.var": x**2,
            "student.df": 5 * x,
        }
        form = model.gaussian_form(params, Y, Inputs(None, None, {}, None), newton_steps=0)
        return engine.smooth_means(form.data)[0][4, 0]

    expansion = jax.jit(lambda x: jax.jvp(jax.value_and_grad(level), (x,), (1.0,)))
    low, middle, high = (np.array(expansion(0.6 + step)[0]) for step in (-1e-3, 0, 1e-3))
    differences = (high - low) / 2e-3
    assert_close(middle[1], differences[0], 1e-4)
    assert_close(expansion(0.6)[1][1], differences[1], 1e-4)


def test_the_likelihood_has_three_exact_derivatives_inside_a_scan():
    model = jssm.Level() + jssm.Poisson()

    def loglik(x):
        def step(total, factor):
            return total + model.loglik({"level.var": factor * x}, Y), None

        return jax.lax.scan(step, 0.0, np.ones(1))[0]

    def with_slope(function):
        return lambda x: jax.jvp(function, (x,), (1.0,))

    expansion = jax.jit(with_slope(with_slope(jax.value_and_grad(loglik))))
    low, middle, high = (np.array(expansion(0.6 + step)) for step in (-1e-4, 0, 1e-4))
    differences = (high[0] - low[0]) / 2e-4
    assert_close(middle[1], differences, 1e-6)
    assert_close(middle[0, 0, 1], differences[0, 0], 1e-6)


def test_the_mode_of_many_outputs_with_noise_of_their_own_has_its_gradient():
    rng, outputs = np.random.default_rng(0), 12
    y = np.where(rng.random((6, outputs)) < 0.2, np.nan, rng.poisson(3, (6, outputs)))
    latent = jssm.LinearGaussian(
        transition=[[0.8]],
        design=np.full((outputs, 1), np.nan),
        state_cov=[[1]],
        obs_cov=np.diag(np.full(outputs, np.nan)),
        obs_intercept=np.ones(outputs),
        initial_cov=[[1]],
    )
    design, variances = rng.normal(size=(outputs, 1)), rng.uniform(0.1, 1, outputs)

    @jax.jit
    @jax.value_and_grad
    def loglik(x):
        params = {"design": x * design, "obs_cov": x * np.diag(variances)}
        return (latent + jssm.Poisson()).loglik(params, y)

    assert_close(loglik(0.6)[1], (loglik(0.6 + 1e-5)[0] - loglik(0.6 - 1e-5)[0]) / 2e-5, 1e-6)
