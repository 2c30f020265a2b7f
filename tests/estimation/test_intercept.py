"""Regressors beside a mean: nothing depends on their level, and the mean stays the intercept."""

import jax
import numpy as np
import pytest
from scipy import linalg

import jssm
from jssm.results import storage
from tests.judge import assert_close

RNG = np.random.default_rng(0)
STEPS = np.arange(64)
X, SHOCKS = RNG.normal(size=64), np.convolve(RNG.normal(size=83), 0.6 ** np.arange(20), "valid")
GAPS = np.where(RNG.random(64) < 0.2, np.nan, 0)
Y, DRIFTING = 5 + 2 * X + SHOCKS, 2 * X + (0.3 + SHOCKS).cumsum()
MODEL = jssm.Regression("x") + jssm.ARIMA((1, 0, 0), constant=True)
DRIFT = jssm.Regression("x") + jssm.ARIMA((1, 1, 0), constant=True)
SEASONAL = jssm.Regression("x") + jssm.ARIMA((0, 1, 1), (0, 1, 0, 4), constant=True)


@pytest.fixture(scope="module")
def far():
    return jssm.fit(MODEL, Y[:60], exog={"x": X[:60] + 1000})


@pytest.mark.parametrize(
    ("model", "y", "shift", "options"),
    [
        (MODEL, Y, 1e6, {}),
        (MODEL, Y + GAPS, 1e3, {"method": "em"}),
        (MODEL, Y, 1e3, {"priors": {"arima.ar": jssm.Normal(0, 0.2)}}),
        (DRIFT, DRIFTING, 7 + 50 * STEPS, {}),
        (SEASONAL, DRIFTING + GAPS, STEPS**2 + 30 * (STEPS % 4), {}),
        (MODEL + jssm.Poisson(), RNG.poisson(np.exp(Y / 4)), 1e3, {}),
    ],
    ids=["level", "em with gaps", "prior", "drift", "seasonal with gaps", "counts"],
)
def test_what_the_mean_can_take_up_in_a_regressor_changes_nothing(model, y, shift, options):
    x, y = np.stack([X, X + shift]), np.stack([y, y])
    fit = jssm.fit(model, y[:, :60], exog={"x": x[:, :60]}, **options)
    later = fit.update(y[:, 60:62], exog={"x": x[:, 60:62]})
    ahead = later.forecast(2, exog={"x": x[:, 62:]})
    assert fit.converged.all()
    for result in (fit.loglik, later.loglik, ahead.mean, ahead.std):
        assert_close(result[1], result[0], 1e-5)


def test_the_fit_equals_generalised_least_squares(far):
    ar, var, x = far.params["arima.ar"][0], far.params["arima.var"], X[:60] + 1000
    precision = np.linalg.inv(var / (1 - ar**2) * linalg.toeplitz(ar ** np.arange(60)))
    columns, centred = np.c_[np.ones(60), x], x - x.mean()
    cov = np.linalg.inv(columns.T @ precision @ columns)
    intercept, slope = cov @ columns.T @ precision @ Y[:60]
    errors = Y[:60] - intercept - slope * x
    log_det = np.log(centred @ precision @ centred) - np.linalg.slogdet(precision)[1]
    assert_close(far.loglik, -(60 * np.log(2 * np.pi) + log_det + errors @ precision @ errors) / 2)
    assert_close(far.params["arima.mean"], intercept, 1e-6)
    assert_close(far.std_errors["arima.mean"], np.sqrt(cov[0, 0]), 0.02)
    assert_close(far.coefficients["x"].std, np.sqrt(cov[1, 1]), 0.01)
    assert_close(far.components()["arima"].mean, Y[:60] - slope * x, 1e-6)
    assert_close(MODEL.loglik(far.params, Y[:60], exog={"x": x}), far.loglik)


def test_draws_of_the_mean_are_those_of_the_intercept(far):
    options = {"method": "gibbs", "draws": 200, "warmup": 100, "chains": 2}
    drawn = jssm.fit(MODEL, Y[:60], exog={"x": X[:60] + 1000}, **options)
    error = far.std_errors["arima.mean"]
    assert abs(drawn.params["arima.mean"] - far.params["arima.mean"]) < error / 4
    assert_close(drawn.std_errors["arima.mean"], error, 0.2)


def test_a_held_mean_pins_the_line_at_zero(far):
    held = jssm.fit(MODEL, Y[:60], exog={"x": X[:60] + 1000}, fixed={"arima.mean": 0.0})
    assert held.params["arima.centre"] == 0 and held.loglik < far.loglik - 10


def test_a_file_without_a_centre_forecasts_from_a_line_that_is_pinned_at_zero(far, tmp_path):
    far.save(tmp_path / "fit")
    record, x = storage.read(tmp_path / "fit"), X + 1000
    del record["fit"]["estimate"]["params"]["arima.centre"]
    del record["fit"]["estimate"]["params"]["arima.offset"]
    storage.write(tmp_path / "fit", record)
    found = jssm.load(tmp_path / "fit").forecast(1, exog={"x": x[60:61]})

    ar, var = (far.params[f"arima.{name}"].item() for name in ("ar", "var"))
    white = np.r_[np.sqrt(1 - ar**2) * x[0], x[1:61] - ar * x[:60]]
    assert_close(found.std[0] ** 2, var * (1 + white[60] ** 2 / (white[:60] ** 2).sum()))
    assert_close(found.mean, far.forecast(1, exog={"x": x[60:61]}).mean, 1e-6)


def test_the_intercept_has_its_derivative_in_the_data():
    def estimates(y, x):
        params = jssm.mle(MODEL, y, exog={"x": x}).params
        return params["arima.mean"], params["arima.offset"]

    # Adding 1 to y adds 1 to the intercept. Adding 1 to x moves the slope from it to the offset.
    (_, offset), slopes = jax.jvp(estimates, (Y, X + 100), (np.ones(64), np.ones(64)))
    slope = offset / (X + 100).mean()
    assert_close(slopes, (1 - slope, slope), 1e-5)
