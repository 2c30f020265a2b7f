"""What cleaning takes out of a series, what it leaves, and the risks that follow."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles
from jssm.forecasting import automatic_data
from jssm.forecasting.auto import preparation
from jssm.forecasting.auto.cleaning import closures
from jssm.forecasting.auto.cleaning.bursts import Runs
from jssm.forecasting.auto.cleaning.risks import Risks
from jssm.forecasting.auto.cleaning.views import View
from jssm.forecasting.auto.seasons import Seasons


def read(y):
    return automatic_data.read(y, Extras(), Roles(), np.float64, None, None)


def prepared(y, *periods):
    return preparation.prepared(read(y), Seasons(periods))


def troubled(rng):
    """Return a series with a season, and with some of each kind of trouble."""
    steps = rng.integers(20, 300)
    y = 5 + np.resize(rng.normal(size=12), steps) * rng.exponential() + 0.1 * rng.normal(size=steps)
    y = rng.choice([np.abs, np.exp, np.negative, np.rint])(y)
    for start in rng.integers(steps, size=rng.integers(3)):
        y[start:] = y[start:] * rng.choice([1, 0.01, 30]) + rng.choice([0, 50])
    y[rng.integers(steps, size=rng.integers(4))] *= 40
    for filler in (0, np.nan):
        start = rng.integers(steps)
        y[start : start + rng.integers(15)] = filler
    return y


BATCH = [troubled(np.random.default_rng(seed)) for seed in range(200)]


def test_no_value_leaves_the_range_of_its_series():
    data = prepared(BATCH, 12).data
    low, high = data.extremes(data.columns.y)
    assert (low >= [np.nanmin(y) for y in BATCH]).all()
    assert (high <= [np.nanmax(y) for y in BATCH]).all()
    assert (high < [np.nanmax(y) for y in BATCH]).mean() > 0.3, "Much was cleaned."


def test_a_series_is_cleaned_alone_as_it_is_in_a_batch():
    batch = prepared([*BATCH[:40], [np.nan] * 500, np.arange(5000.0)], 12)
    for row, y in enumerate(BATCH[:40]):
        alone, own = prepared([y], 12), batch.data.subset(np.array([row])).repacked()
        assert_allclose(own.columns.y, alone.data.columns.y, rtol=1e-12)
        assert [x[row] for x in batch.kinds] == [x[0] for x in alone.kinds]
        for of_batch, of_one in zip(batch.risks, alone.risks, strict=True):
            assert_allclose(of_batch[row], of_one[0], rtol=1e-12)


@pytest.mark.parametrize("end", [262, 270, 300])
def test_floods_that_recur_are_no_shifts(end):
    rng, rain = np.random.default_rng(0), np.zeros(300)
    rain[[40, 130, 190, 260]] = 80, 150, 90, 200
    flow = 10 + np.convolve(rain, 0.96 ** np.arange(300))[:300] + 0.3 * rng.normal(size=300)
    assert_array_equal(prepared([flow[:end]]).data.columns.y, flow[:end])


def test_a_last_jump_stays_if_earlier_jumps_did():
    rng, steps = np.random.default_rng(0), np.arange(200)
    events, noise = 30.0 * np.isin(steps, [50, 120, 199]), rng.normal(size=200)
    walk, spiky = 500 + (3 * noise + events).cumsum(), 500 + noise + events
    walk[-1] += 30
    last = prepared([walk, spiky]).data.values()[:, -1]
    assert last[0] == walk[-1] and last[1] < 505


def test_a_late_spike_is_replaced_whatever_the_values_after_it():
    y = 100 + np.random.default_rng(0).normal(size=(50, 80))
    y[:, -4] += 40
    assert prepared(y).data.values().max() < 105


def test_a_season_whose_phase_slips_stays_in_the_states():
    steps, noise = np.arange(700), 0.1 * np.random.default_rng(0).normal(size=700)
    y = [10 + np.sin(2 * np.pi * steps / 23) + noise, 10 + noise.cumsum()]
    assert prepared(y, 24).kinds.seasonal[0] and not prepared(y, 7).kinds.seasonal[1]


def test_spikes_are_a_risk_from_the_second_on_and_keep_their_sum():
    noise = 100 + np.random.default_rng(0).normal(size=200)
    excess = np.zeros((2, 200))
    excess[0, 50], excess[1, [20, 61, 110, 170]] = 900, [50, 80, -40, 300]
    risks = prepared(noise + excess).risks
    assert not risks.spike_chances[0].any()
    assert_allclose(risks.spike_chances[1].sum(), 4 / 200)
    assert_allclose(risks.spike_sizes[1] @ risks.spike_chances[1], 390 / 200, rtol=0.02)


def with_floods(length, present=0):
    y = 10 + np.random.default_rng(0).normal(size=300 + present)
    for start in (31, 97, 140, 222, 262):
        y[start : start + length] += 100
    y[300:] += 100
    return y


@pytest.mark.parametrize("length", [1, 2, 3, 5, 8, 15])
def test_bursts_are_replaced_and_keep_their_share_and_their_length(length):
    data, _, _, risks = prepared([with_floods(length), with_floods(length, present=3)])
    assert data.columns.y.max() < 14
    assert_allclose(risks.spike_chances.sum(1), [5 * length / 300, (5 * length + 3) / 303])
    assert_allclose(1 / (1 - risks.spike_goes_on[0]), length)
    assert_allclose(risks.present_spike, [0, 100], atol=4)


def test_a_run_that_outlasts_the_earlier_bursts_is_followed():
    data, _, _, risks = prepared([with_floods(2, present=7), with_floods(5, present=11)])
    assert (data.columns.y[data.first + data.lengths - 1] > 100).all()
    assert not risks.present_spike.any() and risks.spike_sizes.max() < 110


def test_a_burst_stays_if_it_ebbs_slowly_or_recurs_with_the_season():
    y = 10 + 0.1 * np.random.default_rng(0).normal(size=(2, 260))
    y[0, 100:130] += 20 * 0.9 ** np.arange(30)
    y[1, np.arange(260) % 52 // 6 == 3] += 20
    assert_array_equal(prepared(y, 52).data.values()[:, 105:], y[:, 105:])


def test_a_slip_of_the_season_and_a_series_of_two_levels_have_no_bursts():
    rng, steps = np.random.default_rng(0), np.arange(330)
    slipping = 20 + 5 * np.sin((steps + 2 * ((steps + 2) // 5 == 60)) * np.pi / 12)
    switching = 20 + 5.0 * (steps % 20 >= 12)
    y = np.array([slipping, switching]) + 0.02 * rng.normal(size=(2, 330))
    for series, periods in zip(y[:, None], ([24], []), strict=True):
        views = View.of(series, periods), View.of(np.log(series), periods)
        assert len(Runs.of(*views, periods).rows) == 0


def test_the_chances_of_a_burst_are_those_of_its_chain_and_of_its_draws():
    risks = prepared([with_floods(5), with_floods(4, present=2), with_floods(0)]).risks
    chances = risks.spikes_ahead(40)
    goes_on, begins = 20 / 25, 5 / 275
    chain = np.array([[1 - begins, begins], [1 - goes_on, goes_on]])
    by_chain = [np.linalg.matrix_power(chain, step)[0, 1] for step in range(1, 41)]
    assert_allclose(chances[:, 0].sum(0), by_chain)
    assert_allclose(chances[-1, 1], (16 / 21) ** np.arange(1, 41))
    drawn = risks.draw_spikes(20_000, 40, np.random.default_rng(0))
    assert_allclose([(drawn == kind).mean(0) for kind in range(5)], chances, atol=0.012)


def test_a_glitch_is_replaced_in_a_series_that_seldom_moves():
    prices, constant = np.repeat([5.0, 5.5, 6, 5], 30), np.full(120, 5.0)
    y = np.array([prices, constant, prices, constant, constant])
    y[:2, -4], y[2, 50], y[3, [20, 70]], y[4, -1] = -999, 3, 500, 500
    data, kinds, _, risks = prepared(y)
    assert_allclose(data.values(), [prices, constant, prices, constant, constant])
    assert kinds.stepwise.all()
    assert_allclose(risks.spike_chances.sum(1), [0, 0, 0, 2 / 120, 0])


def test_a_burst_is_found_across_gaps_and_is_over_after_a_long_one():
    y = np.array([with_floods(5, present=3)] * 2)
    y[:, [30, 33, 141, 227, 299, 301]] = np.nan
    data, _, _, risks = prepared([y[0], np.r_[y[1], np.full(10, np.nan)]])
    assert np.nanmax(data.columns.y) < 14
    assert_allclose(risks.present_spike, [100, 0], atol=4)


def test_spikes_fall_with_the_level():
    falling = with_floods(3) * np.exp(-0.01 * np.arange(300))
    assert prepared(falling).risks.spike_sizes.max() < 2 * 100 * np.exp(-3)


def risks_of(*patterns):
    outages = np.array([[mark == "0" for mark in pattern] for pattern in patterns])
    return Risks.of(np.zeros(outages.shape), outages, ordinary=~outages)


def test_the_chances_of_an_outage_follow_its_history():
    ended, lone, begun, long, recurring = risks_of(
        "x" * 10 + "0" * 20 + "x" * 30,
        "x" * 59 + "0",
        "x" * 57 + "000",
        "x" * 10 + "0" * 50,
        "000xxxxxxxxx" * 5,
    ).outage_ahead(np.zeros((5, 100), bool))
    assert not ended.any() and not lone.any()
    assert_allclose(begun[:2], [1 - 0.5 / 3, (1 - 0.5 / 3) * (1 - 0.5 / 4)])
    assert (long > begun).all() and long[27] > 0.75
    assert recurring[0] == pytest.approx(5 / 45) and recurring[-1] == pytest.approx(0.25, abs=0.01)


def test_drawn_outages_have_their_chances():
    risks = risks_of("000xxxxxxxxx" * 2, "x00xxxxxx000" * 2, "x" * 20 + "0000", "x" * 24)
    closed = np.tile(np.arange(15) % 5 > 2, (4, 1))
    drawn = risks.draw_outages(20_000, closed, np.random.default_rng(0))
    assert_allclose(drawn.mean(0), risks.outage_ahead(closed), atol=0.012)
    always_open = risks.outage_ahead(np.zeros((4, 9), bool))
    assert_array_equal(risks.outage_ahead(closed)[:, ~closed[0]], always_open)


def closed_days(y):
    days = pd.date_range("2021-01-01", periods=y.shape[1])
    data = read(pd.DataFrame(y.T).rename(columns=str).assign(ds=days))
    found = closures.closed(data, data, (7, 365.25))
    return days, (found.by_season | found.by_date).reshape(y.shape)


def test_chance_zeros_and_stock_outs_close_nothing():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.repeat([0.05, 0.5, 2, 20], 15)[:, None], (60, 1000)).astype(float)
    for series in y[::2]:
        for start in rng.integers(1000, size=4):
            series[start : start + 35] = 0
    y[1::4, -60:] = 0
    assert not closed_days(y)[1].any()


def test_closed_weekdays_dates_and_seasons_are_found():
    y = np.random.default_rng(0).poisson(20, (4, 1095)).astype(float)
    days = pd.date_range("2021-01-01", periods=1095)
    sundays, out_of_season = days.day_of_week == 6, days.month < 10
    christmas = days.strftime("%m-%d") == "12-25"
    y[0, sundays], y[1, christmas], y[2, out_of_season] = 0, 0, 0
    y[3, sundays & (days.year == 2023)] = 0  # It used to open on Sundays.
    found = closed_days(y)[1]
    assert_array_equal(found[[0, 1, 3]], [sundays, christmas, sundays])
    assert not found[2, ~out_of_season].any() and found[2, out_of_season].mean() > 0.85
