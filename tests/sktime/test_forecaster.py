import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.naive import NaiveForecaster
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


SEASONAL = jssm.Level(0.5) + jssm.Seasonal(3, var=0.1) + jssm.Noise(1)
DAYS = pd.date_range("2020-02-26", periods=36)
TIMES = {
    "range": pd.RangeIndex(5, 41),
    "range with a step": pd.RangeIndex(4, 112, 3),
    "integers like months": pd.Index(202001 + np.arange(36)),
    "quarters": pd.period_range("2020Q2", periods=36, freq="Q-NOV"),
    "two months": pd.period_range("2020-01", periods=36, freq="2M"),
    "weeks": pd.period_range("2020-01", periods=36, freq="W"),
    "days": DAYS,
    "days without freq": pd.DatetimeIndex(DAYS.to_numpy("M8[s]")),
    "local days": DAYS.tz_localize("Europe/Berlin"),
    "local hours": pd.date_range("2020-03-27 18:00", periods=36, freq="h", tz="Europe/Berlin"),
    "month ends": pd.date_range("2020-01-01", periods=36, freq="ME"),
    "business days": pd.date_range("2020-01-01", periods=36, freq="B"),
    "nanoseconds": pd.date_range("2020-01-01", periods=36, freq="10ns", unit="ns"),
}


