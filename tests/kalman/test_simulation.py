import jax
import numpy as np
import pytest

import jssm
from tests.judge import Judge, random_case
from tests.series import local_level


def test_draws_have_the_moments_of_the_system():
    system, y = random_case(0, "stationary", singular=True)
    judge, count = Judge(system, y), 20_000
    draws = jax.vmap(lambda key: jssm.simulate(key, system, 9))(
        jax.random.split(jax.random.key(0), count)
    )
    found = np.hstack([x.reshape(count, -1) for x in draws])
    mean, cov = judge.given(np.concatenate(judge.states[:-1] + judge.outputs), steps=0)
    std = np.sqrt(np.diag(cov))
    assert np.abs((found.mean(0) - mean) / std).max() < 4 / np.sqrt(count)
    assert np.abs((np.cov(found.T) - cov) / np.outer(std, std)).max() < 6 / np.sqrt(count)


def test_draws_are_differentiable_beside_a_zero_variance():
    def last(q):
        return jssm.simulate(jax.random.key(1), local_level(q, 0), 5).observations[-1, 0]

    assert jax.grad(last)(4.0) == pytest.approx(last(4.0) / 8)
