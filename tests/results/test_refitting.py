"""Fitting again from the estimates of an earlier fit."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jssm
from tests.combinations.cases import LEVEL

RNG = np.random.default_rng(0)
MODEL = jssm.Trend() + jssm.Seasonal(4) + jssm.Noise()


def values(count, steps):
    sizes = 10.0 ** RNG.uniform(-2, 2, (count, 1))
    walk = 0.5 * RNG.normal(size=(count, steps)).cumsum(1) + RNG.normal(size=(count, steps))
    return sizes * (50 + walk + np.resize([3, -1, 0, -2], steps))


def long_table(y, ids):
    days = pd.date_range("2024-01-01", periods=y.shape[1])
    table = pd.DataFrame({"code": np.repeat(ids, len(days)), "day": np.tile(days, len(y))})
    return table.assign(sold=y.ravel(), stock=RNG.normal(size=y.size))


COLUMNS = {"id_col": "code", "time_col": "day", "target_col": "sold"}
Y = values(40, 130)
TABLE = long_table(Y, [f"{i:03}" for i in range(40)])
EARLIER = TABLE[TABLE["day"] < "2024-05-01"]


def assert_at_the_same_optima(found, fresh):
    """New data can raise a second peak that a resumed search misses. That is rare, and slight."""
    shortfall = fresh.loglik - found.loglik
    assert found.converged.all() and (shortfall > 1e-4).sum() <= 1 and shortfall.max() < 0.05


@pytest.mark.parametrize("backend", ["native", "scan"])
def test_series_are_matched_by_id_and_reach_the_optima_of_a_fresh_fit_sooner(
    backend, tmp_path, caplog
):
    model = MODEL if backend == "native" else LEVEL
    today = TABLE[TABLE["code"] != "007"].sample(frac=1, random_state=0)
    with jssm.backend(backend):
        jssm.fit(model, EARLIER[EARLIER["code"] != "003"], **COLUMNS).save(tmp_path / "fit.jssm")
        found, fresh = (
            jssm.load(tmp_path / "fit.jssm").refit(today),
            jssm.fit(model, today, **COLUMNS),
        )
    assert "1 series ('007') are absent" in caplog.text and "('003') are new" in caplog.text
    assert_array_equal(found.ids, fresh.ids)
    assert_at_the_same_optima(found, fresh)
    assert found.iterations.sum() < 0.8 * fresh.iterations.sum()
    assert found.select("003").iterations == fresh.select("003").iterations


def test_without_data_it_takes_all_that_the_fit_holds():
    found = jssm.fit(MODEL, Y[:, :120], transform="log").update(Y[:, 120:]).refit()
    assert_at_the_same_optima(found, jssm.fit(MODEL, Y, transform="log"))


def searched_anew(refit, y):
    fresh = jssm.fit(refit.model, y)
    return (refit.iterations == fresh.iterations) & (refit.loglik == fresh.loglik)


def test_all_starts_are_searched_once_enough_values_have_changed():
    fit = jssm.fit(LEVEL, Y[:, :90])
    for steps, is_due in [(100, False), (110, False), (120, True), (130, False)]:
        fit = fit.refit(Y[:, :steps])
        assert searched_anew(fit, Y[:, :steps]).all() == is_due
    assert searched_anew(fit.refit(Y[::-1]), Y[::-1]).all()


def test_a_window_that_slides_counts_only_its_ends_as_changed():
    fit = jssm.fit(LEVEL, EARLIER, **COLUMNS)
    slid = fit.refit(TABLE[TABLE["day"] > "2024-01-09"])
    assert_allclose(np.median(slid._fitted.estimate.changed_share), 18 / 112)


def test_series_with_rival_peaks_are_searched_from_all_starts():
    model, y = jssm.ARIMA((2, 1, 1)), RNG.normal(size=(60, 70)).cumsum(1)
    found = jssm.fit(model, y[:, :66]).refit(y)
    assert 0.2 < searched_anew(found, y).mean() < 1
    assert (found.loglik > jssm.fit(model, y).loglik - 1e-3).mean() > 0.95


def test_an_estimate_on_a_boundary_can_leave_it():
    y = RNG.normal(size=(30, 120))
    y[:, 100:] += np.linspace(0, 4, 20)
    fit = jssm.fit(LEVEL, y[:, :100])
    assert fit.on_boundary["level.var"].sum() > 10
    assert_allclose(fit.refit(y).loglik, jssm.fit(LEVEL, y).loglik, atol=1e-4)


def test_series_that_fail_and_that_recover_get_their_own_statuses():
    fit = jssm.fit(LEVEL, [Y[0, :100], Y[1, :1], Y[2, :100], np.ones(100)], transform="log")
    found = fit.refit([Y[0, :105], Y[1], np.r_[Y[2, :100], -1], np.ones(105)])
    assert found.status.tolist() == ["converged", "converged", "not_positive", "degenerate"]


def test_a_wide_table_may_gain_columns_or_come_back_long():
    wide = TABLE.pivot(index="day", columns="code", values="sold").iloc[:, :3]
    fit, fresh = jssm.fit(LEVEL, wide.iloc[:120, :2]), jssm.fit(LEVEL, wide)
    long = pl.from_pandas(TABLE[TABLE["code"] < "003"].drop(columns="stock"))
    for again in (wide, long):
        assert_allclose(fit.refit(again).loglik, fresh.loglik, atol=1e-5)


def test_the_frequency_and_the_regressors_stay_as_they_were():
    table = TABLE[TABLE["code"] < "003"].assign(
        sky=lambda x: np.where(x["stock"] > 0, "sun", "rain")
    )
    table = table[table["day"].dt.day_of_year % 2 == 0]
    options = COLUMNS | {"freq": "day", "exog": ["sky"]}
    fit = jssm.fit(LEVEL, table[table["day"] < "2024-05-01"], **options)
    assert_allclose(fit.refit(table).loglik, jssm.fit(LEVEL, table, **options).loglik, atol=1e-5)
    with pytest.raises(jssm.InputError, match="has the level 'fog'"):
        fit.refit(table.replace("rain", "fog"))
    with pytest.raises(jssm.InputError, match="regressor 'sky' is not one of the columns"):
        fit.refit(table.drop(columns="sky"))


def test_what_cannot_be_carried_over_is_asked_for(tmp_path):
    few = TABLE[TABLE["code"] < "003"]
    held = jssm.fit(LEVEL, few[few["code"] < "002"], fixed={"noise.var": [1.0, 2.0]}, **COLUMNS)
    with pytest.raises(jssm.InputError, match="Give refit fixed="):
        held.refit(few)
    assert held.refit(few, fixed={"noise.var": 3.0}).params["noise.var"].tolist() == [3.0] * 3

    priors = {"noise.var": jssm.InverseGamma(20.0, 20.0)}
    fit = jssm.fit(LEVEL, few, priors=priors, **COLUMNS)
    fit.save(tmp_path / "fit.jssm")
    with pytest.raises(jssm.InputError, match="priors or a penalty"):
        jssm.load(tmp_path / "fit.jssm").refit(few)
    assert_allclose(
        jssm.load(tmp_path / "fit.jssm").refit(few, priors=priors).loglik, fit.loglik, 1e-5
    )


@pytest.mark.parametrize(
    ("fitted", "arguments", "options", "message"),
    [
        (Y[:2], [Y[:3]], {}, "matched by position"),
        (TABLE[:130], [Y[0]], {}, "must be one too"),
        (Y[:2], [], {"times": [1.0]}, "go with y"),
        (Y[:2], [Y[:2]], {"times": np.arange(130.0)}, "exactly if the fit had it"),
        (Y[:2], [], {"start": {"noise.var": 1}}, "own estimates"),
        (TABLE[:130], [TABLE[:130].assign(day=range(130))], {}, "kind that was fitted"),
    ],
)
def test_bad_input_is_refused(fitted, arguments, options, message):
    fit = jssm.fit(LEVEL, fitted, **COLUMNS if isinstance(fitted, pd.DataFrame) else {})
    with pytest.raises(jssm.InputError, match=message):
        fit.refit(*arguments, **options)


@pytest.mark.parametrize("forecaster", [jssm.auto, jssm.auto_arima])
def test_an_automatic_refit_forecasts_as_a_fresh_one_does(forecaster, tmp_path, caplog):
    options = COLUMNS | {"period": 4, "exog": ["stock"]}
    before, today = EARLIER[EARLIER["code"] < "008"], TABLE[TABLE["code"].between("001", "008")]
    forecaster(before, **options).save(tmp_path / "fit.jssm")
    found, fresh = jssm.load(tmp_path / "fit.jssm").refit(today), forecaster(today, **options)
    assert "('000') are absent" in caplog.text and found.periods == (4,)
    ours, theirs = (x.forecast(4, exog={"stock": np.zeros(4)}) for x in (found, fresh))
    assert (np.abs(ours.mean - theirs.mean) < 0.5 * theirs.std).all()
    assert_allclose(ours.mean[-1], theirs.mean[-1], 1e-6)  # the new series
    with pytest.raises(jssm.InputError, match="takes no fixed"):
        found.refit(fixed={"noise.var": 1})


@pytest.mark.parametrize("fitted", [lambda y, **x: jssm.fit(LEVEL, y, **x), jssm.auto])
def test_new_rows_alone_are_refused_but_a_window_is_not(fitted):
    fit = fitted(EARLIER[EARLIER["code"] < "003"], **COLUMNS)
    with pytest.raises(jssm.InputError, match=r"27 steps .* holds 363\. refit takes all the data"):
        fit.refit(TABLE[TABLE["day"] >= "2024-05-01"])
    window = TABLE[(TABLE["day"] >= "2024-03-15") & (TABLE["code"] == "001")]
    assert fit.refit(window).history.lengths.tolist() == [56]
