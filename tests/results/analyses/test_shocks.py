"""Impulse responses, kinds of standard errors, and forecasts that allow for them."""

import jax
import matplotlib
import numpy as np
import pytest
import statsmodels.api as sm

import jssm
from tests.judge import assert_close

matplotlib.use("agg")
RNG, AR1 = np.random.default_rng(0), jssm.ARIMA((1, 0, 0))
Y = sm.tsa.arma_generate_sample([1, -0.6], [1], 80, distrvs=lambda size: RNG.standard_t(4, size))


@pytest.fixture(scope="module")
def fit():
    return jssm.fit(AR1, [Y, 10 * Y, [np.nan]])


@pytest.mark.parametrize(("kind", "theirs"), [("opg", "opg"), ("sandwich", "robust_approx")])
def test_errors_equal_statsmodels(fit, kind, theirs):
    params = np.hstack([x[0] for x in fit.params.values()])
    expected = sm.tsa.SARIMAX(Y, order=(1, 0, 0)).smooth(params, cov_type=theirs).bse
    found = fit.with_errors(kind)
    assert_close(np.hstack([x[0] for x in found.std_errors.values()]), expected, 1e-4)
    assert np.isnan(found.std_errors["arima.var"][2]) and kind in found.summary()


def test_responses_and_their_bands_are_those_of_the_powers(fit):
    found, lags = fit.impulse_responses(4), np.arange(5)
    ar, error = fit.params["arima.ar"], fit.std_errors["arima.ar"]
    assert_close(found.mean[..., 0, 0], ar**lags * [[1], [1], [np.nan]])
    assert_close(found.std[..., 0, 0], lags * ar ** (lags - 1.0) * error, 1e-6)
    slope = jax.grad(lambda x: jssm.impulse_responses(AR1.system(x), 3)[3, 0, 0])
    assert_close(slope({"arima.ar": ar[0], "arima.var": 1.0})["arima.ar"], 3 * ar[0] ** 2)


def test_parameter_error_adds_the_variance_of_the_forecasts_mean(fit):
    known, wider, lags = fit.forecast(3), fit.forecast(3, parameter_error=True), np.arange(1, 4)
    ar, error = fit.params["arima.ar"][0], fit.std_errors["arima.ar"][0]
    assert_close(wider.mean, known.mean)
    added = (lags * ar ** (lags - 1) * error * Y[-1] * np.array([[1], [10], [np.nan]])) ** 2
    assert_close(wider.std**2 - known.std**2, added, 1e-4)
    with pytest.raises(ValueError, match="not a pool"):
        jssm.fit(AR1, [Y, Y], pooled=True).with_errors("opg")


def test_the_decomposition_equals_that_of_statsmodels_var():
    y = np.diff(np.log(sm.datasets.macrodata.load().data[["realgdp", "realinv"]]), axis=0)
    theirs = sm.tsa.VAR(y).fit(2)
    fixed = {"var.ar": theirs.coefs, "var.cov": theirs.sigma_u}
    fit = jssm.fit(jssm.VAR(2, 2), y, fixed=fixed)
    assert_close(fit.variance_decomposition(6), theirs.fevd(6).decomp.swapaxes(0, 1))
    assert_close(fit.impulse_responses(6, orthogonal=True).mean, theirs.irf(6).orth_irfs)
    assert len(jssm.plot.impulse_responses(fit, 6).axes) == 4
    assert len(jssm.plot.variance_decomposition(fit, 6).axes) == 2
    matplotlib.pyplot.close("all")