def panel(times, lengths=(32, 29)):
    """Unsorted instances of unequal ends, whose index has lost any frequency."""
    parts = [
        pd.DataFrame({"shop": shop, "time": times[:length], "sold": VALUES[i, :length]})
        for i, (shop, length) in enumerate(zip("ba", lengths, strict=True))
    ]
    return pd.concat(parts).set_index(["shop", "time"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", TIMES)
def test_it_has_the_index_of_the_naive_forecaster_and_the_values_of_fit(name):
    times, fit = TIMES[name], jssm.fit(SEASONAL, [VALUES[0, :32], VALUES[1, :29]])
    ahead, fitted = fit.forecast(7).mean, fit.fitted().mean
    absolute = ForecastingHorizon(times[[30, 35]], is_relative=False)
    then = np.array([fitted[0, 30], ahead[0, 3], *ahead[1, [1, 6]]])
    for y in (pd.Series(VALUES[0, :32], times[:32]), panel(times)):
        ours = Forecaster(SEASONAL).fit(y)
        found = ours.predict([1, 3])
        assert found.index.equals(NaiveForecaster().fit(y).predict([1, 3]).index)
        np.testing.assert_allclose(np.ravel(found), ahead[:, [0, 2]].ravel()[: len(found)])
        found = ours.predict(absolute)
        assert found.index.get_level_values(-1)[-2:].equals(times[[30, 35]])
        np.testing.assert_allclose(np.ravel(found), then[: len(found)])
    np.testing.assert_allclose(ours.predict([-1, 0]).iloc[2:, 0], fitted[1, 27:29])


@pytest.mark.parametrize("name", ["range with a step", "quarters", "days", "local hours"])
def test_an_absent_time_is_a_missing_step(name):
    times, absent = TIMES[name], [4, 5, 30]
    y = pd.Series(VALUES[0, :32], times[:32]).drop(times[absent])
    found = Forecaster(SEASONAL).fit(y).predict(ForecastingHorizon(times[32:34], is_relative=False))
    values = np.where(np.isin(range(32), absent), np.nan, VALUES[0, :32])
    np.testing.assert_allclose(found, jssm.fit(SEASONAL, values).forecast(2).mean)


def test_missing_values_at_either_end_keep_their_steps():
    y = pd.DataFrame({"a": VALUES[0], "b": VALUES[1]}, DAYS)
    y.iloc[:2, 0] = y.iloc[-2:, 1] = np.nan
    found = Forecaster(SEASONAL).fit(y).predict([1, 2])
    np.testing.assert_allclose(found.T, jssm.fit(SEASONAL, y.T.to_numpy()).forecast(2).mean)


@pytest.mark.parametrize("times", [DAYS, DAYS.to_period()])
def test_an_intervention_may_have_a_date(times):
    forecaster = Forecaster(SEASONAL + jssm.Intervention("2020-03-10", "slope")).fit(panel(times))
    expected = jssm.fit(SEASONAL + jssm.Intervention(14, "slope"), VALUES[1, :29]).forecast(2)
    np.testing.assert_allclose(forecaster.predict([1, 2]).loc["a", "sold"], expected.mean)


@pytest.mark.parametrize("refit", [False, True])
def test_columns_levels_and_instances_are_matched_by_name(refit):
    model = LEVEL + jssm.Regression("price", "tax")
    y, x = Y.assign(returned=lambda y: 9 - 2 * y["sold"]), X.assign(tax=NOISE.ravel())
    time = INDEX.get_level_values("month")
    new, future = ~PAST & (time < MONTHS[34]), time >= MONTHS[34]

    def shuffled(table):
        return table.iloc[:, ::-1].swaplevel(0, 1).sort_index()

    def predictions(arranged):
        forecaster = Forecaster(model).fit(y[PAST], x[PAST])
        forecaster.update(arranged(y[new]), arranged(x[new]), update_params=refit)
        methods = forecaster.predict, forecaster.predict_var, forecaster.predict_interval
        return [method([1, 2], arranged(x[future])) for method in methods]

    for found, expected in zip(predictions(shuffled), predictions(lambda x: x), strict=True):
        pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(ValueError, match=r"y must have the columns \['sold', 'returned'\]"):
        Forecaster(LEVEL).fit(y[PAST]).update(y[new].rename(columns={"sold": "other"}))


@pytest.mark.parametrize("refit", [False, True])
def test_an_update_that_overlaps_revises_the_past(refit):
    y = pd.Series(VALUES[0], DAYS)
    revised = y.copy()
    revised.iloc[26] += 5
    forecaster = Forecaster(LEVEL).fit(y[:30])
    forecaster.update(revised[25:].mask(DAYS[25:] == DAYS[28]), update_params=refit)
    fixed = None if refit else jssm.fit(LEVEL, VALUES[0, :30]).params
    expected = jssm.fit(LEVEL, revised.to_numpy(), fixed=fixed).forecast(1).mean
    np.testing.assert_allclose(forecaster.predict([1]), expected)


def test_an_update_that_ends_early_moves_the_cutoff_and_loses_nothing():
    y, params = pd.Series(VALUES[0], DAYS), jssm.fit(LEVEL, VALUES[0, :30]).params
    forecaster = Forecaster(LEVEL).fit(y[:30])
    for first, end in ((15, 20), (30, 36)):
        found = forecaster.update(y[first:end], update_params=False).predict([1])
        assert found.index[0] == DAYS[end - 1] + pd.Timedelta(days=1)
        np.testing.assert_allclose(found, jssm.fit(LEVEL, y[:end], fixed=params).forecast(1).mean)


def test_times_that_have_no_step_are_refused():
    forecaster = Forecaster(LEVEL).fit(pd.Series(VALUES[0], DAYS))
    noon = pd.DatetimeIndex(["2020-05-01 12:00"])
    with pytest.raises(ValueError, match="lies between the steps of y"):
        forecaster.predict(ForecastingHorizon(noon, is_relative=False))
    with pytest.raises(TypeError, match="must be dates without a time zone"):
        forecaster.predict(ForecastingHorizon([40], is_relative=False))
    scattered = DAYS + pd.to_timedelta(np.random.default_rng(0).integers(80_000, size=36), "s")
    with pytest.raises(ValueError, match="no regular grid"):
        Forecaster(LEVEL).fit(pd.Series(VALUES[0], scattered))


@pytest.mark.parametrize("future", [[72, 74], [71, 72]])
def test_regressors_follow_the_step_of_the_data_or_the_count_of_sktime(future):
    model, times = SEASONAL + jssm.Regression("x"), pd.RangeIndex(0, 72, 2)
    forecaster = Forecaster(model).fit(
        pd.Series(VALUES[0], times), pd.DataFrame({"x": NOISE[0]}, times)
    )
    expected = jssm.fit(model, VALUES[0], exog={"x": NOISE[0]}).forecast(1, exog={"x": [3]})
    found = forecaster.predict([1], pd.DataFrame({"x": [3.0, 9.0]}, future))
    np.testing.assert_allclose(found, expected.mean)


PACKED = {
    "months": pd.date_range("2018-05", periods=36, freq="MS").strftime("%Y%m"),
    "quarters": pd.period_range("2010Q1", periods=36, freq="Q").strftime("%Y%q"),
    "weeks": pd.date_range("2020-05-25", periods=36, freq="W-MON").strftime("%G%V"),
    "business days": pd.date_range("2020-02-17", periods=36, freq="B").strftime("%Y%m%d"),
    "hours": pd.date_range("2020-01-30 16:00", periods=36, freq="h").strftime("%Y%m%d%H"),
}


@pytest.mark.parametrize("name", PACKED)
def test_whole_numbers_that_are_dates_have_no_gaps(name):
    times = PACKED[name].astype(int)
    y, X = pd.Series(VALUES[0, :36], times), pd.DataFrame({"x": VALUES[1, :36]}, times)
    model, x = SEASONAL + jssm.Regression("x"), X["x"].to_numpy()
    fit = jssm.fit(model, VALUES[0, :32], exog={"x": x[:32]})
    expected = fit.forecast(4, exog={"x": x[32:]}).mean

    ours = Forecaster(model).fit(y.iloc[:28], X.iloc[:28])
    ours.update(y.iloc[28:32], X.iloc[28:32], update_params=False)
    found = ours.predict(ForecastingHorizon(times[32:], is_relative=False), X.iloc[32:])
    assert found.index.equals(times[32:])
    np.testing.assert_allclose(found, expected)
    found = ours.predict([1, 2, 3, 4], X.iloc[32:])
    assert found.index.tolist() == (times[31] + np.arange(1, 5)).tolist()
    np.testing.assert_allclose(found, expected)
    counted = ours.predict(ForecastingHorizon(found.index, is_relative=False), X.iloc[32:])
    pd.testing.assert_series_equal(counted, found)


def test_an_update_at_a_number_that_is_no_date_is_refused():
    ours = Forecaster(SEASONAL).fit(pd.Series(VALUES[0, :32], PACKED["months"].astype(int)[:32]))
    with pytest.raises(ValueError, match="202013 of y is not a date"):
        ours.update(pd.Series([1.0], [202013]))
