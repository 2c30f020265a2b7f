"""Every kind of forecast has quantiles, and pickles."""

import doctest
import functools
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jssm
from jssm.distributions import distribution
from jssm.distributions.distribution import Distribution
from jssm.distributions.gaussian import Gaussian
from tests.combinations.cases import CASES, FUTURE, LATER

PROBABILITIES = np.array([0.01, 0.3, 0.5, 0.9])
COLUMN = PROBABILITIES[:, None, None]
OF_FITS = "ets", "var", "logarithm", "box-cox", "gibbs"
OF_FAMILIES = "poisson", "negative binomial", "binomial", "gamma", "student"


@functools.cache
def fit_of(kind):
    if kind in CASES:
        return CASES[kind].fit
    walks = CASES["ets"].y()
    if kind == "auto_arima":
        return jssm.auto_arima(walks)
    return jssm.auto([*walks, np.random.default_rng(0).poisson(2.0, walks.shape[1]), []])


def forecast_of(kind, series=np.s_[:]):
    fit = fit_of(kind) if isinstance(series, slice) else fit_of(kind).select(series)
    return fit.forecast(LATER, **(CASES[kind].inputs(FUTURE, series) if kind in CASES else {}))


@pytest.mark.parametrize("kind", [*OF_FITS, *OF_FAMILIES, "auto", "auto_arima"])
def test_quantiles_agree_with_intervals_and_survive_pickling(kind):
    forecast = forecast_of(kind)
    assert isinstance(forecast, Distribution)
    assert isinstance(forecast, Gaussian) == (kind in ("ets", "var"))
    quantiles = forecast.quantile([0.25, 0.5, 0.75])
    assert quantiles.shape == (3, *forecast.mean.shape) and np.isfinite(quantiles[:, :2]).all()
    assert_allclose(quantiles[::2], forecast.interval(0.5), rtol=1e-14)
    assert_array_equal(quantiles[1], forecast.median)
    assert_array_equal(quantiles[2], forecast.quantile(probability=np.float32(0.75)))

    pickled = pickle.dumps(forecast)
    assert b"History" not in pickled and b"Fitted" not in pickled
    copy = pickle.loads(pickled)
    assert_array_equal(copy.quantile([0.25, 0.5, 0.75]), quantiles)
    assert_array_equal([copy.mean, copy.std], [forecast.mean, forecast.std])


@pytest.mark.parametrize("kind", ["logarithm", "poisson", "gibbs", "auto"])
def test_one_series_has_its_row_of_the_batch(kind):
    alone = pickle.loads(pickle.dumps(forecast_of(kind, series=1)))
    assert_allclose(alone.quantile(PROBABILITIES), forecast_of(kind).quantile(PROBABILITIES)[:, 1])


def test_normal_and_transformed_quantiles_are_scipys():
    plain, logs, roots = map(forecast_of, ("ets", "logarithm", "box-cox"))
    assert_allclose(plain.quantile(PROBABILITIES), stats.norm.ppf(COLUMN, plain.mean, plain.std))
    lognormal = stats.lognorm(logs.normal.std, scale=np.exp(logs.normal.mean))
    assert_allclose(logs.quantile(PROBABILITIES), lognormal.ppf(COLUMN))
    transformed = stats.norm.ppf(COLUMN, roots.normal.mean, roots.normal.std)
    assert_allclose(roots.quantile(PROBABILITIES), special.inv_boxcox(transformed, 0.5))


def given_signal(kind, signal):
    """Return scipy's distribution of an observation of the first series."""
    params, rate = {k: x[0] for k, x in fit_of(kind).params.items()}, np.exp(signal)
    spread = list(params.values())[-1]
    if kind == "poisson":
        return stats.poisson(rate)  # The signal includes the exposure.
    if kind == "negative binomial":
        return stats.nbinom(1 / spread, 1 / (1 + spread * rate))
    if kind == "binomial":
        return stats.binom(200, special.expit(signal))
    if kind == "gamma":
        return stats.gamma(1 / spread, scale=spread * rate)
    return stats.t(4, signal, np.sqrt(params["student.var"]))


