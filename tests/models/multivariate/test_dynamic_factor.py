"""Large factor models, quarterly outputs and news, against statsmodels' DynamicFactorMQ."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jssm
from jssm.kalman import engine
from tests.judge import assert_close

RNG, MONTHS = np.random.default_rng(0), pd.period_range("2010-01", periods=90, freq="M")
MODEL = jssm.DynamicFactor(5, 2, 1, constant=False, noise_lags=1, quarterly=[4])
PARAMS = {
    "factor.loadings": RNG.normal(size=(5, 2)),
    "factor.ar": np.array([[[0.7, 0.1], [-0.2, 0.4]]]),
    "noise.var": np.array([0.5, 1, 0.3, 2, 0.2]),
    "noise.ar": np.array([[0.5], [-0.3], [0.8], [0.1], [0.3]]),
}


@pytest.fixture(scope="module")
def y():
    y = np.array(jssm.simulate(jax.random.key(0), MODEL.system(PARAMS), 90).observations)
    y[np.arange(90) % 3 < 2, 4] = y[:7, 0] = y[-2:, 1] = y[[20, 40, 41], 2] = y[-1, 4] = np.nan
    return y


def peer(y, noise_lags=1):
    """Return statsmodels' model, and PARAMS in its order."""
    table = pd.DataFrame(y, MONTHS[: len(y)], list("abcdq"))
    options = {"idiosyncratic_ar1": bool(noise_lags), "standardize": False}
    model = sm.tsa.DynamicFactorMQ(table, 4, 1, 1, 2, **options)
    own = [PARAMS["factor.loadings"], PARAMS["factor.ar"], [1, 0, 1]]
    own += [PARAMS["noise.ar"]] * noise_lags + [PARAMS["noise.var"]]
    return model, np.concatenate(list(map(np.ravel, own)))


@pytest.mark.parametrize("noise_lags", [0, 1])
def test_the_likelihood_equals_statsmodels_whole_and_collapsed(y, noise_lags):
    model = jssm.DynamicFactor(5, 2, noise_lags=noise_lags, quarterly=[4])
    (theirs, packed), known = peer(y, noise_lags), PARAMS | {"factor.mean": np.arange(5.0)}
    params, y = {k: known[k] for k in model.param_names}, y + known["factor.mean"]

    def collapsed(params):
        few, rest = model.collapsed(params, y, [2])
        return engine.likelihood(few).value + rest.loglik().sum()

    whole = jax.value_and_grad(model.loglik)(params, y)
    assert_close(whole[0], theirs.loglike(packed))
    assert_close(jax.jit(jax.value_and_grad(collapsed))(params), whole, 1e-7)


def test_a_table_names_its_quarterly_column(y, tmp_path):
    table = pd.DataFrame(y, MONTHS, list("abcdq"))
    model = jssm.DynamicFactor(5, 2, constant=False, noise_lags=1, quarterly=["q"])
    jssm.fit(model, table).save(tmp_path / "fit")
    fit = jssm.load(tmp_path / "fit")
    assert fit.converged and fit.model == MODEL and fit.params["factor.loadings"][0, 1] == 0
    assert_close(fit.loglik, MODEL.loglik(fit.params, y), 1e-7)
    assert fit.loglik > peer(y)[0].loglike(peer(y)[0].fit(disp=0).params)
    with pytest.raises(ValueError, match="needs a table"):
        jssm.fit(model, y)
    with pytest.raises(ValueError, match="not identified"):
        jssm.DynamicFactor(3, 2, quarterly=[1, 2])


def test_a_family_does_not_hide_the_name_of_a_quarterly_column(y):
    def robust(output):
        return jssm.DynamicFactor(5, quarterly=[output]) + jssm.StudentT()

    assert robust("q").with_output_names(list("abcdq")) == robust(4)
    with pytest.raises(jssm.InputError, match="'gdp', which is not one of"):
        jssm.fit(robust("gdp"), pd.DataFrame(y, MONTHS, list("abcdq")))


def test_a_large_model_reaches_the_peak_of_the_general_search():
    factor = sm.tsa.arma_generate_sample([1, -0.7], [1], 60, distrvs=RNG.standard_normal)
    y = 5 + np.outer(factor, RNG.normal(size=16)) + RNG.normal(size=(60, 16))
    y[RNG.random(y.shape) < 0.1] = np.nan
    strongest = np.nanvar(y[:, :15], 0).argmax()
    twice, model = np.c_[y[:, :15], y[:, strongest]], jssm.DynamicFactor(16)
    fit = jssm.fit(model, np.stack([y, 1e6 * y, twice, np.nan * y]))
    assert fit.status.tolist() == ["converged", "converged", "collapsed", "empty"]
    general = jssm.fit(model, y, method="em", finish=True)
    assert_close(fit.loglik[0], general.loglik, 1e-7)
    assert_close(fit.forecast(2).mean[1] / 1e6, general.forecast(2).mean, 1e-3)
    errors = (x.std_errors["noise.var"] for x in (fit.select(0), general))
    assert_close(*errors, 1e-2)


def test_news_equals_statsmodels(y):
    earlier = y[:-1].copy()
    earlier[-2:, 3], earlier[-3, 0] = np.nan, earlier[-3, 0] + 0.5
    fit = jssm.fit(MODEL, earlier, fixed=PARAMS)
    news = fit.news(y, steps=3, back=1)
    (old, packed), new = peer(earlier), peer(y)[0]
    span = {"start": MONTHS[-1], "end": MONTHS[-1] + 3, "comparison_type": "updated"}
    theirs = old.smooth(packed).news(new.smooth(packed), **span)
    assert_close(news.before, theirs.prev_impacted_forecasts.to_numpy())
    assert_close(news.after, theirs.post_impacted_forecasts.to_numpy())
    assert_close(news.impacts[news.revised][0], theirs.revision_impacts.to_numpy())
    each = theirs.weights.to_numpy() * theirs.news.to_numpy()[:, None]
    assert_close(news.impacts[~news.revised].reshape(each.shape), each)
    assert_close(news.table(4, 0)["impact"].sum(), news.after[0, 4] - news.before[0, 4])


def test_the_news_of_a_batch_of_single_outputs_adds_up():
    y = RNG.normal(size=(2, 30)).cumsum(1)
    fit = jssm.fit(jssm.Trend() + jssm.Noise(), y[:, :27])
    news = fit.news([y[0, 27:], y[1, 27:28]], 2)
    assert_close(news.after, fit.update([y[0, 27:], y[1, 27:28]]).forecast(2).mean)
    assert_close(news.before[0], fit.forecast(5).mean[0, 3:])
    assert_close(np.add.reduceat(news.impacts, [0, 3]), news.after - news.before)
