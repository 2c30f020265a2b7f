import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jssm
from jssm.kalman import engine
from jssm.models.inputs import Inputs
from tests.judge import assert_close
from tests.series import seatbelts

LEVEL = jssm.Level() + jssm.Poisson()
Y, EXPOSURE = np.array([3.0, 9, 4]), np.array([2.0, 5, 3])
AR = jssm.ARIMA((1, 0, 0), ar=0.6, mean=0.5)
COV = 0.3 * 0.6 ** np.abs(np.subtract.outer(range(3), range(3))) / (1 - 0.36)


def log_pmf(signal, dispersion):
    mean = EXPOSURE * np.exp(signal)
    if dispersion == 0:
        return stats.poisson.logpmf(Y, mean).sum(-1)
    return stats.nbinom.logpmf(Y, 1 / dispersion, 1 / (1 + dispersion * mean)).sum(-1)


@pytest.mark.parametrize("dispersion", [0, 0.2])
def test_likelihood_against_quadrature_on_three_steps(dispersion):
    def model(**options):
        options["exposure"] = "size"
        return AR + (
            jssm.NegativeBinomial(dispersion, **options) if dispersion else jssm.Poisson(**options)
        )

    nodes, weights = np.polynomial.hermite_e.hermegauss(50)
    points = 0.5 + np.array(list(itertools.product(nodes, repeat=3))) @ np.linalg.cholesky(COV).T
    exact = np.log(
        np.exp(log_pmf(points, dispersion))
        @ np.einsum("i,j,k->ijk", *[weights / weights.sum()] * 3).ravel()
    )
    arguments = {"params": {"arima.var": 0.3}, "y": Y, "exog": {"size": EXPOSURE}}
    assert model().loglik(**arguments) == pytest.approx(exact, abs=0.02)
    assert model(samples=20_000).loglik(**arguments) == pytest.approx(exact, abs=0.003)


def test_laplace_value_and_derivatives_against_a_dense_calculation():
    def dense(variance):
        cov = COV * variance / 0.3
        precision = np.linalg.inv(cov)
        mode = optimize.fsolve(
            lambda s: Y - EXPOSURE * np.exp(s) - precision @ (s - 0.5), np.zeros(3), xtol=1e-13
        )
        log_det = np.linalg.slogdet(np.eye(3) + cov * EXPOSURE * np.exp(mode))[1]
        return log_pmf(mode, 0) - ((mode - 0.5) @ precision @ (mode - 0.5) + log_det) / 2

    def loglik(variance):
        return (AR + jssm.Poisson(exposure="size")).loglik(
            {"arima.var": variance}, Y, exog={"size": EXPOSURE}
        )

    (value, slope), (_, curvature) = jax.jit(
        lambda v: jax.jvp(jax.value_and_grad(loglik), (v,), (1.0,))
    )(0.3)
    low, middle, high = (dense(0.3 + step) for step in (-1e-4, 0, 1e-4))
    assert_close(value, middle)
    assert_close((slope, curvature), ((high - low) / 2e-4, (high - 2 * middle + low) / 1e-8), 1e-6)


def test_van_drivers_by_gradient_and_by_em():
    data = seatbelts()
    model = jssm.Level() + jssm.Poisson() + jssm.Seasonal(12, var=0) + jssm.Regression("law")
    fit = jssm.fit(model, data["VanKilled"], exog=data)
    law = fit.coefficients["law"]
    assert fit.converged and np.sqrt(fit.params["level.var"]) == pytest.approx(0.0244, abs=5e-5)
    assert (law.mean, law.std) == pytest.approx((-0.276, 0.148), abs=5e-4)
    by_em = jssm.em(model, data["VanKilled"].to_numpy(float), exog=data)
    assert by_em.converged and by_em.loglik == pytest.approx(fit.loglik, abs=1e-5)


def test_hard_counts_get_a_status_and_never_a_positive_likelihood():
    large = np.random.default_rng(0).poisson(1e6 * np.exp(0.01 * np.arange(62)))
    fit = jssm.fit(LEVEL, [[1, 1] + [0] * 60, large, [0] * 62, [1, -2, 3], [1, 2.5, 3]])
    assert fit.status.tolist() == ["converged", "converged", "no_mode", "not_counts", "not_counts"]
    assert (fit.loglik[:2] < 0).all() and np.isnan(fit.loglik[2:]).all()
    assert fit.forecast(1).median[1, 0] == pytest.approx(large[-1], rel=0.01)
    assert fit.update([0, 1.5, 0, 0, 0]).status[:2].tolist() == ["converged", "not_counts"]
    with pytest.raises(ValueError, match=r"-2\.0 is negative or fractional"):
        LEVEL.loglik({"level.var": 1}, [1.0, -2])
    with pytest.raises(ValueError, match="exposure and must be positive"):
        jssm.fit(jssm.Level() + jssm.Poisson(exposure="n"), [1, 2], exog={"n": [1, 0]})


