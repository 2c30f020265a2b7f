"""Fits of switching models: their order, their statuses, and what they refuse."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, signal, stats

import jssm
from jssm import ARIMA, Level, Noise, Regression, Switching
from jssm.cli import model_text

MEAN = ARIMA((0, 0, 0), constant=True)
MEANS, BOTH = Switching(MEAN, 2, "arima.mean"), Switching(MEAN, 2, ["arima.mean", "arima.var"])
RNG = np.random.default_rng(0)
STEPS = 120
IS_HIGH = np.arange(STEPS) // 15 % 2 == 1
NOISE = RNG.normal(size=(8, STEPS))
Y = np.where(IS_HIGH, 4 + 0.5 * NOISE, NOISE)  # The high regime is the calm one.


def test_the_first_parameter_that_switches_orders_the_regimes():
    by_mean = jssm.fit(BOTH, Y)
    by_variance = jssm.fit(Switching(MEAN, 2, ["arima.var", "arima.mean"]), Y)
    assert by_mean.converged.all() and ((by_mean.regimes()[..., 1] > 0.5) == IS_HIGH).mean() > 0.99
    assert_allclose(by_variance.regimes(), by_mean.regimes()[..., ::-1], atol=1e-4)
    reversed_start = {"arima.mean": [4, 0], "arima.var": [0.25, 1]}
    assert_allclose(jssm.fit(BOTH, Y, start=reversed_start).regimes(), by_mean.regimes(), atol=1e-4)


def test_values_and_priors_that_tell_the_regimes_apart_keep_their_order():
    held = jssm.fit(BOTH, Y[0], fixed={"arima.var": [0.25, 1.0]})
    assert_allclose(held.params["arima.mean"], [4, 0], atol=0.3)
    start = {"arima.mean": [4, 0]}
    pulled = jssm.fit(BOTH, Y[0], priors={"arima.mean": jssm.Normal(np.array([4.0, 0]), 1.0)})
    assert_allclose(pulled.params["arima.mean"], [4, 0], atol=0.3)
    alike = jssm.fit(BOTH, Y[0], start=start, priors={"arima.var": jssm.InverseGamma(1.0, 1.0)})
    assert_allclose(alike.params["arima.mean"], [0, 4], atol=0.3)


def test_results_depend_on_neither_the_units_nor_the_level_nor_the_batch():
    fit = jssm.fit(BOTH, [Y[0], 1e-9 * Y[0], 1e9 * Y[0], 1e7 + Y[0], Y[1, :50]])
    assert fit.converged.all()
    assert_allclose(fit.regimes()[1:4], fit.regimes()[[0, 0, 0]], atol=1e-4)
    assert_allclose(fit.regimes()[4, :50], jssm.fit(BOTH, Y[1, :50]).regimes(), atol=1e-6)


@pytest.mark.parametrize("level", [1e3, 1e6])
def test_a_regressor_far_from_zero_changes_only_the_means(level):
    model, x = MEANS + Regression("x"), NOISE[7] + IS_HIGH
    near, far = (jssm.fit(model, Y[0] + 2 * x, exog={"x": x + shift}) for shift in (0, level))
    assert far.converged and far.loglik == pytest.approx(near.loglik, abs=1e-4)
    assert far.coefficients["x"].mean == pytest.approx(near.coefficients["x"].mean, abs=1e-3)


def test_each_trouble_has_its_status_and_spoils_no_other_series():
    spike, stuck = NOISE[0].copy(), NOISE[1].copy()
    spike[40], stuck[30:70] = 40, 0.5
    series = [Y[0], spike, stuck, 3.0 * IS_HIGH, np.full(30, 4.5), [1, 2.0], [np.nan], [1, np.inf]]
    fit = jssm.fit(BOTH, series)
    troubles = ["degenerate", "too_short", "empty", "infinite_data"]
    assert fit.status.tolist() == ["converged", *["regime_collapsed"] * 3, *troubles]
    assert fit.forecast(1).quantile(0.9)[1] < 2  # The spike does not widen the other regime.
    assert fit.loglik[0] == pytest.approx(jssm.fit(BOTH, Y[0]).loglik)
    assert_allclose(fit.forecast(2).mean[4], 4.5)
    assert np.isfinite(fit.forecast(2).std[:5]).all() and np.isnan(fit.regimes()[5:]).all()
    assert np.isnan(fit.regime_durations()[5:]).all()
    assert jssm.fit(MEANS, [spike, 3.0 * IS_HIGH]).status.tolist() == ["regime_collapsed"] * 2


def test_a_regime_that_is_not_needed_is_reported():
    light_tailed = RNG.uniform(-1, 1, STEPS)
    assert jssm.fit(Switching(Noise(), 2, "noise.var"), light_tailed).status == "regime_unused"
    never_visited = jssm.fit(BOTH, NOISE[0], fixed={"arima.mean": [0, 1e3], "arima.var": [1, 1]})
    assert never_visited.status == "regime_unused"


def test_a_spike_of_the_likelihood_loses_to_an_ordinary_peak():
    """Rounded values tie, so a regime could sit on any one of them."""
    fit = jssm.fit(BOTH, np.round(2 * Y))
    assert fit.converged.all() and (fit.params["arima.var"] > 0.3).all()
    on_one_value = {"arima.mean": [1, Y[0].min()], "arima.var": [4, 1e-6]}
    assert jssm.fit(BOTH, Y[0], start=on_one_value).loglik == pytest.approx(
        jssm.fit(BOTH, Y[0]).loglik
    )


@pytest.mark.parametrize("value", [0, 4.2])
def test_a_regressor_that_never_moves_has_no_known_effect(value):
    model = Switching(MEAN + Regression("x"), 2, ["arima.mean", "x"])
    fit = jssm.fit(model, Y[:2], exog={"x": [np.full(STEPS, value), NOISE[2]]})
    without, effect = jssm.fit(MEANS, Y[0]), fit.coefficients["x"]
    assert np.isnan(effect.mean[0]).all() and np.isinf(effect.std[0]).all()
    assert np.isfinite(effect.std[1]).all()
    assert_allclose(fit.params["arima.mean"][0], without.params["arima.mean"], atol=1e-4)
    assert_allclose(fit.std_errors["arima.mean"][0], without.std_errors["arima.mean"], rtol=1e-3)
    future = {"x": [value, value + 1]}
    ahead, expected = fit.forecast(2, exog=future), without.forecast(2)
    assert_allclose(ahead.mean[0], expected.mean, atol=1e-4)
    assert_allclose(ahead.std[0], [expected.std[0], np.inf], atol=1e-4)
    paths = fit.sample_paths(2, exog=future)
    assert np.isnan(paths).any(1).tolist() == [[False, True], [False, False]]


def test_an_autoregression_that_is_seen_at_every_other_step_leaves_zero():
    errors = signal.lfilter([1], [1, -0.8], NOISE[:2].ravel())
    y = np.where(np.arange(2 * STEPS) % 2, np.nan, 8 * np.tile(IS_HIGH, 2) + errors)
    fit = jssm.fit(Switching(ARIMA((1, 0, 0), constant=True), 2, "arima.mean"), y)
    assert abs(fit.params["arima.ar"][0]) == pytest.approx(0.8, abs=0.15)


def test_ljung_box_has_the_degrees_of_freedom_of_the_model_without_regimes():
    test = jssm.fit(BOTH, Y[0]).diagnostics(10).ljung_box
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 9))


def test_the_interval_of_a_chance_lies_between_zero_and_one():
    lower, upper = jssm.fit(MEANS, Y[0]).param_intervals(0.9999)["switching.transition"]
    assert lower.min() > 0 and upper.max() < 1
    assert_allclose(lower, 1 - upper[:, ::-1])


def test_a_prior_keeps_a_variance_from_zero():
    stuck = np.where(IS_HIGH, 3.0, NOISE[0])
    assert jssm.fit(BOTH, stuck, priors={"arima.var": jssm.InverseGamma(1.0, 0.1)}).converged


@pytest.mark.parametrize("lags", [0, 2])
def test_both_back_ends_and_both_filters_find_the_same_fit(lags):
    model, y = Switching(ARIMA((lags, 0, 0), constant=True), 2, "arima.mean"), Y[:, :60].copy()
    y[1, :3] = y[1, -2:] = y[2, 20] = np.nan
    fit = jssm.fit(model, y)
    with jssm.backend("scan"):
        by_scan = jssm.fit(model, y[[0, 1, *range(3, 8), 0]])
    assert_allclose(by_scan.loglik[:2], fit.loglik[:2])
    by_states = jax.vmap(model.smooth)(fit.params, y)
    assert fit.converged.all()
    assert_allclose(by_states.loglik, fit.loglik)


def test_single_precision_agrees():
    single, double = (jssm.fit(BOTH, Y, dtype=dtype) for dtype in (np.float32, np.float64))
    assert single.converged.all() and single.forecast(2).mean.dtype == np.float32
    assert_allclose(single.regimes(), double.regimes(), atol=0.01)


def test_an_update_in_pieces_equals_one_pass():
    model = Switching(Level() + Noise(), 2, "noise.var")
    y = NOISE[0].cumsum() / 3 + np.where(IS_HIGH, 4, 0.5) * NOISE[1]
    fit = jssm.fit(model, y[:80])
    pieces, whole = fit.update(y[80:83]).update(y[83:]), jssm.fit(model, y, fixed=fit.params)
    assert pieces.loglik == pytest.approx(whole.loglik)
    assert_allclose(pieces.forecast(3).interval(), whole.forecast(3).interval())
    assert_array_equal(pickle.loads(pickle.dumps(pieces)).regimes(), pieces.regimes())


def test_a_table_with_a_category_that_switches_in_logs():
    is_wet = NOISE[5] > 0
    table = pd.DataFrame({"ds": pd.date_range("2020", periods=STEPS)})
    table["weather"] = np.where(is_wet, "wet", "dry")
    table["y"] = np.exp(IS_HIGH + np.where(IS_HIGH, 0.5, -0.5) * is_wet + 0.1 * NOISE[0])
    model = Switching(MEAN + Regression("weather"), 2, ["arima.mean", "weather"])
    fit = jssm.fit(model, table, transform="log")
    assert_allclose(fit.coefficients["weather=wet"].mean, [-0.5, 0.5], atol=0.1)
    assert_array_equal(fit.regimes_table()["regime"], IS_HIGH)
    future = {"weather": ["wet", "dry"]}
    paths, forecast = fit.sample_paths(2, 20_000, exog=future), fit.forecast(2, exog=future)
    assert_allclose(paths.mean(0), forecast.mean, rtol=0.02)
    assert_allclose(np.quantile(paths, 0.7, axis=0), forecast.quantile(0.7), rtol=0.02)
    wider = fit.forecast(2, exog=future, parameter_error=True)
    assert (wider.std > forecast.std).all()


@pytest.mark.parametrize("loss", ["log_score", "crps"])
def test_a_held_out_value_is_scored_by_the_mixture(loss):
    y = Y[0, :70]
    fit, unit = jssm.fit(BOTH, y[:-1]), np.diff(y[:-1]).std()
    weights = fit.forecast_regimes(1)[0]
    members = stats.norm(fit.params["arima.mean"] / unit, fit.params["arima.var"] ** 0.5 / unit)

    def squared_miss(x):
        return (weights @ members.cdf(x) - (x > y[-1] / unit)) ** 2

    expected = {
        "log_score": -np.log(weights @ members.pdf(y[-1] / unit)),
        "crps": integrate.quad(squared_miss, -15, 15, points=[y[-1] / unit])[0],
    }
    assert jssm.holdout_loss(BOTH, y, 1, loss=loss).loss == pytest.approx(expected[loss], rel=1e-4)


def test_estimates_have_a_gradient_in_the_data():
    def high_mean(y):
        return jssm.mle(BOTH, y).params["arima.mean"][1]

    gradient = jax.grad(high_mean)(Y[0])
    assert gradient.sum() == pytest.approx(1, abs=1e-5)  # All values rise, and so does the mean.
    assert gradient[IS_HIGH].sum() == pytest.approx(1, abs=0.05)


def nonlinear(params):
    cov, initial = params["q"] * np.eye(1), jssm.Initial(mean=[0.0], cov=[[1.0]])
    return jssm.NonlinearSystem(
        transition=jax.numpy.sin,
        observation=jax.numpy.sin,
        state_cov=cov,
        obs_cov=cov,
        initial=initial,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Switching(Level() + jssm.Poisson(), 2, "level.var"), "needs Gaussian obs"),
        (lambda: Switching(Level(), 2, "level.var") + jssm.Poisson(), "needs Gaussian obs"),
        (lambda: Switching(jssm.Custom(nonlinear, {"q": jssm.Param(1.0)}), 2, "q"), "a linear sys"),
        (lambda: Switching(MEANS, 2, "arima.var"), "one chain of regimes"),
        (lambda: Switching(Noise, 2, "noise.var"), "takes a model first"),
        (lambda: Switching(Noise(), 1, "noise.var"), "regimes must be"),
        (lambda: Switching(Noise(), 2, []), "what_switches is empty"),
        (lambda: Switching(Noise(), 2, [0]), "must name parameters"),
        (lambda: Switching(Noise(), 2, "mean"), r"are \['noise.var'\]. A mean comes with"),
        (lambda: Switching(Level() + Noise(1), 2, "noise.var"), "holds fixed"),
        (lambda: Switching(jssm.VAR(2, inputs="x"), 2, "var"), "var.effects cannot switch"),
        (lambda: Switching(ARIMA((12, 0, 0), constant=True), 2, "arima"), r"2\^13 histories"),
        (lambda: Switching(Noise(), 2, "noise", memory=10**9), "but the most is"),
        (lambda: jssm.fit(MEANS, Y[0], times=np.arange(STEPS)), "change once a step"),
        (lambda: jssm.fit(MEANS, Y[0], fixed={"switching.transition": np.ones((2, 2))}), "up to 1"),
        (lambda: jssm.fit(MEANS + Regression("x"), Y, exog={"x": Y[0]}, shrink="x"), "without reg"),
        (lambda: jssm.Multivariate(MEANS, 2), "must be a sum of components"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(call, message):
    with pytest.raises(jssm.InputError, match=message):
        call()


def test_model_text():
    model = Switching(Level() + Regression("x") + Noise(), 3, ["noise.var", "x"], memory=2)
    assert model_text.parse(repr(model)) == model
    assert model_text.parse("switching(arima(0,0,0, constant=true), 2, arima.mean)") == MEANS
    assert model_text.parse("switching(level + noise, 2, noise.var)").what_switches == (
        "noise.var",
    )


def test_the_command_writes_the_regimes_of_a_saved_fit(run):
    text = "switching(arima((0,0,0), constant=true), 2, [arima.mean])"
    assert run("fit flow.csv --save flow.jssm --model", text)[0] == 0
    assert run("regimes flow.jssm -o regimes.csv --plot regimes.png")[0] == 0
    table = pd.read_csv("regimes.csv", dtype={"River": str}).query("River == '007'")
    assert table.query("regime == 0")["Year"].min() == 1899  # The Nile fell in that year.
    code, _, message = run("regimes flow.csv --model level")
    assert code == 1 and "Give a model with regimes" in message
