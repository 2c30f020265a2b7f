"""A forecast as a sum of parts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jssm
from tests.combinations.cases import LEVEL

RNG = np.random.default_rng(0)
STEPS, AHEAD = 280, 14
WEEK = np.array([-6.0, -4, -2, 0, 2, 4, 6])


def shop(name, multiplies=False, days=STEPS + AHEAD):
    """The shop sells 100, less 5 for each unit of price over 10, and 20 more on offer."""
    table = pd.DataFrame({"shop": name, "ds": pd.date_range("2023-04-03", periods=days)})
    table["price"], table["offer"] = RNG.uniform(9, 11, days), 1.0 * (np.arange(days) % 5 == 0)
    parts = -5 * (table["price"] - 10) + 20 * table["offer"] + np.resize(WEEK, days)
    noise = RNG.normal(size=days)
    table["y"] = 100 * np.exp((parts + noise) / 100) if multiplies else 100 + parts + noise
    return table


TABLE = pd.concat([shop("=a"), shop("b")])
IS_PAST = TABLE["ds"] < TABLE["ds"].iloc[STEPS]
PAST, FUTURE = TABLE[IS_PAST], TABLE[~IS_PAST].drop(columns="y")
MODEL = LEVEL + jssm.Seasonal(7) + jssm.Regression("price", "offer")


def assert_adds_up(table):
    numbers = table.select_dtypes(float)
    assert_allclose(numbers.drop(columns="forecast").sum(axis=1), numbers["forecast"], 1e-10)


@pytest.mark.parametrize("backend", ["native", "scan"])
def test_the_parts_are_the_components_given_the_past(backend):
    with jssm.backend(backend):
        fit = jssm.fit(MODEL, PAST)
        table = fit.explain(AHEAD, exog=FUTURE)
    assert list(table) == ["shop", "ds", "forecast", "level", "seasonal", "price", "offer"]
    assert_allclose(table["forecast"], fit.forecast(exog=FUTURE).mean.ravel())
    # The smoother gives the same, by another road, once the future is a gap in the data.
    smoothed = fit.update(FUTURE.assign(y=np.nan)).components()
    for name in ("level", "seasonal"):
        assert_allclose(table[name], smoothed[name].mean[:, STEPS:].ravel(), 1e-7, 1e-9)
    for name in ("price", "offer"):
        assert_allclose(table[name], np.repeat(fit.coefficients[name].mean, AHEAD) * FUTURE[name])


def test_a_baseline_moves_a_regressor_s_part_into_the_level():
    fit = jssm.fit(MODEL, PAST)
    effect, averages = fit.coefficients["price"].mean, PAST.groupby("shop")["price"].mean()
    for given, values in [(10, [10, 10]), ([9, 11], [9, 11]), ("average", averages.to_numpy())]:
        table = fit.explain(exog=FUTURE, baseline={"price": given})
        expected = np.repeat(effect, AHEAD) * (FUTURE["price"] - np.repeat(values, AHEAD))
        assert_allclose(table["price"], expected)
        assert_adds_up(table)


def test_under_logs_the_parts_share_the_difference_by_the_logarithmic_mean():
    table = shop("a", multiplies=True)
    past, future = table[:STEPS], table[STEPS:]
    fit = jssm.fit(MODEL, past, transform="log")
    found = fit.explain(exog=future)
    assert_adds_up(found)
    level, forecast = found["level"], found["forecast"]
    logarithmic_mean = (forecast - level) / np.log(forecast / level)
    in_logs = fit.coefficients["price"].mean * (future["price"] - past["price"].mean())
    assert_allclose(found["price"], logarithmic_mean * in_logs.to_numpy(), 1e-6)
    assert_allclose(level, 100, 0.01)
    assert_allclose(found["offer"], 22 * future["offer"], 0.06)


def test_a_rate_s_parts_grow_with_the_exposure():
    hours, offer = RNG.uniform(5, 10, 300), 1.0 * (np.arange(300) % 3 == 0)
    y = RNG.poisson(20 * hours * 1.5**offer)
    model = jssm.Level(0) + jssm.Regression("offer") + jssm.Poisson(exposure="hours")
    fit = jssm.fit(model, y, exog={"hours": hours, "offer": offer})
    table = fit.explain(3, exog={"hours": [1, 1, 2], "offer": [0, 1, 1]})
    assert_allclose(table[["level", "offer"]], [[20, 0], [20, 10], [40, 20]], 0.05)


@pytest.mark.parametrize(
    ("model", "period"),
    [
        (jssm.ARIMA((0, 1, 1), (0, 1, 1, 7)), 7),
        (jssm.ARIMA((1, 0, 0), (0, 1, 1, 4), constant=True), 4),
        (jssm.ETS(trend="additive", period=4), 4),
    ],
    ids=str,
)
@pytest.mark.parametrize("steps", [1, 20])
def test_a_season_within_a_level_gets_its_own_part(model, period, steps):
    time, season = np.arange(STEPS + steps), WEEK[:period] - WEEK[:period].mean()
    y = 50 + 0.5 * time + np.resize(season, len(time)) + 0.1 * RNG.normal(size=len(time))
    table = jssm.fit(model, y[:STEPS]).explain(steps)
    assert_allclose(table[model.name], 50 + 0.5 * time[STEPS:], atol=0.2)
    assert_allclose(table[f"{model.name}_season"], np.resize(season, steps), atol=0.1)


def test_a_regressor_beside_a_mean_is_measured_from_zero():
    fit = jssm.fit(jssm.ARIMA((1, 0, 0), constant=True), PAST, exog=["price", "offer"])
    table = fit.explain(exog=FUTURE)
    assert_allclose(
        table["price"], np.repeat(fit.coefficients["price"].mean, AHEAD) * FUTURE["price"]
    )
    assert_allclose(table["arima"][AHEAD - 1], fit.params["arima.mean"][0], 1e-3)


def test_a_regressor_that_never_varied_explains_nothing():
    fit = jssm.fit(MODEL, PAST.assign(price=5.0))
    table = fit.explain(exog=FUTURE.assign(price=5.0))
    assert not table["price"].any()
    assert_allclose(table["level"], 100, 0.02)


def test_categories_interventions_and_clashing_names_keep_their_columns():
    def described(table):
        return table.assign(level=table["price"], sky=np.resize(["sun", "rain", "fog"], len(table)))

    model = LEVEL + jssm.Regression("level", "sky") + jssm.Intervention("2023-06-01", name="move")
    table = jssm.fit(model, described(PAST)).explain(exog=described(FUTURE))
    assert list(table)[2:] == ["forecast", "level_part", "level", "sky", "move"]
    assert table["sky"][:AHEAD].nunique() == 3
    assert_adds_up(table)


@pytest.mark.parametrize("multiplies", [False, True])
@pytest.mark.parametrize("forecaster", [jssm.auto, jssm.auto_arima])
def test_an_automatic_forecast_has_the_true_parts(forecaster, multiplies, tmp_path):
    table = shop("a", multiplies)
    past, future = table[:STEPS], table[STEPS:].reset_index()
    forecaster(past, 7, exog=["price", "offer"]).save(path := tmp_path / "fit.jssm")
    found = jssm.load(path).explain(exog=future)
    assert list(found)[2:] == ["forecast", "level", "season_7", "price", "offer", "events"]
    assert_adds_up(found)
    assert_allclose(found["level"], 100, 0.015)
    assert_allclose(found["season_7"], np.resize(WEEK, AHEAD), atol=1.2)
    assert_allclose(found["price"], -5 * (future["price"] - 10), atol=1)
    assert_allclose(found["offer"], (22 if multiplies else 20) * future["offer"], 0.07)


def test_holidays_and_outages_have_parts_of_their_own():
    table = shop("a", days=1000).set_index("ds")
    is_holiday = table.index.strftime("%m-%d").isin(["07-04", "12-25", "01-01"])
    table["y"] += 40 * is_holiday + 5 * (table["price"] - 10) - 20 * table["offer"]
    table.loc[table.index[[500, 501, 700, 701, 702, 850, 851]], "y"] = 0
    found = jssm.auto(table["y"][:"2025-12-20"], holidays="US").explain(7).set_index("ds")
    assert found["holidays"]["2025-12-25"] == pytest.approx(40, abs=6)
    assert not found["holidays"].drop("2025-12-25").any()
    assert (found["events"] < -0.2).all()
    assert_adds_up(found)


@pytest.mark.parametrize("fitted", [lambda y: jssm.fit(LEVEL + jssm.Seasonal(2), y), jssm.auto])
def test_a_failed_series_has_no_parts(fitted):
    table = fitted([[], PAST["y"][:40], [3.0] * 9]).explain(2)
    assert table.iloc[:2, 2:].isna().all(axis=None)
    assert_adds_up(table[2:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exog": FUTURE.drop(columns="offer")}, "'offer' is not one of the columns"),
        ({"baseline": {"prize": 1}}, r"the regressors are \['price', 'offer'\]"),
        ({"baseline": {"price": "mean"}}, "average"),
        ({"baseline": {"price": [1, 2, 3]}}, "one for each of the 2 series"),
        ({"baseline": {"price": np.nan}}, "finite"),
        ({"baseline": 3}, "must be a dict"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(jssm.InputError, match=message):
        jssm.fit(MODEL, PAST).explain(AHEAD, **{"exog": FUTURE} | options)


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_baselines_with_labels_go_by_id(form):
    fit = jssm.fit(MODEL, PAST)
    found = fit.explain(exog=FUTURE, baseline={"price": form({"b": 11.0, "=a": 9.0, "c": 1.0})})
    assert found.equals(fit.explain(exog=FUTURE, baseline={"price": [9.0, 11.0]}))
    with pytest.raises(jssm.InputError, match="no value for the series '=a'"):
        fit.explain(exog=FUTURE, baseline={"price": form({"b": 11.0, "c": 1.0})})
