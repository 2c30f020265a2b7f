"""No forecast of `auto` is astronomical, and its result says what was set aside."""

import logging

import numpy as np
import pandas as pd
import pytest

import jssm
from tests.judge import assert_close

TIME = np.arange(60)
NOISE = np.random.default_rng(0).normal(size=(4, 60))
GROWING = 5.5 * np.exp(0.05 * TIME + 0.02 * NOISE[0])
WANDERING = 5.5 * np.exp(0.3 * NOISE[1].cumsum())
COUNTS = np.random.default_rng(1).poisson(3 * np.exp(0.25 * NOISE[2].cumsum())).astype(float)
BATCH = np.array([GROWING, WANDERING, COUNTS, 0 * TIME])


@pytest.fixture(scope="module")
def fit():
    return jssm.auto(BATCH, 1)


def numbers(forecast):
    return np.array([forecast.mean, forecast.std, forecast.median, *forecast.interval(0.99)])


def test_a_short_selling_season_does_not_come_back_a_millionfold():
    rng, y = np.random.default_rng(9), np.zeros(500)
    y[138:180] = rng.poisson(1.0, 42)
    y[rng.choice(np.arange(250, 365), 7)] = 2
    table = pd.DataFrame({"ds": pd.date_range("2022-01-01", periods=500), "y": y})
    for end in (465, 500):
        means = jssm.auto(table[:end]).forecast(365).mean
        assert means.max() < y.max() and means.sum() < 2 * y.sum()


def test_a_thousand_steps_stay_within_limits_and_the_result_says_so(fit, caplog, tmp_path):
    with caplog.at_level(logging.WARNING, "jssm"):
        short = fit.forecast(3)
        assert not (caplog.text or short.dropped or short.held)
        forecast = fit.forecast(1000)
    assert (numbers(forecast).max((0, 2)) <= [1000, 300, 20, 1e-9] * (BATCH.max(1) + 1)).all()
    assert_close(numbers(forecast)[..., :3], numbers(short))
    assert "explodes at step" in forecast.dropped[fit.chosen[0]][0]
    assert f"{fit.chosen[0]} explodes" in caplog.text
    assert_close(fit.forecast_table(1000)["forecast"].to_numpy(), forecast.mean.ravel())
    fit.save(tmp_path / "fit")
    later = jssm.load(tmp_path / "fit").update(BATCH[:, -1]).forecast(1000)
    assert (numbers(later).max((0, 2)) <= 1000 * BATCH.max(1) + 1e-9).all() and later.dropped


def test_growth_goes_on(fit):
    truth = 5.5 * np.exp(0.05 * np.arange(60, 150))  # 90 times the largest value
    np.testing.assert_allclose(fit.forecast(90).mean[0], truth, rtol=0.1)


def test_limits_depend_on_neither_units_nor_neighbours(fit):
    found, alone = fit.forecast(1000), jssm.auto(1e9 * BATCH[:2], 1).select(0).forecast(1000)
    np.testing.assert_allclose(numbers(alone), 1e9 * numbers(found)[:, 0], rtol=1e-3)


def test_paths_follow_the_same_distribution(fit):
    part = fit.take([1, 2])
    forecast, paths = part.forecast(64), part.sample_paths(64, 3000)
    assert forecast.dropped and forecast.mean[1, -1] < 0.9 * part.best(1).forecast(64).mean[-1]
    for probability in (0.5, 0.9):
        ends = forecast.quantile(probability)[:, None]
        assert (paths < ends).mean(1).max() < probability + 0.04
        assert (paths <= ends).mean(1).min() > probability - 0.04
    np.testing.assert_allclose(paths[1].mean(0), forecast.mean[1], rtol=0.15)


def test_a_regressor_far_outside_its_past():
    x = NOISE[3]
    y = [
        100 * np.exp(0.3 * x + 0.02 * NOISE[0]),
        np.random.default_rng(0).poisson(np.exp(1 + x / 2)),
    ]
    fit = jssm.auto(y, 1, exog={"x": x})
    assert fit.forecast(1, exog={"x": [5.0]}).mean[0, 0] == pytest.approx(100 * np.exp(1.5), 0.1)
    for far in (100.0, -100.0, 1e300):
        forecast = fit.forecast(2, exog={"x": [0, far]})
        assert (np.abs(numbers(forecast)).max((0, 2)) < 300 * np.max(y, 1)).all()
        assert_close(forecast.mean[:, :1], fit.forecast(1, exog={"x": [0.0]}).mean)
    assert forecast.held[fit.chosen[1]][1] == "explodes at step 2"


def test_a_model_that_an_update_breaks_is_named():
    near_zero = jssm.auto([np.abs(5 + 2 * NOISE[0]), GROWING], 1)
    later = near_zero.update([-0.1, 110])
    assert later.status[1] == near_zero.status[1] and later.status[0] == "models_dropped"
    broken = [name for name, causes in later.dropped.items() if causes[0] == "not_positive"]
    assert broken and all("in logs" in name and name in later.reason[0] for name in broken)


def test_the_command_names_what_is_dropped_and_set_aside(run):
    sudden = np.r_[[np.nan] * 50, 1.5, 3, 20, 90, 200, 310, 380, 400, 410, 405]
    pd.DataFrame({"ds": TIME, "growing": GROWING, "sudden": sudden}).to_csv("y.csv", index=False)
    code, _, messages = run("forecast y.csv --steps 1000")
    assert code == 0 and "Dropped in 1 series" in messages and "in logs (explodes)" in messages
    assert "such as growing at step" in messages
