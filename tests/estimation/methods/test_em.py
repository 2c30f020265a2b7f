import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.estimation.methods import acceleration
from jssm.kalman.native import library
from tests.judge import Judge, assert_close
from tests.series import log_air_passengers, nile, nile_with_gaps, seasonal_series

LEVEL = jssm.Level() + jssm.Noise()
FREE = np.nan


def assert_rises_to(found, loglik, tolerance=1e-5):
    assert found.converged
    assert (np.diff(found.trace) >= 0).all() and found.trace[-1] == found.loglik
    assert found.loglik == pytest.approx(float(loglik), abs=tolerance)


def factor_data(steps, outputs, seed=0):
    rng = np.random.default_rng(seed)
    factor = np.zeros(steps)
    for t in range(steps):
        factor[t] = 0.8 * factor[t - 1] + rng.normal()
    return np.outer(factor, np.linspace(1, 0.5, outputs)) + 0.7 * rng.normal(size=(steps, outputs))


def test_nile_plain_accelerated_and_finished():
    plain, fast, finished = (
        jssm.em(LEVEL, nile(), **x)
        for x in ({"accelerate": False}, {}, {"accelerate": False, "finish": True})
    )
    for found in (plain, fast, finished):
        assert_rises_to(found, -633.464564)
    assert max(fast.iterations, finished.iterations) < plain.iterations / 3


def test_a_step_is_the_update_from_the_smoothed_disturbances():
    y, model = (
        seasonal_series(0, 20),
        jssm.Trend(level_var=0) + jssm.Seasonal(4, harmonics=2) + jssm.Noise(),
    )
    y[[1, 9]] = np.nan
    params = {"trend.slope_var": 0.3, "seasonal.var": 0.2, "noise.var": 2.0}
    judge = Judge(model.system(params), y)
    e, w = (
        m**2 + np.einsum("tii->ti", c)
        for m, c in map(judge.each, (judge.obs_noise, judge.state_noise[:-1]))
    )
    expected = {
        "trend.level_var": 0.0,
        "trend.slope_var": w[:, 1].mean(),
        "seasonal.var": w[:, 2:].mean(),
        "noise.var": e.mean(),
    }
    assert_close(jssm.em_step(model, params, y), expected)


def test_a_step_is_the_regression_on_the_smoothed_states():
    full, y = np.full((2, 2), FREE), factor_data(15, 2)
    y[4, 0] = y[9] = np.nan
    model = jssm.LinearGaussian(
        transition=full,
        design=full,
        state_cov=full,
        obs_cov=full,
        initial_mean=full[0],
        initial_cov=full,
        prior_before=True,
    )
    eye = np.eye(2)
    params = {
        "transition": 0.5 * eye,
        "design": eye + 0.2,
        "state_cov": eye,
        "obs_cov": eye + 0.3,
        "initial_mean": np.ones(2),
        "initial_cov": eye,
    }
    system = jssm.System(
        **{k: v for k, v in params.items() if "initial" not in k},
        initial=jssm.Initial(np.ones(2), eye),
    )
    judge = Judge(system, np.vstack([[np.nan] * 2, y]))

    def regression(targets, regressors):
        mean, cov = judge.each([np.vstack(pair) for pair in zip(targets, regressors, strict=True)])
        S = (cov + mean[:, None] * mean[..., None]).mean(0)
        slope = S[:2, 2:] @ np.linalg.inv(S[2:, 2:])
        return slope, S[:2, :2] - slope @ S[2:, :2]

    states = judge.states[:-1]
    values = (
        *regression(states[1:], states[:-1]),
        *regression(judge.outputs[1:], states[1:]),
        *judge.given(states[0]),
    )
    names = "transition", "state_cov", "design", "obs_cov", "initial_mean", "initial_cov"
    assert_close(jssm.em_step(model, params, y), dict(zip(names, values, strict=True)))


