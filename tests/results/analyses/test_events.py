import numpy as np
import pytest
from scipy import linalg, stats

import jssm
from tests.combinations.cases import nonlinear

STEPS = 100
RNG = np.random.default_rng(0)
NORMAL = 50 + RNG.normal(size=(24, STEPS))
PAIRS = 100 + RNG.normal(size=(24, STEPS, 2)) @ np.array([[1, 0.8], [0, 0.6]])


def planted(y, change):
    """Series 0 shifts at step 71, series 1 at step 16, and series 2 has a spike at step 41."""
    y = y.astype(float)
    first = y.reshape(len(y), STEPS, -1)[..., 0]
    first[0, 70:], first[1, 15:], first[2, 40] = map(
        change, (first[0, 70:], first[1, 15:], first[2, 40])
    )
    return y


RAISED = planted(NORMAL, lambda y: y + 20)
CASES = {
    "level": (jssm.Level() + jssm.Noise(), RAISED),
    "fixed level": (jssm.Level(0) + jssm.Noise(), RAISED),
    "ets": (jssm.ETS(), RAISED),
    "seasonal ets": (jssm.ETS("additive", 4), RAISED),
    "stationary": (jssm.ARIMA((1, 0, 0), constant=True), RAISED),
    "only a mean": (jssm.ARIMA((0, 0, 0), constant=True), RAISED),
    "student": (jssm.Level() + jssm.StudentT(), RAISED),
    "student, fixed level": (jssm.Level(0) + jssm.StudentT(3), RAISED),
    "nonlinear": (jssm.Custom(nonlinear, {"q": 1e-5, "h": 1.0}), RAISED),
    "var": (jssm.VAR(2), planted(PAIRS, lambda y: y + 20)),
    "rare counts": (
        jssm.Level() + jssm.Poisson(),
        planted(RNG.poisson(0.5, NORMAL.shape), lambda y: y + 15),
    ),
    "gamma": (
        jssm.Level() + jssm.Gamma(),
        planted(RNG.gamma(5, 1, NORMAL.shape), lambda y: 40 * y),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_planted_event_is_found_once_and_little_else(name):
    fit = jssm.fit(*CASES[name])
    breaks, outliers = fit.breaks(), fit.outliers()
    assert [(x.series, x.time, x.output) for x in breaks if x.series < 3] == [
        (0, 71, 0),
        (1, 16, 0),
    ]
    largest = max((x for x in outliers if x.series == 2), key=lambda x: x.score)
    assert (largest.time, largest.output) == (41, 0)
    assert not {(x.series, x.time) for x in outliers} & {(0, 70), (0, 71), (2, 40), (2, 42)}
    by_chance = stats.poisson(2 * stats.norm.sf(3.5) * CASES[name][1].size).ppf(0.999)
    assert len(breaks) - 2 <= by_chance and len(outliers) - 1 <= by_chance


def t_statistic(y, cov, *columns):
    """Of the last column, by generalised least squares."""
    design = np.column_stack(columns)
    information = np.linalg.inv(design.T @ np.linalg.solve(cov, design))
    return (information @ design.T @ np.linalg.solve(cov, y))[-1] / information[-1, -1] ** 0.5


def test_the_statistics_are_those_of_generalised_least_squares():
    y, time = NORMAL[0] - 50, np.arange(1, STEPS + 1)
    found = jssm.fit(jssm.ARIMA((1, 0, 0), ar=[0.6], var=2), y).auxiliary_residuals()
    cov = linalg.toeplitz(0.6 ** np.arange(STEPS)) * 2 / (1 - 0.6**2)
    for at in (2, 37, STEPS):
        assert found["outlier"][at - 1] == pytest.approx(t_statistic(y, cov, time == at))
        assert found["level"][at - 1] == pytest.approx(t_statistic(y, cov, time**0, time >= at))


@pytest.mark.parametrize(("kind", "shape"), [("level", "step"), ("slope", "slope")])
def test_the_statistic_of_a_break_is_that_of_its_intervention(kind, shape):
    model = jssm.ETS("additive", alpha=0.3, beta=0.05, var=1)
    effect = jssm.fit(model + jssm.Intervention(30, shape), NORMAL[0]).coefficients["intervention"]
    found = jssm.fit(model, NORMAL[0]).auxiliary_residuals()[kind]
    assert found[29] == pytest.approx(effect.mean / effect.std)


def test_two_shifts_of_a_fixed_level_are_two_breaks():
    y = NORMAL[0] + 3 * (np.arange(STEPS) >= 30) + 4 * (np.arange(STEPS) >= 70)
    found = jssm.fit(jssm.Level(0) + jssm.Noise(1), y).breaks()
    assert [x.time for x in found] == pytest.approx([31, 71], abs=1)


def test_many_spikes_do_not_hide_in_the_tails_that_they_fatten():
    y = NORMAL.copy()
    y[0, 5::12] += 15
    fit = jssm.fit(CASES["student"][0], y)
    assert fit.params["student.df"][0] < 2.5
    assert [x.time for x in fit.outliers() if x.series == 0] == list(range(6, STEPS, 12))
    assert not [x for x in fit.breaks() if x.series == 0]


def test_a_shift_at_the_last_step_is_both_a_break_and_an_outlier():
    fit = jssm.fit(CASES["level"][0], RAISED[0, :71])
    assert [x.time for x in fit.breaks()] == [x.time for x in fit.outliers()] == [71]


def test_a_series_without_a_fit_is_said_not_to_be_searched(caplog):
    fit = jssm.fit(CASES["level"][0], [RAISED[0], [1.0]])
    assert len(fit.breaks()) == 1 and "1 series could not be fitted" in caplog.text
    with pytest.raises(ValueError, match="threshold must be positive"):
        fit.outliers("3")
