import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jssm
from tests.judge import assert_close

RNG, DAYS = np.random.default_rng(0), pd.date_range("2022-01-01", periods=34)
X, WEATHER = RNG.normal(size=34), np.resize(["sun", "rain", "snow", "sun", "rain"], 34)
Y = RNG.normal(size=(2, 34)).cumsum(1) + 3 * X + 5 * (WEATHER == "snow")
SHARED = pd.DataFrame({"ds": DAYS, "x": X, "weather": WEATHER})
TABLE = pd.concat(
    [SHARED.assign(id=name, y=y) for name, y in zip("ab", Y, strict=True)], ignore_index=True
)
PAST, FUTURE = TABLE[TABLE.ds < DAYS[30]], TABLE[TABLE.ds >= DAYS[30]].drop(columns="y")


def model(*names):
    return jssm.Level(1) + jssm.Regression(*names) + jssm.Noise(1)


def by_arrays(y=Y, **columns):
    fit = jssm.fit(model(*columns), y[:, :30], exog={k: x[:30] for k, x in columns.items()})
    return fit.forecast(4, exog={k: x[30:] for k, x in columns.items()}).mean


@pytest.mark.parametrize(
    "change", [lambda x: x, lambda x: x.astype({"weather": "category"}), pl.from_pandas]
)
def test_text_and_categories_become_indicators(change, tmp_path):
    expected = by_arrays(snow=WEATHER == "snow", sun=WEATHER == "sun")
    jssm.fit(model("weather"), change(PAST)).save(tmp_path / "fit")
    fit = jssm.load(tmp_path / "fit")
    assert list(fit.coefficients) == ["weather=snow", "weather=sun"]
    assert_close(fit.forecast(exog=change(FUTURE)).mean, expected)
    assert_close(fit.forecast(4, exog={"weather": WEATHER[30:]}).mean, expected)
    assert_close(by_arrays(weather=WEATHER), expected)
    assert_close(jssm.fit(fit.model, change(PAST)).forecast(exog=change(FUTURE)).mean, expected)
    assert jssm.backtest(model("weather"), change(TABLE), 4).scored.tolist() == [4, 4]
    with pytest.raises(ValueError, match=r"level 'hail', but the fit knows only \['rain'"):
        fit.forecast(1, exog={"weather": ["hail"]})


def test_with_no_level_every_category_has_its_mean():
    fit = jssm.fit(jssm.Regression("weather") + jssm.Noise(), TABLE[:34]).select("a")
    assert_close(
        np.array([x.mean for x in fit.coefficients.values()]),
        TABLE[:34].groupby("weather")["y"].mean().to_numpy(),
    )


@pytest.mark.parametrize("words", [(False, True), ("no", "Yes"), ("FALSE", "TRUE")])
def test_flags_are_zero_and_one(words):
    table = TABLE.assign(x=pd.Series([words[int(x > 0)] for x in TABLE.x], dtype=object))
    fit = jssm.fit(model("x"), table[table.ds < DAYS[30]])
    assert_close(fit.forecast(4, exog=table).mean, by_arrays(x=X > 0))


@pytest.mark.parametrize(
    "exog",
    [
        SHARED[::-1],
        SHARED.set_index("ds")["x"][30:],
        {"x": SHARED.set_index("ds")["x"][::-1]},
        pd.concat([FUTURE, FUTURE[:4].assign(id="other")]),
        SHARED[["x"]][30:],
    ],
    ids=["shared", "series", "dict", "other ids", "no times"],
)
def test_future_values_are_matched_by_date(exog):
    assert_close(jssm.fit(model("x"), PAST).forecast(4, exog=exog).mean, by_arrays(x=X))


def test_one_table_serves_the_fit_and_series_that_end_apart():
    fit = jssm.fit(model("x"), PAST[["id", "ds", "y"]][:-2], exog=SHARED)
    alone = jssm.fit(model("x"), Y[1, :28], exog={"x": X[:28]}).forecast(4, exog={"x": X[28:32]})
    assert_close(fit.forecast(4, exog=SHARED).mean, np.stack([by_arrays(x=X)[0], alone.mean]))
    with pytest.raises(ValueError, match=r"no row.*step 7 of 7"):
        fit.forecast(7, exog=SHARED)