def test_forecast_intervals_are_those_of_the_counts():
    y = np.random.default_rng(0).poisson(30, 20).astype(float)
    y[5] = np.nan
    fit = jssm.fit(jssm.Level(0.01) + jssm.NegativeBinomial(0.05), y)
    forecast, paths = fit.forecast(2), fit.sample_paths(2, 50_000)
    np.testing.assert_allclose(
        [forecast.mean, forecast.std], [paths.mean(0), paths.std(0)], rtol=0.02
    )
    np.testing.assert_allclose(
        forecast.interval(0.9), np.quantile(paths, [0.05, 0.95], axis=0), atol=1
    )
    filled = fit.impute()
    assert (filled.median == y).sum() == 19 and filled.std[5] > 5


def test_a_factor_behind_spike_counts():
    latent = jssm.DynamicFactor(6, noise=False)
    truth = {
        "factor.loadings": np.linspace(0.4, -0.3, 6)[:, None],
        "factor.ar": [[[0.85]]],
        "factor.mean": np.ones(6),
    }
    path = jssm.simulate(jax.random.key(0), latent.system(truth), 120)
    y = np.random.default_rng(0).poisson(np.exp(path.observations))
    fit = jssm.fit(latent + jssm.Poisson(), y)
    assert fit.converged
    assert abs(np.corrcoef(fit.states().mean[:, 0], path.states[:, 0])[0, 1]) > 0.85


def sparse_counts(count=60, steps=40):
    """Lumpy demand, of which some dies out and some is no longer recorded."""
    rng = np.random.default_rng(0)
    sizes = 1 + rng.poisson(rng.uniform(0, 8, (count, 1)), (count, steps))
    y = 1.0 * sizes * (rng.random((count, steps)) < rng.uniform(0.05, 0.6, (count, 1)))
    y[:, 0], y[::3, 12:], y[1::6, 14:] = 1, 0, np.nan
    y[2] = 40 * (np.arange(steps) == 30)
    return y


@pytest.mark.parametrize("family", [jssm.Poisson(), jssm.NegativeBinomial()], ids=repr)
def test_sparse_counts_have_forecasts_of_their_own_size(family):
    y = sparse_counts()
    fit = jssm.fit(jssm.Level() + family, y)
    assert fit.converged.all()
    assert (fit.forecast(12).mean.max(1) < 10 * (np.nanmax(y, 1) + 1)).all()


def test_the_prior_on_sparse_counts_can_be_turned_off_and_spares_dense_ones():
    rng = np.random.default_rng(1)
    dense = rng.poisson(np.exp(9 + 0.6 * rng.normal(size=40).cumsum()))
    y, model = [np.r_[1, 1, np.zeros(60)], dense], jssm.Level() + jssm.Poisson()
    fit, plain = jssm.fit(model, y), jssm.fit(jssm.Level() + jssm.Poisson(prior=False), y)
    assert fit.forecast(1).mean[0] < 1 < 1e6 < plain.forecast(1).mean[0]
    assert fit.loglik[0] < plain.loglik[0] and dense.min() > 0
    assert_close(fit.params["level.var"][1], plain.params["level.var"][1])
    by_em = jssm.em(model, y[0])
    assert_close((by_em.params, by_em.loglik), (fit.select(0).params, fit.loglik[0]), 1e-3)


def test_the_gradient_of_a_search_equals_that_through_the_newton_steps():
    model = jssm.Level() + jssm.ARIMA((1, 0, 0)) + jssm.NegativeBinomial()
    params = dict(zip(model.param_names, (0.1, np.array([0.5]), 0.2, 0.3), strict=True))
    y = sparse_counts()[1]

    def by_scores(params):
        form = model.gaussian_form(params, y, Inputs(None, None, {}, None), newton_steps=1)
        return engine.likelihood(form.data).value + form.correction

    found, expected = (
        jax.jit(jax.value_and_grad(f))(params) for f in (by_scores, lambda p: model.loglik(p, y))
    )
    assert_close(found, expected, 1e-6)
