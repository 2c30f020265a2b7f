import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import jssm
from jssm.estimation.sampling import convergence
from tests.judge import assert_close
from tests.series import nile

LEVEL = jssm.Level() + jssm.Noise()
PRIORS = {"level.var": jssm.InverseGamma(2, 2000), "noise.var": jssm.InverseGamma(2, 15000)}
FREE = np.nan


@pytest.fixture(scope="module")
def grid():
    """The Nile's posterior on a grid, by the local level's own recursion, with its forecasts."""
    q, h = np.meshgrid(np.geomspace(50, 3e4, 150), np.geomspace(3e3, 5e4, 150))
    y = nile()
    log, level, variance = np.log(q * h), y[0], h + q
    log = log + stats.invgamma.logpdf(q, 2, scale=2000) + stats.invgamma.logpdf(h, 2, scale=15000)
    for value in y[1:]:
        log = log + stats.norm.logpdf(value, level, np.sqrt(variance + h))
        level, variance = (
            level + variance / (variance + h) * (value - level),
            variance * h / (variance + h) + q,
        )
    weights = np.exp(log - log.max())
    return weights / weights.sum(), {"level.var": q, "noise.var": h}, level, variance + h


def assert_drawn_from(draws, ess, weights, values):
    mean = (weights * values).sum()
    std = np.sqrt((weights * (values - mean) ** 2).sum())
    assert abs(draws.mean() - mean) < 4 * std / np.sqrt(ess)
    assert draws.std() == pytest.approx(std, rel=5 / np.sqrt(ess))


def test_nile_posterior_and_forecast_equal_the_grid(grid):
    weights, values, level, variance = grid
    fit = jssm.fit(LEVEL, [nile(), [1.0]], method="gibbs", priors=PRIORS)
    assert fit.status.tolist() == ["converged", "too_short"] and fit.draws["level.var"].shape == (
        2,
        4,
        1000,
    )
    for name in values:
        assert fit.ess[name][0] > 1000
        assert_drawn_from(
            np.log(fit.draws[name][0]), fit.ess[name][0], weights, np.log(values[name])
        )
    forecast = fit.forecast(1)
    for end, probability in zip(forecast.interval(0.9), (0.05, 0.95), strict=True):
        assert (
            weights * stats.norm.cdf(end[0, 0], level, np.sqrt(variance))
        ).sum() == pytest.approx(probability, abs=0.004)
    assert fit.sample_paths(1, 4000)[0].std() == pytest.approx(forecast.std[0, 0], rel=0.05)


def test_conjugate_draws_alone_have_the_same_posterior(grid, monkeypatch):
    monkeypatch.setattr("jssm.estimation.sampling.sweeps._FEW_PARAMETERS", 0)
    found = jssm.gibbs(jax.random.key(0), LEVEL, nile(), priors=PRIORS, draws=2000, warmup=200)
    for name, values in grid[1].items():
        assert_drawn_from(np.log(found.draws[name]), found.ess[name], grid[0], np.log(values))


def test_a_fixed_variance_gives_the_grids_conditional_posterior(grid):
    weights, values = grid[:2]
    rows, priors = [70, 100], {"level.var": PRIORS["level.var"]}
    noise = values["noise.var"][rows, 0]
    options = {"priors": priors, "fixed": {"noise.var": noise}, "chains": 2, "warmup": 200}
    fit = jssm.fit(LEVEL, [nile(), nile()], method="gibbs", **options)
    assert fit.converged.all() and list(fit.draws) == ["level.var"]
    assert fit.reason[0].startswith("The chains agree") and "maximum" not in fit.select(0).summary()
    np.testing.assert_array_equal(fit.params["noise.var"], noise)
    for draws, ess, row in zip(fit.draws["level.var"], fit.ess["level.var"], rows, strict=True):
        given = weights[row] / weights[row].sum()
        assert_drawn_from(np.log(draws), ess, given, np.log(values["level.var"][row]))

    target = jssm.posterior(LEVEL, nile(), priors=priors, fixed={"noise.var": noise[0]})
    positions = jax.vmap(target.position)({"level.var": values["level.var"][70, 60:100:13]})
    found, expected = jax.jit(jax.vmap(target.log_density))(positions), weights[70, 60:100:13]
    assert_close(found - found[0], np.log(expected / expected[0]))