def test_a_missing_regressor_makes_its_step_missing_in_that_series_alone(caplog):
    holes, y = TABLE.assign(x=TABLE.x.mask(TABLE.index.isin([34, 40, 66]))), Y.copy()
    y[1, [0, 6]] = np.nan
    fit, expected = jssm.fit(model("x"), holes[holes.ds < DAYS[30]]), by_arrays(y, x=X)
    expected[1, 2] = np.nan
    assert_close(fit.forecast(4, exog=holes).mean, expected)
    assert (
        np.isnan(fit.sample_paths(4, 2, exog=holes)[:, 0]).tolist() == np.isnan(expected).tolist()
    )
    assert (
        "2 value(s) count as missing" in caplog.text and "1 forecast(s) are missing" in caplog.text
    )
    other = holes.assign(x=holes.x.mask(holes.id == "a", 1000.0))
    np.testing.assert_array_equal(
        jssm.fit(model("x"), other[other.ds < DAYS[30]]).impute().mean[1], fit.impute().mean[1]
    )


@pytest.mark.parametrize("kind", ["step", "pulse", "slope"])
@pytest.mark.parametrize("at", ["2022-01-12", datetime.date(2022, 1, 12), DAYS[11]])
def test_an_intervention_at_a_date_falls_on_each_series_own_step(kind, at, tmp_path):
    def changed(at):
        return jssm.Level(1) + jssm.Intervention(at, kind) + jssm.Noise(1)

    jssm.fit(changed(at), PAST[5:]).save(tmp_path / "fit")
    found = jssm.load(tmp_path / "fit").update(TABLE[TABLE.ds == DAYS[30]]).forecast(3).mean
    expected = [
        jssm.fit(changed(12 - k), y[k:31]).forecast(3).mean for k, y in zip((5, 0), Y, strict=True)
    ]
    assert_close(found, np.stack(expected))
    with pytest.raises(ValueError, match="date 2022-01-12, but the data have no dates"):
        jssm.fit(changed(at), Y)


@pytest.mark.parametrize("forecaster", ["fit", "auto_arima"])
@pytest.mark.parametrize("cause", ["division", "single precision"])
def test_a_price_that_wavers_by_rounding_is_constant(forecaster, cause):
    units = np.random.default_rng(0).poisson(40, 80) * 1.0
    wavering = np.round(units * 4.99, 2) / units
    if cause == "single precision":
        wavering = np.where(np.arange(80) % 3, np.float64(np.float32(4.99)), 4.99)
    assert np.ptp(wavering[:60]) > 0 and np.ptp(wavering[60:]) > 0
    model = jssm.ARIMA((1, 0, 0), constant=True) + jssm.Regression("price")

    def forecast(price):
        price = np.r_[np.nan, price[1:]]
        past = {"y": units[:60], "exog": {"price": price[:60]}}
        fit = jssm.fit(model, **past) if forecaster == "fit" else jssm.auto_arima(**past)
        fit = fit.update(units[60:], exog={"price": price[60:]})
        return fit.forecast(21, exog={"price": np.r_[price[60:], 4.49]})

    found, expected = forecast(wavering), forecast(np.full(80, 4.99))
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-6)
    np.testing.assert_allclose(found.std, expected.std, rtol=1e-6)


@pytest.mark.parametrize(("level", "step"), [(1e8, 1), (1e6, 0.01), (2.0**40, 1), (4.99, 1e-12)])
def test_a_real_change_far_from_zero_is_kept(level, step):
    x = level + step * np.array([[0, 1, 0], [1, 0, 1]])
    fit = jssm.fit(jssm.Regression("x") + jssm.Noise(1), np.ones((2, 3)), exog={"x": x})
    np.testing.assert_array_equal(fit.history.whole.columns.exog["x"], x.ravel())
