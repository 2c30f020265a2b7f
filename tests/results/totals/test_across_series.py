"""Totals over series, whose shocks may be shared."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jssm
from jssm.results.totals import summing
from tests.combinations.cases import CASES, FUTURE, LATER, LEVEL, TIMES

STEPS = 10


def shops(kind, groups, size, length, seed=0):
    """Return `(groups, size, length)` values, in which each group shares its noise or its level."""
    normal = np.random.default_rng(seed).normal
    noise, walk = normal(size=(groups, size, length)), normal(size=(groups, size, length)).cumsum(2)
    shared = {
        "nothing": 0.3 * walk,
        "noise": 0.3 * walk + normal(size=(groups, 1, length)),
        "level": 0.4 * normal(size=(groups, 1, length)).cumsum(2),
    }
    return 100 + noise + shared[kind]


def test_one_step_has_the_variance_of_the_residuals_correlation_matrix():
    y = shops("noise", 1, 6, 120)[0] * np.arange(1, 7)[:, None]
    fit = jssm.fit(LEVEL, y)
    errors = fit.residuals(standardised=True)[:, 1:]
    errors /= np.linalg.norm(errors, axis=1, keepdims=True)
    std = fit.forecast(1).std[:, 0]
    assert_allclose(fit.total(1, across="series").std ** 2, std @ errors @ errors.T @ std, 1e-5)


@pytest.mark.parametrize("kind", ["nothing", "noise", "level"])
def test_intervals_cover_whatever_the_shops_share(kind):
    y = shops(kind, 400, 10, 200 + STEPS)
    fit, by = jssm.fit(LEVEL, y[..., :200].reshape(4000, -1)), np.repeat(np.arange(400), 10)
    actual = y[..., 200:].sum(axis=1)
    for across, value in [("series", actual), ("both", actual.sum(axis=1))]:
        lower, upper = fit.total(STEPS, across=across, by=by).interval(0.9)
        assert_allclose(((lower < value) & (value < upper)).mean(axis=0), 0.9, atol=0.055)
    if kind != "nothing":  # The same check tells that independent variances would not do.
        independent = np.sqrt((fit.total(STEPS).std ** 2).reshape(400, 10).sum(axis=1))
        assert ((upper - lower) / 2 > 1.5 * 1.645 * independent).mean() > 0.9


@pytest.mark.parametrize(
    "fitted",
    [
        lambda y: jssm.fit(LEVEL, y, transform="log1p"),
        lambda y: jssm.fit(jssm.Level() + jssm.NegativeBinomial(), y),
        lambda y: jssm.auto(y, 1),
    ],
    ids=["logs", "counts", "auto"],
)
def test_intervals_of_counts_with_a_shared_shock_cover(fitted):
    rng = np.random.default_rng(1)
    y = rng.poisson(12 * rng.gamma(8, 1 / 8, (40, 1, 100 + STEPS)), (40, 6, 100 + STEPS))
    fit, actual = fitted(y[..., :100].reshape(240, -1)), y[..., 100:].sum(axis=1)
    total = fit.total(STEPS, across="series", by=np.repeat(np.arange(40), 6))
    lower, upper = total.interval(0.9)
    assert ((lower <= actual) & (actual <= upper)).mean() == pytest.approx(0.9, abs=0.05)
    assert (upper - total.median > total.median - lower).mean() > 0.9  # They are skewed.
    assert_allclose(total.mean, fit.forecast(STEPS).mean.reshape(40, 6, -1).sum(axis=1))
    assert getattr(fit, "transform", None) is not None or (upper % 1 == 0).all()


@pytest.mark.parametrize("transform", [None, "log"])
def test_copies_add_up_in_full(transform):
    fit = jssm.fit(LEVEL, np.tile(shops("nothing", 1, 1, 80)[0], (4, 1)), transform=transform)
    one, total = fit.total(STEPS), fit.total(STEPS, across="both")
    assert_allclose(total.interval(0.9), 4 * np.array(one.interval(0.9))[:, 0], 1e-5)


def test_series_that_take_from_each_other_leave_a_sure_total():
    share = shops("nothing", 1, 1, 80)[0, 0]
    fit = jssm.fit(LEVEL, [share, 300 - share])
    assert (fit.total(STEPS, across="series").std < 0.01 * fit.forecast(STEPS).std[0]).all()


@pytest.mark.parametrize("name", ["structural", "logarithm", "multivariate"])
def test_a_group_of_one_is_that_series(name):
    fit = CASES[name].fit
    by_step = fit.total(LATER, across="series", by=["b", "a"])
    assert by_step.groups.tolist() == ["a", "b"]
    assert_allclose(by_step.quantile(0.9)[::-1], fit.forecast(LATER).quantile(0.9), 1e-4)
    both = fit.total(LATER, across="both", by=[0, 1])
    assert_allclose(both.quantile(0.9), fit.total(LATER).quantile(0.9))


@pytest.mark.parametrize("across", ["series", "both"])
@pytest.mark.parametrize("transform", [None, "log"])
def test_blocks_change_nothing(monkeypatch, across, transform):
    fit = jssm.fit(LEVEL, shops("noise", 1, 30, 90)[0], transform=transform)
    by = np.r_[np.zeros(17), np.arange(13) // 2 + 1][np.random.default_rng(0).permutation(30)]
    whole = fit.total(STEPS, across=across, by=by)
    monkeypatch.setattr(summing, "_BLOCK_VALUES", 500)
    in_blocks = fit.total(STEPS, across=across, by=by)
    assert_allclose(in_blocks.std, whole.std, 1e-4)
    assert (np.abs(in_blocks.quantile(0.9) - whole.quantile(0.9)) < 0.15 * whole.std).all()


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_units_do_not_matter(unit):
    y = shops("level", 1, 5, 90)[0]
    usual, scaled = (jssm.fit(LEVEL, x).total(STEPS, across="both") for x in (y, unit * y))
    assert_allclose(scaled.std, unit * usual.std, 1e-4)


def test_a_young_series_takes_the_correlation_of_the_steps_that_it_has():
    y = shops("noise", 1, 12, 400)[0]
    young = [x if i < 2 else x[-60:] for i, x in enumerate(y)]
    full, ragged = (jssm.fit(LEVEL, x).total(1, across="series") for x in (y, young))
    assert_allclose(ragged.std, full.std, 0.2)


def long_table(y):
    days = pd.date_range("2024-01-01", periods=y.shape[1])
    return pd.concat(
        pd.DataFrame({"shop": f"s{i}", "region": "ab"[i % 2], "day": days, "sold": values})
        for i, values in enumerate(y)
    )


@pytest.mark.parametrize("fitted", [lambda y: jssm.fit(LEVEL, y), jssm.auto], ids=["fit", "auto"])
def test_a_series_that_ends_early_is_forecast_to_the_same_dates(fitted, caplog):
    table = long_table(shops("noise", 1, 3, 60)[0])
    fit = fitted(table[(table["shop"] != "s1") | (table["day"] < "2024-02-26")])
    found = fit.total_table(3, across="series")
    assert "such as 's1' by 4 step(s)" in caplog.text
    assert found["day"].tolist() == list(pd.date_range("2024-03-01", periods=3))
    expected = fit.forecast_table(7).groupby("day")["forecast"].sum()[found["day"]]
    assert_allclose(found["forecast"], expected, 1e-3 if isinstance(fit, jssm.AutoFit) else 1e-9)


def test_series_on_different_grids_are_refused():
    weeks = [pd.date_range(first, periods=30, freq="7D") for first in ("2024-01-01", "2024-01-05")]
    table = pd.DataFrame({"id": np.repeat(["a", "b"], 30), "ds": np.concatenate(weeks)})
    fit = jssm.fit(LEVEL, table.assign(y=shops("noise", 1, 1, 60).ravel()))
    with pytest.raises(jssm.InputError, match="do not share their times"):
        fit.total(2, across="series")


def test_uneven_times_are_matched_by_their_values(caplog):
    y, times = shops("noise", 1, 2, 56)[0], TIMES[0, :56]
    shared = jssm.fit(LEVEL, [y[0], y[0, 10:]], times=[times, times[10:]])
    later = times[-1] + np.arange(1.0, 4)
    stds = shared.forecast(times=later).std
    assert_allclose(shared.total(across="series", times=later).std, stds.sum(axis=0), 0.03)

    apart = CASES["uneven times"]
    with pytest.raises(jssm.InputError, match="same future times"):
        apart.fit.total(across="series", **apart.inputs(FUTURE))
    total = apart.fit.total(across="series", times=[99.0])
    assert_allclose(total.std**2, (apart.fit.forecast(times=[99.0]).std ** 2).sum(axis=0))
    assert "count as independent" in caplog.text


@pytest.mark.parametrize("fitted", [lambda y: jssm.fit(LEVEL, y), jssm.auto], ids=["fit", "auto"])
def test_a_failed_series_makes_its_own_total_nan_and_is_named(fitted, caplog):
    y = shops("noise", 1, 4, 60)[0]
    y[2, 5] = np.inf
    fit = fitted(long_table(y))
    total = fit.total(3, across="both", by="region")
    assert_array_equal(np.isnan([total.mean, total.std, total.median]), [[True, False]] * 3)
    assert "1 series lack a forecast, such as 's2', so 1 total(s) are NaN" in caplog.text
    assert np.isfinite(fit.take(~fit.failed).total(3, across="both").median)


def test_series_that_did_not_fail_but_spoil_a_total_are_named(caplog):
    y, offer = shops("noise", 1, 3, 60)[0], np.zeros((3, 60))
    offer[:2, ::5] = 1
    fit = jssm.fit(LEVEL + jssm.Regression("offer"), y, exog={"offer": offer})
    total = fit.total(1, across="both", by=[0, 1, 2], exog={"offer": [[1.0], [np.nan], [1.0]]})
    assert np.isfinite(total.std[0]) and np.isnan(total.std[1]) and np.isinf(total.std[2])
    assert "such as 1, so 1 total(s) are NaN. They did not fail" in caplog.text
    assert "1 series have an infinite variance, such as 2," in caplog.text
