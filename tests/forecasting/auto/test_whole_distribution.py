"""The means, quantiles and paths of `auto`, on simulated series whose distributions are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jssm

RNG, COUNT, PAST, AHEAD = np.random.default_rng(0), 30, 240, 13
SHAPE = COUNT, PAST + AHEAD


def negative_binomial(mean, dispersion):
    return RNG.negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean), SHAPE) * 1.0


def in_stock():
    """Stock runs out at 2% of the steps, and comes back at 10%."""
    stocked = np.ones(SHAPE, bool)
    for step in range(1, SHAPE[1]):
        chance = np.where(stocked[:, step - 1], 0.98, 0.1)
        stocked[:, step] = RNG.random(COUNT) < chance
    return stocked


# Each kind has its series and its true mean.
KINDS = {
    "normal": (RNG.normal(size=SHAPE) - 20, -20),
    "heavy tails": (100 + RNG.standard_t(3, SHAPE), 100),
    "spikes": (100 + 5 * RNG.normal(size=SHAPE) + 200 * (RNG.random(SHAPE) < 0.04), 108),
    "random zeros": ((RNG.random(SHAPE) > 0.15) * (10 + RNG.normal(size=SHAPE)), 8.5),
    "low counts": (negative_binomial(0.8, 1), 0.8),
    "middle counts": (negative_binomial(8, 0.4), 8),
    "large counts": (negative_binomial(5000, 0.7), 5000),
    "lumps": ((RNG.random(SHAPE) < 0.2) * np.rint(100 + 10 * RNG.normal(size=SHAPE)), 20),
    "kilograms": ((RNG.random(SHAPE) < 0.4) * RNG.gamma(2, 1.7, SHAPE), 1.36),
    "stock-outs": (RNG.poisson(12, SHAPE) * in_stock(), 10),
}
ROWS = {name: slice(i * COUNT, (i + 1) * COUNT) for i, name in enumerate(KINDS)}
Y = np.vstack([y for y, _ in KINDS.values()])


@pytest.fixture(scope="module")
def fit():
    return jssm.auto(Y[:, :PAST], 1)


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(AHEAD)


@pytest.mark.parametrize("name", KINDS)
def test_means_are_unbiased(forecast, name):
    means, truth = forecast.mean[ROWS[name]].mean(1), KINDS[name][1]
    standard_error = means.std() / np.sqrt(COUNT)
    assert abs(means.mean() - truth) < 3 * standard_error + 0.02 * abs(truth)


@pytest.mark.parametrize("name", KINDS)
def test_quantiles_hold_their_probabilities(forecast, name):
    actual = Y[ROWS[name], PAST:]
    for probability in (0.025, 0.1, 0.5, 0.9, 0.975):
        quantile = forecast.quantile(probability)[ROWS[name]]
        slack = 4 * np.sqrt(probability * (1 - probability) / actual.size)
        assert (
            (actual < quantile).mean() - slack < probability < (actual <= quantile).mean() + slack
        )


def test_spikes_and_zeros_come_back_as_risk(forecast):
    lower, upper = forecast.interval(0.99)
    assert np.median(upper[ROWS["spikes"]]) > 250 and forecast.median[ROWS["spikes"]].mean() < 101
    assert (lower[ROWS["random zeros"]] == 0).all()


def test_paths_quantiles_and_moments_are_of_one_distribution(fit):
    part = fit.take(np.arange(0, len(Y), COUNT))
    forecast, paths = part.forecast(4), part.sample_paths(4, 4000)
    assert (np.abs(paths.mean(1) - forecast.mean) < 4.5 * forecast.std / np.sqrt(4000)).all()
    assert_allclose(paths.std(1), forecast.std, rtol=0.25)
    for probability in (0.05, 0.5, 0.9):
        quantile = forecast.quantile(probability)[:, None]
        assert (paths < quantile).mean(1).max() < probability + 0.03
        assert (paths <= quantile).mean(1).min() > probability - 0.03
    quantiles = forecast.quantile((np.arange(400) + 0.5) / 400)
    assert (np.diff(quantiles, axis=0) >= 0).all()
    assert (np.abs(quantiles.mean(0) - forecast.mean) < 0.03 * forecast.std).all()
    # An outage lasts, in the paths as it did in the data.
    is_out = paths[-1] == 0
    assert is_out[is_out[:, 0], 1].mean() > 0.6


def test_a_line_with_noise_keeps_a_narrow_interval():
    y = 10 + 0.5 * np.arange(60) + np.random.default_rng(0).normal(size=(10, 60))
    lower, upper = jssm.auto(y, 1).forecast(12).interval(0.95)
    assert 3.9 < np.median(upper - lower, 0)[-1] < 8.6  # The exact model's is 4.3 wide.


def test_short_series_allow_for_their_uncertain_parameters():
    rng = np.random.default_rng(0)
    walks = 100 + (rng.normal(size=(300, 1)) + rng.normal(size=(300, 18))).cumsum(1)
    for past in (5, 14):
        lower, upper = jssm.auto(walks[:, :past], 1).forecast(4).interval(0.95)
        actual = walks[:, past : past + 4]
        assert ((lower <= actual) & (actual <= upper)).mean() > 0.9


def test_a_wandering_series_in_logs_stays_near_its_data():
    y = np.exp(0.4 * np.random.default_rng(0).normal(size=(20, PAST)).cumsum(1))
    forecast = jssm.auto(y, 1).forecast(200)
    assert (forecast.interval(0.95)[1].max(1) < 50 * y.max(1)).mean() > 0.8
    assert np.isfinite(forecast.std).all()


def test_a_jump_at_the_end_is_followed_as_its_evidence_grows():
    noise = 100 + np.random.default_rng(0).normal(size=(10, PAST))
    lasted = [1, 2, 3, 5, 9]
    y = [noise + jump * (np.arange(PAST) >= PAST - n) for jump in (6, 20) for n in lasted]
    moved = jssm.auto(np.vstack(y), 1).forecast(AHEAD).mean.reshape(2, 5, -1).mean(2) - 100
    modest, great = moved / [[6], [20]]
    assert max(modest[0], great[0]) < 0.1 and (great[1:] > 0.9).all()
    assert (np.diff(modest) > -0.05).all() and modest[-1] > 0.85


def test_demand_comes_back_after_a_stock_out_and_fades_after_a_withdrawal():
    y = np.random.default_rng(0).negative_binomial(2, 1 / 3, (2, 10, PAST)) * 1.0
    y[0, :, 60:125], y[1, :, -90:] = 0, 0
    means = jssm.auto(y.reshape(20, -1), 1).forecast(AHEAD).mean.reshape(2, -1).mean(1)
    assert means[0] == pytest.approx(4, rel=0.1) and means[1] < 0.3


@pytest.mark.parametrize("rate", [0.5, 200])
def test_a_short_selling_season_returns_with_its_sales(rate):
    days = pd.date_range("2021-01-01", "2024-12-31")
    rates = rate * ((days.month >= 11) & (days.day_of_year < 355))
    y = np.random.default_rng(0).poisson(rates[:, None], (len(days), 8))
    table = pd.DataFrame(y).rename(columns=str).assign(ds=days)[:-366]
    means = jssm.auto(table).forecast(366).mean.mean(0)
    assert means.sum() == pytest.approx(rates[-366:].sum(), rel=0.2)
    assert means[40:260].max() == 0


def test_a_selling_season_is_learned_from_few_years_of_months():
    cases = [(24, 2), (24, 4), (36, 1), (36, 2), (36, 3), (36, 4), (72, 1)]
    rng, truths, pasts = np.random.default_rng(0), [], []
    for months, open_months in cases:
        for last_open in (6, 11):
            truths.append(500.0 * ((last_open - np.arange(12)) % 12 < open_months))
            pasts.append(rng.poisson(np.resize(truths[-1], months)))
    assert_allclose(jssm.auto(pasts, 12).forecast(12).mean, truths, rtol=0.15, atol=10)


def test_closed_days_do_not_lower_the_demand_of_open_ones():
    is_open = np.arange(161) % 7 < 5
    y = np.random.default_rng(0).poisson(is_open, (60, 161))
    fit = jssm.auto(y[:, :140], 7)
    later = fit.update(y[:, 140:154])
    for result in (fit, later):
        assert_allclose(result.forecast(7).mean.mean(0), is_open[:7], rtol=0.12)
    is_carried_on = [(later.weights[name] == fit.weights[name]) for name in fit.weights]
    assert np.all(is_carried_on, axis=0).mean() > 0.9


def test_an_error_that_no_model_could_foresee_leaves_the_others_their_say():
    # The first sale fixes the coefficient of a regressor that has been zero until then.
    rng = np.random.default_rng(0)
    event = np.arange(63) % 20 == 19
    y = 100 + 1e6 * event + rng.normal(size=(10, 63))
    fit = jssm.auto(y[:, :60], 1, exog={"event": np.tile(event[:60], (10, 1))})
    lower, upper = fit.forecast(3, exog={"event": np.zeros((10, 3))}).interval(0.8)
    assert lower.min() > 94 and upper.max() < 106


def test_a_decline_reaches_the_floor_and_stays_there():
    y = np.linspace(100, 10, 100) + np.random.default_rng(1).normal(size=(10, 100))
    forecast = jssm.auto(y, 1).forecast(24)
    assert not forecast.interval()[0][:, 14:].any() and forecast.mean[:, 14:].max() < 0.05


def test_the_intervals_of_a_short_line_stay_within_twice_those_of_least_squares():
    steps = np.arange(60)
    y = 10 + 0.5 * steps + np.random.default_rng(0).normal(size=(30, 60))
    lower, upper = jssm.auto(y, 12).forecast(12).interval(0.95)
    leverage = 1 / 60 + (71 - steps.mean()) ** 2 / (60 * steps.var())
    exact = 2 * 1.96 * np.sqrt(1 + leverage)
    assert exact < np.median(upper - lower, axis=0)[-1] < 2 * exact


def test_sales_that_have_died_down_do_not_return_to_their_old_level():
    rng = np.random.default_rng(0)
    fading = [1000 * np.exp(-10 * np.arange(steps) / steps) + 0.7 for steps in (24, 36, 52, 104)]
    sudden = np.r_[np.full(20, 300.0), 60, 10, np.full(14, 1.5)]
    ended = np.r_[np.full(20, 300.0), 60, 10, 4, 2, np.zeros(10)]
    forecast = jssm.auto([rng.poisson(x) for x in (*fading, sudden, ended)], 1).forecast(6)
    assert forecast.median.max() <= 3 and forecast.mean.max() < 10


def test_a_price_stays_where_it_is_and_its_promotions_end_as_they_did():
    raised, promoted = np.full((2, 120), 9.99)
    raised[-1], promoted[[20, 21, 50, 51, 80, 81, 119]] = 12.49, 6.99
    fit = jssm.auto([raised, promoted], 12)
    forecast = fit.forecast(12)
    assert_allclose(forecast.median[:, -1], [12.49, 9.99], atol=0.001)
    assert_allclose(forecast.mean[1, 0], (6.99 + 9.99) / 2)
    assert set(fit.sample_paths(12, paths=50, seed=0)[1].round(6).ravel()) == {6.99, 9.99}


def test_an_update_learns_that_closed_days_have_opened():
    steps = np.arange(392)
    y = np.random.default_rng(0).poisson(100 * ((steps % 7 < 6) | (steps >= 364)))
    fit = jssm.auto(y[:364], 7)
    assert fit.forecast(7).mean[-1] == 0
    for week in y[364:].reshape(-1, 7):
        fit = fit.update(week)
    assert_allclose(fit.forecast(7).mean, jssm.auto(y, 7).forecast(7).mean)