def regression_step(model, params, pool, exog):
    """Return the update of T, Q, Z, d, D and H from each series' dense smoothed moments."""
    sums = {"state": [], "obs": []}
    for y, u in zip(pool, exog, strict=True):
        judge = Judge(model.system(params, exog={"u": u}), y)
        one = np.eye(1, judge.states[0].shape[1])
        for t in range(len(y)):
            x = judge.states[t]
            sums["obs"].append(judge.given(np.vstack([judge.outputs[t], x, one, u[t] * one])))
            if t + 1 < len(y):
                sums["state"].append(judge.given(np.vstack([judge.states[t + 1], x])))
    state, obs = (np.mean([c + np.outer(m, m) for m, c in x], 0) for x in sums.values())
    outputs, states = params["design"].shape
    T = np.linalg.solve(state[states:, states:], state[states:, :states]).T
    B = np.column_stack([params[k] for k in ("design", "obs_intercept", "obs_effects")])
    free = np.column_stack([np.isnan(model.patterns["design"]), np.ones((outputs, 2), bool)])
    S, cross = obs[outputs:, outputs:], obs[:outputs, outputs:]
    for row, own, target in zip(B, free, cross, strict=True):
        row[own] += np.linalg.solve(S[np.ix_(own, own)], (target - S @ row)[own])
    residual = np.hstack([np.eye(outputs), -B])
    return {
        "transition": T,
        "state_cov": state[:states, :states] - T @ state[states:, :states],
        "design": B[:, :states],
        "obs_intercept": B[:, states],
        "obs_effects": B[:, states + 1 :],
        "obs_cov": residual @ obs @ residual.T * np.isnan(model.patterns["obs_cov"]),
    }


@pytest.mark.parametrize(("backend", "is_diagonal"), [("scan", True), (library.current(), False)])
def test_a_pooled_step_with_many_outputs_is_the_regression(backend, is_diagonal):
    rng, outputs = np.random.default_rng(0), 12
    params = {
        "transition": np.array([[0.6, 0.2], [-0.1, 0.5]]),
        "state_cov": np.eye(2) + 0.2,
        "design": np.tril(rng.normal(size=(outputs, 2))),
        "obs_intercept": rng.normal(size=outputs),
        "obs_effects": rng.normal(size=(outputs, 1)),
        "obs_cov": np.eye(outputs) + 0.1 * (not is_diagonal),
    }
    patterns = {name: np.where(is_diagonal & (x == 0), 0, FREE) for name, x in params.items()}
    model = jssm.LinearGaussian(**patterns, inputs=["u"], diffuse=[True, False])
    pool, u = rng.normal(size=(4, 6, outputs)), rng.normal(size=(4, 6))
    pool[:, 2] = pool[:, -1] = pool[3] = np.nan
    if is_diagonal:
        pool[:, 3, ::2] = np.nan
    options = {"start": params, "accelerate": False, "max_iterations": 1, "pooled": True}
    with jssm.backend(backend):
        fit = jssm.fit(model, pool, exog={"u": u}, method="em", **options)
    expected = regression_step(model, params, pool[:3], u[:3])
    assert_close({name: fit.params[name][0] for name in expected}, expected)
    assert fit.status.tolist() == ["max_iterations"] * 3 + ["empty"]


def test_acceleration_in_terms_is_that_of_the_whole_matrix():
    rng = np.random.default_rng(0)
    terms, x = rng.normal(size=(3, 2, 201)), rng.normal(size=201)
    learned = acceleration.zero(jnp.asarray(x))
    assert isinstance(learned, acceleration.InTerms) and learned.is_zero()
    for s, v in terms:
        learned = learned.plus(s, v)
    assert_close(learned.times(x), sum(s * (v @ x) + v * (s @ x) for s, v in terms))
    assert not learned._replace(used=100).plus(x, x).times(x).any()


def test_a_step_has_its_true_derivative():
    model = jssm.LinearGaussian(
        transition=[[FREE]], design=[[1]], state_cov=[[1]], obs_cov=[[1]], initial_cov=[[1]]
    )
    y = factor_data(8, 1)

    def step(x):
        return jssm.em_step(model, {"transition": x}, y)["transition"][0, 0]

    run = jax.jit(lambda x: jax.jvp(step, (x,), (1.0,)))
    difference = (run(0.5 + 1e-5)[0] - run(0.5 - 1e-5)[0]) / 2e-5
    assert_close(run(0.5)[1], difference, 1e-7)


