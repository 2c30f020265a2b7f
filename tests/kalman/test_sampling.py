import jax
import numpy as np
import pytest

import jssm
from tests.judge import Judge, assert_close, random_case
from tests.series import local_level

DRAWS = 20_000


def drifting_walk():
    y = 50 + 0.3 * np.arange(20) + np.random.default_rng(0).normal(size=20)
    y[7:12] = np.nan
    return local_level(0.5, 1, state_intercept=[0.3], obs_intercept=[50]), y


def exact_autoregression():
    system = jssm.System(
        transition=[[0.5, 0.3], [1, 0]],
        design=[[1, 0]],
        state_cov=np.diag([1, 0]),
        obs_cov=[[0]],
        initial=jssm.Initial(stationary=True),
    )
    return system, np.array([1, -0.5, np.nan, np.nan, 2])


@pytest.mark.parametrize(
    "case", [drifting_walk(), exact_autoregression(), random_case(0, singular=True)]
)
def test_draws_have_the_joint_distribution_of_the_path(case):
    keys = jax.random.split(jax.random.key(0), DRAWS)
    draws = np.asarray(jax.vmap(lambda key: jssm.sample_states(key, *case))(keys)).reshape(
        DRAWS, -1
    )
    judge = Judge(*case)
    mean, cov = judge.given(np.concatenate(judge.states[:-1]))
    std = np.sqrt(np.diag(cov) + 1e-12)  # states that are known exactly have only rounding error
    assert np.abs((draws.mean(0) - mean) / std).max() < 4 / np.sqrt(DRAWS)
    assert np.abs((np.cov(draws.T) - cov) / np.outer(std, std)).max() < 6 / np.sqrt(DRAWS)


def test_gradient_of_a_draw():
    @jax.jit
    @jax.value_and_grad
    def draw(q):
        return jssm.sample_states(jax.random.key(0), local_level(q), np.array([1, np.nan, 3]))[1, 0]

    assert_close(draw(0.5)[1], (draw(0.5 + 1e-6)[0] - draw(0.5 - 1e-6)[0]) / 2e-6, 1e-7)