def test_a_fixed_coefficient_leaves_the_others_their_exact_posterior():
    # With the slope known, the intercept of an observed AR(1) is the mean of a normal sample.
    rng, y = np.random.default_rng(0), np.zeros(40)
    for t in range(1, 40):
        y[t] = 2 + 0.5 * y[t - 1] + rng.normal()
    model = jssm.LinearGaussian(
        transition=[[FREE]], state_intercept=[FREE], design=[[1]], state_cov=[[1]], obs_cov=[[0]]
    )
    options = {"priors": {"state_intercept": jssm.Normal(0, 1e3)}, "fixed": {"transition": [[0.5]]}}
    found = jssm.gibbs(jax.random.key(0), model, y, chains=2, warmup=200, **options)
    assert found.converged and found.params["transition"].item() == 0.5
    draws, ess, std = found.draws["state_intercept"], found.ess["state_intercept"][0], 39**-0.5
    assert abs(draws.mean() - (y[1:] - 0.5 * y[:-1]).mean()) < 4 * std / np.sqrt(ess)
    assert draws.std() == pytest.approx(std, rel=5 / np.sqrt(ess))


def test_coefficients_and_a_covariance_equal_their_exact_posterior():
    # With no observation noise and a flat prior, this is multivariate regression.
    rng, y = np.random.default_rng(0), np.zeros((40, 2))
    for t in range(1, 40):
        y[t] = [[0.6, 0.2], [-0.3, 0.5]] @ y[t - 1] + [[1, 0], [0.5, 1]] @ rng.normal(size=2)
    full = np.full((2, 2), FREE)
    model = jssm.LinearGaussian(
        transition=full, design=np.eye(2), state_cov=full, obs_cov=np.zeros((2, 2))
    )
    priors = {"transition": jssm.Normal(0, 1e3), "state_cov": jssm.InverseGamma(1, 0.5)}
    found = jssm.gibbs(jax.random.key(0), model, y, priors=priors, chains=2, warmup=100)
    slope = np.linalg.lstsq(y[:-1], y[1:])[0]
    errors = y[1:] - y[:-1] @ slope
    cov = (np.eye(2) + errors.T @ errors) / (3 + 39 - 2 - 3)
    std = np.sqrt(np.outer(np.diag(cov), np.diag(np.linalg.inv(y[:-1].T @ y[:-1]))))
    assert found.converged
    assert np.abs((found.params["transition"] - slope.T) / std).max() < 0.1
    np.testing.assert_allclose(found.draws["transition"].std((0, 1)), std, rtol=0.07)
    assert_close(found.params["state_cov"], cov, 0.025)


def test_a_chain_that_is_too_short_says_so():
    found = jssm.gibbs(jax.random.key(0), jssm.ARIMA((1, 1, 1)), nile(), draws=8, warmup=0)
    assert found.status == jssm.Status.NOT_MIXED and np.abs(found.draws["arima.ma"]).max() < 1


def test_log_density_is_the_posterior_of_the_unconstrained_numbers(grid):
    target = jssm.posterior(LEVEL, nile(), priors=PRIORS)
    weights, values = (
        grid[0][60:100:13, 60:100:13].ravel(),
        {k: v[60:100:13, 60:100:13].ravel() for k, v in grid[1].items()},
    )
    found = jax.jit(jax.vmap(lambda params: target.log_density(target.position(params))))(values)
    assert_close(found - found[0], np.log(weights / weights[0]))


def test_rhat_and_effective_size_equal_arviz():
    draws = np.random.default_rng(0).normal(size=(4, 400))
    for t in range(1, 400):
        draws[:, t] += 0.7 * draws[:, t - 1]
    rhat, ess = map(float, jax.jit(convergence.diagnose)(draws))
    assert (rhat, ess) == (
        pytest.approx(array_stats.rhat(draws), rel=1e-9),
        pytest.approx(array_stats.ess(draws), rel=0.01),
    )


def test_bad_requests():
    with pytest.raises(ValueError, match="Gibbs sampling needs Gaussian observations"):
        jssm.fit(jssm.Level() + jssm.Poisson(), [1, 2, 3], method="gibbs")
    with pytest.raises(ValueError, match="Unknown parameter 'level'"):
        jssm.posterior(LEVEL, nile(), priors={"level": jssm.Normal(0, 1)})
    with pytest.raises(jssm.InputError, match="no free parameter to draw"):
        jssm.fit(jssm.Noise(), [1, 2, 3], method="gibbs", fixed={"noise.var": 9.0})
    with pytest.raises(jssm.InputError, match="which is held fixed"):
        jssm.gibbs(jax.random.key(0), LEVEL, nile(), priors=PRIORS, fixed={"noise.var": 9.0})
    with pytest.raises(ValueError, match="scale must be positive"):
        jssm.InverseGamma(1, 0)
