"""The effect of an action, from control series."""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, special, stats

import jssm
from jssm.batch.job import Settings
from jssm.forecasting.impacts import backgrounds, regressions

matplotlib.use("agg")

BEFORE, AFTER = 150, 20
DAYS = pd.date_range("2024-02-02", periods=BEFORE + AFTER)
AT = "2024-07-01"


def panel(treated=1, controls=2, own=lambda normal, shape: 0, seed=0):
    """Return series that share a level and a week. The first are treated, with no effect yet."""
    normal, steps = np.random.default_rng(seed).normal, len(DAYS)
    shared = 100 + normal(size=steps).cumsum() + 3 * np.sin(np.arange(steps) * 2 * np.pi / 7)
    y = shared + normal(size=(treated + controls, steps))
    y[:treated] += own(normal, (treated, steps))
    return y


def wide(y):
    return pd.DataFrame(y.T, DAYS.rename("day"), [f"s{i}" for i in range(len(y))])


Y = panel(2, 3)
Y[:2, BEFORE:] += [[5], [-3]]
WIDE = wide(Y)
CONTROLS = ["s2", "s3", "s4"]
FOUND = jssm.impact(WIDE, at=AT, target_col="s0", controls=CONTROLS)


def test_a_planted_effect_is_found_and_its_forms_agree():
    lower, upper = FOUND.average.interval()
    assert 3.5 < lower < 5 < upper < 6.5 and FOUND.p_value < 0.001
    assert_allclose(FOUND.by_step.mean, Y[0, BEFORE:] - FOUND.counterfactual.mean)
    assert_allclose(FOUND.by_step.quantile(0.9), Y[0, BEFORE:] - FOUND.counterfactual.quantile(0.1))
    assert_allclose(FOUND.cumulative.mean, FOUND.by_step.mean.cumsum())
    assert_allclose(FOUND.total.interval(), AFTER * np.array([lower, upper]))
    assert_allclose(FOUND.total.interval(), np.array(FOUND.cumulative.interval())[:, -1])
    assert_allclose(FOUND.relative.median, FOUND.total.mean / FOUND.counterfactual.mean.sum(), 1e-3)
    assert sum(FOUND.coefficients.values()) == pytest.approx(1, abs=0.15)


def dense_regression(cov, design, y, prior_cov):
    """Return the log evidence and the errors ahead, with a flat prior on a constant."""
    before, cov = len(y) - AFTER, cov + design @ prior_cov @ design.T
    contrasts = (np.eye(len(y)) - np.eye(len(y))[0])[1:]  # They take the constant out.
    cov, y = contrasts @ cov @ contrasts.T, contrasts @ y
    past, ahead = np.s_[: before - 1], np.s_[before - 1 :]
    gain = np.linalg.solve(cov[past, past], cov[past, ahead]).T
    squares = y[past] @ np.linalg.solve(cov[past, past], y[past])
    log_evidence = -(np.linalg.slogdet(cov[past, past])[1] + (before - 1) * np.log(squares)) / 2
    return log_evidence, y[ahead] - gain @ y[past], cov[ahead, ahead] - gain @ cov[past, ahead]


