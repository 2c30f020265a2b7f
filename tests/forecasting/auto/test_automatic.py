import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jssm
from jssm.distributions.gaussian import Gaussian
from jssm.distributions.mixture import Mixture
from tests.judge import assert_close

matplotlib.use("agg")
RNG, TIME = np.random.default_rng(0), np.arange(64)
GROWING = np.exp(0.05 * TIME + np.resize([0.3, 0, -0.3, 0], 64) + 0.02 * RNG.normal(size=64))
SERIES = {
    "converged": GROWING[:60],
    "no_logs": RNG.normal(size=60).cumsum() - 50,
    "young": RNG.normal(size=9) + 9,
    "naive": [3.0, 5, 4],
    "constant": [0.0] * 20,
    "empty": [np.nan] * 3,
    "infinite_data": [1, np.inf],
}


@pytest.fixture(scope="module")
def fit():
    dates = pd.date_range("2000-01-01", periods=60, freq="QS")
    rows = [
        (name, date, value)
        for name, y in SERIES.items()
        for date, value in zip(dates, y, strict=False)
    ]
    return jssm.auto(pd.DataFrame(rows, columns=["unique_id", "ds", "y"]))


def test_it_finds_a_multiplicative_season_from_the_dates_and_names_each_fallback(fit):
    assert fit.status.tolist() == [name.replace("young", "converged") for name in SERIES]
    assert (
        "Seasonal(4)" in fit.chosen[0] and "in logs" in fit.chosen[0] and fit.chosen[0] in repr(fit)
    )
    assert_close(sum(fit.weights.values()), np.array([1.0] * 5 + [0] * 2))
    forecast = fit.forecast(4)
    lower, upper = forecast.interval(0.95)
    np.testing.assert_allclose(forecast.mean[0], GROWING[60:], rtol=0.06)
    assert (lower[:4] < forecast.mean[:4]).all() and (forecast.mean[:4] < upper[:4]).all()
    assert_close(forecast.mean[3:], np.array([4, 0, np.nan, np.nan])[:, None] + np.zeros(4))


def test_it_updates_saves_and_plots(fit, tmp_path):
    fit.save(tmp_path / "auto")
    later = [
        x.update([[GROWING[60]], [], [-1.0], [7.0], [], [], []])
        for x in (fit, jssm.load(tmp_path / "auto"))
    ]
    pd.testing.assert_frame_equal(*(x.forecast_table(4) for x in later))
    assert np.isfinite(later[0].forecast(4).mean[:5]).all() and later[0].forecast(4).mean[
        3, 0
    ] == pytest.approx(7)
    assert fit.params_table()["model"][0] == fit.chosen[0] and fit.best("no_logs").ids == "no_logs"
    assert len(jssm.plot.overview(fit, 4).axes) == 7
    matplotlib.pyplot.close("all")


def test_a_dropped_model_is_named():
    y = 50 + np.arange(40) + 1e-6 * np.random.default_rng(0).normal(size=(4, 40))
    model = jssm.Trend(damped=True) + jssm.Noise()
    own, found = jssm.fit(model, y), jssm.auto(y, 1)
    assert not own.converged.all() and (found.status[~own.converged] == "models_dropped").all()
    assert found.dropped[repr(model)].tolist() == np.where(own.converged, "", own.status).tolist()
    assert (
        found.take([3, 0]).dropped[repr(model)].tolist()
        == found.dropped[repr(model)][[3, 0]].tolist()
    )


def test_mixture_intervals_hold_their_probability():
    found = Mixture.of_models(
        Gaussian(np.array([[1.0], [0.5]]), np.array([[2.0], [0.8]])),
        np.array([[0.3], [0.7]]),
        np.array([[np.nan], [0]]),
    )
    ends = np.ravel(found.interval(0.8))
    assert_close(
        0.3 * stats.norm.cdf(ends, 1, 2) + 0.7 * stats.lognorm.cdf(ends, 0.8, scale=np.exp(0.5)),
        np.array([0.1, 0.9]),
        1e-6,
    )
