import numpy as np
import pytest
from scipy import signal

import jssm
from tests.judge import Judge, assert_close
from tests.series import seasonal_series

MODEL = (
    jssm.Trend(0.3, 0.01) + jssm.Cycle(4, var=0.1) + jssm.Regression("x", var=0.05) + jssm.Noise(2)
)
Y, X = seasonal_series(0, 24), np.random.default_rng(0).normal(size=24)
Y[[2, 15]] = np.nan
WEIGHTS = np.linspace(0.5, 2, 24)
JUDGE = Judge(MODEL.system(exog={"x": X}, relative_var=WEIGHTS), Y)


@pytest.fixture(scope="module")
def fit():
    def cut(x):
        return [x, x[:20], x[:1]]

    return jssm.fit(MODEL, cut(Y), exog={"x": cut(X)}, relative_var=cut(WEIGHTS))


def assert_judged(found, variables, **options):
    mean, cov = JUDGE.each(variables, **options)
    assert_close(
        (found.mean[0, -len(mean) :], found.std[0, -len(mean) :] ** 2), (mean[:, 0], cov[:, 0, 0])
    )


def test_components_and_imputed_values(fit):
    parts, states = fit.components(), JUDGE.states[:-1]
    assert list(parts) == ["trend", "cycle", "regression", "noise"]
    assert_judged(parts["trend"], [x[:1] for x in states])
    assert_judged(parts["regression"], [u * x[4:] for u, x in zip(X, states, strict=True)])
    assert_judged(parts["noise"], JUDGE.obs_noise)
    assert_judged(fit.coefficients["x"], [x[4:] for x in states])
    assert_judged(fit.impute(), JUDGE.outputs)
    assert (~np.isnan(parts["cycle"].mean)).sum(1).tolist() == [24, 20, 0]


def test_fitted_values_and_residuals(fit):
    fitted = fit.fitted()
    assert_judged(fitted, JUDGE.outputs, steps=lambda t: t, first=7)
    assert np.isnan(fit.residuals()[0]).sum() == 5 + 2
    assert_close(fit.residuals(standardised=True)[0], (Y - fitted.mean[0]) / fitted.std[0])


def test_mean_slope_counts_the_correlation_between_times(fit):
    mean, cov = JUDGE.given(np.mean([x[1:2] for x in JUDGE.states[4:15]], axis=0))
    found = fit.mean_slope(5, 15)
    assert_close((found.mean[0], found.std[0] ** 2), (mean[0], cov[0, 0]))


def test_amplitude_phase_and_spectra_on_uneven_times():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 60, 120))
    y = 3 * np.cos(2 * np.pi * times / 7 - 1) + 0.2 * times + 0.1 * rng.normal(size=120)
    fit = jssm.fit(jssm.Trend(0, 0) + jssm.Cycle(7, var=0) + jssm.Noise(0.01), y, times=times)
    design = np.column_stack(
        [np.cos(2 * np.pi * times / 7), np.sin(2 * np.pi * times / 7), times, times**0]
    )
    beta, cov = np.linalg.lstsq(design, y)[0], 0.01 * np.linalg.inv(design.T @ design)
    a, b = rng.multivariate_normal(beta[:2], cov[:2, :2], 200_000).T
    for found, draws in zip(fit.cycle(), (np.hypot(a, b), np.arctan2(b, a)), strict=True):
        np.testing.assert_allclose(found.mean, draws.mean(), rtol=1e-4)
        np.testing.assert_allclose(found.std, draws.std(), rtol=1e-2)
    assert_close((fit.mean_slope().mean, fit.mean_slope().std ** 2), (beta[2], cov[2, 2]))

    spectra, residual = fit.periodogram(), y - design @ beta
    assert_close(
        spectra.residual, signal.lombscargle(times, residual, 2 * np.pi * spectra.frequency)
    )
    assert 1 / spectra.frequency[3 + spectra.fit[3:].argmax()] == pytest.approx(7, abs=0.5)


def test_periodogram_on_even_times():
    y = seasonal_series(0, 41)
    spectra = jssm.fit(jssm.Level(1) + jssm.Noise(1), y).periodogram()
    frequency, density = signal.periodogram(y)
    assert_close((spectra.frequency, spectra.data), (frequency[1:], density[1:] / 2))


@pytest.mark.parametrize("automatic", [False, True])
def test_nothing_is_said_of_a_step_that_lacks_a_regressor(automatic, caplog):
    price = np.resize([4.0, 6.0], 60)
    sales = 400 - 30 * price + np.random.default_rng(0).normal(size=60)
    y, exog = sales.copy(), {"price": price.copy()}
    y[[30, 40]], exog["price"][30] = np.nan, np.nan
    model = jssm.Level() + jssm.Regression("price") + jssm.Noise()
    result = jssm.auto(y, exog=exog) if automatic else jssm.fit(model, y, exog=exog)
    for found in (result.impute(), result.fitted()):
        assert np.isnan([found.mean[30], found.std[30], found.quantile(0.9)[30]]).all()
        assert abs(found.mean[40] - sales[40]) < 3 * found.std[40] < 6
    assert "missing at 1 step(s)" in caplog.text
    if not automatic:
        parts = result.components()
        assert np.isnan(parts["regression"].mean[30]) and np.isfinite(parts["level"].mean[30])