@pytest.mark.parametrize("backend", ["native", "scan"])
@pytest.mark.parametrize("controls", [3, 45])
def test_the_regressions_on_filtered_series_are_the_dense_ones(controls, backend):
    before, y = 40, panel(1, controls, seed=1)[:, : 40 + AFTER]
    grid, is_seen = backgrounds.Backgrounds.of(before, 1), np.ones(before, bool)
    index = np.flatnonzero(grid.params["trend.level_var"] * grid.params["arima.var"] > 0)[3]
    level_var, slope_var, damping, (ar,), ar_var, _ = (x[index] for x in grid.params.values())
    steps = np.arange(y.shape[1])
    lags, summing = np.abs(steps - steps[:, None]), np.tri(len(steps), k=-1)
    slopes = slope_var / (1 - damping**2) * damping**lags
    cov = summing @ (level_var * np.eye(len(steps)) + slopes) @ summing.T
    cov += ar_var / (1 - ar**2) * ar**lags + np.eye(len(steps))

    with jssm.backend(backend):
        errors = list(backgrounds.filtered(grid, y, is_seen, Settings()))[index]
        (ahead,) = backgrounds.covariances_ahead(
            grid, np.array([index]), is_seen, AFTER, Settings()
        )
    found = list(regressions.regressions(errors, 1))
    nothing, pair, ridge = found[0], found[2], found[-3]
    sizes = np.mean(errors.white[1:] ** 2, axis=1)
    dense = {
        "nothing": (nothing, np.zeros(controls), 1e-7),
        "pair": (pair, 1e6 * (pair.coefficients[0] != 0), 1e-3),  # a flat prior, all but
        "ridge": (ridge, 10 / controls / sizes, 1e-7),
    }
    evidence = {}
    for name, (one, variances, tolerance) in dense.items():
        evidence[name], mean, expected = dense_regression(cov, y[1:].T, y[0], np.diag(variances))
        factor = one.factor[0] if one.factor.ndim == 3 else one.factor
        assert_allclose(
            errors.ahead[0] - one.coefficients[0] @ errors.ahead[1:], mean, 0, tolerance
        )
        assert_allclose(ahead + factor @ factor.T, expected, tolerance)
    picks = min(controls, regressions.MOST_PICKED)
    odds = ridge.log_evidence - nothing.log_evidence - np.log((picks + 1) / 5)
    assert_allclose(odds, evidence["ridge"] - evidence["nothing"], 1e-7)


def test_the_draws_of_one_model_are_student_s_t(monkeypatch):
    """With white noise alone and no control, that is the two-sample t test."""
    grid = backgrounds.Backgrounds.of(12, 1)
    white = grid._replace(params={k: x[:1] for k, x in grid.params.items()}, log_priors=np.zeros(1))
    monkeypatch.setattr(backgrounds.Backgrounds, "of", lambda *_: white)
    y = np.random.default_rng(2).normal(size=17) + (np.arange(17) >= 12)
    found, error = jssm.impact(y, at=13), y[:12].std(ddof=1) * np.sqrt(1 / 12 + 1 / 5)
    expected = stats.t(11, y[12:].mean() - y[:12].mean(), error)
    assert_allclose(found.average.interval(0.9), expected.interval(0.9), atol=0.06 * error)
    assert found.p_value == pytest.approx(2 * special.stdtr(11, -expected.mean() / error), abs=0.01)


OWN_MOVES = {
    "none": lambda normal, shape: 0,
    "slow walk": lambda normal, shape: 0.1 * normal(size=shape).cumsum(1),
    "quick walk": lambda normal, shape: normal(size=shape).cumsum(1),
    "autoregression": lambda normal, shape: signal.lfilter([1], [1, -0.8], normal(size=shape)),
    "trend": lambda normal, shape: 0.05 * normal(size=(shape[0], 1)) * np.arange(shape[1]),
}


def test_placebo_tests_find_an_effect_at_about_their_level():
    """Treated series share the noise of their controls, so each kind gets several panels."""
    rates = [
        np.mean(
            [
                jssm.impact(
                    panel(12, 3, own, seed), BEFORE + 1, treated=range(12), period=7
                ).p_value
                < 0.05
                for seed in range(100 * kind, 100 * kind + 20)
            ]
        )
        for kind, own in enumerate(OWN_MOVES.values())
    ]
    assert 0.03 <= np.mean(rates) <= 0.08 and max(rates) < 0.1


@pytest.mark.parametrize("matter", [2, 200])
def test_more_controls_than_steps_do_not_overfit(matter):
    normal = np.random.default_rng(3).normal
    controls = 50 + normal(size=(200, len(DAYS))).cumsum(1) * 0.3 + normal(size=(200, len(DAYS)))
    controls[:matter] += normal(size=len(DAYS)).cumsum() * (matter > 2)
    y = np.vstack([controls[:matter].mean(0) * 2 + 0.5 * normal(size=(60, len(DAYS))), controls])
    y[:60, BEFORE:] += 2
    found = jssm.impact(y, BEFORE + 1, treated=range(60)).average
    lower, upper = found.interval(0.9)
    assert ((lower < 2) & (upper > 2)).mean() > 0.8
    alone = jssm.impact(y, BEFORE + 1, treated=range(60), controls=[]).average
    assert np.median(found.std) < 0.2 * np.median(alone.std)


