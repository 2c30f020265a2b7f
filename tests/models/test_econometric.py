"""ARIMA with chosen lags, VARMA and ETS, against Stata's output and statsmodels."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.statespace.tests.results import results_sarimax

import jssm
from jssm.cli import model_text
from tests.judge import assert_close
from tests.series import nile

WPI = results_sarimax.wpi1_seasonal
AIR = np.log(results_sarimax.air2_data)
AR, MA = np.array([[[0.6, 0.2], [-0.1, 0.3]]]), np.array([[[0.4, 0], [0.3, 0.5]]])
PARAMS = {"varma.ar": AR, "varma.ma": MA, "varma.cov": np.array([[1, 0.3], [0.3, 2]])}
VARMA = jssm.VARMA(2, (1, 1), constant=False)
SMOOTHING = {"alpha": 0.4, "beta": 0.1, "gamma": 0.3, "damping": 0.9, "var": 0.002}


@pytest.fixture(scope="module")
def pair():
    return np.array(jssm.simulate(jax.random.key(0), VARMA.system(PARAMS), 200).observations)


def test_log_wpi_has_statas_estimates_and_errors(tmp_path):
    model = model_text.parse("arima((1, 1, [1, 4]), constant=true)")
    assert model_text.parse("arima(1,1,[1,4])").order == model.order == (1, 1, (1, 4))
    fit = jssm.fit(model, np.log(WPI["data"]))
    assert fit.loglik == pytest.approx(WPI["loglike"] - np.log(2 * np.pi) / 2, abs=1e-4)
    fit.with_errors("opg").save(tmp_path / "fit")
    for kind, one in (("oim", fit), ("opg", jssm.load(tmp_path / "fit"))):
        for name in ("ar", "ma", "mean"):
            found = one.params[f"arima.{name}"], one.std_errors[f"arima.{name}"]
            expected = WPI[f"params_{name}"], WPI[f"se_{name}_{kind}"]
            np.testing.assert_allclose(np.ravel(found), np.ravel(expected), rtol=2e-3)


def test_chosen_lags_are_a_full_polynomial_with_zeros():
    few = jssm.ARIMA(([2], 1, 1), ([2], 0, 0, 4), ar=[0.3], ma=[-0.5], seasonal_ar=[0.2], var=2e4)
    full = jssm.ARIMA(
        (2, 1, 1), (2, 0, 0, 4), ar=[0, 0.3], ma=[-0.5], seasonal_ar=[0, 0.2], var=2e4
    )
    assert_close(jssm.fit(few, nile()).loglik, full.loglik({}, nile()))
    assert jssm.ARIMA(([1, 2], 0, [])) == jssm.ARIMA((2, 0, 0))
    with pytest.raises(ValueError, match="must rise"):
        jssm.ARIMA((0, 0, [4, 1]))
    with pytest.raises(ValueError, match="stationary"):
        jssm.ARIMA(([1, 3], 0, 0), ar=[0.7, 0.4])


def test_varma_equals_statsmodels(pair, tmp_path):
    y = pair.copy()
    y[[3, 50], [0, 1]] = np.nan
    with pytest.warns(Warning, match="identification"):
        peer = sm.tsa.VARMAX(y, order=(1, 1), trend="n")

    def packed(params):
        factor = np.linalg.cholesky(params["varma.cov"])[np.tril_indices(2)]
        return np.r_[params["varma.ar"].ravel(), params["varma.ma"].ravel(), factor]

    assert_close(VARMA.loglik(PARAMS, y), peer.loglike(packed(PARAMS)), 1e-7)
    slope = jax.grad(VARMA.loglik)(PARAMS, y)["varma.ma"].ravel()
    assert_close(slope, peer.score(packed(PARAMS))[4:8], 1e-5)
    jssm.fit(model_text.parse("varma(2, (1, 1), constant=false)"), [y, y[:3]]).save(
        tmp_path / "fit"
    )
    fit = jssm.load(tmp_path / "fit")
    assert fit.status.tolist() == ["converged", "too_short"]
    assert fit.loglik[0] > peer.fit(packed(PARAMS), disp=0).llf - 1e-4
    one = fit.select(0)
    theirs = peer.smooth(packed(one.params))
    assert_close(one.forecast(3).mean, theirs.forecast(3), 1e-6)
    found = one.impulse_responses(5, orthogonal=True, cumulative=True).mean
    assert_close(found[..., 1], theirs.impulse_responses(5, 1, True, True))


@pytest.mark.parametrize("order", [(0, 2), (2, 0), (0, 0)])
def test_varma_of_other_orders_converges(pair, order):
    fit = jssm.fit(jssm.VARMA(2, order), pair)
    assert fit.converged
    if order == (2, 0):
        assert_close(fit.loglik, jssm.fit(jssm.VAR(2, 2), pair).loglik, 1e-7)


@pytest.mark.parametrize("trend", [None, "additive", "damped"])
@pytest.mark.parametrize("period", [None, 12])
def test_ets_forecasts_as_statsmodels_does_once_the_start_is_forgotten(trend, period):
    model, y = jssm.ETS(trend, period), np.tile(AIR[:48], 25)
    params = {name: SMOOTHING[name[4:]] for name in model.param_names}
    options = {"trend": trend and "add", "damped_trend": trend == "damped"}
    options |= {"seasonal": period and "add", "seasonal_periods": period}
    peer = ETSModel(y, **options, initialization_method="heuristic")
    fit = jssm.fit(model, y, fixed=params)
    assert_close(fit.forecast(14).mean, peer.smooth(list(params.values())[:-1]).forecast(14), 1e-5)
    # The fit ran on the Schur recursion, and this on the filter.
    assert_close(fit.loglik, model.loglik(params, y), 1e-8)


@pytest.mark.parametrize(
    ("ets", "arima"),
    [
        (jssm.ETS(alpha=0.3, var=2e4), jssm.ARIMA((0, 1, 1), ma=[-0.7], var=2e4)),
        (
            jssm.ETS("damped", alpha=0.3, beta=0.1, damping=0.9, var=2e4),
            jssm.ARIMA((1, 1, 2), ar=[0.9], ma=[0.3 + 0.09 - 1.9, 0.63], var=2e4),
        ),
    ],
)
def test_ets_is_an_arima(ets, arima):
    assert_close(ets.loglik({}, nile()), arima.loglik({}, nile()))


def test_ets_is_fitted_and_saved(tmp_path):
    jssm.fit(model_text.parse("ets(damped, 12)"), np.stack([AIR, 1e6 * AIR])).save(tmp_path / "fit")
    fit = jssm.load(tmp_path / "fit")
    assert fit.converged.all() and fit.model == jssm.ETS(trend="damped", period=12)
    assert_close(fit.forecast(3).mean[1], 1e6 * fit.forecast(3).mean[0], 1e-5)
    theirs = ETSModel(AIR, "add", "add", True, "add", 12).fit(disp=0)
    values = [*theirs.params[:4], theirs.mse]
    assert fit.loglik[0] > fit.model.loglik(dict(zip(fit.params, values, strict=True)), AIR)
