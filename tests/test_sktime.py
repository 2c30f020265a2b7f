import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.base import ForecastingHorizon
from sktime.utils.estimator_checks import check_estimator

import jssm
from jssm.sktime import Forecaster

LEVEL = jssm.Level() + jssm.Noise()
MONTHS = pd.period_range("2020-01", periods=36, freq="M")
INDEX = pd.MultiIndex.from_product([["n", "s"], [7, 3], MONTHS], names=["shop", "item", "month"])
LEVELS, NOISE, PRICES = np.random.default_rng(0).normal(size=(3, 4, 36))
VALUES = 50 + LEVELS.cumsum(1) + NOISE + 3 * PRICES
Y, X = (pd.DataFrame({k: x.ravel()}, INDEX) for k, x in (("sold", VALUES), ("price", PRICES)))
PAST = INDEX.get_level_values("month") < MONTHS[30]


@pytest.mark.filterwarnings("ignore")
def test_it_passes_the_checks_of_sktime():
    results = check_estimator(Forecaster, raise_exceptions=True, verbose=False)
    assert len(results) > 100 and set(results.values()) == {"PASSED"}


def test_a_hierarchy_with_regressors_is_one_batch(monkeypatch):
    model, calls, fit = LEVEL + jssm.Regression("price"), [], jssm.fit
    expected = fit(model, VALUES[:, :30], exog={"price": PRICES[:, :30]})
    expected = expected.forecast(6, exog={"price": PRICES[:, 30:]})
    monkeypatch.setattr(jssm, "fit", lambda *a, **k: calls.append(a) or fit(*a, **k))
    forecaster = Forecaster(model).fit(Y[PAST], X[PAST])
    asked = INDEX.get_level_values("month").isin(MONTHS[[31, 35]])
    found = forecaster.predict([2, 6], X[asked])
    assert len(calls) == 1 and found.index.equals(INDEX[asked])
    np.testing.assert_allclose(found["sold"], expected.mean[:, [1, 5]].ravel())
    ends = forecaster.predict_interval([2, 6], X[asked], 0.8)["sold", 0.8]
    np.testing.assert_allclose(ends["upper"], expected.interval(0.8)[1][:, [1, 5]].ravel())
    with pytest.raises(ValueError, match="X must hold the regressors"):
        forecaster.predict([1])


def test_columns_and_instances_of_unequal_length_keep_their_own_forecasts():
    y = Y.assign(returned=lambda y: -2 * y["sold"]).iloc[:-5]
    forecaster = Forecaster(LEVEL).fit(y)
    found, alone = forecaster.predict([1]), jssm.fit(LEVEL, VALUES[3, :31]).forecast(6).mean
    assert found.index[0][2] == MONTHS[-1] + 1 and found.index[3] == ("s", 3, MONTHS[31])
    np.testing.assert_allclose(found.iloc[3], [alone[0], -2 * alone[0]], rtol=1e-6)
    dated = forecaster.predict(ForecastingHorizon(MONTHS[-1:] + 1, is_relative=False))
    assert set(dated.index.get_level_values("month")) == {MONTHS[-1] + 1}
    np.testing.assert_allclose(dated["sold"].iloc[3], alone[5], rtol=1e-6)


@pytest.mark.parametrize("refit", [False, True])
def test_update(refit):
    forecaster = Forecaster(LEVEL).fit(Y[PAST]).update(Y[~PAST], update_params=refit)
    fit = (
        jssm.fit(LEVEL, VALUES) if refit else jssm.fit(LEVEL, VALUES[:, :30]).update(VALUES[:, 30:])
    )
    np.testing.assert_allclose(forecaster.predict([1])["sold"], fit.forecast(1).mean[:, 0])


def test_with_no_model_it_is_auto_with_the_seasons_of_the_dates():
    forecaster = Forecaster().fit(Y)
    assert (
        forecaster.fit_.periods == (12,) and forecaster.status_.loc[("s", 3), "sold"] == "converged"
    )
    found = forecaster.predict_quantiles([1, 2], alpha=list(np.array([0.5, 0.9])))
    np.testing.assert_allclose(found.iloc[:, 0], jssm.auto(VALUES, 12).forecast(2).median.ravel())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "auto"}, "a model of one output"),
        ({"model": jssm.VAR(2, 1)}, "a model of one output"),
        ({"model": LEVEL, "period": 12}, "without a model"),
        ({"transform": "log"}, "needs a model"),
    ],
)
def test_what_it_cannot_do_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Forecaster(**arguments).fit(Y)