def test_every_layout_gives_the_same_and_a_series_does_not_depend_on_the_others():
    long = WIDE.reset_index().melt("day", var_name="shop", value_name="sold")
    parts = long.assign(region="r")
    others = [
        jssm.impact(WIDE, AT, target_col=["s0", "s1"]).select("s0"),
        jssm.impact(WIDE.drop(columns="s1"), pd.Timestamp(AT), treated="s0"),
        jssm.impact(
            WIDE, DAYS[BEFORE].date(), treated=("s1", "s0"), controls=tuple(CONTROLS)
        ).select("s0"),
        jssm.impact(pl.from_pandas(long), AT, treated="s0", controls=CONTROLS, target_col="sold"),
        jssm.impact(
            parts, AT, id_col=["region", "shop"], treated=[("r", "s0"), ("r", "s1")]
        ).select(("r", "s0")),
        jssm.impact(Y, BEFORE + 1, treated=np.array([1, 0]), period=7).select(0),
        pickle.loads(pickle.dumps(FOUND)),
    ]
    for other in others:
        assert_allclose(other.average.interval(), FOUND.average.interval(), 1e-6)


@pytest.mark.parametrize(("unit", "level"), [(1e-12, 0), (1e12, 0), (1, 1e7)])
def test_units_and_levels_do_not_matter(unit, level):
    table = (WIDE + level) * unit * [1, 1, 1e-6, 1, 1e6]
    found = jssm.impact(table, AT, target_col="s0", controls=CONTROLS)
    assert_allclose(found.average.interval(), unit * np.array(FOUND.average.interval()), 1e-4)


def test_each_series_may_have_its_own_span():
    found = jssm.impact(
        WIDE, {"s0": AT, "s1": "2024-07-11"}, until={"s0": "2024-07-05", "s1": "2024-07-20"}
    )
    alone = jssm.impact(WIDE[:"2024-07-05"], AT, target_col="s0", controls=CONTROLS)
    assert_allclose(found.select("s0").by_step.mean, alone.by_step.mean, 1e-6)
    assert np.isnan(found.by_step.mean).sum(axis=1).tolist() == [5, 0]
    table, summary = found.table(level=0.8), found.summary_table()
    assert (
        table.groupby("unique_id")["day"].min().tolist()
        == summary["day"].tolist()
        == list(DAYS[[150, 160]])
    )
    assert_allclose(table["cumulative_upper_80"][4], alone.total.interval(0.8)[1], 1e-6)
    assert summary["steps"].tolist() == [5, 10]


def test_under_logs_the_effects_are_in_the_data_s_units():
    y = np.exp(Y / 20)
    y[0, BEFORE:] *= 1.3 / np.exp(5 / 20)
    found = jssm.impact(wide(y), AT, target_col="s0", controls=CONTROLS, transform="log")
    assert found.relative.mean == pytest.approx(0.3, abs=0.05)
    assert_allclose(found.total.mean, y[0, BEFORE:].sum() * 0.3 / 1.3, 0.15)


def test_a_control_of_an_array_is_named_by_its_plain_number(caplog):
    y = panel(controls=3)
    y[3, :100] = np.nan
    jssm.impact(y, BEFORE, treated=0)
    assert "1 control(s) are left out, such as 3:" in caplog.text


def test_gaps_and_useless_controls_are_passed_over(caplog):
    table = WIDE.assign(twin=WIDE["s2"], constant=7.0, late=WIDE["s3"].where(DAYS > "2024-06"))
    table.iloc[[3, 40, 160], 0], table.iloc[[70, 155], 2], table.iloc[:20, 0] = (
        np.nan,
        np.nan,
        np.nan,
    )
    found = jssm.impact(table.drop(columns="s1"), AT, target_col="s0")
    assert "1 control(s) are left out, such as 'late'" in caplog.text
    assert np.isnan(found.coefficients["late"]) and abs(found.coefficients["constant"]) < 1e-9
    assert np.flatnonzero(np.isnan(found.by_step.mean)).tolist() == [10]
    assert_allclose(found.average.mean, np.nanmean(found.by_step.mean))
    assert_allclose(found.average.interval(), FOUND.average.interval(), atol=0.3)


