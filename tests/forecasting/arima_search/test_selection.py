import numpy as np
import pytest
import statsmodels.api as sm

import jssm
from jssm.forecasting.arima_search import differencing
from tests.judge import assert_close

RNG = np.random.default_rng(0)


def arma(ar, ma):
    return sm.tsa.arma_generate_sample([1, *ar], [1, *ma], 240, distrvs=RNG.standard_normal)


SERIES = [
    1e6 + arma([-0.6], []),
    (arma([], [-0.5]) + 1).cumsum(),
    arma([-0.5], []) + np.resize([8, 0, -3, -5], 240),
    arma([], []).cumsum().cumsum(),
    [2.0, 3],
    [np.nan],
]


@pytest.fixture(scope="module")
def fit():
    return jssm.auto_arima(SERIES, 4)


@pytest.mark.filterwarnings("ignore")
def test_kpss_equals_statsmodels():
    padded = np.r_[np.nan, SERIES[0]][None]
    assert_close(differencing.kpss(padded)[0], sm.tsa.stattools.kpss(SERIES[0], nlags=3)[0])


def test_it_finds_the_differences_and_does_as_well_as_the_true_orders(fit):
    assert fit.status.tolist() == ["converged"] * 4 + ["naive", "empty"]
    found = [fit.best(i) for i in range(4)]
    assert [x.model.traits.diffuse_states for x in found] == [0, 1, 4, 2]
    for i, order in enumerate([(1, 0, 0), (0, 1, 1)]):
        assert found[i].aicc < jssm.fit(jssm.ARIMA(order, constant=True), SERIES[i]).aicc + 1e-2
    for i, own in enumerate(found):
        assert fit.chosen[i] == repr(own.model)
        assert_close(fit.forecast(6).std[i], own.forecast(6).std, 1e-3)
        np.testing.assert_allclose(fit.forecast(6).mean[i], own.forecast(6).mean, atol=0.01)


def test_it_is_saved_and_updated(fit, tmp_path):
    fit.save(tmp_path / "fit")
    later = jssm.load(tmp_path / "fit").update([[], [], [], [], [], SERIES[0]])
    assert later.chosen.tolist() == [*fit.chosen[:5], fit.chosen[0]]


def test_exact_patterns_are_continued():
    y = np.array([np.arange(52.0), np.resize([1, 5, 2, 9], 52), np.arange(52) ** 2])
    assert_close(jssm.auto_arima(y[:, :48], 4).forecast(4).mean, y[:, 48:], 1e-6)


def test_the_value_of_a_constant_regressor_does_not_matter():
    constants = np.array([0, 4.99, 0.1, 1 / 3])[:, None]
    y = np.random.default_rng(0).poisson(40, 59) * np.ones_like(constants)
    fit = jssm.auto_arima(y, exog={"price": constants + 0 * y})
    ahead = fit.forecast(1, exog={"price": constants})
    np.testing.assert_allclose(ahead.mean, y[0].mean(), rtol=1e-6)
    np.testing.assert_allclose(ahead.std, y[0].std(), rtol=1e-6)
