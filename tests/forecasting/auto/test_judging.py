"""Held-out forecasts, the average of models, and what is read from their errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jssm
from jssm.batch.job import Settings
from jssm.distributions.gaussian import Gaussian
from jssm.forecasting.auto import averaging, preparation
from jssm.forecasting.auto.averaging import Average, Quantiles
from jssm.forecasting.auto.judging import calibrating, held_out, weighing
from jssm.forecasting.auto.judging.held_out import HeldOut
from jssm.forecasting.auto.seasons import Seasons
from tests.judge import Judge, assert_close
from tests.series import nile

SEASONS, LEVEL = Seasons(()), jssm.Level() + jssm.Noise()


def judged(fit, y, **extras):
    data = jssm.fit(jssm.Level(1), [y], **extras).history.whole
    own = HeldOut.of(preparation.prepared(data, SEASONS), SEASONS)
    return own, held_out.forecasts(fit, own, Settings())


@pytest.mark.parametrize(
    ("model", "transform"),
    [
        (jssm.ARIMA((1, 1, 1), constant=True), None),
        (jssm.ARIMA((1, 0, 0), constant=True), "log1p"),
    ],
)
def test_held_out_forecasts_are_those_of_the_series_cut_at_each_origin(model, transform):
    y, x = nile(), 5 + np.sin(np.arange(100))
    y[[70, 99]] = np.nan
    model += jssm.Regression("x")
    fit = jssm.fit(model, [y], exog={"x": x}, transform=transform)
    own, found = judged(fit, y)
    cuts = own.origins[0, [0, 17, 39]]
    assert cuts.tolist() == [98, 81, 58]
    future = np.r_[x[:99], np.full(13, x[98])]
    cuts = np.r_[cuts, 99]
    parts = jssm.fit(
        model,
        [y[:cut] for cut in cuts],
        exog={"x": [x[:cut] for cut in cuts]},
        fixed={name: values[0] for name, values in fit.params.items()},
        transform=transform,
    )
    forecast = parts.forecast(13, exog={"x": [future[cut : cut + 13] for cut in cuts]})
    normal = getattr(forecast, "normal", forecast)
    for i, origin in enumerate([0, 17, 39]):
        leads = own.leads[origin]
        assert_close(found.held_out.mean[0, origin], normal.mean[i, leads])
        assert_close(found.held_out.std[0, origin, 0], normal.std[i, 0])
        assert_allclose(own.actual[0, origin], np.r_[y, [np.nan] * 13][cuts[i] + leads])
    assert_close((found.ahead.mean[0], found.ahead.std[0]), (normal.mean[3], normal.std[3]))


def test_at_uneven_times_each_value_is_forecast_from_the_one_before():
    y, times = nile()[:30], np.random.default_rng(0).exponential(size=30).cumsum()
    fit = jssm.fit(LEVEL, [y], times=times)
    own, found = judged(fit, y, times=times)
    steps, fitted = own.origins[0, :27], fit.fitted()
    assert_close(found.held_out.mean[0, :27, 0], fitted.mean[0, steps])
    assert_close(found.held_out.std[0, :27, 0], fitted.std[0, steps])


def test_the_likelihood_is_that_given_the_opening_in_the_datas_units():
    y = nile()[:30]
    fit = jssm.fit(LEVEL, [y], transform="log")
    system = LEVEL.system({name: values[0] for name, values in fit.params.items()})
    whole, opening = (Judge(system, np.log(x)).loglik() for x in (y, y[:3]))
    own, found = judged(fit, y)
    assert_close(weighing.first_step_loglik(found, own)[0], whole - opening - np.log(y[3:]).sum())


def average_of(means, stds, weights, shift=np.nan):
    terms = [
        (slice(None), Quantiles.of(Gaussian(np.array([m]), np.array([s])), shift), np.array([w]))
        for m, s, w in zip(means, stds, weights, strict=True)
    ]
    return np.ravel(averaging.averaged(terms, np.array([-np.inf]), (1,)))


def test_an_average_keeps_a_lone_model_and_is_little_moved_by_a_wild_one():
    assert_allclose(average_of([3.0, np.nan], [2.0, np.inf], [1.0, 0.0]), [3, 2, 2])
    lower, upper = stats.lognorm(0.5).ppf([0.1, 0.9])
    spreads = np.array([1 - lower, upper - 1]) / stats.norm.ppf(0.9)
    assert_allclose(average_of([0.0], [0.5], [1.0], shift=0.0), [1, *spreads])
    median, _, above = average_of([0.0, 100.0], [1.0, 100.0], [0.98, 0.02])
    assert median < 0.25 and above < 1.5


def calibration_of(errors):
    """Calibrate 200 long series, whose models expected standard normal errors."""
    leads = held_out._leads(13)
    actual = errors(np.random.default_rng(0), (200, *leads.shape), leads + 1)
    own = HeldOut(np.zeros((200, held_out.ORIGINS), int), leads, 13, actual, np.full(200, 100.0))
    ones = np.ones(actual.shape)
    found = calibrating.of_continuous(Average(0 * ones, ones, ones), own, np.array(False), True)
    return {x: np.median(getattr(found, x)) for x in ("first_size", "growth", "offset", "df")}


def test_a_calibration_finds_the_size_growth_offset_and_tails_of_the_errors():
    right = calibration_of(lambda rng, shape, _: rng.normal(size=shape))
    assert_allclose([right["first_size"], right["growth"], right["offset"]], [1, 0, 0], atol=0.05)
    growing = calibration_of(lambda rng, shape, step: 0.5 * step**0.3 * rng.normal(size=shape))
    assert_allclose([growing["first_size"], growing["growth"]], [0.5, 0.3], atol=0.07)
    shifted = calibration_of(lambda rng, shape, _: 0.5 + rng.normal(size=shape))
    assert 0.15 < shifted["offset"] < 0.5
    heavy = calibration_of(lambda rng, shape, _: rng.standard_t(3, shape))
    assert heavy["df"] < 5 and right["df"] > 15
