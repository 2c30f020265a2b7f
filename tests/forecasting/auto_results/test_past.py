"""An automatic fit's predictions, residuals and filled gaps, held to those of its members."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jssm
from jssm.forecasting.auto_results.shifts import Moves

RNG = np.random.default_rng(0)
STEPS, GAP, SHIFT, SPIKE = 60, 12, 30, 40
WALK = 50 + RNG.normal(size=STEPS).cumsum() + RNG.normal(size=STEPS)
NOISE, AFTER = RNG.normal(size=STEPS), np.arange(STEPS) >= SHIFT


def with_gap(y):
    return np.where(np.arange(len(y)) == GAP, np.nan, y)


SERIES = {
    "walk": with_gap(WALK),
    "counts": with_gap(RNG.poisson(2.0, STEPS)),
    "spike": with_gap(WALK + 80 * (np.arange(STEPS) == SPIKE)),
    "sum": with_gap(NOISE - 5 + 60 * AFTER),
    "factor": with_gap((100 + NOISE) * np.where(AFTER, 5, 1)),
    "jump in counts": with_gap(RNG.poisson(3.0, STEPS) + 60 * (np.arange(STEPS) >= 45)),
    "launch": np.r_[np.zeros(20), WALK[:40]],
    "late": np.r_[np.full(5, np.nan), WALK[:40]],
    "short": np.array([1, 3, np.nan, 4.0]),
    "constant": np.full(9, 7.0),
    "one": np.array([5.0]),
    "empty": np.array([]),
    "infinite": np.r_[WALK[:20], np.inf],
}
ROW = {name: row for row, name in enumerate(SERIES)}
GIVEN = np.array([np.r_[y, np.full(STEPS - len(y), np.nan)] for y in SERIES.values()])


@pytest.fixture(scope="module")
def fit():
    return jssm.auto(list(SERIES.values()))


def members_of(fit, row):
    """Return the weight and the fit of each model of one series."""
    return [(x.weights[0], x.fit.select(0)) for x in fit.take([row])._pool.members]


def assert_among_members(found, members):
    """Check that some medians lie among those of the members, but for the slight offset."""
    medians, room = np.array([x.median for x in members]), 0.15 * found.std
    assert_array_equal(np.isnan(found.median), np.isnan(medians).any(0))
    assert not (found.median < medians.min(0) - room).any()
    assert not (found.median > medians.max(0) + room).any()


@pytest.mark.parametrize("name", ["walk", "spike"])
def test_predictions_come_from_the_members_own(fit, name):
    found, y = fit.select(ROW[name]), SERIES[name]
    fitted = found.fitted()
    assert_among_members(fitted, [member.fitted() for _, member in members_of(fit, ROW[name])])
    assert np.isnan(fitted.mean[0]) and np.isfinite(fitted.mean[2:]).all()
    assert_allclose(found.residuals(), y - fitted.mean)

    scores = found.residuals(standardised=True)
    for step in (5, 20, 50):
        assert fitted.quantile(stats.norm.cdf(scores[step]))[step] == pytest.approx(y[step])
    assert (scores[SPIKE] > 5) == (name == "spike")


def test_a_gap_is_filled_by_the_members_and_all_else_stays_as_it_was_given(fit):
    found, seen = fit.impute(), np.isfinite(GIVEN) & ~fit.failed[:, None]
    for values in (found.mean, found.median, *found.interval()):
        assert_array_equal(values[seen], GIVEN[seen])
    assert (found.std[seen] == 0).all()
    inside = (np.arange(STEPS) < fit.lengths[:, None]) & ~fit.failed[:, None]
    assert_array_equal(np.isfinite(found.mean), inside)

    own = [(weight, member.impute()) for weight, member in members_of(fit, ROW["walk"])]
    expected = sum(weight * x.median[GAP] for weight, x in own)
    assert found.mean[0, GAP] == pytest.approx(expected, abs=0.1 * found.std[0, GAP])
    assert found.mean[ROW["short"], 2] == pytest.approx(3.5)


def test_counts_are_predicted_by_counts(fit):
    fitted = fit.select(ROW["counts"]).fitted()
    assert (fitted.quantile(0.9)[1:] % 1 == 0).all()
    assert fitted.mean[10:].mean() == pytest.approx(np.nanmean(SERIES["counts"]), rel=0.1)


@pytest.mark.parametrize(("name", "scale"), [("sum", 1), ("factor", 5)])
def test_steps_before_a_shift_are_predicted_and_filled_at_their_own_level(fit, name, scale):
    found, y = fit.select(ROW[name]), SERIES[name]
    level = np.nanmean(y[:SHIFT])
    assert fit.best(ROW[name]).impute().mean[0] > level + 50, "The shift was taken out."
    residuals, noise = found.residuals(), np.where(AFTER, scale, 1)
    assert residuals[SHIFT] > 50
    assert np.nanmax(np.abs(np.delete(residuals / noise, SHIFT)[5:])) < 4
    lower, upper = found.impute().interval(0.95)
    assert_allclose([lower[GAP], upper[GAP]], [level - 2, level + 2], atol=0.8)


def test_counts_before_a_shift_are_predicted_at_their_own_rate(fit):
    found = fit.select(ROW["jump in counts"])
    assert found.best().impute().mean[0] > 50
    assert_allclose(found.fitted().mean[20:46], 3, atol=1.5)
    assert_allclose(found.fitted().mean[46:], 63, atol=1.5)


def test_several_shifts_are_found_again_among_spikes_and_gaps():
    given, step = with_gap(100 + NOISE), np.arange(STEPS)
    scale = np.select([step < 20, step < 35], [3.0, 3.0], 1)
    offset = np.select([step < 20, step < 35], [-40.0, 25.0], 0)
    cleaned = scale * given + offset
    cleaned[[0, 24, 50]] += 9
    moves = Moves.find(given[None], cleaned[None], np.array([False]))
    assert_allclose(moves.scale[0], np.r_[scale[0], scale[:-1]])
    assert_allclose(moves.offset[0], np.r_[offset[0], offset[:-1]], atol=1e-8)
    cleaned = given + 9 * np.isin(step, [0, 1, 24])
    assert Moves.find(given[None], cleaned[None], np.array([False])) is None


def test_series_that_were_cut_or_not_pooled_keep_their_steps(fit):
    mean = fit.fitted().mean
    for name, start in (("launch", 20), ("late", 5)):
        alone = jssm.auto(WALK[:40]).fitted().mean
        assert_allclose(mean[ROW[name], start : start + 40], alone, rtol=1e-6)
        assert np.isnan(np.delete(mean[ROW[name]], np.s_[start : start + 40])).all()
    assert_allclose(mean[ROW["short"], :5], [np.nan, 1, 3, 3, np.nan])
    assert_allclose(fit.residuals()[ROW["constant"], 1:9], 0, atol=1e-12)
    assert np.isnan(mean[[ROW["one"], ROW["empty"], ROW["infinite"]]]).all()


def test_a_new_value_is_predicted_as_it_was_forecast_and_files_keep_the_answers(fit, tmp_path):
    some = fit.take(np.arange(5))
    forecast, later = some.forecast(1), some.update([51.0, 2, 50, 55, 501])
    later.save(tmp_path / "fit")
    for one in (later, jssm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(later))):
        fitted = one.fitted()
        assert_allclose(fitted.mean[:, -1], forecast.mean[:, 0])
        assert_allclose(fitted.quantile(0.9)[:, -1], forecast.quantile(0.9)[:, 0], rtol=1e-6)
        assert_allclose(one.impute().mean, later.impute().mean)


def test_a_member_that_an_update_breaks_predicts_nothing():
    later = jssm.auto([np.abs(5 + 2 * NOISE)]).update([[-0.1]])
    left = [member for _, member in members_of(later, 0) if not member.failed]
    assert len(left) < len(members_of(later, 0))
    assert_among_members(later.select(0).fitted(), [member.fitted() for member in left])


def test_summaries_name_the_models_and_give_the_errors(fit):
    one = fit.select(0)
    text = one.summary()
    assert f"{one.weights[one.chosen]:.3f}   {one.chosen}\n" in text and "Ljung-Box" in text
    assert f"MAE   {np.nanmean(np.abs(one.residuals())):.6g}\n" in text
    assert text.endswith(one.best().summary())
    assert "13 series of 0 to 60 steps" in fit.summary() and "1 infinite_data" in fit.summary()
    for name in ("constant", "one", "empty", "infinite"):
        assert f"Status: {fit.status[ROW[name]]}." in fit.select(ROW[name]).summary()


def test_the_options_that_a_pool_lacks_are_refused(fit):
    for call in (fit.forecast, fit.forecast_table):
        with pytest.raises(TypeError, match="takes no parameter_error"):
            call(1, parameter_error=True)
        with pytest.raises(TypeError, match="takes no relative_var"):
            call(1, relative_var=[1.0])


def test_a_long_history_is_predicted_and_filled_before_the_steps_that_were_fitted():
    steps, gaps, rng = np.arange(400), [30, 200, 390], np.random.default_rng(1)
    price = rng.normal(size=400)
    truth = 100 + 10 * rng.normal(size=52)[steps % 52] + 4 * price
    y = truth + rng.normal(size=400)
    y[gaps] = np.nan
    fit = jssm.auto(y, period=52, exog={"price": price})
    own = fit.best().history
    assert own.lengths == 312 and own.whole.observed() == 312, "It was cut, and its gaps filled."

    residuals, filled = fit.residuals(), fit.impute()
    assert np.isfinite(np.delete(residuals, gaps)[5:]).all()
    spread = np.nanstd(residuals[100:])
    assert np.nanstd(residuals[10:88]) < spread < np.nanstd(y) / 4
    assert_allclose(filled.mean[gaps], truth[gaps], atol=2 * spread)
    # The standard deviation includes heavy tails, which the errors of one series need not show.
    assert_allclose(np.diff(filled.interval(0.68), axis=0)[0, gaps] / 2, spread, rtol=0.25)

    # Only the filling of a gap could carry the next value into its own prediction.
    expected = 0
    for weight, member in members_of(fit, 0):
        data = member.history.whole
        again = jssm.fit(
            member.model,
            y[88:],
            exog=data.columns.exog,
            fixed=member.params,
            transform=member.transform and "log",
        )
        expected += weight * again.fitted().median
    assert_allclose(fit.fitted().mean[100:], expected[12:], atol=0.1 * spread)
    later = fit.update([100.0], exog={"price": [0.5]})
    assert_allclose(later.fitted().mean[-1], fit.forecast(1, exog={"price": [0.5]}).mean[0])


def test_the_result_of_auto_arima_says_what_its_one_model_says():
    days = pd.date_range("2024-01-01", periods=STEPS)
    table = pd.DataFrame({"day": days, "sold": SERIES["spike"]})
    fit = jssm.auto_arima(table, period=1)
    ((_, alone),) = members_of(fit, 0)
    assert_allclose(fit.fitted().interval(0.8), alone.fitted().interval(0.8))
    assert_allclose(fit.impute().std, alone.impute().std)
    assert_allclose(fit.residuals(standardised=True), alone.residuals(standardised=True))
    expected = alone.fitted_table(level=0.8, alias="arima")
    pd.testing.assert_frame_equal(fit.fitted_table(level=0.8, alias="arima"), expected)
    assert fit.chosen in fit.summary()


def test_a_ragged_batch_gets_its_table_by_groups_of_lengths():
    y = [np.full(3000, 7.0), *([1.0, 2.0 + i] for i in range(30))]
    table = jssm.auto(y).fitted_table()
    assert_array_equal(table["y"], np.concatenate(y))
    expected = np.r_[np.nan, np.full(2999, 7), np.tile([np.nan, 1], 30)]
    assert_allclose(table["fitted"].to_numpy(), expected)