def test_one_bad_series_spoils_no_other():
    table = WIDE.assign(
        young=WIDE["s0"].where(DAYS > "2024-06-25"),
        ended=WIDE["s0"].where(DAYS < AT),
        broken=WIDE["s0"].replace(Y[0, 9], np.inf),
        flat=4.0,
        switched=1.0 * (DAYS >= AT),
    )
    found = jssm.impact(table, AT, target_col=["s0", *table.columns[5:]], controls=CONTROLS)
    assert found.status.tolist() == [
        "estimated",
        "too_short",
        "no_values",
        "infinite_data",
        "estimated",
        "estimated",
    ]
    assert_allclose(
        found.average.mean, [FOUND.average.mean, np.nan, np.nan, np.nan, 0, 1], atol=1e-6
    )
    assert found.p_value[4] == 1 and found.p_value[5] < 0.001
    assert "1 more have no estimate, such as young" in found.summary()
    assert "No effect on ended could be estimated" in found.select("ended").summary()


def test_the_summary_is_in_plain_words():
    text = " ".join(FOUND.summary().split())
    assert f"From 2024-07-01 to 2024-07-20, s0 averaged {Y[0, BEFORE:].mean():.2f} over 20" in text
    assert (
        f"The effect is {FOUND.average.mean:+.2f} a step" in text
        and "unlikely to be chance" in text
    )
    assert "do not show an effect" in jssm.impact(WIDE, AT, treated="s2", controls="s3").summary()


def test_the_placebo_check_repeats_the_study_at_earlier_dates():
    placebo = FOUND.placebo(8)
    table = placebo.table()
    assert placebo.tests == 8 and table["day"].max() == DAYS[BEFORE - AFTER]
    date = table["day"][2]
    again = jssm.impact(
        WIDE, date, until=date + pd.Timedelta(days=AFTER - 1), target_col="s0", controls=CONTROLS
    )
    assert_allclose(
        table.loc[2, ["average", "p_value"]].astype(float),
        [again.average.mean, again.p_value],
        1e-6,
    )
    assert "no reason to doubt" in repr(placebo)


def test_the_placebo_check_tells_when_the_intervals_fail():
    y = panel(10, 2, seed=4)
    y[:10, 125:] += 8  # something else happened, shortly before the action
    placebo = jssm.impact(y, 141, until=155, treated=range(10)).placebo(4)
    assert placebo.rate > 0.2 and "too many" in repr(placebo)
    with pytest.raises(jssm.InputError, match="A placebo test needs"):
        jssm.impact(y, 20, treated=0).placebo()


def test_the_figure_shows_the_three_effects_and_keeps_text():
    name = "from $5_ to $9"
    found = jssm.impact(WIDE.rename(columns={"s0": name}), AT, target_col=["s1", name])
    figure = jssm.plot.impact(found, name)
    figure.canvas.draw()
    assert name in figure.get_suptitle()
    assert_array_equal(figure.axes[2].lines[0].get_ydata(), found.cumulative.mean[1])
    matplotlib.pyplot.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "2025-01-01"}, "at is 2025-01-01, but the data run from 2024-02-02 to 2024-07-20"),
        ({"at": "2024-02-02"}, "data before it"),
        ({"at": 150}, "at must be a date"),
        ({"at": "July"}, "at must be a date"),
        ({"until": "2024-06-01"}, "until must not lie before at"),
        ({"until": "2024-09-01"}, "until is 2024-09-01"),
        ({"at": {"s1": AT}, "treated": "s0"}, "no time for the treated series 's0'"),
        ({"controls": ["s9"]}, "control 's9' is not one of the columns"),
        ({"controls": ["s0", "s1"]}, "'s0' is both treated and a control"),
        ({"target_col": "s9"}, "'s9' is not one of the columns"),
        ({"target_col": None}, "Say which series were treated"),
        ({"freq": "uneven"}, "needs even steps"),
        ({"period": 0}, "period must be at least 1"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(jssm.InputError, match=message):
        jssm.impact(WIDE, **{"at": AT, "target_col": "s0"} | options)


def test_the_summary_and_its_table_tell_the_same_percentage():
    y = np.random.default_rng(0).poisson(1.5, size=(3, 100)).astype(float)
    found = jssm.impact(y, at=86, treated=[0])
    assert f"or {found.summary_table()['relative'][0]:+.1%} (" in " ".join(found.summary().split())


def test_a_summary_with_no_estimate_claims_nothing():
    summary = jssm.impact(panel(treated=2), at=4, treated=[0, 1]).summary()
    assert summary.startswith("No effect could be estimated.\n2 have no estimate, such as 0.")
    assert "This holds" not in summary
