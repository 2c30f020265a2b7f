"""New values beside what was expected, and the events of the past."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jssm
from jssm.results import tables
from tests.combinations.cases import LEVEL

RNG = np.random.default_rng(0)
RESULTS = ["expected", "lower", "upper", "score"]
FORECASTERS = {
    "fit": lambda y, **options: jssm.fit(LEVEL, y, **options),
    "logs": lambda y, **options: jssm.fit(LEVEL, y, transform="log1p", **options),
    "counts": lambda y, **options: jssm.fit(jssm.Level() + jssm.NegativeBinomial(), y, **options),
    "auto": lambda y, **options: jssm.auto(y, 1, **options),
}
EVERY_KIND = pytest.mark.parametrize("fitted", FORECASTERS.values(), ids=FORECASTERS)


def sales(series, steps, seed=0, drift=0.5):
    normal = np.random.default_rng(seed).normal
    return np.rint(
        400 + drift * normal(size=(series, steps)).cumsum(1) + 20 * normal(size=(series, steps))
    )


@EVERY_KIND
def test_each_new_value_meets_the_forecast_from_the_step_before(fitted, tmp_path):
    y = sales(3, 83)
    y[1, 81] = 3000
    fit = fitted(y[:, :80])
    fit.update(y[:, 80:]).save(path := tmp_path / "fit.jssm")
    table = jssm.load(path).update_table(level=0.8)
    assert list(table) == ["unique_id", "ds", "action", "y", *RESULTS, "alert"]
    assert_allclose(table["y"], y[:, 80:].ravel(), 0)
    for step in (80, 81):
        forecast, rows = fit.forecast(1), table[table["ds"] == step + 1]
        assert_allclose(
            rows[RESULTS[:3]].T, np.squeeze([forecast.mean, *forecast.interval(0.8)]), 1e-6
        )
        fit = fit.update(y[:, step])
    assert table["alert"][4] and table["score"].idxmax() == 4 and not table["alert"][:4].any()


def test_a_gaussian_score_is_the_standardised_error():
    y = sales(2, 61) * [[1], [1e6]]
    later = jssm.fit(LEVEL, y[:, :60]).update(y[:, 60])
    assert_allclose(later.update_table()["score"], later.residuals(standardised=True)[:, -1])


@EVERY_KIND
def test_false_alerts_come_at_the_stated_rate(fitted):
    """The estimates' errors add a little to the rate."""
    y = sales(300, 360, seed=1)
    table = fitted(y[:, :300]).update(y[:, 300:]).update_table()
    # auto allows for heavy tails, which these data lack, so it raises fewer.
    least = 0 if fitted is FORECASTERS["auto"] else 0.6
    assert least <= table["alert"].mean() / (2 * stats.norm.sf(3)) < 1.6
    assert table["score"].std() == pytest.approx(1, abs=0.05)
    assert table["y"].between(table["lower"], table["upper"]).mean() == pytest.approx(
        0.95, abs=0.02
    )


@pytest.mark.parametrize(
    "fitted", [jssm.auto, lambda y: jssm.fit(jssm.Level() + jssm.Poisson(), y)]
)
def test_sparse_counts_raise_no_more_false_alerts(fitted):
    y = np.random.default_rng(2).poisson(0.4, (200, 240))
    table = fitted(y[:, :200]).update(y[:, 200:]).update_table()
    assert table["alert"].mean() < 1.6 * 2 * stats.norm.sf(3)


def test_a_second_spike_does_not_make_itself_expected():
    y = sales(1, 151)[0]
    y[[70, 150]] = 2000
    assert jssm.auto(y[:150]).update(y[150:]).update_table()["score"][0] > 5


@pytest.mark.parametrize(
    ("model", "transform", "bad"), [(LEVEL, "log", 0), (jssm.Level() + jssm.Poisson(), None, -1)]
)
def test_a_value_that_the_model_cannot_take_is_an_alert(model, transform, bad):
    fit = jssm.fit(model, sales(1, 60)[0], transform=transform)
    table = fit.update([bad, 400]).update_table()
    assert table["alert"].tolist() == [True, False] and table["y"][0] == bad
    assert_allclose(table["expected"], fit.forecast(2).mean, 1e-6)


@pytest.mark.parametrize("fitted", [FORECASTERS["fit"], jssm.auto], ids=["fit", "auto"])
def test_any_move_of_a_constant_series_is_an_alert(fitted):
    table = fitted([[5.0] * 30] * 2).update([5.0, 6.0]).update_table()
    assert table["alert"].tolist() == [False, True]


