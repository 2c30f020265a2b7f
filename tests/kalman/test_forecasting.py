import jax
import numpy as np
import pytest

import jssm
from tests.judge import Judge, assert_close, derivative, dot, random_case, random_direction
from tests.series import local_level, seasonal_series


@pytest.mark.parametrize("start", ["known", "diffuse", "mixed"])
def test_forecast_equals_the_dense_calculation(start):
    system, y = random_case(0, start)
    judge = Judge(system, y)
    assert_close(jssm.forecast(system, y[:6], 3), judge.each(judge.outputs, lambda t: 6, first=6))


def test_many_outputs_with_changing_noise_are_forecast_as_in_the_dense_calculation():
    rng = np.random.default_rng(0)
    system = jssm.System(
        transition=[[1, 1], [0, 0.5]],
        design=rng.normal(size=(30, 2)),
        state_cov=np.eye(2),
        obs_cov=rng.uniform(1, 2, (6, 30, 1)) * np.eye(30),
    )
    y = np.where(rng.random((6, 30)) < 0.2, np.nan, rng.normal(size=(6, 30)))
    judge = Judge(system, y)
    assert_close(jssm.forecast(system, y[:4], 2), judge.each(judge.outputs, lambda t: 4, first=4))


def test_gradient_of_a_forecast():
    system, y = random_case(1)

    def dense(system):
        judge = Judge(system, y)
        return sum(x.sum() for x in judge.each(judge.outputs, lambda t: 6, first=6))

    found = jax.grad(lambda s: sum(x.sum() for x in jssm.forecast(s, y[:6], 3)))(system)
    direction = random_direction(system, 0)
    assert_close(dot(found, direction), derivative(dense, system, direction))


@pytest.mark.parametrize("harmonics", [None, 2])
def test_only_seasons_that_were_never_seen_have_infinite_variance(harmonics):
    y = seasonal_series(0, 40)
    y[1::2] = np.nan
    model = jssm.Level(1) + jssm.Seasonal(4, harmonics=harmonics, var=0.1) + jssm.Noise(1)
    variance = jssm.forecast(model.system(), y, 4).cov[:, 0, 0]
    assert np.isinf(variance).tolist() == [False, True, False, True]


def test_bad_horizons():
    with pytest.raises(ValueError, match=r"100,000 steps.*fewer"):
        jssm.forecast(local_level(), [1.0], 100_001)
    with pytest.raises(ValueError, match="steps must be at least 1"):
        jssm.forecast(local_level(), [1.0], 0)
    with pytest.raises(TypeError, match="steps must be a whole number"):
        jssm.forecast(local_level(), [1.0], 2.5)
    with pytest.raises(ValueError, match=r"transition.*y and the forecast have 11 steps"):
        jssm.forecast(*random_case(0), 2)