def test_moving_average_terms_have_no_closed_form():
    assert_rises_to(jssm.em(jssm.ARIMA((0, 1, 1), (0, 1, 1, 12)), log_air_passengers()), 232.750286)


def test_a_stationary_factor_with_fixed_entries_and_gaps():
    model = jssm.LinearGaussian(
        transition=[[FREE]],
        design=[[1], [FREE], [FREE]],
        state_cov=[[FREE]],
        obs_cov=np.diag([FREE, FREE, 0.1 + 0.2]),
        stationary=True,
    )
    y = np.where(np.random.default_rng(1).random((30, 3)) < 0.2, np.nan, factor_data(30, 3))
    found, best = jssm.em(model, y), jssm.mle(model, y)
    assert_rises_to(found, best.loglik)
    assert_close(found.params, best.params, 1e-3)
    assert_close(found.loglik, Judge(model.system(found.params), y).loglik())
    assert (
        found.params["design"][0, 0],
        found.params["obs_cov"][2, 2],
        found.params["obs_cov"][0, 1],
    ) == (1, 0.1 + 0.2, 0)


def test_equal_outputs_collapse_to_the_last_sound_iterate():
    y = factor_data(60, 10)
    y[:, 1] = y[:, 0]
    model = jssm.LinearGaussian(
        transition=np.full((4, 4), FREE),
        design=np.full((10, 4), FREE),
        state_cov=np.full((4, 4), FREE),
        obs_cov=np.full((10, 10), FREE),
        initial_cov=np.eye(4),
    )
    found = jssm.em(model, y, max_iterations=500)
    assert found.status == jssm.Status.COLLAPSED and (np.diff(found.trace) >= 0).all()
    assert all(
        np.linalg.eigvalsh(found.params[name]).min() > 0 for name in ("state_cov", "obs_cov")
    )
    assert_close(found.loglik, Judge(model.system(found.params), y).loglik(), 1e-4)


def test_a_batch_with_gaps_uneven_times_and_bad_series():
    fit = jssm.fit(
        LEVEL,
        [nile(), nile_with_gaps(), [2.0] * 9, []],
        times=[np.arange(100)] * 2 + [np.arange(9), []],
        method="em",
    )
    assert fit.status.tolist() == ["converged", "converged", "degenerate", "empty"]
    np.testing.assert_allclose(fit.trace[:2, -1], [-633.464564, -380.926668], atol=1e-5)
    with pytest.raises(TypeError, match=r"method='em' takes the options.*not 'optimizer'"):
        jssm.fit(LEVEL, nile(), method="em", optimizer="newton")


def test_running_out_of_iterations_under_vmap():
    found = jax.vmap(lambda y: jssm.em(LEVEL, y, accelerate=False, max_iterations=3))(
        np.stack([nile(), nile_with_gaps()])
    )
    assert (found.status == jssm.Status.MAX_ITERATIONS).all() and (found.iterations == 3).all()
    assert found.trace.shape == (2, 4) and (np.diff(found.trace) > 0).all()


def test_pooled_series_share_the_optimum_of_their_summed_likelihood():
    model = jssm.LinearGaussian(
        transition=[[FREE]],
        design=[[1]],
        state_cov=[[FREE]],
        obs_cov=[[FREE]],
        initial_cov=[[FREE]],
    )
    series = [factor_data(20 + seed, 1, seed)[:, 0] for seed in range(6)]
    fit = jssm.fit(model, [*series, [1, np.inf]], method="em", pooled=True)
    assert fit.status.tolist() == ["converged"] * 6 + ["infinite_data"]
    params = {name: values[0] for name, values in fit.params.items()}

    def total(params):
        return sum(Judge(model.system(params), y).loglik() for y in series)

    assert_close((fit.loglik[:6].sum(), fit.trace[0, -1]), (total(params),) * 2)
    for name in model.param_names:
        assert all(
            total(params | {name: params[name] * factor}) < total(params) for factor in (0.99, 1.01)
        )
