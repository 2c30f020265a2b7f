"""The values of Stata and EViews that statsmodels ships with its tests of Markov switching."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as autoregressions
from statsmodels.tsa.regime_switching.tests import test_markov_regression as regressions

import jssm
from jssm import ARIMA, Regression, Switching

RATE, GROWTH = np.array(regressions.fedfunds), np.array(autoregressions.rgnp)
MEAN = ARIMA((0, 0, 0), constant=True)


def published(case):
    """Return the published values of one of statsmodels' test classes, and its own result there."""
    case.setup_class()
    return case.true, case.model.smooth(case.true["params"], cov_type="approx")


def test_the_federal_funds_rate():
    true, theirs = published(regressions.TestFedFundsConst)
    fit = jssm.fit(Switching(MEAN, 2, ["arima.mean"]), RATE)
    assert fit.converged and fit.loglik == pytest.approx(true["llf"], abs=1e-5)
    ours = np.r_[fit.regime_transitions()[:, 0], fit.params["arima.mean"], fit.params["arima.var"]]
    assert_allclose(ours, true["params"], rtol=1e-4)
    assert_allclose(fit.regimes(), theirs.smoothed_marginal_probabilities, atol=1e-4)
    assert_allclose(fit.regimes(filtered=True), theirs.filtered_marginal_probabilities, atol=1e-4)
    assert_allclose(fit.regime_durations(), theirs.expected_durations, rtol=1e-3)
    assert_allclose(fit.fitted().mean, true["predict_predicted"], atol=1e-3)
    errors = fit.std_errors
    ours = np.r_[errors["switching.transition"][:, 0], errors["arima.mean"], errors["arima.var"]]
    assert_allclose(ours, theirs.bse, rtol=1e-3)
    by_steps = regressions.TestFedFundsConst.result.bse[2:4]
    assert_allclose(fit.with_errors("opg").std_errors["arima.mean"], by_steps, rtol=1e-3)


@pytest.mark.parametrize("regimes", [2, 3])
def test_a_taylor_rule_whose_coefficients_all_switch(regimes):
    cases = regressions.TestFedFundsConstL1Exog, regressions.TestFedFundsConstL1Exog3
    true, _ = published(cases[regimes - 2])
    exog = {"lag": RATE[3:-1], "gap": regressions.ogap[4:], "inflation": regressions.inf[4:]}
    model = Switching(MEAN + Regression(*exog), regimes, ["arima.mean", "regression"])
    fit = jssm.fit(model, RATE[4:], exog=exog)
    assert fit.converged and fit.loglik > true["llf_fit"] - 1e-4
    if regimes == 2:
        assert_allclose(fit.coefficients["lag"].mean, true["params"][[5, 4]], rtol=1e-3)
        assert_allclose(fit.coefficients["lag"].std, true["bse_oim"][[5, 4]], rtol=1e-2)


def test_hamiltons_business_cycle():
    true, theirs = published(autoregressions.TestHamiltonAR4)
    fit = jssm.fit(Switching(ARIMA((4, 0, 0), constant=True), 2, ["arima.mean"]), GROWTH)
    assert fit.converged and fit.loglik == pytest.approx(true["llf"], abs=1e-5)
    names = "arima.mean", "arima.var", "arima.ar"
    ours = np.hstack([fit.regime_transitions()[:, 0], *map(fit.params.get, names)])
    assert_allclose(ours, true["params"], atol=1e-4)
    assert_allclose(fit.regimes()[4:], theirs.smoothed_marginal_probabilities, atol=1e-4)
    assert_allclose(
        fit.regimes(filtered=True)[4:], theirs.filtered_marginal_probabilities, atol=1e-4
    )
    assert_allclose(fit.std_errors["arima.ar"], theirs.bse[-4:], rtol=1e-2)
    assert np.isnan(fit.fitted().mean[:4]).all() and np.isfinite(fit.fitted().mean[4:]).all()

    # The same model of the levels takes the filter with states.
    levels = Switching(ARIMA((4, 1, 0), constant=True), 2, ["arima.mean"])
    assert levels.loglik(fit.params, np.r_[0, GROWTH].cumsum()) == pytest.approx(fit.loglik)


def test_an_autoregression_whose_coefficient_switches():
    true, _ = published(autoregressions.TestHamiltonAR1Switch)
    model = Switching(ARIMA((1, 0, 0), constant=True), 2, ["arima.mean", "arima.ar"])
    assert jssm.fit(model, GROWTH).loglik == pytest.approx(true["llf"], abs=1e-4)
