"""A series' total over its next steps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jssm
from tests.combinations.cases import CASES, FUTURE, LATER, LEVEL, STEPS
from tests.judge import Judge

RNG = np.random.default_rng(0)
PROBABILITIES = [0.1, 0.5, 0.9]


def dense_total(case, series=1):
    """Return the mean and standard deviation of each output's sum, from the joint Gaussian."""
    params = {name: x[series] for name, x in case.fit.params.items()}
    y = case.y(np.s_[:], series)
    y[STEPS:] = np.nan
    system = case.model.system(params, **case.inputs(np.s_[:], series), steps=len(y))
    judge = Judge(system, y)
    mean, cov = judge.given(sum(judge.outputs[STEPS:]))
    return mean, np.sqrt(np.diag(cov))


@pytest.mark.parametrize("backend", ["native", "scan"])
@pytest.mark.parametrize(
    "name",
    ["structural", "arima", "regression", "var", "multivariate", "uneven times", "known variances"],
)
def test_a_gaussian_total_is_that_of_the_dense_calculation(name, backend):
    case = CASES[name]
    mean, std = dense_total(case)
    with jssm.backend(backend):
        total = case.fit.total(LATER, **case.inputs(FUTURE))
    assert_allclose(total.mean[1], mean.squeeze(), 1e-8)
    assert_allclose(total.std[1], std.squeeze(), 1e-7)
    assert_allclose(total.quantile(0.9)[1], stats.norm.ppf(0.9, mean, std).squeeze(), 1e-7)


def test_a_random_walk_s_total_has_its_known_variance():
    total = jssm.fit(jssm.Level(var=4), [3, 5, 10]).total(10)
    assert total.mean.shape == () and total.groups is None
    assert_allclose([total.mean, total.std**2], [100, 4 * sum(k**2 for k in range(1, 11))])


def test_one_step_in_logs_has_the_quantiles_of_its_forecast():
    fit = jssm.fit(LEVEL, np.exp(RNG.normal(size=(3, 50))), transform="log")
    found, expected = fit.total(1), fit.forecast(1)
    assert_allclose(found.quantile(PROBABILITIES), expected.quantile(PROBABILITIES)[..., 0], 2e-3)


def test_a_total_in_logs_has_the_moments_of_a_sum_of_lognormals():
    fit = jssm.fit(jssm.Level(0.01) + jssm.Noise(0.04), [20.0, 25, 22, 30], transform="log")
    normal, total = fit.forecast(8).normal, fit.total(8)
    steps = np.arange(8)
    cov = (normal.std**2 - 0.04)[np.minimum(steps, steps[:, None])] + 0.04 * np.eye(8)
    means = np.exp(normal.mean + np.diag(cov) / 2)
    assert_allclose(total.mean, means.sum())
    assert_allclose(total.std, np.sqrt(means @ np.expm1(cov) @ means), 0.01)
    draws = np.exp(RNG.multivariate_normal(normal.mean, cov, 200_000)).sum(1)
    assert_allclose(total.quantile(PROBABILITIES), np.quantile(draws, PROBABILITIES), 0.01)


def test_independent_counts_add_up_to_a_poisson_count():
    fit = jssm.fit(jssm.Level(0) + jssm.Poisson(), RNG.poisson(0.7, 3000))
    total = fit.total(10, paths=20_000)
    expected = stats.poisson.ppf([0.25, 0.5, 0.93], total.mean)
    assert_array_equal(total.quantile([0.25, 0.5, 0.93]), expected)


def demand():
    """Return a series for each form of distribution, and one with spikes and outages."""
    smooth = 500 + 30 * np.sin(np.arange(210) * 2 * np.pi / 7) + 5 * RNG.normal(size=210).cumsum()
    troubled = 100 + 5 * RNG.normal(size=210)
    troubled[[20, 75, 130, 180]], troubled[[50, 51, 52, 150, 151]] = 300, 0
    amounts = RNG.gamma(3, 10, 210) * (RNG.random(210) < 0.4)
    return [smooth, RNG.poisson(0.8, 210), amounts, troubled, [4.0, 6.5, 5.0], [7] * 20]


@pytest.fixture(scope="module")
def automatic():
    return jssm.auto(demand(), 7)


def test_an_automatic_total_is_that_of_its_paths(automatic):
    total, sums = automatic.total(10, paths=8000), automatic.sample_paths(10, 8000).sum(axis=2)
    assert_allclose(total.mean, automatic.forecast(10).mean.sum(axis=1))
    assert_allclose(total.std, sums.std(axis=1), 0.06, 1e-6)
    gaps = np.abs(total.quantile(PROBABILITIES) - np.quantile(sums, PROBABILITIES, axis=1))
    assert (gaps <= 0.12 * total.std + [0, 1, 0, 0, 0, 1e-6]).all()
    assert (total.quantile(PROBABILITIES)[:, 1] % 1 == 0).all()


def test_a_seed_fixes_the_draws_and_a_total_can_be_saved(automatic, tmp_path):
    automatic.save(path := tmp_path / "fit.jssm")
    first = pickle.loads(pickle.dumps(automatic.total(5))).quantile(0.9)
    assert_allclose(jssm.load(path).total(5).quantile(0.9), first)
    assert automatic.total(5, seed=1).quantile(0.9)[0] != first[0]


def test_a_total_in_logs_does_not_depend_on_the_batch():
    fit = CASES["logarithm"].fit
    assert_allclose(fit.select(1).total(5).quantile(0.9), fit.total(5).quantile(0.9)[1])


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_step_that_the_data_never_showed_makes_the_total_unbounded(transform):
    y = 50 + RNG.normal(size=40)
    y[2::4] = np.nan
    fit = jssm.fit(LEVEL + jssm.Seasonal(4), y, transform=transform)
    assert np.isfinite(fit.total(2).std)
    assert fit.total(3).std == np.inf and fit.total(3).quantile(0.9) == np.inf


def test_the_table_gives_the_span_of_each_series():
    days = pd.date_range("2024-01-01", periods=30, tz="Europe/Paris")
    table = pd.DataFrame({"shop": ["=a"] * 30 + ["007"] * 20, "day": [*days, *days[:20]]})
    fit = jssm.fit(LEVEL, table.assign(sold=RNG.normal(size=50)))
    found = fit.total_table(7, level=0.8, quantiles=[0.9])
    assert list(found) == ["shop", "start", "end", "forecast", "lower_80", "upper_80", "q_90"]
    assert found["shop"].tolist() == ["=a", "007"]
    assert found["start"][1] == days[20] and found["end"][1] == days[26]
    assert_allclose(found["q_90"], fit.total(7).quantile(0.9))
    assert fit.total_table(7, library="polars")["end"][1] == days[26]


def test_a_missing_future_regressor_is_refused_or_leaves_one_total_out(caplog):
    case = CASES["regression"]
    with pytest.raises(jssm.InputError, match="price"):
        case.fit.total(LATER)
    price = case.inputs(FUTURE)["exog"]["price"].copy()
    price[0, 2] = np.nan
    total = case.fit.total(LATER, exog={"price": price})
    assert np.isnan(total.std).tolist() == [True, False] and "lack a forecast" in caplog.text
