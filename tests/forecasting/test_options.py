"""Each argument of the forecasters and their judges works, or is refused."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

import jssm

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 80))
Y = 50 + 10 * X + lfilter([1], [1, -0.7], NOISE)
DAYS = pd.date_range("2023-10-15", periods=80)
TABLE = pd.DataFrame({"ds": DAYS, "y": Y, "x": X})
REGRESSION = jssm.Level() + jssm.Regression("x") + jssm.Noise()


def test_auto_arima_with_regressors_agrees_with_statsmodels():
    fit = jssm.auto_arima([Y, 10 * X + (0.5 + NOISE).cumsum(), 10 * X + 3], exog={"x": X})
    forecast = fit.forecast(3, exog={"x": X[:3]})
    assert fit.chosen[0] == "ARIMA((1, 0, 0), constant=True) + Regression('x')"
    theirs = ARIMA(Y, X, (1, 0, 0)).fit().get_forecast(3, exog=X[:3])
    # The effect is diffuse here and a parameter there, which moves the estimates by about 1 / n.
    np.testing.assert_allclose(forecast.mean[0], theirs.predicted_mean, atol=3 / len(Y))
    np.testing.assert_allclose(forecast.std[0], theirs.se_mean, rtol=0.03)
    assert fit.best(1).model.components[0].order[1] == 1
    np.testing.assert_allclose(forecast.mean[2], 10 * X[:3] + 3)


@pytest.mark.parametrize("name", ["auto", "auto_arima"])
def test_a_backtest_gives_each_forecast_its_regressors(name):
    fit = getattr(jssm, name)(Y[:-6], 1, exog={"x": X[:-6]})
    errors = np.abs(fit.forecast(6, exog={"x": X[-6:]}).mean - Y[-6:])
    mase = errors.mean() / np.abs(np.diff(Y[:-6])).mean()
    for y, exog in ((Y, {"x": X}), (TABLE, "x"), (TABLE[["ds", "y"]], TABLE[["ds", "x"]])):
        assert jssm.backtest(name, y, 6, period=1, exog=exog).mase == pytest.approx(mase)
    assert mase < 0.2


def test_a_backtest_of_auto_arima_takes_holidays_beside_categories():
    holidays = pytest.importorskip("holidays")
    off, kind = (
        np.isin(DAYS.date, list(holidays.US(years=[2023, 2024]))),
        RNG.choice(["a", "b"], 80),
    )
    table = pd.DataFrame(
        {"ds": DAYS, "y": 99 + NOISE - 30 * off + 20 * (kind == "b"), "kind": kind}
    )
    found = jssm.backtest("auto_arima", table, 10, period=1, exog="kind", holidays="US")
    rows = found.forecast_table()
    assert off[-10:].sum() == 2 and (rows["y"] - rows["forecast"]).abs().max() < 4


def test_a_backtest_of_a_model_takes_the_names_of_its_columns():
    named, plain = (jssm.backtest(REGRESSION, TABLE, 6, exog=exog) for exog in (["x"], None))
    assert named.mase == plain.mase < 0.2


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("auto", {"relative_var": 1 + X**2}, "no relative_var"),
        ("auto", {"transform": "log"}, "no transform"),
        ("auto", {"times": np.cumsum(X**2), "period": 4}, "period=4"),
        ("auto_arima", {"chains": 2}, "no chains"),
        ("auto_arima", {"times": np.cumsum(X**2)}, "uneven"),
        (jssm.Level(), {"exog": {"x": X}}, "no regressor"),
        (jssm.Level(), {"holidays": "US"}, "holidays"),
    ],
)
def test_a_backtest_refuses_what_its_forecaster_cannot_use(model, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jssm.backtest(model, horizon=6, **{"y": Y} | options)


def test_tune_reads_named_columns_and_checks_its_setup():
    table = TABLE.rename(columns={"ds": "when", "y": "sold"}).assign(stock=1.0)
    options = {"horizon": 6, "steps": 0, "time_col": "when", "target_col": "sold"}
    with pytest.raises(ValueError, match=r"setup must return .*got \['start'\]"):
        jssm.tune(REGRESSION, table, lambda h: {"start": h}, 0.0, **options)
    model, options = jssm.Level() + jssm.Noise(), options | {"exog": "x"}
    tuned = jssm.tune(model, table, lambda h: {"fixed": {"noise.var": jnp.exp(h)}}, 0.0, **options)
    fit = jssm.fit(REGRESSION, Y[:-6], exog={"x": X[:-6]}, fixed={"noise.var": 1.0})
    forecast, unit = fit.forecast(6, exog={"x": X[-6:]}), np.diff(Y[:-6]).std()
    squares = ((Y[-6:] - forecast.mean) / forecast.std) ** 2
    expected = np.mean(squares + np.log(2 * np.pi * (forecast.std / unit) ** 2)) / 2
    assert tuned.losses[0] == pytest.approx(expected, rel=1e-4)


def test_regressors_that_have_no_effect_are_named(caplog):
    jssm.backtest(REGRESSION, Y, 6, exog={"x": X, "z": X})
    assert "['z'], which the model does not use" in caplog.text
    jssm.backtest(REGRESSION + jssm.Regression("z", name="z"), TABLE, 6, exog={"x": Y, "z": NOISE})
    assert "['x'], but the table's own" in caplog.text


def test_the_command_gives_auto_arima_its_regressors(run):
    TABLE[:-2].to_csv("past.csv", index=False)
    TABLE[-2:].to_csv("future.csv", index=False)
    code, out, _ = run("forecast past.csv -m auto_arima --period 1 --exog x --future future.csv")
    found = pd.read_csv(io.StringIO(out))["forecast"]
    assert code == 0 and np.abs(found - Y[-2:]).max() < 4