@pytest.mark.parametrize("kind", OF_FAMILIES)
def test_quantiles_of_a_family_hold_their_probability(kind):
    forecast, nodes = forecast_of(kind), stats.norm.ppf((np.arange(2000)[:, None] + 0.5) / 2000)
    observation = given_signal(kind, forecast.normal.mean[0] + nodes * forecast.normal.std[0])
    for probability in PROBABILITIES:
        quantile = forecast.quantile(probability)[0]
        reached = observation.cdf(quantile).mean(0)
        if CASES[kind].model.family.is_discrete:
            assert (observation.cdf(quantile - 1).mean(0) < probability).all()
            assert (reached >= probability).all()
        else:
            assert_allclose(reached, probability, atol=1e-4)


def test_quantiles_over_a_samplers_draws_split_simulated_values():
    forecast, fit, rng = forecast_of("gibbs"), fit_of("gibbs"), np.random.default_rng(0)
    used = np.linspace(0, fit.draws["level.var"][0].size - 1, 200, dtype=int)
    level_var, noise_var = (fit.draws[x][0].ravel()[used] for x in ("level.var", "noise.var"))
    first, *later = CASES["gibbs"].y(series=0)
    level, variance = first, noise_var + level_var
    for y in later:
        if not np.isnan(y):
            gain = variance / (variance + noise_var)
            level, variance = level + gain * (y - level), variance * (1 - gain)
        variance = variance + level_var
    values = rng.normal(level, np.sqrt(variance + noise_var), (1000, len(level)))
    shares = [(values <= x).mean() for x in forecast.quantile(PROBABILITIES)[:, 0, 0]]
    assert_allclose(shares, PROBABILITIES, atol=0.004)


def test_quantiles_of_an_uncalibrated_pool_hold_their_probability_under_its_members():
    fit = jssm.load(Path(__file__).parents[1] / "released" / "70605ce" / "auto.jssm")
    quantiles, reached = fit.forecast(LATER).quantile(PROBABILITIES)[:, 0], 0
    for member in fit.take([0])._pool.members:
        forecast = member.fit.forecast(LATER)
        normal = getattr(forecast, "normal", forecast)
        values = quantiles if normal is forecast else np.log(quantiles)
        reached += member.weights * stats.norm.cdf(values, normal.mean, normal.std)
    assert_allclose(reached - PROBABILITIES[:, None], 0, atol=1e-6)


def test_impulse_responses_pickle_before_their_errors_are_found():
    responses = CASES["arima"].fit.impulse_responses(2)
    assert_array_equal(pickle.loads(pickle.dumps(responses)).std, responses.std)


def test_an_infinite_spread_leaves_the_median():
    quantiles = Gaussian(np.array([3.0]), np.array([np.inf])).quantile([0.1, 0.5, 0.9])
    assert quantiles.ravel().tolist() == [-np.inf, 3, np.inf]


@pytest.mark.parametrize(
    ("probability", "message"),
    [
        (0, "strictly between 0 and 1"),
        (1.0, "strictly between 0 and 1"),
        (np.nan, "got nan"),
        ([0.5, 90], "got 90. Divide a percentage by 100"),
        ([], "empty sequence"),
        ("0.9", "must be a number"),
        (None, "must be a number"),
        ([[0.1, 0.9]], "flat sequence"),
        ([0.1, [0.9]], "flat sequence"),
    ],
)
def test_a_bad_probability_is_refused(probability, message):
    with pytest.raises(jssm.InputError, match=message):
        Gaussian(np.zeros(1), np.ones(1)).quantile(probability)


def test_the_example_runs():
    failed, attempted = doctest.testmod(distribution, extraglobs={"jssm": jssm})
    assert attempted and not failed
