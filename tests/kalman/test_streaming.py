import jax
import numpy as np
import pytest

import jssm
from tests.judge import Judge, assert_close, hold_to_the_judge, random_case
from tests.series import local_level


def test_steps_equal_the_dense_calculation():
    def streamed(system, y):
        def step(state, y):
            return (jssm.filter_step(system, state, y),) * 2

        last, each = jax.lax.scan(step, jssm.filter_init(system), y[:7])
        return last.loglik, each.mean[3:], each.cov[3:], jssm.forecast(system, last, 2)

    def dense(system, y):
        judge = Judge(system, np.vstack([y[:7], y[7:] * np.nan]))
        return (
            judge.loglik(),
            judge.each(judge.states[:7], lambda t: t + 1, 3),
            judge.each(judge.outputs, first=7),
        )

    hold_to_the_judge(streamed, dense)


def test_every_step_equals_one_pass_in_the_diffuse_phase_too():
    system, y = random_case(0, "diffuse")
    whole, state = jssm.filter(system, y), jssm.filter_init(system)
    for t in range(len(y)):
        assert_close(
            (state.predicted_mean, state.predicted_cov),
            (whole.predicted_mean[t], whole.predicted_cov[t]),
        )
        state = jssm.filter_step(system, state, y[t])
        seen = np.where(np.arange(len(y))[:, None] <= t, y, np.nan)
        assert_close(
            (state.mean, state.cov, state.loglik),
            (whole.mean[t], whole.cov[t], jssm.filter(system, seen).loglik),
        )
    assert not np.isfinite(jssm.filter_step(system, state, y[-1] * 0 + 1).loglik)


def test_impossible_and_misshapen_observations():
    system = local_level(0, 0)
    state = jssm.filter_step(system, jssm.filter_init(system), 1.0)
    assert np.isfinite(jssm.filter_step(system, state, 1.0).loglik)
    assert jssm.filter_step(system, state, 2.0).loglik == -np.inf
    with pytest.raises(ValueError, match=r"y must be one observation, of shape \(1,\)"):
        jssm.filter_step(system, state, [1.0, 2.0])
    with pytest.raises(ValueError, match="design has 2 outputs and 3 states"):
        jssm.filter_step(random_case(0).system, state, [1.0, 2.0])
