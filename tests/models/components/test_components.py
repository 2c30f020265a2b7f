import pickle

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jssm
from tests.series import seasonal_series

Y = seasonal_series(0, 60)
Y[[0, 3, 30]] = np.nan


@pytest.mark.parametrize("harmonics", [None, 2])
def test_structural_model_equals_statsmodels(harmonics):
    model = jssm.Trend() + jssm.Seasonal(6, harmonics=harmonics) + jssm.Noise()
    season = {"freq_seasonal": [{"period": 6, "harmonics": 2}]} if harmonics else {"seasonal": 6}
    peer = sm.tsa.UnobservedComponents(Y, "lltrend", use_exact_diffuse=True, **season)
    params = {"noise.var": 2, "trend.level_var": 0.5, "trend.slope_var": 0.01, "seasonal.var": 0.2}
    assert model.loglik(params, Y) == pytest.approx(
        peer.loglike(np.array([*params.values()])), rel=1e-9
    )


@pytest.mark.parametrize(
    ("order", "seasonal", "params"),
    [
        ((2, 0, 1), (0, 0, 0, 0), {"ar": [0.5, 0.3], "ma": [0.4]}),
        (
            (1, 2, 1),
            (1, 1, 1, 4),
            {"ar": [0.5], "ma": [-0.4], "seasonal_ar": [0.3], "seasonal_ma": [-0.6]},
        ),
    ],
)
def test_arima_equals_statsmodels(order, seasonal, params):
    peer = sm.tsa.SARIMAX(Y, order=order, seasonal_order=seasonal, use_exact_diffuse=True)
    expected = peer.loglike(np.concatenate([*params.values(), [2.0]]))
    assert jssm.ARIMA(order, seasonal, var=2, **params).loglik({}, Y) == pytest.approx(
        expected, rel=1e-9
    )


def test_models_are_values():
    def build():
        return jssm.Trend(level_var=0) + jssm.ARIMA([1, 0, 0], ar=np.array([0.5]), name="short")

    model = build()
    assert model == build() == pickle.loads(pickle.dumps(model))
    assert hash(model) == hash(build())
    assert repr(model) == "Trend(level_var=0.0) + ARIMA((1, 0, 0), ar=(0.5,), name='short')"
    assert model.param_names == ("trend.slope_var", "short.var")
    with pytest.raises(AttributeError):
        model.components[0].level_var = 1


def test_noise_alone_and_the_dtype_of_the_data():
    y = np.array([1, -2, 0.5], np.float32)
    found = jssm.Noise().loglik({"noise.var": 2.0}, y)
    assert found.dtype == np.float32
    assert found == pytest.approx(jax.scipy.stats.norm.logpdf(y, scale=2**0.5).sum())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jssm.Noise(-1), "noise.var is a variance and cannot be negative"),
        (lambda: jssm.Trend(slope_var="big"), "trend.slope_var must be numeric"),
        (lambda: jssm.Level(np.nan), "level.var must be finite"),
        (lambda: jssm.Seasonal(1), "period must be finite and at least 2"),
        (lambda: jssm.Seasonal(52.18), "harmonics=k"),
        (lambda: jssm.Seasonal(12, harmonics=7, var=1).system(), "at most half the period"),
        (lambda: jssm.Seasonal(10**9), "over the limit of 1,024.*harmonics"),
        (lambda: jssm.Seasonal(1024) + jssm.Trend(), "1,025 states"),
        (lambda: jssm.ARIMA((0, 1, 1), (0, 1, 1, 10**9)), "over the limit"),
        (lambda: jssm.ARIMA((1, 1)), r"order must be \(p, d, q\)"),
        (lambda: jssm.ARIMA((1, -1, 0)), "d in order must be at least 0"),
        (lambda: jssm.ARIMA((1, 0, 0), ar=[1.0]), "arima.ar must be stationary"),
        (lambda: jssm.ARIMA((2, 0, 0), ar=[0.5]), r"arima.ar must have shape \(2,\)"),
        (lambda: jssm.Level() + jssm.Level(), "named 'level'.*name="),
        (lambda: jssm.Level() + jssm.Noise, r"write Noise\(\)"),
        (
            lambda: jssm.Level().system({"level.vra": 1}),
            "Unknown parameter 'level.vra'.*'level.var'",
        ),
        (lambda: jssm.Level().system({}), "lacks a value for 'level.var'"),
        (lambda: jssm.Level().system({"level.var": -2}), "level.var is a variance"),
    ],
)
def test_a_bad_model_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
