import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jssm
from jssm.analysis import scores
from tests.judge import Judge, assert_close
from tests.series import nile

LEVEL = jssm.Level() + jssm.Noise()
RNG = np.random.default_rng(0)
WALK = RNG.normal(size=30).cumsum() + RNG.normal(size=30)
WALK[7] = np.nan
FLAT = RNG.normal(size=30) + (-1) ** np.arange(30)  # its level variance ends at zero
DIRECTION = RNG.normal(size=30)


def test_gradients_equal_finite_differences_of_refits():
    model = jssm.Trend() + jssm.Noise()

    def outcome(knobs, y):
        shift, slope_var, strength, prior_scale = knobs
        found = jssm.mle(
            model,
            y + shift * DIRECTION,
            fixed={"trend.slope_var": slope_var},
            priors={"noise.var": jssm.InverseGamma(2, prior_scale)},
            penalty=lambda params: strength * params["trend.level_var"],
        )
        values = jnp.array(
            [found.params["trend.level_var"], found.params["noise.var"], found.loglik]
        )
        return values, (values, found.converged)

    run = jax.jit(jax.vmap(jax.jacrev(outcome, has_aux=True), (None, 0)))
    knobs, y = np.array([0, 0.01, 0.5, 2.0]), np.stack([WALK, FLAT, np.full(30, np.inf)])
    slopes, (values, converged) = run(knobs, y)
    assert converged.tolist() == [True, True, False] and values[0, 0] > 0.1 > 1e-9 > values[1, 0]
    assert (slopes[2] == 0).all()
    for i, step in enumerate(np.diag([1e-2, 1e-4, 1e-2, 1e-2])):
        difference = (run(knobs + step, y)[1][0] - run(knobs - step, y)[1][0]) / (2 * step[i])
        assert_close(slopes[:2, :, i], difference[:2], 2e-3)


def test_a_tangent_may_be_a_python_number():
    def level_var(strength):
        penalty = jax.tree_util.Partial(lambda k, params: k * params["level.var"], strength)
        return jssm.mle(LEVEL, WALK, penalty=penalty).params["level.var"]

    difference = (level_var(0.51) - level_var(0.49)) / 0.02
    assert_close(jax.jvp(level_var, (0.5,), (1.0,))[1], difference, 2e-3)


def test_a_prior_gives_the_posterior_mode():
    def objective(logs):
        q, h = np.exp(logs)
        return -Judge(
            LEVEL.system({"level.var": q, "noise.var": h}), WALK
        ).loglik() - stats.invgamma.logpdf(q, 3, scale=0.5)

    expected = np.exp(optimize.minimize(objective, [0, 0], method="Nelder-Mead", tol=1e-8).x)
    fit = jssm.fit(LEVEL, WALK, priors={"level.var": jssm.InverseGamma(3, 0.5)})
    assert_close(np.array([*fit.params.values()]), expected, 1e-4)


def test_holdout_losses_equal_those_of_refits():
    y, expected = nile()[:40], {"log_score": [], "crps": [], "squared_error": []}
    for cut in (36, 32):
        forecast, scale = jssm.fit(LEVEL, y[:cut]).forecast(4), np.diff(y[:cut]).std()
        error, std = (y[cut : cut + 4] - forecast.mean) / scale, forecast.std / scale
        grid = np.linspace(-12, 12, 240_001)[:, None]
        expected["log_score"] += [-stats.norm.logpdf(error, scale=std)]
        expected["crps"] += [
            np.trapezoid((stats.norm.cdf(grid, scale=std) - (grid >= error)) ** 2, grid, axis=0)
        ]
        expected["squared_error"] += [error**2]
    found = jssm.holdout_loss(LEVEL, y, 4, origins=2, loss="crps")
    assert found.valid and found.loss == pytest.approx(np.mean(expected["crps"]), abs=1e-4)
    for name in ("log_score", "squared_error"):
        assert_close(scores.LOSSES[name](error, std), expected[name][-1])


def test_a_derivative_that_cannot_be_computed_is_not_a_number():
    def level_var(strength):
        def penalty(params):
            return jnp.sqrt(strength) * params["level.var"]

        return jssm.mle(LEVEL, WALK, penalty=penalty).params["level.var"]

    slope = jax.jit(jax.grad(level_var))
    assert slope(0.1) < 0 and not np.isfinite(slope(0.0))
