import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import toeplitz
from statsmodels.tsa.arima_process import ArmaProcess
from statsmodels.tsa.statespace.tests.results import results_sarimax

import jssm
from tests.judge import Judge, assert_close
from tests.series import log_air_passengers, nile, seasonal_series, seatbelts

LEVEL = jssm.Level() + jssm.Noise()


def test_seat_belt_law():
    data = seatbelts()
    model = (
        jssm.Level()
        + jssm.Seasonal(12, harmonics=6)
        + jssm.Regression("petrol")
        + jssm.Intervention(170, name="law")
        + jssm.Noise()
    )
    fit = jssm.fit(model, np.log(data["drivers"]), exog={"petrol": np.log(data["PetrolPrice"])})
    assert fit.converged and fit._fitted.estimate.by_shortcut[0], (
        "fixed coefficients left the Schur recursion"
    )
    assert fit.loglik == pytest.approx(175.779186, abs=1e-6)
    found = [(c.mean, c.std) for c in fit.coefficients.values()]
    np.testing.assert_allclose(found, [(-0.29140, 0.09832), (-0.23774, 0.04632)], atol=1e-5)
    assert np.flatnonzero(np.isnan(fit.residuals())).tolist() == [*range(13), 169]


def test_airline_standard_errors():
    fit = jssm.fit(jssm.ARIMA((0, 1, 1), (0, 1, 1, 12)), log_air_passengers())
    errors = np.r_[fit.std_errors["arima.ma"], fit.std_errors["arima.seasonal_ma"]]
    np.testing.assert_allclose(errors, [0.0896, 0.0731], atol=1e-4)
    assert_close(
        np.ravel(fit.param_intervals(0.95)["arima.ma"]),
        -0.40182 + np.array([-1.96, 1.96]) * 0.0896,
        1e-3,
    )


@pytest.fixture(scope="module")
def river():
    return jssm.fit(
        LEVEL, [nile(), np.random.default_rng(0).normal(size=100) + (-1) ** np.arange(100), []]
    )


def test_errors_criteria_and_tests_equal_statsmodels(river):
    params = [river.params[name][0] for name in ("noise.var", "level.var")]
    peer = sm.tsa.UnobservedComponents(nile(), "llevel", use_exact_diffuse=True).smooth(
        params, cov_type="approx"
    )
    np.testing.assert_allclose(
        [river.std_errors[name][0] for name in ("noise.var", "level.var")], peer.bse, rtol=1e-4
    )
    assert_close((river.aic[0], river.aicc[0], river.bic[0]), (peer.aic, peer.aicc, peer.bic))
    expected = (
        peer.test_serial_correlation("ljungbox", 10)[0, :, -1],
        peer.test_normality("jarquebera")[0, :2],
        peer.test_heteroskedasticity("breakvar")[0],
    )
    assert_close([np.array(test)[:, 0] for test in river.diagnostics()], expected)


def test_a_variance_of_zero_is_flagged_and_gets_no_error(river):
    assert river.on_boundary["level.var"].tolist() == [False, True, False]
    assert np.isnan(river.std_errors["level.var"]).tolist() == [False, True, True]
    assert river.std_errors["noise.var"][1] == pytest.approx(
        river.params["noise.var"][1] * np.sqrt(2 / 99), rel=1e-4
    )
    assert "on a boundary in 1" in river.summary() and "Ljung-Box" in river.summary()


def test_the_outlier_of_1913_and_the_break_of_1899(river):
    def years(events):
        return [(1870 + event.time, event.kind) for event in events if event.series == 0]

    assert years(river.outliers(3)) == [(1913, "outlier")]
    assert years(river.breaks(3)) == [(1899, "level.level")]


