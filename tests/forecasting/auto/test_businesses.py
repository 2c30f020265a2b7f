"""`auto` on data as businesses have them. Each is simulated, so that the truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jssm
from jssm.data.time import frequency
from jssm.distributions.compound import Compound
from jssm.distributions.gaussian import Gaussian
from jssm.forecasting.auto.seasonal import profiles
from tests.judge import assert_close

WEEK = np.array([50, 55, 60, 70, 110, 160.0, 40])


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def error(forecast, truth):
    return np.abs(forecast.median - truth).mean()


@pytest.mark.parametrize(
    ("freq", "seasons"),
    {
        "30min": (48, 336),
        "h": (24, 168),
        "bh": (8, 40),
        "D": (7, 365.25),
        "B": (5, 260.89),
        "W": (52.18,),
        "MS": (12,),
        "YS": (),
    }.items(),
)
def test_the_calendars_seasons(freq, seasons):
    assert frequency.named(freq, True).seasons == seasons


def test_a_value_never_enters_its_own_profile():
    deviation, steps = noise(1, 12), np.arange(-11, 1)[None]
    found, cycles = (
        profiles.own(deviation, 4, steps, np.array([4]), np.array([12])),
        deviation.reshape(3, 4),
    )
    weights = profiles.DECAY ** np.array([2, 1, 0])
    assert_close(found.past[0, 4:8], np.average(cycles[[0, 2]], 0, weights[[0, 2]]), 1e-7)
    assert_close(np.roll(found.by_phase[0], -1), np.average(cycles, 0, weights), 1e-7)


def test_hours_have_a_day_and_a_week_through_updates_and_files(tmp_path):
    hours = pd.date_range("2024-01-01", periods=1400, freq="h")
    busy = (hours.day_of_week < 5) * (hours.hour >= 8) * (hours.hour < 18)
    truth = np.array(100 + 10 * np.sin(hours.hour * np.pi / 12) + 40 * busy)
    table = pd.DataFrame({"ds": hours, "y": truth + 2 * noise(1400)}).drop([500, 501, 900])
    fit = jssm.auto(table[table.ds < hours[1200]])
    assert fit.periods == (24, 168) and error(fit.forecast(168), truth[1200:1368]) < 1.5
    fit.save(tmp_path / "fit")
    later = [x.update(table[table.ds < hours[1230]]) for x in (fit, jssm.load(tmp_path / "fit"))]
    pd.testing.assert_frame_equal(*(x.forecast_table(170) for x in later))
    assert later[1].weights == fit.weights and error(later[1].forecast(170), truth[1230:]) < 1.5
    best = later[1].best()
    assert best.forecast_table(1)["ds"][0] == hours[1230] and best.lengths == 672 + 30
    assert error(best.forecast(170), truth[1230:]) < 1.5


def test_two_seasons_can_be_named_where_there_are_no_dates():
    day, hour = np.divmod(np.arange(1368), 24)
    truth = 100 + 10 * np.sin(hour * np.pi / 12) + 40 * (day % 7 < 5) * (hour >= 8) * (hour < 18)
    fit = jssm.auto(truth[:1200] + 2 * noise(1200), period=(24, 168))
    assert fit.periods == (24, 168) and error(fit.forecast(168), truth[1200:]) < 1.5


@pytest.mark.parametrize("rows", ["absent", "empty"])
def test_closed_sundays_keep_the_week(rows):
    days = pd.date_range("2023-01-02", periods=84)
    y = np.where(days.day_of_week < 6, np.resize(WEEK, 84) + 3 * noise(84), np.nan)
    table = pd.DataFrame({"ds": days, "y": y})
    forecast = jssm.auto(table.dropna() if rows == "absent" else table).forecast(6)
    np.testing.assert_allclose(forecast.median, WEEK[:6], atol=6)


def test_a_young_series_borrows_its_neighbours_season():
    months = pd.date_range("2018-01-01", periods=72, freq="MS")
    truth = 300 + 60 * np.cos(np.arange(72) * np.pi / 6) + 80 * (np.arange(72) % 12 == 2)
    y = truth + 4 * noise(4, 72)
    spans = [slice(60), slice(60), slice(5, 58), slice(47, 57)]
    each = [pd.DataFrame({"id": i, "ds": months[x], "y": y[i, x]}) for i, x in enumerate(spans)]
    fit = jssm.auto(pd.concat(each))
    assert "neighbours" in fit.chosen[3] and error(fit.select(3).forecast(12), truth[57:69]) < 12
    assert jssm.auto(each[3]).status == "no_season"


def test_holidays_and_regressors(tmp_path):
    holidays = pytest.importorskip("holidays")
    days, rng = pd.date_range("2021-01-01", "2023-12-31"), np.random.default_rng(1)
    names = np.array([holidays.US(language="en_US").get(day, "") for day in days])
    promotion = rng.random(len(days)) < 0.03
    truth = 300 + np.resize(WEEK, len(days)) + 150 * promotion - 30 * (names != "")
    truth -= 120 * (names == "Thanksgiving Day")
    table = pd.DataFrame({"ds": days, "y": truth + 3 * noise(len(days)), "promotion": promotion})
    jssm.auto(table[:-60], exog="promotion", holidays="US").save(tmp_path / "fit")
    forecast = jssm.load(tmp_path / "fit").forecast(60, exog=table)
    np.testing.assert_allclose(forecast.median, truth[-60:], atol=9)
    # Half a year shows no Thanksgiving, which then counts as any holiday does.
    forecast = jssm.auto(
        table[-240:-60],
        exog=table[["ds", "promotion"]].set_axis(["ds", "p"], axis=1),
        holidays="US",
    )
    later = forecast.forecast(60, exog={"p": promotion[-60:]})
    assert np.abs(later.median - truth[-60:] - 120 * (names[-60:] == "Thanksgiving Day")).max() < 12
    with pytest.raises(ValueError, match="country's code"):
        jssm.auto(table, holidays="Atlantis")
    with pytest.raises(ValueError, match="needs dates"):
        jssm.auto(truth, holidays="US")


def test_a_regressor_that_never_varied_has_no_effect():
    x = np.stack([noise(60), np.ones(60)])
    fit = jssm.auto(500 + 20 * x + noise(3, 60)[1:], exog={"x": x})
    forecast = fit.forecast(1, exog={"x": [3.0]})
    np.testing.assert_allclose(forecast.mean[:, 0], [560, 520], atol=2)
    assert np.isfinite(forecast.std).all()


def test_intermittent_demand_has_whole_quantiles_and_paths():
    rates = np.array([0.2, 0.5, 3.0])
    y = np.random.default_rng(0).poisson(rates[:, None], (3, 120))
    fit = jssm.auto(y)
    forecast = fit.forecast(2)
    assert forecast.median[:, 0].tolist() == stats.poisson.median(rates).tolist()
    np.testing.assert_allclose(forecast.mean[:, 0], y.mean(1), rtol=0.25)
    paths = fit.sample_paths(2, 2000)
    assert (paths % 1 == 0).all() and (np.array(forecast.interval()) % 1 == 0).all()
    np.testing.assert_allclose(paths.mean(1), forecast.mean, rtol=0.15)
    assert fit.update([0.5, 0, 1]).converged.all()


def test_a_mixture_of_counts_has_the_quantiles_of_its_distribution_function():
    means, shares = np.array([[0.3, 900], [4, 1000]]), np.array([[0.6], [0.4]])
    signal, params = Gaussian(np.log(means), 0 * means), {"dispersion": np.array(0.5)}
    found = Compound.of(signal, jssm.NegativeBinomial(), params, weights=shares)
    cdf = (shares * stats.nbinom.cdf(np.arange(9000)[:, None, None], 2, 2 / (2 + means))).sum(1)
    for probability in (0.025, 0.5, 0.975):
        assert found.quantile(probability).tolist() == (cdf >= probability).argmax(0).tolist()


def test_nothing_is_negative_unless_that_is_allowed():
    y = np.maximum(100 - 2 * np.arange(48) + 3 * noise(48), 0)
    fit = jssm.auto(y)
    forecast = fit.forecast(12)
    assert min(forecast.mean.min(), forecast.interval()[0].min(), fit.sample_paths(12).min()) == 0
    assert jssm.auto(y, nonnegative=False).forecast(12).mean[-1] < -5
    assert fit.update([-3.0]).forecast(12).mean[-1] < -5


def test_spikes_shifts_and_launches():
    clean = 200 + 30 * np.sin(np.arange(84) * np.pi / 6) + 3 * noise(84)
    y = np.tile(clean[:72], (6, 1))
    y[1, 30], y[2, -1], y[4, :30] = 5000, 5000, 0
    y[3, :50] -= 120
    y[5, 11::12] *= 4  # This is the season, and no spike.
    forecast = jssm.auto(y, 12).forecast(12)
    assert (np.abs(forecast.median[:5] - clean[72:]).mean(1) < 5).all()
    assert (forecast.std[:4] < 2 * forecast.std[0]).all()
    assert_close(forecast.std[4], jssm.auto(y[4, 30:], 12).forecast(12).std, 1e-5)
    assert forecast.median[5, -1] == pytest.approx(4 * clean[-1], rel=0.1)


def test_no_member_explodes():
    fit = jssm.auto([1, 3, 20, 90, 200, 310, 380, 400, 410, 405.0], 12)
    assert fit.forecast(18).interval()[1].max() < 5000 and "explodes" in fit.dropped.values()


def test_late_jumps_are_not_repeated_every_week():
    t = np.arange(214)
    usual = 100 + np.resize([0, 0, 0, 0, 5, 20, 10], 214)
    noisy, saturdays = usual + 2 * noise(214), t % 7 == 5
    pairs = [
        (np.where((t >= 180) & (t < 194), 0, noisy), usual),
        (noisy + 200 * ((t >= 180) & (t < 194)), usual),
        (np.where(t < 196, 9.99, 12.99), 12.99 + 0 * t),
        (saturdays * noisy.round(), saturdays * usual),
        (np.where(t < 197, noisy, 0), 0 * t),
    ]
    y, truth = np.swapaxes(pairs, 0, 1)
    forecast = jssm.auto(y[:, :200], 7).forecast(14)
    assert (np.abs(forecast.median - truth[:, 200:]).max(1)[:4] < [4, 4, 0.3, 4]).all()
    assert forecast.interval()[1][4, -1] > 20  # The shop may open again.
