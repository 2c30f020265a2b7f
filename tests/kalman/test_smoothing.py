import jax
import numpy as np
import pytest

import jssm
from tests.judge import Judge, assert_close, dense_smooth, hold_to_the_judge, random_case
from tests.series import local_level, seasonal_series

N = 3  # steps by which every random case has left its diffuse phase


def dense_rest(system, y):
    judge = Judge(system, y)
    states = judge.states[:-1]
    return (
        judge.each(states)[0],
        (*judge.each(judge.obs_noise), *judge.each(judge.state_noise)),
        judge.each(states, lambda t: t + 3, first=1),
        judge.each([states[1]] * len(y), lambda t: t + 1, first=N),
    )


def rest(system, y):
    return (
        jssm.smooth(system, y, means_only=True).mean,
        jssm.smooth_disturbances(system, y)[:4],
        jax.tree.map(lambda x: x[1:], jssm.smooth_fixed_lag(system, y, 2)),
        jax.tree.map(lambda x: x[N - 1 :], jssm.smooth_fixed_point(system, y, 1)),
    )


@pytest.mark.parametrize("method", ["standard", "rts"])
def test_smoother_equals_the_dense_calculation(method):
    hold_to_the_judge(lambda s, y: jssm.smooth(s, y, method=method), dense_smooth)


def test_other_smoothers_equal_the_dense_calculation():
    hold_to_the_judge(rest, dense_rest)


def test_auxiliary_residuals():
    system, y = local_level(0.5, 2), seasonal_series(0, 12)
    y[4] = np.nan
    judge, found = Judge(system, y), jssm.smooth_disturbances(system, y)
    for noise, prior, residual, unknown in (
        (judge.obs_noise, 2, found.obs_residual, 4),
        (judge.state_noise, 0.5, found.state_residual, 11),
    ):
        mean, cov = judge.each(noise)
        variance = np.where(np.arange(12) == unknown, np.nan, prior - cov[:, 0, 0])
        assert_close(residual[:, 0], mean[:, 0] / np.sqrt(variance))


def test_means_only_is_stable_under_an_explosive_transition_and_keeps_no_history():
    system = jssm.System(
        transition=1.1 * np.eye(20, k=1) + 1.1 * np.eye(20, k=-19),
        design=np.eye(1, 20),
        state_cov=np.eye(20),
        obs_cov=[[1]],
    )
    y = np.random.default_rng(0).normal(size=2000)
    program = jax.jit(lambda s, y: jssm.smooth(s, y, means_only=True)).lower(system, y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * 2000 * 20**2 / 2
    assert_close(program(system, y).mean, jssm.smooth(system, y).mean)


def test_only_states_that_stay_open_have_infinite_variance():
    y = seasonal_series(0, 12)
    found = jssm.smooth((jssm.Trend(1, 1) + jssm.Level(1) + jssm.Noise(1)).system(), y)
    assert (np.isinf(found.cov) == np.diag([True, False, True])).all()
    merged = Judge((jssm.Trend(2, 1) + jssm.Noise(1)).system(), y)
    assert_close(found.cov[:, 1, 1], merged.each(merged.states[:-1])[1][:, 1, 1])


def test_bad_arguments():
    with pytest.raises(ValueError, match="method must be one of 'standard', 'sqrt'"):
        jssm.smooth(local_level(), [1.0], method="fast")
    with pytest.raises(ValueError, match="lag must be at least 0"):
        jssm.smooth_fixed_lag(local_level(), [1.0], -1)
    with pytest.raises(ValueError, match="index must be below the 1 steps"):
        jssm.smooth_fixed_point(local_level(), [1.0], 1)
    with pytest.raises(ValueError, match=r"transition.*y has 5 steps"):
        jax.jit(jssm.smooth)(random_case(0).system, np.ones((5, 2)))
