"""A new model of an old function sees the present values of what that function reads."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from tests.judge import assert_close

X, Y = np.random.default_rng(0).normal(size=(2, 30))
EFFECTS = {
    "number": lambda x, k: (1 + 1e-10 * k) * x,
    "array": lambda x, k: jnp.asarray(np.arange(500.0) == 250 + k)[x.astype(int)],
    "lag": lambda x, k: jnp.roll(x, k),
    "operation": lambda x, k: (jnp.sin, jnp.cos)[k - 1](x),
    "array in a jit": lambda x, k: jax.jit(lambda x: x + (np.arange(500) * k) @ jnp.ones(500))(x),
    "key": lambda x, k: x + jax.random.normal(KEYS[k]),
}
KEYS = {k: jax.random.key(k) for k in (1, 2)}


def level(variance, **more):
    return jssm.System(
        transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[variance]], **more
    )


def plain(params):
    return level(params["h"])


@pytest.mark.parametrize("effect", EFFECTS)
def test_models_are_equal_only_while_their_function_computes_the_same(effect):
    setting = {"k": 1}

    def build(params, exog):
        shift = 1.0 * EFFECTS[effect](exog["x"], setting["k"])
        return level(params["h"], obs_intercept=shift[:, None])

    first, again = (jssm.Custom(build, {"h": 1.0}, exog=["x"]) for _ in range(2))
    setting["k"] = 2
    assert first == again and hash(first) == hash(again)
    assert first != jssm.Custom(build, {"h": 1.0}, exog=["x"])


def test_a_loop_over_a_setting_fits_each_one():
    def build(params):
        return level(variance)

    for variance in (1.0, 5.0):
        fit = jssm.fit(jssm.Custom(build, {}), Y)
        expected = jssm.fit(jssm.Level(1.0) + jssm.Noise(variance), Y)
        assert_close(fit.loglik, expected.loglik)
        assert_close(fit.forecast(2).mean, expected.forecast(2).mean)


def test_a_model_equals_its_pickled_copy():
    model = jssm.Custom(plain, {"h": 1.0})
    assert pickle.loads(pickle.dumps(model)) == model
