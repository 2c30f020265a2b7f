"""Binomial, gamma and Student's t observations, against GLMs and quadrature."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

import jssm
from jssm.cli import model_text
from jssm.distributions.compound import Compound
from jssm.distributions.gaussian import Gaussian
from tests.judge import assert_close

RNG = np.random.default_rng(0)
X, N = RNG.normal(size=60), RNG.integers(5, 40, 60).astype(float)
FIXED = jssm.Level(0) + jssm.Regression("x")
# Each family at fixed parameters, its density given the signal, and three values.
CASES = {
    "binomial": (
        lambda k: jssm.Binomial(5, samples=k),
        lambda s: stats.binom(5, special.expit(s)),
        [0, 1, 5],
    ),
    "gamma": (
        lambda k: jssm.Gamma(0.5, samples=k),
        lambda s: stats.gamma(2, 0, np.exp(s) / 2),
        [0.2, 3, 1],
    ),
    "student": (
        lambda k: jssm.StudentT(3, 0.5, samples=k),
        lambda s: stats.t(3, s, 0.5**0.5),
        [0.2, 6, -1],
    ),
    "poisson": (lambda k: jssm.Poisson(samples=k), lambda s: stats.poisson(np.exp(s)), [0, 0, 3]),
}


def test_binomial_equals_the_glm_and_forecasts_within_its_trials(tmp_path):
    y, n = RNG.binomial(N.astype(int), special.expit(X - 1)).astype(float), N.copy()
    y[7] = n[7] = 0
    model = model_text.parse("level(0) + regression(x) + binomial(n)")
    jssm.fit(model, [y, y + 50, y / 2], exog={"x": X, "n": n}).save(tmp_path / "fit")
    fit = jssm.load(tmp_path / "fit")
    assert fit.status.tolist() == ["converged", "not_counts", "not_counts"]
    glm = sm.GLM(np.c_[y, n - y][n > 0], sm.add_constant(X)[n > 0], sm.families.Binomial()).fit()
    one, ahead = fit.select(0), {"x": [0.0, 9, 0], "n": [1000.0, 10, 0]}
    effect = one.coefficients["x"]
    assert_close(np.array([effect.mean, effect.std]), np.array([glm.params[1], glm.bse[1]]), 1e-5)
    forecast, paths = one.forecast(3, exog=ahead), one.sample_paths(3, 4000, exog=ahead)
    assert (
        forecast.median[1:].tolist() == [10, 0]
        and np.isnan(fit.forecast(3, exog=ahead).median[1]).all()
    )
    np.testing.assert_allclose(forecast.interval(0.9), np.quantile(paths, [0.05, 0.95], 0), atol=2)
    np.testing.assert_allclose(forecast.std, paths.std(0), rtol=0.05, atol=0.05)
    assert np.nanstd(one.residuals(standardised=True)) == pytest.approx(1, abs=0.25)
    assert one.update([30.0], exog={"x": [0.0], "n": [20.0]}).status == "not_counts"


def test_gamma_equals_the_glm_in_any_units():
    y = RNG.gamma(4, np.exp(1 + 0.5 * X) / 4)
    fit = jssm.fit(FIXED + jssm.Gamma(), [y, 1e9 * y, np.r_[0, y[1:]]], exog={"x": X})
    assert fit.status.tolist() == ["converged", "converged", "not_positive"]
    glm = sm.GLM(y, sm.add_constant(X), sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-12)
    assert_close(fit.coefficients["x"].mean[:2], glm.params[[1, 1]], 1e-6)
    np.testing.assert_allclose(fit.params["gamma.dispersion"][:2], glm.deviance / 58, rtol=0.1)
    paths, forecast = (
        fit.sample_paths(1, 4000, exog={"x": [1.0]}),
        fit.forecast(1, exog={"x": [1.0]}),
    )
    np.testing.assert_allclose(np.median(paths, 1), forecast.median, rtol=0.05)
    assert fit.diagnostics().normality.pvalue[0] > 0.01


@pytest.mark.parametrize("df", [None, 4])
def test_students_t_ignores_gross_outliers(df):
    rng = np.random.default_rng(1)
    truth = 0.3 * np.arange(150) + (0.2 * rng.normal(size=(6, 150))).cumsum(1)
    clean = truth + rng.normal(size=truth.shape)
    y = clean + (rng.random(truth.shape) < 0.07) * rng.uniform(15, 60, truth.shape)
    y[5], y[0, 40:43] = 1e7 + 1e3 * y[4], np.nan
    fit = jssm.fit(jssm.Trend(slope_var=0) + jssm.StudentT(df), y)
    plain, parts = jssm.fit(jssm.Trend(slope_var=0) + jssm.Noise(), clean), fit.components()
    assert fit.converged.all()
    assert np.abs(parts["trend"].mean - plain.components()["trend"].mean)[:5].mean() < 0.25
    np.testing.assert_allclose(
        fit.states().mean[:5, -1, 1], plain.states().mean[:5, -1, 1], atol=0.01
    )
    assert_close((parts["trend"].mean + parts["student"].mean)[1:], y[1:])
    assert_close(
        fit.forecast(2).interval()[1][5], 1e7 + 1e3 * fit.forecast(2).interval()[1][4], 1e-6
    )
    assert_close(fit.update([[]] * 6).loglik, fit.loglik, 1e-6)


def test_students_t_has_exact_derivatives_and_a_normal_limit():
    model, y = jssm.Level() + jssm.StudentT(), np.r_[X[:9].cumsum(), 12, X[10:20]]
    params = {"level.var": 0.5, "student.df": 3.0, "student.var": 0.4}
    loglik = jax.jit(lambda x: model.loglik(dict(zip(params, x, strict=True)), y))
    point, steps = np.array(list(params.values())), 1e-4 * np.eye(3)
    differences = [(loglik(point + step) - loglik(point - step)) / 2e-4 for step in steps]
    assert_close(jax.grad(loglik)(point), np.array(differences), 1e-5)
    normal = (jssm.Level(0.5) + jssm.Noise(0.4)).loglik({}, y)
    assert_close(loglik(np.array([0.5, 1e7, 0.4])), normal, 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_importance_sampling_reaches_the_quadrature(name):
    (family, given, y), grid = CASES[name], np.linspace(-8, 8, 801)
    move = stats.norm.pdf(grid[:, None], 0.5 * grid, 1) * 0.02
    joint = stats.norm.pdf(grid, 0, (1 / 0.75) ** 0.5) * 0.02
    for t, value in enumerate(y):
        own = given(grid)
        joint = (move @ joint if t else joint) * (own.pmf if hasattr(own, "pmf") else own.pdf)(
            value
        )
    latent = jssm.ARIMA((1, 0, 0), ar=[0.5], var=1)
    laplace = (latent + family(0)).loglik({}, np.array(y, float))
    sampled, exact = jssm.fit(latent + family(8000), np.array(y, float)), np.log(joint.sum())
    error = sampled.effective_samples**-0.5  # about that of the sample's means
    assert error < 0.025 and laplace == pytest.approx(exact, abs=0.7)
    assert sampled.loglik == pytest.approx(exact, abs=1.5 * error)
    states, mean = sampled.states(), joint @ grid / joint.sum()
    assert states.mean[-1, 0] == pytest.approx(mean, abs=1.5 * error)
    std = np.sqrt(joint @ (grid - mean) ** 2 / joint.sum())
    assert states.std[-1, 0] == pytest.approx(std, rel=1.5 * error)


@pytest.mark.parametrize("name", ["gamma", "student"])
@pytest.mark.parametrize("std", [0.0, 0.3, 2.0, 12.0])
def test_intervals_hold_their_probability(name, std):
    (family, given, _), nodes = CASES[name], stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    params = {key: np.array(p.fixed) for key, p in family(0).own_parameters().items()}
    found = Compound.of(Gaussian(np.ones(1), np.full(1, std)), family(0), params)
    shares = [given(1 + std * nodes).cdf(end).mean() for end in found.interval(0.9)]
    np.testing.assert_allclose(shares, [0.05, 0.95], atol=2e-4)


def test_a_binomial_forecast_stays_within_its_trials_however_wide_the_signal():
    wide = Compound.of(
        Gaussian(np.ones(1), np.full(1, 1e9)), jssm.Binomial(), {"trials": np.array(20)}
    )
    assert np.ravel(wide.interval()).tolist() == [0, 20]
