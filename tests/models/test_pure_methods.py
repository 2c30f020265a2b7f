import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jssm
from jssm.analysis import scores
from jssm.estimation.series import Series
from tests.judge import Judge, assert_close

KEY = jax.random.key(0)
COUNTS = jssm.Level() + jssm.Poisson(exposure="hours")
Y, HOURS = np.array([3.0, 9.0, np.nan, 0.0, 7.0]), np.array([1, 2, 1, 0.5, 1, 1, 4.0])
PAST = {"hours": HOURS[:5]}


def dense_laplace(var):
    """Return the mode and the inverse curvature of the log rates, with the two steps ahead."""
    y, changes = np.append(Y, [np.nan] * 2), np.diff(np.eye(7), axis=0)
    prior, hours = changes.T @ changes / var, np.where(np.isnan(y), 0, HOURS)
    mode = optimize.root(
        lambda x: np.nan_to_num(y) - hours * np.exp(x) - prior @ x, np.ones(7), tol=1e-14
    ).x
    return mode, np.linalg.inv(prior + np.diag(hours * np.exp(mode)))


def dense_results(var):
    mode, cov = dense_laplace(var)
    variance = np.diag(cov)
    rate = HOURS[5:] * np.exp(mode[5:] + variance[5:] / 2)
    return mode[:5], variance[:5], rate, np.sqrt(rate + rate**2 * np.expm1(variance[5:]))


@jax.jit
def results_with_tangents(var, y):
    def results(var):
        params = {"level.var": var}
        states = COUNTS.smooth(params, y, exog=PAST)
        forecast = COUNTS.forecast(params, y, 2, exog={"hours": HOURS})
        return states.mean[:, 0], states.cov[:, 0, 0], forecast.mean[:, 0], forecast.std[:, 0]

    return jax.jvp(results, (var,), (1.0,))


def test_counts_and_their_derivatives_equal_a_dense_laplace_approximation():
    found, tangents = results_with_tangents(0.3, Y)
    low, high = dense_results(0.3 - 1e-5), dense_results(0.3 + 1e-5)
    assert_close(found, dense_results(0.3))
    assert_close(tangents, jax.tree.map(lambda a, b: (b - a) / 2e-5, low, high), 1e-6)


def test_a_value_that_is_no_count_is_refused_or_else_gives_nan():
    y = np.append(Y[:4], 0.5)
    with pytest.raises(jssm.InputError, match="y must hold counts"):
        COUNTS.smooth({"level.var": 0.3}, y, exog=PAST)
    with pytest.raises(jssm.InputError, match="y must hold counts"):
        COUNTS.forecast({"level.var": 0.3}, y, 2, exog={"hours": HOURS})
    assert all(np.isnan(x).all() for x in results_with_tangents(0.3, y)[0])


@pytest.mark.parametrize("hours", [HOURS[:5], HOURS[5:]])
def test_a_forecast_needs_the_past_and_the_future_of_a_regressor(hours):
    with pytest.raises(jssm.InputError, match="7 values, for the 5 steps of y and then the 2"):
        COUNTS.forecast({"level.var": 0.3}, Y, 2, exog={"hours": hours})


def test_trials_are_checked_at_steps_that_have_no_value():
    model, trials = jssm.Level(0.5) + jssm.Binomial("n"), {"n": [9] * 6 + [-1]}
    with pytest.raises(jssm.InputError, match="counts trials"):
        model.forecast({}, Y, 2, exog=trials)
    with pytest.raises(jssm.InputError, match="counts trials"):
        model.simulate(KEY, {}, 7, exog=trials)


def test_uneven_times_and_known_variances_equal_the_dense_calculation():
    model, params = jssm.Trend() + jssm.Noise(2), {"trend.level_var": 0.5, "trend.slope_var": 0.1}
    inputs = {"times": HOURS.cumsum(), "relative_var": HOURS[::-1]}
    judge = Judge(model.system(params, **inputs), np.append(Y, [np.nan] * 2))
    forecast = model.forecast(params, Y, 2, **inputs)
    assert_close((forecast.mean, forecast.cov), judge.each(judge.outputs, first=5))


def test_a_nonlinear_model_forecasts_and_is_scored_by_its_own_filter():
    def build(p):
        return jssm.NonlinearSystem(
            transition=lambda x: 5 * jnp.sin(x / 4),
            observation=lambda x: x,
            state_cov=[[p["q"]]],
            obs_cov=[[1.0]],
            initial=jssm.Initial(mean=[3.0], cov=[[1.0]]),
        )

    model, system = jssm.Custom(build, {"q": 2.0}, method="unscented"), build({"q": 2.0})
    expected = jssm.forecast(system, Y, 2, method="unscented")
    assert_close(model.forecast({}, Y, 2).normal, expected)
    series = Series(np.append(Y, [1.0, 2.0]), 7, model.bind(None, None, None, 7, float)[1])
    scoring = scores.Scoring(2, 1, "squared_error")
    losses = jax.jit(scores.forecast_losses, static_argnums=(0, 5))
    found = losses(model, {"q": 2.0}, series, 5, 1.0, scoring)
    assert_close(found.total, ((expected.mean[:, 0] - np.array([1, 2])) ** 2).sum())


def test_the_counts_of_several_outputs_covary_as_log_normal_rates_do():
    signal = jssm.LinearGaussian(
        transition=[[0.8]], design=[[1.0], [-0.6]], state_cov=[[1.5]], obs_cov=np.diag([0, 0.2])
    )
    found = (signal + jssm.Poisson()).forecast({}, np.column_stack([Y, Y[::-1]]), 3)
    mean, cov = jax.device_get(found.normal)
    rate = np.exp(mean + np.diagonal(cov, axis1=1, axis2=2) / 2)
    expected = rate[:, :, None] * (rate[:, None] * np.expm1(cov) + np.eye(2))
    np.testing.assert_allclose(found.cov, expected, rtol=1e-8)


def test_simulated_successes_follow_their_states_and_trials():
    model, trials = jssm.Level(0.5) + jssm.Binomial("n"), np.array([0, 10, 1000])

    def path(key):
        return model.simulate(key, {}, 3, exog={"n": trials})

    states, successes = (x[..., 0] for x in jax.vmap(path)(jax.random.split(KEY, 4000)))
    chance = 1 / (1 + np.exp(-states))
    errors = (successes - trials * chance)[:, 1:] / np.sqrt(trials * chance * (1 - chance))[:, 1:]
    assert not successes[:, 0].any() and (successes == successes.round()).all()
    np.testing.assert_allclose(states.var(0), [0, 0.5, 1], atol=0.06)
    np.testing.assert_allclose([errors.mean(0), errors.std(0)], [[0, 0], [1, 1]], atol=0.05)


def test_a_seed_in_the_place_of_a_key_is_named():
    model = jssm.Level(1) + jssm.Noise(1)
    for call in (
        lambda: model.simulate(0, {}, 3),
        lambda: jssm.simulate(0, model.system({}), 3),
        lambda: jssm.sample_states(0, model.system({}), [1.0, 2.0]),
        lambda: jssm.gibbs(0, jssm.Noise(), [1.0, 2.0, 4.0]),
    ):
        with pytest.raises(jssm.InputError, match=r"jax\.random\.key"):
            call()