def test_a_late_dummy_in_any_units_or_unidentified():
    y, dummy = seasonal_series(1, 80), 1.0 * (np.arange(80) >= 69)
    model = jssm.Level() + jssm.Regression("x", "z") + jssm.Noise()
    fit = jssm.fit(
        model, [y] * 3, exog={"x": [dummy, 1e6 * dummy, dummy], "z": [0 * dummy, 0 * dummy, dummy]}
    )
    assert fit.converged.all()
    assert np.isinf(fit.coefficients["x"].std).tolist() == [False, False, True]
    assert np.isnan(fit.coefficients["z"].mean).all()
    forecast = fit.forecast(1, exog={"z": [[0], [0], [1]], "x": [[1], [1e6], [1]]})
    for values in (forecast.mean, forecast.std):
        assert_close(values, np.tile(values[0], (3, 1)), 1e-6)
    assert np.isinf(fit.forecast(1, exog={"z": [2], "x": [1]}).std).all()
    params = {name: values[0] for name, values in fit.params.items()}
    smaller = (jssm.Level() + jssm.Regression("x") + jssm.Noise()).system(params, exog={"x": dummy})
    assert_close(fit.loglik, Judge(smaller, y).loglik() - np.log([1, 1e6, 2**0.5]))


def test_least_squares_baseline():
    y = seasonal_series(0, 30)
    plain = jssm.fit(jssm.Trend(1, 1) + jssm.ARIMA((1, 0, 0), ar=0.5, var=1), y).least_squares()
    ols = sm.OLS(y, sm.add_constant(np.arange(30))).fit()
    assert plain.params["trend.level_var"] == 0
    assert_close(
        (plain.params["noise.var"], plain.components()["trend"].mean), (ols.scale, ols.fittedvalues)
    )


def test_a_coefficient_allows_for_an_estimated_constant():
    data = results_sarimax.friedman2_data
    y, x = np.array(data["consump"]), np.array(data["m2"])
    model = jssm.ARIMA((1, 0, 1), constant=True) + jssm.Regression("m2")
    fit = jssm.fit(model, [y, y, y], exog={"m2": [x, x + 10_000, 0 * x + 2]})
    std, columns = fit.coefficients["m2"].std, np.c_[x, 1 + 0 * x]
    for i in range(2):
        process = ArmaProcess.from_coeffs(fit.params["arima.ar"][i], fit.params["arima.ma"][i])
        cov = fit.params["arima.var"][i] * toeplitz(process.acovf(len(y)))
        by_gls = np.linalg.inv(columns.T @ np.linalg.solve(cov, columns))[0, 0]
        assert std[i] ** 2 == pytest.approx(by_gls, rel=1e-6)
    assert std[2] == np.inf


@pytest.mark.filterwarnings("ignore")
def test_criteria_and_tests_of_several_outputs_equal_statsmodels():
    y = np.diff(np.log(sm.datasets.macrodata.load_pandas().data[["realgdp", "realinv"]]), axis=0)
    fit = jssm.fit(jssm.VAR(2, constant=False), y)
    root = np.linalg.cholesky(fit.params["var.cov"])[np.tril_indices(2)]
    peer = sm.tsa.VARMAX(y, order=(1, 0), trend="n", tolerance=0)
    peer = peer.smooth(np.append(fit.params["var.ar"], root))
    assert_close((fit.aic, fit.bic), (peer.aic, peer.bic))
    expected = peer.test_serial_correlation("ljungbox", lags=10)[:, :, -1]
    assert_close(np.transpose(fit.diagnostics().ljung_box), expected, 1e-6)


@pytest.mark.filterwarnings("ignore")
def test_a_damped_cycle_equals_that_of_statsmodels_once_it_starts_stationary():
    y = nile() - nile().mean()
    peer = sm.tsa.UnobservedComponents(
        y, irregular=True, cycle=True, stochastic_cycle=True, damped_cycle=True
    )
    peer.ssm.initialize_stationary()
    peer.loglikelihood_burn = 0
    model = jssm.Cycle(9, var=2000, damping=0.8) + jssm.Noise(15_000)
    assert_close(model.loglik({}, y), peer.loglike([15_000, 2000, 2 * np.pi / 9, 0.8]))