@pytest.mark.parametrize("freq", [None, "uneven"])
def test_rows_of_every_action_find_their_own_steps(freq, monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK_VALUES", 50)
    table = pd.DataFrame({"shop": np.repeat(["a", "b"], 40), "day": np.tile(np.arange(1, 41), 2)})
    fit = jssm.fit(LEVEL, table.assign(sold=sales(1, 80)[0]), freq=freq, time_col="day")
    rows = [("b", 43, 400), ("a", 30, 900), ("b", 41, np.nan), ("a", 41, 400), ("c", 41, 7)]
    later = fit.update(pd.DataFrame(rows, columns=["shop", "day", "sold"]))
    found = later.update_table().merge(later.fitted_table(), on=["shop", "day"], how="left")
    assert_allclose(found["expected"], found["fitted"])
    assert found["sold_x"].isna().tolist() == [False, False, True, False, False]
    assert found["score"].isna().tolist() == [False, False, True, False, True]
    assert found["alert"][0] and found["action"][0] == "revised"


def test_several_outputs_and_clashing_names_keep_a_row_for_each_row():
    y = sales(2, 51).T
    table = jssm.fit(jssm.VAR(2), y[:50]).update(y[50:]).update_table()
    assert len(table) == 1 and table["y1"][0] == y[50, 1] and table["lower_y1"][0] < y[50, 1]
    rows = pd.DataFrame({"lower": "a", "t": range(51), "score": y[:, 0]})
    fit = jssm.fit(LEVEL, rows[:50], id_col="lower", time_col="t")
    names = "lower t action y expected lower_ upper score alert"
    assert " ".join(fit.update(rows[50:]).update_table(library="polars").columns) == names


# The events of the past


def troubled(steps=400):
    """Return a series with a spike, one with a shift, one with an outage, and one with nothing."""
    y = sales(4, steps, seed=3, drift=0.1)
    y[0, 250] += 300
    y[1, 300:] += 600
    y[2, 200:205] = 0
    return y


@pytest.mark.parametrize("name", ["fit", "auto"])
def test_planted_events_are_found_with_their_sizes(name, tmp_path):
    FORECASTERS[name](troubled()).save(path := tmp_path / "fit.jssm")
    table = jssm.load(path).events_table()
    assert list(table) == ["unique_id", "ds", "kind", "size", "score", "steps"]
    assert table[["unique_id", "ds", "kind", "steps"]].values.tolist() == [
        [0, 251, "spike", 1],
        [1, 301, "shift", 1],
        [2, 201, "outage", 5],
    ]
    assert_allclose(table["size"], [300, 600, -2000], 0.15)
    assert (table["score"] * np.sign(table["size"]) > 4).all()


@pytest.mark.parametrize("name", ["logs", "counts"])
def test_sizes_are_in_the_data_s_units(name):
    table = FORECASTERS[name](troubled()[:2]).events_table()
    strongest = table.loc[table["score"].abs().groupby(table["unique_id"]).idxmax()]
    assert strongest[["ds", "kind"]].values.tolist() == [[251, "spike"], [301, "shift"]]
    assert_allclose(strongest["size"], [300, 600], 0.2)


def test_auto_lists_what_it_cleaned_what_it_left_and_what_it_never_fitted():
    y = sales(1, 900, seed=4, drift=0.1)[0]
    y[[100, 700, 800]] = 400 + np.array([500, 3000, 115])
    y[50:53], y[750:] = 0, 5 * y[750:]
    fit = jssm.auto(y[:-1]).update(9 * y[-1:])
    table = fit.events_table()
    assert fit.best().lengths < 500
    assert table[["ds", "kind"]].values.tolist() == [
        *([51, "outage"], [101, "spike"], [701, "spike"], [751, "shift"], [801, "spike"]),
        [900, "spike"],
    ]
    assert_allclose(table["size"], [-1200, 500, 3000, 1600, 575, 16000], 0.3)
    assert fit.events_table(threshold=1e6)["ds"].tolist() == [51, 751, 900]


def test_closed_days_and_ordinary_sales_of_sparse_demand_are_no_events():
    closed_on_sundays = sales(1, 280)[0] * (np.arange(280) % 7 != 6)
    sparse = RNG.poisson(0.15, 280) * RNG.integers(1, 4, 280)
    with_order = RNG.poisson(0.8, 280)
    with_order[200] = 40
    table = jssm.auto([closed_on_sundays, sparse, with_order], 7).events_table(threshold=4.5)
    assert table[["unique_id", "ds", "kind"]].values.tolist() == [[2, 201, "spike"]]
    assert jssm.fit(LEVEL + jssm.Seasonal(7), closed_on_sundays).events_table(threshold=4.5).empty


@pytest.mark.parametrize("name", ["fit", "auto"])
def test_false_events_come_at_the_stated_rate(name):
    found = len(FORECASTERS[name](sales(1000, 300, seed=5, drift=5)).events_table())
    assert 0.3 < found / 300_000 / 1e-4 < 2


def test_a_change_of_slope_several_outputs_and_uneven_times():
    times = RNG.uniform(0.5, 1.5, 200).cumsum()
    bent = 3 * np.maximum(times - times[120], 0) + 0.3 * RNG.normal(size=200)
    table = jssm.fit(jssm.Trend(level_var=0) + jssm.Noise(), bent, times=times).events_table()
    assert table["kind"].tolist() == ["slope"] and abs(table["ds"][0] - times[120]) < 2
    table = jssm.fit(jssm.Multivariate(LEVEL, 2), troubled()[[2, 0]].T).events_table()
    assert table[["output", "kind"]].values.tolist() == [["y0", "outage"], ["y1", "spike"]]


@pytest.mark.parametrize("name", ["fit", "auto"])
def test_a_failed_series_is_pointed_out_and_an_empty_table_keeps_its_types(name, caplog):
    table = FORECASTERS[name]([[], [3.0] * 20, sales(1, 30)[0]]).events_table(library="polars")
    assert len(table) == 0 and "1 series could not be fitted" in caplog.text
    assert table.filter(table["kind"] == "spike", table["size"] > 0).is_empty()


def test_estimates_from_a_few_steps_do_not_make_events_of_the_later_ones():
    y = sales(200, 40, seed=3)
    assert len(jssm.auto(y[:, :10], 1).update(y[:, 10:]).events_table()) <= 4
