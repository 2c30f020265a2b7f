import jax
import numpy as np
import optax
import pytest
import statsmodels.api as sm

import jssm
from tests.series import log_air_passengers, nile, nile_with_gaps, seatbelts

LEVEL = jssm.Level() + jssm.Noise()


def assert_nile(result, level=1469.18, noise=15098.5, loglik=-633.464564, rel=1e-4):
    assert result.converged
    assert result.params == pytest.approx({"level.var": level, "noise.var": noise}, rel=rel)
    assert result.loglik == pytest.approx(loglik, abs=1e-6)


def test_nile():
    assert_nile(jssm.mle(LEVEL, nile()))


def test_vmap_over_complete_gappy_and_bad_series():
    y = np.stack([nile(), nile_with_gaps(), np.full(100, np.nan), np.full(100, 4.5)])
    result = jax.jit(jax.vmap(lambda y: jssm.mle(LEVEL, y)))(y)
    assert_nile(jax.tree.map(lambda x: x[0], result))
    assert_nile(jax.tree.map(lambda x: x[1], result), 685.82, 17899.8, -380.926668)
    assert result.status[2:].tolist() == [jssm.Status.EMPTY, jssm.Status.DEGENERATE]


def test_airline():
    result = jssm.mle(jssm.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12)), log_air_passengers())
    assert result.converged
    assert result.params["arima.ma"][0] == pytest.approx(-0.40182, abs=1e-5)
    assert result.params["arima.seasonal_ma"][0] == pytest.approx(-0.55694, abs=1e-5)
    assert result.params["arima.var"] == pytest.approx(0.0013481, rel=1e-4)
    assert result.loglik == pytest.approx(232.750286, abs=1e-6)


def test_trigonometric_seasonal_on_road_casualties():
    model = jssm.Level() + jssm.Seasonal(12, harmonics=6) + jssm.Noise()
    result = jssm.mle(model, np.log(seatbelts()["drivers"].to_numpy(float)))
    expected = {"level.var": 0.00093588, "seasonal.var": 5.010e-7, "noise.var": 0.00341596}
    assert result.params == pytest.approx(expected, rel=2e-4)
    assert result.loglik == pytest.approx(168.858752, abs=1e-6)


def test_a_fixed_variance_stays_fixed():
    result = jssm.mle(jssm.Level() + jssm.Noise(15098.5), nile())
    assert_nile(result)
    assert result.params["noise.var"] == 15098.5


@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser(optimizer):
    assert_nile(jssm.mle(LEVEL, nile(), optimizer=optimizer), rel=1e-3)


def test_a_search_cut_short_does_not_look_converged():
    result = jssm.mle(LEVEL, nile(), max_iterations=2)
    assert result.status == jssm.Status.MAX_ITERATIONS and not result.converged
    assert result.loglik == pytest.approx(float(LEVEL.loglik(result.params, nile())))


@pytest.mark.filterwarnings("ignore")
def test_stationary_arma_on_random_walks():
    model, walks = jssm.ARIMA((2, 0, 2)), np.random.default_rng(0).normal(size=(4, 100)).cumsum(1)
    for y in walks:
        result = jssm.mle(model, y)
        assert result.converged
        assert result.loglik == pytest.approx(float(model.loglik(result.params, y)), rel=1e-8)
        assert result.loglik > sm.tsa.SARIMAX(y, order=(2, 0, 2)).fit(disp=0).llf - 0.01


def test_float32(x64_off):
    result = jssm.mle(LEVEL, nile())
    assert result.converged and result.loglik.dtype == np.float32
    assert result.loglik == pytest.approx(-633.464564, abs=0.01)


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"y must have shape \(time,\).*jssm.fit"):
        jssm.mle(LEVEL, np.ones((3, 4)))
    with pytest.raises(TypeError, match="optimizer must be an optax optimiser"):
        jssm.mle(LEVEL, nile(), optimizer="adam")
    with pytest.raises(TypeError, match="model must be a jssm model"):
        jssm.mle(nile(), LEVEL)


def test_newton_takes_fewer_steps():
    newton = jssm.mle(LEVEL, nile(), optimizer="newton")
    assert_nile(newton)
    assert newton.iterations < jssm.mle(LEVEL, nile()).iterations


def test_a_cycle_of_unknown_period():
    truth = jssm.Trend(0, 0.001) + jssm.Cycle(20, var=1, damping=0.95) + jssm.Noise(0.5)
    model = jssm.Trend() + jssm.Cycle(damped=True) + jssm.Noise()
    for seed in range(5):
        y = jssm.simulate(jax.random.key(seed), truth.system(), 120).observations[:, 0]
        result = jssm.mle(model, y)
        assert result.converged and 16 < result.params["cycle.period"] < 25
        assert result.loglik > truth.loglik({}, y)
        assert result.loglik == jssm.mle(model, y).loglik
